"""The limit ε → 0 of a quantity that is known at several ε.

ε smooths ψ over a layer of width √ε, so a quantity departs from its limit by a series in √ε. Where
that series starts depends on the flow, and is read from the values.

The first power is measured from the last three runs, over the quantity's whole history.

- Within 0.2 of 1, 1½, …, up to three terms are removed. The uncertainty is the next term, taken to
  fall as the last did.
- Within 0.2 of ½, as through a front, one term is removed. The uncertainty is twice what a second
  would change.
- Otherwise the measured power is used if it is at least ½, and else the least ε's value. The
  uncertainty is wide.

A power that another quantity has shown need only be the nearest. A quantity that ε moves less than
the mesh does keeps the least ε's value, as do the extremes and the multiplier. The control's
distance adds to the uncertainty. Both parts count at their greatest so far, and a vector's or a
matrix's entries share the largest.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

CLEAN = 0.2  # how near a multiple of ½ the measured power must be
_ALIGNED = 0.9  # the least cosine between successive changes that one power explains
_POWERS = 0.05, 4.0  # the range that is searched
_SMOOTH = ("mass", "energy", "invariant", "rms_v", "centre", "covariance")  # in ε
_NOISE = 1e-6  # a change of this share of a quantity is none


@dataclass(frozen=True)
class Limit:
    """One quantity's extrapolation to ε = 0.

    `power` is NaN if the series' first power could not be told from `measured`.
    """

    value: np.ndarray
    remainder: np.ndarray  # an estimate of what the series leaves out
    measured: float
    power: float


def measured_power(eps: np.ndarray, values: np.ndarray) -> float:
    """The p with which a + bε^p goes through the last three values, or NaN if none does."""
    from scipy.optimize import brentq  # slow to load

    a, b, c = eps[-3:] / eps[-1]
    first, second = np.diff(values[-3:], axis=0)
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


def limit(eps: np.ndarray, values: np.ndarray, shown: Collection[float] = ()) -> Limit:
    """Extrapolate one quantity to ε = 0.

    `eps` falls, and has at least three entries. `values` has an array for each.

    A power that the flow's other quantities have `shown` need only be the nearest.
    """
    measured = measured_power(eps, values)
    power = np.round(2 * measured) / 2
    if not (power > 0 and (abs(measured - power) <= CLEAN or power in shown)):
        # Trust no more than the last values, and allow for the slowest series.
        slowest = min(measured, 0.5) if measured > 0 else 0.5
        value = _through(eps, values, measured, 1) if measured >= 0.5 else values[-1]
        doubt = np.abs(_through(eps, values, slowest, 1) - values[-1]) + np.ptp(values, axis=0) / 2
        return Limit(value, doubt, measured, np.nan)
    if power < 1:  # a front, whose later powers are not known: a second term only shows the doubt
        value, other = (_through(eps, values, power, terms) for terms in (1, 2))
        return Limit(value, 2 * np.abs(other - value), measured, float(power))
    terms = min(len(eps) - 1, 3)  # more would only amplify the mesh's error
    sums = [_through(eps, values, power, count) for count in range(terms - 2, terms + 1)]
    earlier, last = np.abs(np.diff(sums, axis=0))
    # The next term is taken to fall from the last as that fell from the one before.
    ratio = np.linalg.norm(last) / np.linalg.norm(earlier)
    return Limit(sums[-1], min(ratio, 1.0) * last, measured, float(power))


def tables(
    eps: np.ndarray, runs: Sequence[pd.DataFrame], control: pd.DataFrame, margin: float
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[str]]:
    """From the runs' diagnostics: the limit, its uncertainty, the powers of ε, and warnings.

    `margin` times the distance of the coarser `control` from the last run is its own error.
    """
    last = runs[-1]
    columns = last.columns.drop(["step", "t"])
    values = np.array([run[columns] for run in runs])
    coarse = margin * _distance(last.t.to_numpy(), values[-1], control, columns)
    # A bound or an extreme has no series: it is the least ε's, and as uncertain as it varies.
    found = values[-1].copy()
    doubt = np.ptp(values, axis=0) + coarse
    defined = np.isfinite(doubt).all(axis=0)  # a periodic axis has no moments
    groups = {name: columns.str.startswith(name) & defined for name in _SMOOTH}
    groups = {name: own for name, own in groups.items() if own.any()}
    shown = {limit(eps, values[..., own]).power for own in groups.values()}
    powers = {}
    unclean = []
    for name, own in groups.items():
        series = values[..., own]
        error = coarse[:, own].max(axis=1, keepdims=True)
        result = limit(eps, series, shown)
        remainder = np.ptp(series, axis=0)
        powers[name] = {"measured": result.measured, "used": result.power}
        # Where ε does less than the mesh does, no power can show.
        size = max(np.abs(series).max(), last.rms_v.max() * (name == "centre"))
        if result.power > 0 or remainder.max() > error.max() + _NOISE * size:
            found[:, own] = result.value
            remainder = result.remainder
            unclean += [] if result.power > 0 else [name]
        # An error passes through zero by chance, so its greatest size so far counts.
        doubt[:, own] = np.fmax.accumulate(remainder.max(axis=1, keepdims=True)) + error

    diagnostics = last.copy()
    uncertainty = last.copy()
    diagnostics[columns] = found
    uncertainty[columns] = doubt
    table = pd.DataFrame.from_dict(powers, orient="index", columns=["measured", "used"])
    return diagnostics, uncertainty, table, [_warning(table.measured[unclean])] if unclean else []


def _distance(
    t: np.ndarray, values: np.ndarray, control: pd.DataFrame, columns: pd.Index
) -> np.ndarray:
    """How far the control has been from a run, up to each of the run's times."""
    from scipy.interpolate import make_interp_spline  # slow to load

    known = np.isfinite(values).all(axis=0)
    spline = make_interp_spline(t, values[:, known], k=min(5, len(t) - 1))
    gaps = np.fmax.accumulate(np.abs(spline(control.t) - control[columns[known]].to_numpy()))
    distance = np.full(values.shape, np.nan)
    distance[:, known] = gaps[np.searchsorted(control.t, t * (1 - 1e-9))]
    return distance


def _warning(measured: pd.Series) -> str:
    found = (f"{name} ({'none' if np.isnan(p) else f'{p:.2f}'})" for name, p in measured.items())
    return (
        f"the runs show no clean power of eps for {', '.join(found)}, so the uncertainty is wide: "
        "use smaller eps, or raise n if the mesh does not resolve the least"
    )
