"""How a sweep converges: its table of errors, and their rates.

With no exact solution, a run's error is taken to be its distance from the finest run. That is too
small for the runs near the finest, and a rate fitted to it would be too high. So rates come from
the differences between successive runs: an error C xᵖ makes that C |xᵖ − x_nextᵖ|.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, choice
from ..results.distance import NORMS, distance
from ..results.result import Result
from .verdicts import listed

# What a sweep may refine: the parameter that sets each, and the column that then falls.
_REFINED = {"h": ("n", "h"), "n": ("n", "h"), "dt": ("steps", "dt"), "steps": ("steps", "dt")}
_REFINED |= {
    name: (name, name) for name in ("eps", "viscosity", "tolerance", "stabilisation", "accuracy")
}
_RISING = ("parcels", "degree", "density_degree", "quadrature_degree")  # or rises
_REFINED |= {name: (name, name) for name in _RISING}


def tabulate(results: Sequence[Result], along: str | None = None) -> pd.DataFrame:
    """Make a table of a sweep's results.

    Parameters
    ----------
    results
        The runs.
    along
        Where no exact solution is known, the swept quantity, such as "h", "dt", "eps" or "parcels".
        Each run is then measured against the finest in which all else is equal, whose own row is
        left out. Along "eps", a run of the same problem at ε = 0 is the finest.

    Returns
    -------
    pandas.DataFrame
        A row for each run: its settings, h and Δt, its errors and its last multiplier. Unless the
        finest run is the limit itself, each run's distance from the next finer one is in the
        columns that begin with `change_`, and that run's step in those that begin with `next_`.

    Raises
    ------
    InputError
        If no two of the runs differ along that quantity alone.
    """
    table = pd.DataFrame([_row(result) for result in results])
    if along is None or all(result.errors for result in results):
        return table
    swept, column = _REFINED[choice("quantity to sweep along", along, _REFINED)]
    ordered = table[column].astype(float)
    ordered = ordered.sort_values(ascending=column in _RISING, na_position="first", kind="stable")
    sequences: dict[str, list[int]] = {}  # of the rows, from the coarsest to the finest
    for row in ordered.index:
        if not (swept == "eps" and table.eps[row] == 0):
            sequences.setdefault(_all_but(swept, results[row]), []).append(row)

    measured = {}
    for rows in sequences.values():
        limits = _at_eps_0(results, rows[0]) if swept == "eps" else []
        *coarser, finest = rows + limits[-1:]
        for row in coarser:
            finer = [other for other in rows[rows.index(row) :] if ordered[other] != ordered[row]]
            if not (finer or limits):  # the finest run, given twice
                continue
            measured[row] = distance(results[row].final, results[finest].final)
            if ordered[finest] != 0:
                changes = distance(results[row].final, results[finer[0]].final)
                measured[row] |= {f"change_{name}": size for name, size in changes.items()}
                measured[row] |= {f"next_{name}": table[name][finer[0]] for name in (swept, column)}
    if not measured:
        raise InputError(f"no two of the runs differ in {along} alone, so none can be measured")
    found = pd.DataFrame.from_dict(measured, orient="index").sort_index()
    return table.loc[found.index].assign(**found)


def _row(result: Result) -> dict[str, Any]:
    problem = result.parameters["problem"]
    settings = result.parameters["settings"]
    result.final.require_whole()
    mesh: dict[str, Any] = {"h": np.nan}
    if settings.get("mesh"):
        mesh = {"h": settings["mesh"]["h"], "cells": settings["mesh"]["cells"]}
    if settings["n"]:
        lattice = result.final.psi.lattice
        mesh = {"n": lattice.n, "h": (lattice.domain.lengths / lattice.cells).max()}
    return (
        {"case": problem["name"], "eps": problem["eps"], "element": _element_name(settings)}
        | {"boundary": problem["boundary"], "t_end": problem["t_end"]}
        | {name: value for name, value in settings.items() if name not in ("mesh", "term")}
        | mesh
        | {"dt": problem["t_end"] / settings["steps"]}
        | (result.errors or {})
        | {"multiplier": result.diagnostics.multiplier.iloc[-1]}
    )


def _element_name(settings: Mapping[str, Any]) -> str:
    mixed = settings["formulation"] == "mixed"
    return f"mixed{settings['degree']}" if mixed else settings["formulation"] or "cells"


def _all_but(swept: str, result: Result) -> str:
    """Everything else that defines a run. A problem's name does not, nor what sglib chose."""
    parameters = result.parameters["problem"] | result.parameters["settings"] | {"t": result.t}
    followers = ("mesh", "parcels") if swept == "n" else ()  # by default their number goes with n
    chosen = ["steps"] if result.parameters.get("control", {}).get("step_tolerance") else []
    chosen += ["n", "parcels", "steps"] if parameters["accuracy"] else []
    if swept == "n" and parameters["mesh"]:  # the box round a curved mesh changes with it
        chosen += ["domain", "fingerprint"]
    blank = dict.fromkeys((swept, "name", "tolerance", *followers, *chosen))
    return json.dumps(parameters | blank, sort_keys=True)


def _at_eps_0(results: Sequence[Result], row: int) -> list[int]:
    """The runs of this one's flow at ε = 0, with the finest last."""

    def flow(result: Result) -> dict[str, Any]:
        no_part_at_0 = dict.fromkeys(("eps", "name", "boundary"))
        return result.parameters["problem"] | no_part_at_0 | {"t": result.t}

    def size(other: int) -> tuple[int, int]:
        settings = results[other].parameters["settings"]
        return settings["parcels"], settings["steps"]

    found = [
        other
        for other, result in enumerate(results)
        if result.parameters["problem"]["eps"] == 0 and flow(result) == flow(results[row])
    ]
    return sorted(found, key=size)


def rate(x: ArrayLike, y: ArrayLike) -> float:
    """Fit a power, y = C xᵖ, by least squares on the logarithms.

    Parameters
    ----------
    x
        The steps, such as h.
    y
        The error at each.

    Returns
    -------
    float
        The rate p. It is NaN unless x takes at least two values.

    Raises
    ------
    InputError
        If a value is not positive.

    Examples
    --------
    >>> round(rate([0.1, 0.05, 0.025], [8e-3, 2e-3, 5e-4]), 6)
    2.0
    """
    x = np.asarray(x, dtype=float)
    y = np.asarray(y, dtype=float)
    if not ((x > 0).all() and (y > 0).all()):
        raise InputError("a rate can be fitted to positive values only")
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if len(set(x)) > 1 else np.nan


def rates(
    table: pd.DataFrame, x: str, by: str, norms: Sequence[str] = NORMS, last: int | None = None
) -> pd.DataFrame:
    """Fit the rates of a sweep's errors, or with no exact solution of its successive differences.

    Parameters
    ----------
    table
        What `tabulate` gives.
    x
        The column of steps, such as "h".
    by
        A column with a fit for each of its values, such as "element".
    norms
        The columns of errors. By default all four.
    last
        Fit only so many of the least steps. By default all count.

    Returns
    -------
    pandas.DataFrame
        A row for each value of `by`, and a column for each norm.
    """
    groups = {k: rows.nsmallest(last or len(rows), x) for k, rows in table.groupby(by, sort=False)}
    fitted = {name: {n: _fitted(rows, x, n) for n in norms} for name, rows in groups.items()}
    return pd.DataFrame(fitted).T.rename_axis(by)


def _fitted(rows: pd.DataFrame, x: str, norm: str) -> float:
    """The rate of one norm in some rows of a table."""
    if f"next_{x}" not in rows or f"change_{norm}" not in rows or rows[f"next_{x}"].isna().any():
        return rate(rows[x], rows[norm])
    from scipy.optimize import least_squares  # slow to load
    from scipy.special import exprel

    changes = rows[f"change_{norm}"].to_numpy()
    steps = rows[x].to_numpy(float)
    plain = rate(steps, changes)  # which is right if all the steps fall by one factor
    if np.isnan(plain):
        return plain
    falls = np.log(rows[f"next_{x}"].to_numpy(float) / steps)

    def misfit(p: np.ndarray) -> np.ndarray:
        logarithms = np.log(changes / (steps**p * np.abs(falls) * exprel(p * falls)))
        return logarithms - logarithms.mean()

    return least_squares(misfit, plain).x.item()


def local_rates(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Find the rate between each two neighbouring steps.

    Parameters
    ----------
    x
        The steps, such as h.
    y
        The error at each.

    Returns
    -------
    numpy.ndarray
        The rates, from the greatest step to the least.
    """
    x = np.asarray(x, dtype=float)
    y = np.asarray(y, dtype=float)
    return np.array([rate(x[[*pair]], y[[*pair]]) for pair in pairwise(np.argsort(-x))])


def fits(table: pd.DataFrame, x: str, by: str, norms: Sequence[str] = NORMS) -> pd.DataFrame:
    """Write out `rates`, each with its local rates in brackets, since a fit can hide a trend.

    Parameters
    ----------
    table, x, by, norms
        As for `rates`.

    Returns
    -------
    pandas.DataFrame
        The same table, of texts.
    """

    def text(rows: pd.DataFrame, norm: str) -> str:
        if rows[x].nunique() < 2:
            return "too few runs"
        local = _row_to_row(rows.sort_values(x, ascending=False), x, norm)
        return f"{listed(_fitted(rows, x, norm))} ({', '.join(map(listed, local))})"

    groups = table.groupby(by, sort=False)
    found = {name: {n: text(rows, n) for n in norms} for name, rows in groups}
    return pd.DataFrame(found).T.rename_axis(by)


def _row_to_row(rows: pd.DataFrame, x: str, norm: str) -> list[float]:
    return [_fitted(rows.iloc[[*pair]], x, norm) for pair in pairwise(range(len(rows)))]


def error_table(table: pd.DataFrame, x: str, by: str, norms: Sequence[str] = NORMS) -> pd.DataFrame:
    """Make the table of a paper: each step, its errors, and their rates from the row above.

    Parameters
    ----------
    table, x, by, norms
        As for `rates`.

    Returns
    -------
    pandas.DataFrame
        The columns `by` and `x`, and each norm with its rate, as in `psi_l2` and `psi_l2_rate`. The
        first row of each group has no rate.
    """
    groups = []
    for _, rows in table.groupby(by, sort=False):
        rows = rows.sort_values(x, ascending=False)
        group = rows[[by, x]].copy()
        for norm in norms:
            group[norm] = rows[norm]
            group[f"{norm}_rate"] = [np.nan, *_row_to_row(rows, x, norm)]
        groups.append(group)
    return pd.concat(groups, ignore_index=True)
