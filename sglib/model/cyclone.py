"""A cyclone that grows on a jet, from a warm anomaly at the ground and another at the lid.

The state is after Schär and Wernli (Q. J. R. Meteorol. Soc. 119, 1993), with the constants of
Lavier (arXiv:2411.00575).

The basin is [−3.66, 3.66] × [−1.75, 1.75] × [0, 0.45], periodic in x. The state is given in
geostrophic coordinates, as Φ = Φ̄ + Φ̃, with the Rossby number R = 0.24:

    (X, Y) = (x, y) + R ∇_H Φ(X, Y, z),    P = ½|x|² + RΦ(X, Y, z) − ½(X − x)² − ½(Y − y)²

    Φ̄ = ½ atan(Y/(1 + z)) − ½ atan(Y/(1 − z)) − 0.12Yz − ½A(Y² − z²)
    ΔΦ̃ = 0,    ∂Φ̃/∂z = 0.15 h(X, Y) at the ground, and −0.6 h(X + 1, Y) at the lid
    h = B(X, Y) − ½B(X − 1, Y) − ½B(X + 1, Y),    B = (1 + 4X² + 4Y²)^(−3/2)

Φ̃ is summed as a cosine series that vanishes at the walls. P is convex, so the air is stable
everywhere. The label Z is the potential temperature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..errors import finite, positive
from .basins import Box
from .geopotential import spline
from .problem import Problem
from .units import Units

UNITS = Units.of(f=1e-4, length=2e6, N=0.01)
BASIN = Box([(-3.66, 3.66), (-1.75, 1.75), (0, 0.45)], periodic=["x"])
ROSSBY = 0.24
_GROUND = 0.15  # the strength of the anomaly there
_LID = -0.6  # likewise
_UPSTREAM = 1.0  # the shift of the anomaly at the lid
_MODES = 28, 14  # along x and y, to the wavenumber 24: the anomaly's spectrum falls as exp(−k/2)
_NODES = 128, 64, 12  # of the spline that stands for P
_ROOM = 0.04  # round the labels in the first box, over their width
_USUAL = {"transfer": "parcels", "scheme": "rk4", "n": (28, 20, 10), "parcels": 100_000}
_USUAL |= {"dt": UNITS.day / 4, "tolerance": 1e-4, "accuracy": 0.25}  # these are for a positive ε
# Its fronts are thin, and 5% is far out of reach.
_USUAL |= {"cells": {"parcels": 64_000, "dt": UNITS.day / 24, "accuracy": 0.25}}


def anomaly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """h: a bump between two half-bumps of the other sign."""
    bumps = [(1 + 4 * (x - centre) ** 2 + 4 * y**2) ** -1.5 for centre in (-1, 0, 1)]
    return bumps[1] - (bumps[0] + bumps[2]) / 2


def jet(X: np.ndarray, Y: np.ndarray, z: float, shear: float) -> np.ndarray:
    """Φ̄, and its slopes along X and Y."""
    front = (np.arctan(Y / (1 + z)) - np.arctan(Y / (1 - z))) / 2
    slope = ((1 + z) / ((1 + z) ** 2 + Y**2) - (1 - z) / ((1 - z) ** 2 + Y**2)) / 2
    value = front - 0.12 * Y * z - shear * (Y**2 - z**2) / 2
    return np.array([value, 0 * X, slope - 0.12 * z - shear * Y])


@cache
def _series() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wavenumbers k and m, and h's coefficients in cos kX cos mY, which vanish at the walls."""
    count = 256
    width, depth = BASIN.upper[:2]
    k = np.arange(_MODES[0]) * np.pi / width
    m = (np.arange(_MODES[1]) + 0.5) * np.pi / depth
    X, Y = np.outer([width, depth], (np.arange(count) + 0.5) / count)
    h = np.cos(np.outer(k, X)) @ anomaly(X[:, None], Y) @ np.cos(np.outer(Y, m)) * 4 / count**2
    h[0] /= 2
    return k[:, None], m, h


def wave(X: np.ndarray, Y: np.ndarray, z: float) -> np.ndarray:
    """Φ̃ and its slopes. It is harmonic, and its ∂/∂z is each anomaly at its own level."""
    k, m, h = _series()
    top = BASIN.upper[2]
    K = np.hypot(k, m)
    sizes = _LID * np.exp(1j * k * _UPSTREAM) * np.cosh(K * z) - _GROUND * np.cosh(K * (top - z))
    sizes *= h / (K * np.sinh(K * top))
    along = np.vander(np.exp(1j * k[1] * X), len(k), increasing=True)
    across = np.vander(np.exp(1j * m[0] * Y), 2 * len(m), increasing=True)[:, 1::2]
    level = (along @ sizes).real
    slope = (along @ (1j * k * sizes)).real
    parts = level * across.real, slope * across.real, -m * level * across.imag
    return np.sum(parts, axis=2)


@dataclass(frozen=True)
class _State:
    """P. The formulas give it at labels, so it is solved for on a grid, and interpolated."""

    shear: float
    strength: float

    def _on_level(self, x: np.ndarray, z: float) -> np.ndarray:
        """RΦ(X) − ½|X − x|² at its greatest, where X − x = R∇Φ."""
        shift = 0 * x
        for _ in range(100):
            X, Y = x + shift
            R = ROSSBY * self.strength
            phi = R * (jet(X, Y, z, self.shear) + wave(X, Y, z))
            if np.abs(phi[1:] - shift).max() < 1e-4:  # P's own error is the square of this
                break
            shift += (phi[1:] - shift) / max(self.strength, 1)
        return phi[0] - (shift**2).sum(axis=0) / 2

    @cached_property
    def _spline(self) -> Callable[[np.ndarray], np.ndarray]:
        nx, ny, nz = _NODES
        margin = 16
        x = BASIN.lower[0] + BASIN.lengths[0] * np.arange(-margin, nx + margin) / nx
        y, z = map(np.linspace, BASIN.lower[1:], BASIN.upper[1:], (ny, nz))
        plane = np.reshape(np.meshgrid(x[margin:-margin], y, indexing="ij"), (2, -1))
        values = np.transpose([self._on_level(plane, level) for level in z]).reshape(_NODES)
        return spline([x, y, z], np.pad(values, [(margin, margin), (0, 0), (0, 0)], "wrap"))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points**2).sum(axis=1) / 2 + self._spline(BASIN.wrapped(points))


def cyclone(shear: float = 0.0, days: float = 4.0, strength: float = 1.0) -> Problem:
    """Make the case `cyclone`: a 3-D cyclone that grows on a jet, in a periodic channel.

    Parameters
    ----------
    shear
        The jet's barotropic shear A, which has no unit. By default 0. Lavier also has 0.1 and −0.5.
    days
        The length of the run, 4 by default.
    strength
        A factor on the Rossby number, 1 by default. From about 2 the air is unstable.

    Returns
    -------
    Problem
        The problem, with units.

    Raises
    ------
    InputError
        If `days` or `strength` is not positive.
    """
    problem = Problem(
        t_end=positive("days", days) * UNITS.day,
        basin=BASIN,
        geopotential=_State(finite("shear", shear), positive("strength", strength)),
        units=UNITS,
        name="cyclone",
        defaults={"usual": _USUAL},
    )
    labels = problem.support
    sides = labels.sides + np.outer(labels.lengths, [-_ROOM, _ROOM])
    return problem.changed(domain=BASIN.resized(sides))
