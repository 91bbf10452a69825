"""Making a basin's walls streamlines, by taking a harmonic function off the geopotential.

Geostrophic wind that crosses a wall runs along it as a fast, false wave. A harmonic function has
no vorticity, so taking it off leaves the weather's own. Each level has its own such function.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import NdBSpline

from ...model.basins import Basin, Box
from ...model.geopotential import spline

_WAVES = 128  # the most along a wall


@dataclass(frozen=True)
class Balance:
    """A geopotential `phi` on `axes` that end on the walls, and the `harmonic` part of it.

    That part is NaN outside the basin, where it would grow without bound.
    """

    axes: list[np.ndarray]
    phi: np.ndarray
    harmonic: np.ndarray
    inside: np.ndarray  # whether each horizontal node is in the basin, and in its first period

    @classmethod
    def of(cls, basin: Basin, axes: Sequence[np.ndarray], values: np.ndarray) -> "Balance":
        """Split the `values` on the grid of these `axes`, which covers the basin."""
        bounds = basin.bounds
        lines = [
            points if wraps else _between(points, *side)
            for points, side, wraps in zip(axes[:2], bounds.sides, bounds.wraps, strict=False)
        ]
        nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        plane = Box(bounds.sides[:2]) if isinstance(basin, Box) else basin
        inside = plane.contains(nodes)
        phi = spline(axes[:2], values.reshape(*values.shape[:2], -1))
        if bounds.periodic:
            harmonic = _in_a_channel(bounds, phi, lines)
        else:
            harmonic = np.full((*inside.shape, phi.c.shape[-1]), np.nan)
            spacing = min(np.median(np.diff(points)) for points in axes[:2])
            harmonic[inside] = _in_a_closed_basin(plane, phi, nodes[inside], spacing)
        shape = (*inside.shape, *values.shape[2:])
        return cls([*lines, *axes[2:]], phi(nodes).reshape(shape), harmonic.reshape(shape), inside)

    def rms(self, values: np.ndarray) -> float:
        """The root mean square over the basin of values on the grid."""
        return float(np.sqrt(np.nanmean(values[self.inside] ** 2)))

    def rms_wind(self, phi: np.ndarray) -> float:
        """The root mean square, within the basin, of this geopotential's geostrophic wind."""
        return self.rms(np.hypot(*np.gradient(phi, *self.axes[:2], axis=(0, 1))))


def _between(points: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The two walls, and those of the points between that are not close to either."""
    clearance = 0.3 * np.median(np.diff(points))
    inner = points[(points > lower + clearance) & (points < upper - clearance)]
    return np.array([lower, *inner, upper]) if len(inner) > 3 else np.linspace(lower, upper, 6)


def _in_a_channel(box: Box, phi: NdBSpline, lines: Sequence[np.ndarray]) -> np.ndarray:
    """Each wavenumber along the channel has a sinh from each wall. The walls keep their means."""
    along = int(box.wraps.argmax())
    across = 1 - along
    length = box.lengths[along]
    width = box.lengths[across]
    nodes = int(np.sum(np.abs(lines[along] - box.centroid[along]) < length / 2))
    count = 2 * nodes + 2
    wavenumbers = 2 * np.pi / length * np.arange(1, min(nodes, _WAVES) + 1)
    waves = np.exp(1j * np.outer(lines[along] - box.lower[along], wavenumbers))

    harmonic = np.zeros((len(lines[along]), len(lines[across]), phi.c.shape[-1]))
    for wall in box.sides[across]:
        places = np.full((count, 2), wall)
        places[:, along] = box.lower[along] + length * np.arange(count) / count
        amplitudes = 2 / count * np.fft.rfft(phi(places), axis=0)[1 : len(wavenumbers) + 1]
        # sinh k(width − distance) / sinh k width, in a form that cannot overflow.
        distance = np.abs(lines[across] - wall)
        decay = np.exp(-np.outer(wavenumbers, distance))
        decay *= np.expm1(-2 * np.outer(wavenumbers, width - distance))
        decay /= np.expm1(-2 * wavenumbers * width)[:, None]
        harmonic += np.tensordot(waves, decay[:, :, None] * amplitudes[:, None], axes=1).real
    return harmonic.swapaxes(0, along)


def _in_a_closed_basin(plane: Basin, phi: NdBSpline, x: np.ndarray, spacing: float) -> np.ndarray:
    """At the places x: the harmonic polynomial that best fits φ on the wall, less its mean."""
    outline = (plane.outline() - plane.centroid) @ [1, 1j]
    distances = np.append(0, np.cumsum(np.abs(np.diff(outline))))
    degree = int(np.clip(distances[-1] / spacing / 2, 8, _WAVES))
    evenly = np.linspace(0, distances[-1], 24 * degree, endpoint=False)
    wall = np.interp(evenly, distances, outline)

    basis = _polynomials(wall, (x - plane.centroid) @ [1, 1j], degree)
    basis = np.concatenate([basis.real, basis.imag[1:]]).T
    on_the_wall = phi(plane.centroid + np.column_stack([wall.real, wall.imag]))
    weights = np.linalg.lstsq(basis[: len(wall)], on_the_wall, rcond=None)[0]
    harmonic = basis[len(wall) :] @ weights
    return harmonic - harmonic.mean(axis=0)


def _polynomials(wall: np.ndarray, others: np.ndarray, degree: int) -> np.ndarray:
    """A row for each degree, with its values on the `wall` and then at the `others`.

    They are orthonormal on the wall, by Arnoldi's process, since plain powers lose every digit.
    """
    z = np.concatenate([wall, others])
    on_wall = slice(len(wall))
    rows = np.ones((degree + 1, len(z)), complex)
    for n in range(1, degree + 1):
        row = z * rows[n - 1]
        row -= (rows[:n, on_wall].conj() @ row[on_wall] / len(wall)) @ rows[:n]
        rows[n] = row / np.sqrt(np.mean(np.abs(row[on_wall]) ** 2))
    return rows
