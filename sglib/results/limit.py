"""The limit ε → 0 of a quantity that is known at several ε.

ε smooths ψ over a layer of width √ε, so a quantity departs from its limit by a series in √ε. Where
that series starts depends on the flow, and is read from the values.
"""

from dataclasses import dataclass

import numpy as np

CLEAN = 0.2  # how near a multiple of ½ the measured power must be
_ALIGNED = 0.9  # the least cosine between successive changes that one power explains
_POWERS = 0.05, 4.0  # the range that is searched


@dataclass(frozen=True)
class Limit:
    """`power` is NaN if the series' first power could not be told from `measured`."""

    value: np.ndarray
    remainder: np.ndarray  # an estimate of what the series leaves out
    measured: float
    power: float


def measured_power(eps: np.ndarray, values: np.ndarray) -> float:
    """The p with which a + bε^p goes through the last three values, or NaN if none does."""
    from scipy.optimize import brentq  # slow to load

    (a, b, c), (first, second) = eps[-3:] / eps[-1], np.diff(values[-3:], axis=0)
    sizes = np.linalg.norm(first), np.linalg.norm(second)
    if not np.vdot(first, second) > _ALIGNED * sizes[0] * sizes[1]:
        return np.nan

    def misfit(p: float) -> float:
        return (a**p - b**p) / (b**p - c**p) - sizes[0] / sizes[1]

    return brentq(misfit, *_POWERS) if misfit(_POWERS[0]) < 0 < misfit(_POWERS[1]) else np.nan


def _through(eps: np.ndarray, values: np.ndarray, power: float, terms: int) -> np.ndarray:
    """The constant in the series with that many terms more that goes through the last values."""
    powers = np.append(0, power + np.arange(terms) / 2)
    weights = np.linalg.inv((eps[-terms - 1 :, None] / eps[-1]) ** powers)[0]
    return np.tensordot(weights, values[-terms - 1 :], 1)


def limit(eps: np.ndarray, values: np.ndarray) -> Limit:
    """`eps` falls, and has at least three entries. `values` has an array for each."""
    measured = measured_power(eps, values)
    power = np.round(2 * measured) / 2
    if not (power > 0 and abs(measured - power) <= CLEAN):
        # Trust no more than the last values, and allow for the slowest series.
        slowest = min(measured, 0.5) if measured > 0 else 0.5
        value = _through(eps, values, measured, 1) if measured >= 0.5 else values[-1]
        doubt = np.abs(_through(eps, values, slowest, 1) - values[-1]) + np.ptp(values, axis=0) / 2
        return Limit(value, doubt, measured, np.nan)
    terms = min(len(eps) - 1, 3)  # more would only amplify the mesh's error
    sums = [_through(eps, values, power, count) for count in range(terms - 2, terms + 1)]
    earlier, last = np.abs(np.diff(sums, axis=0))
    # The next term is taken to fall from the last as that fell from the one before.
    ratio = np.linalg.norm(last) / np.linalg.norm(earlier)
    return Limit(sums[-1], min(ratio, 1.0) * last, measured, float(power))
