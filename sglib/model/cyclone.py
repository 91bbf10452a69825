"""A cyclone that grows on a jet, from a warm anomaly at the ground and another at the lid.

The state is after Schär and Wernli (Q. J. R. Meteorol. Soc. 119, 1993), with the constants of
Lavier (arXiv:2411.00575). docs/cyclone.md has the formulas.
"""

from functools import cache, partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import dctn

from ..errors import finite, positive
from .basins import Box
from .problem import Problem

DAY = 52 / 25  # in units of t
BASIN = Box([(-3.66, 3.66), (-1.75, 1.75), (0, 0.45)], periodic=["x"])
_GROUND, _LID, _UPSTREAM = 0.15, -0.6, 1.0  # the anomalies' strengths, and the upper one's shift
_WAVENUMBER = 18.0  # the greatest that is kept: the anomaly's spectrum falls as exp(−k/2)
_HEIGHTS = 12  # terms in z
_SETTINGS = {"transfer": "parcels", "scheme": "rk4", "n": (28, 24, 14), "parcels": 200_000}
_SETTINGS |= {"dt": DAY / 5, "tolerance": 1e-4}


def anomaly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """h: a bump between two half-bumps of the other sign."""
    bumps = [(1 + 4 * (x - centre) ** 2 + 4 * y**2) ** -1.5 for centre in (-1, 0, 1)]
    return bumps[1] - (bumps[0] + bumps[2]) / 2


def jet(points: np.ndarray, shear: float) -> np.ndarray:
    _, y, z = points.T
    front = (np.arctan(y / (1 + z)) - np.arctan(y / (1 - z))) / 2
    return front - 0.12 * y * z - shear * (y**2 - z**2) / 2


@cache
def _series() -> np.ndarray:
    """The harmonic function whose ∂/∂z is h less its mean at the lid, and 0 at the ground.

    It is a cosine series in x and y, and a Chebyshev series in z, which is far quicker to sum.
    """
    count, half, top = 128, BASIN.upper[:2], BASIN.upper[2]
    x, y = np.outer(half, (np.arange(count) + 0.5) / count)
    series = dctn(anomaly(x[:, None], y)) / count**2
    series[0] /= 2
    series[:, 0] /= 2
    kx, ky = (np.arange(0, _WAVENUMBER, step) for step in np.pi / half)
    k = np.hypot(kx[:, None], ky).reshape(-1, 1)
    k[0], series[0, 0] = 1, 0
    nodes = chebyshev.chebpts1(_HEIGHTS)
    profiles = np.cosh(k * top * (nodes + 1) / 2) / (k * np.sinh(k * top))
    along_z = chebyshev.chebfit(nodes, profiles.T, _HEIGHTS - 1).T
    return series[: len(kx), : len(ky), None] * along_z.reshape(len(kx), len(ky), -1)


def _harmonic(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    series, (width, depth, top) = _series(), BASIN.upper
    arguments = np.cos(np.pi * x / width), np.cos(np.pi * y / depth), 2 * z / top - 1
    X, Y, Z = (chebyshev.chebvander(a, series.shape[i] - 1).T for i, a in enumerate(arguments))
    return np.einsum("jp,jp->p", Y, np.einsum("jkp,kp->jp", np.tensordot(series, X, (0, 0)), Z))


def wave(points: np.ndarray) -> np.ndarray:
    """The harmonic function whose ∂/∂z is each anomaly at its own level."""
    batches, top = np.array_split(points, len(points) // 1024 + 1), BASIN.upper[2]
    lid = [_harmonic(x + _UPSTREAM, y, z) for x, y, z in map(np.transpose, batches)]
    ground = [_harmonic(x, y, top - z) for x, y, z in map(np.transpose, batches)]
    return _LID * np.concatenate(lid) - _GROUND * np.concatenate(ground)


def _geopotential(shear: float, strength: float, points: np.ndarray) -> np.ndarray:
    return (points**2).sum(axis=1) / 2 + strength * (jet(points, shear) + wave(points))


def cyclone(shear: float = 0.0, days: float = 4.0, strength: float = 1.0) -> Problem:
    """The cyclone's first days. `shear` is A, and `strength` scales the jet and its anomalies."""
    return Problem(
        Box([BASIN.sides[0], (-2.1, 2.1), (-0.8, 1.3)]),
        eps=5e-3,
        t_end=positive("days", days) * DAY,
        basin=BASIN,
        geopotential=partial(_geopotential, finite("shear", shear), positive("strength", strength)),
        name="cyclone",
        defaults=_SETTINGS,
    )
