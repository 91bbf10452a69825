"""A cyclone that grows on a jet, from a warm anomaly at the ground and another at the lid.

The state is after Schär and Wernli (Q. J. R. Meteorol. Soc. 119, 1993), with the constants of
Lavier (arXiv:2411.00575). docs/cyclone.md has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dctn

from ..errors import finite, positive
from .basins import Box
from .problem import Problem

DAY = 52 / 25  # in units of t
BASIN = Box([(-3.66, 3.66), (-1.75, 1.75), (0, 0.45)], periodic=["x"])
_GROUND, _LID, _UPSTREAM = 0.15, -0.6, 1.0  # the anomalies' strengths, and the upper one's shift
_WAVENUMBER = 18.0  # the greatest that is kept: the anomaly's spectrum falls as exp(−k/2)


def anomaly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """h: a bump between two half-bumps of the other sign."""
    bumps = [(1 + 4 * (x - centre) ** 2 + 4 * y**2) ** -1.5 for centre in (-1, 0, 1)]
    return bumps[1] - (bumps[0] + bumps[2]) / 2


@dataclass(frozen=True)
class Cyclone:
    """The initial geopotential P, as a function of points of the basin."""

    shear: float = 0.0
    strength: float = 1.0

    @cached_property
    def _modes(self) -> tuple[np.ndarray, ...]:
        """h's cosine series less its mean: the wavenumbers, and each kept term's two and size."""
        count, half = 128, BASIN.upper[:2]
        x, y = np.outer(half, (np.arange(count) + 0.5) / count)
        series = dctn(anomaly(x[:, None], y)) / count**2
        series[0] /= 2
        series[:, 0] /= 2
        kx, ky = np.outer(np.pi / half, range(count))
        k = np.hypot(kx[:, None], ky)
        i, j = np.nonzero((k > 0) & (k <= _WAVENUMBER))
        return kx[: i.max() + 1], ky[: j.max() + 1], i, j, series[i, j]

    def jet(self, points: np.ndarray) -> np.ndarray:
        _, y, z = points.T
        front = (np.arctan(y / (1 + z)) - np.arctan(y / (1 - z))) / 2
        return front - 0.12 * y * z - self.shear * (y**2 - z**2) / 2

    def wave(self, points: np.ndarray) -> np.ndarray:
        """The harmonic function whose ∂/∂z is each anomaly at its own lid."""
        kx, ky, i, j, series = self._modes
        k, top, found = np.hypot(kx[i], ky[j]), BASIN.upper[2], []
        sizes, fall = series / (2 * k * np.sinh(k * top)), np.exp(-k * top)
        for x, y, z in (
            part.T[..., None] for part in np.split(points, range(256, len(points), 256))
        ):
            rise = np.exp(k * z)
            lid = _LID * np.cos(kx * (x + _UPSTREAM))[:, i] * (rise + 1 / rise)
            ground = _GROUND * np.cos(kx * x)[:, i] * (rise * fall + 1 / (rise * fall))
            found.append((lid - ground) * np.cos(ky * y)[:, j] @ sizes)
        return np.concatenate(found)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points**2).sum(axis=1) / 2 + self.strength * (self.jet(points) + self.wave(points))


def cyclone(shear: float = 0.0, days: float = 4.0, strength: float = 1.0) -> Problem:
    """The cyclone's first days. `shear` is A, and `strength` scales the jet and its anomalies."""
    return Problem(
        Box([BASIN.sides[0], (-2.4, 2.4), (-0.9, 1.4)]),
        eps=2e-3,
        t_end=positive("days", days) * DAY,
        basin=BASIN,
        geopotential=Cyclone(finite("shear", shear), positive("strength", strength)),
        name="cyclone",
        defaults={"transfer": "parcels", "scheme": "rk4", "n": (16, 14, 8), "dt": DAY / 8},
    )
