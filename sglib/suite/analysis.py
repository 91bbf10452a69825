"""From the results of a sweep to tables, norms and rates."""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.fft import dctn
from scipy.spatial import ConvexHull
from sympy import Expr

from ..errors import InputError, choice
from ..model.basins import Box
from ..model.problem import Problem
from ..numerics.lattice import Field, Lattice
from ..results.result import Result
from ..results.snapshot import Snapshot
from .verdicts import listed, matches, reaches, span

__all__ = [
    "BOUNDARY_LABELS",
    "NORMS",
    "convexity",
    "convexity_text",
    "distance",
    "dual_norm",
    "element",
    "exact_snapshot",
    "fits",
    "listed",
    "local_rates",
    "matches",
    "peaks",
    "rate",
    "rates",
    "reaches",
    "span",
    "tabulate",
]

BOUNDARY_LABELS = {"neumann": "as stated", "dirichlet": "Dirichlet data"}
NORMS = ["psi_l2", "psi_h1", "psi_h2", "alpha_l2"]
_FIELDS = ("alpha", "psi", "gradient", "hessian")
_SWEPT = {"h": "n", "dt": "steps", "eps": "eps"}  # and the parameter that sets each


def element(name: str) -> dict[str, Any]:
    """Read an element's short name.

    Parameters
    ----------
    name
        "argyris", "bell", "hct", or "mixed" with a degree, as in "mixed2".

    Returns
    -------
    dict[str, Any]
        The settings that choose it.

    Examples
    --------
    >>> element("mixed3")
    {'formulation': 'mixed', 'degree': 3}
    """
    name = name.lower()
    if name.startswith("mixed") and name[5:].isdecimal():
        return {"formulation": "mixed", "degree": int(name[5:])}
    return {"formulation": name}


def _element_name(settings: Mapping[str, Any]) -> str:
    mixed = settings["formulation"] == "mixed"
    return f"mixed{settings['degree']}" if mixed else settings["formulation"] or "cells"


def tabulate(results: Sequence[Result], along: str | None = None) -> pd.DataFrame:
    """Make a table of a sweep's results.

    Parameters
    ----------
    results
        The runs.
    along
        Where no exact solution is known, the swept quantity: "h", "dt" or "eps". Each run is then
        measured against the one where that is least and all else is equal, whose own row is left
        out.

    Returns
    -------
    pandas.DataFrame
        A row for each run: its settings, h and Δt, its errors and its last multiplier.
    """
    rows = []
    for result in results:
        problem = result.parameters["problem"]
        settings = result.parameters["settings"]
        result.final.require_whole()
        mesh: dict[str, Any] = {"h": np.nan}
        if settings["n"]:
            lattice = result.final.psi.lattice
            mesh = {"n": lattice.n, "h": (lattice.domain.lengths / lattice.cells).max()}
        rows.append(
            {"case": problem["name"], "eps": problem["eps"], "element": _element_name(settings)}
            | {"boundary": problem["boundary"], "t_end": problem["t_end"]}
            | settings
            | mesh
            | {"dt": problem["t_end"] / settings["steps"]}
            | (result.errors or {})
            | {"multiplier": result.diagnostics.multiplier.iloc[-1]}
        )
    table = pd.DataFrame(rows)
    if along is None or all(result.errors for result in results):
        return table
    swept = _SWEPT.get(choice("column", along, list(table)), along)
    likeness = [_all_but(swept, result) for result in results]
    finest = table.groupby(likeness)[along].transform("idxmin")
    distances = [distance(r.final, results[i].final) for r, i in zip(results, finest, strict=True)]
    return table.assign(**pd.DataFrame(distances))[finest != table.index]


def _all_but(swept: str, result: Result) -> str:
    """Everything else that defines a run. A problem's name does not."""
    parameters = result.parameters["problem"] | result.parameters["settings"] | {"t": result.t}
    followers = ("parcels",) if swept == "n" else ()  # by default their number goes with n
    blank = dict.fromkeys((swept, "name", "tolerance", *followers))
    return json.dumps(parameters | blank, sort_keys=True)


def exact_snapshot(problem: Problem, t: float) -> Snapshot:
    """Interpolate a problem's exact solution by piecewise quintics, to plot or to measure by.

    Parameters
    ----------
    problem
        A problem with an `exact` solution.
    t
        The time.

    Returns
    -------
    Snapshot
        The exact flow.

    Raises
    ------
    InputError
        If the problem has none.
    """
    exact = problem.exact
    dim = problem.dim
    if exact is None:
        raise InputError(f"{problem.name} has no exact solution")
    lattice = Lattice(problem.domain, 24 if dim == 2 else 8, 5)

    def field(expressions: Sequence[Expr], *shape: int) -> Field:
        values = exact.evaluate(expressions, lattice.points, t, problem.eps)
        return Field(lattice, values.reshape(-1, *shape))

    hessian = field([entry for row in exact.hessian for entry in row], dim, dim)
    alpha = field([exact.alpha])
    psi = field([exact.psi])
    return Snapshot(t, None, alpha, psi, field(exact.grad_psi, dim), hessian)


def distance(a: Snapshot, b: Snapshot, cells: int | None = None) -> dict[str, float]:
    """Measure the difference between two flows on one box, where both are known.

    Parameters
    ----------
    a, b
        The flows.
    cells
        The cells per side of the midpoint rule. By default 401, or 53 in 3-D.

    Returns
    -------
    dict[str, float]
        The norms `psi_l2`, `psi_h1`, `psi_h2` and `alpha_l2`.
    """
    a.require_whole()
    b.require_whole()
    points = a.domain.grid(cells or (401 if a.domain.dim == 2 else 53)).reshape(-1, a.domain.dim)
    gaps = (getattr(a, f)(points) - getattr(b, f)(points) for f in _FIELDS)
    alpha, *psi = (np.nansum(gap**2) * a.domain.area / len(points) for gap in gaps)
    return dict(zip(NORMS, np.sqrt([*np.cumsum(psi), alpha]).tolist(), strict=True))


def convexity(*snapshots: Snapshot) -> dict[str, float]:
    """Measure how convex ψ is, at its worst over some times.

    Parameters
    ----------
    *snapshots
        The flow at those times.

    Returns
    -------
    dict[str, float]
        `convex_box` and `convex_mass` are the shares of the box and of the mass on which it is
        convex. `dent` is its greatest height above its convex envelope, over its range less any
        tilt.
    """
    box, mass, dent = np.transpose([_convexity(snapshot) for snapshot in snapshots])
    return {"convex_box": box.min(), "convex_mass": mass.min(), "dent": dent.max()}


def convexity_text(found: Mapping[str, float]) -> str:
    """Put the figures of `convexity` in words.

    Parameters
    ----------
    found
        Those figures.

    Returns
    -------
    str
        A phrase for a verdict.
    """
    return (
        f"convex on {found['convex_box']:.0%} of the box and {found['convex_mass']:.1%} of the "
        f"mass, with a dent of {found['dent']:.1%}"
    )


def _convexity(snapshot: Snapshot) -> tuple[float, float, float]:
    snapshot.require_whole()
    box = snapshot.domain
    points = box.grid(241 if box.dim == 2 else 41).reshape(-1, box.dim)
    points = points[np.isfinite(snapshot.psi(points))]  # a user's mesh need not fill the box
    convex = np.linalg.eigvalsh(snapshot.hessian(points))[:, 0] >= 0
    mass = np.abs(snapshot.alpha(points))

    coarse = Lattice(box, 48 if box.dim == 2 else 10, 1).points
    coarse = coarse[np.isfinite(snapshot.psi(coarse))]
    psi = snapshot.psi(coarse)
    plane = np.column_stack([coarse, np.ones(len(coarse))])
    psi = psi - plane @ np.linalg.lstsq(plane, psi)[0]
    psi /= np.ptp(psi) or 1
    unit = (coarse - box.centroid) / box.lengths
    lid = np.append(np.zeros(box.dim), 9)  # gives a flat graph a hull too
    faces = ConvexHull(np.vstack([np.column_stack([unit, psi]), lid])).equations
    below = faces[faces[:, -2] < -1e-6]
    envelope = (-(unit @ below[:, :-2].T + below[:, -1]) / below[:, -2]).max(axis=1)
    return convex.mean(), mass @ convex / mass.sum(), (psi - envelope).max()


def dual_norm(values: np.ndarray, box: Box, order: int = 2) -> float:
    """Compute a negative Sobolev norm, ‖(1 − Δ)^(−order/2) ·‖ in L².

    Δ has Neumann conditions, so H⁻² is the dual of the paper's test space, where ∂w/∂ν = 0.

    Parameters
    ----------
    values
        A function's values on `box.grid(n)`.
    box
        Its domain.
    order
        The k of H⁻ᵏ, 2 by default.

    Returns
    -------
    float
        The norm.
    """
    waves = (np.pi * np.arange(n) / box.lengths[axis] for axis, n in enumerate(values.shape))
    symbol = 1 + sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))
    return float(np.sqrt((dctn(values, norm="ortho") ** 2 / symbol**order).mean() * box.area))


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
    """Fit the rates of a sweep's errors.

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
    fitted = {name: {n: rate(rows[x], rows[n]) for n in norms} for name, rows in groups.items()}
    return pd.DataFrame(fitted).T.rename_axis(by)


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

    def text(x: pd.Series, y: pd.Series) -> str:
        return f"{listed(rate(x, y))} ({', '.join(map(listed, local_rates(x, y)))})"

    groups = table.groupby(by, sort=False)
    found = {name: {n: text(rows[x], rows[n]) for n in norms} for name, rows in groups}
    return pd.DataFrame(found).T.rename_axis(by)


def peaks(t: np.ndarray | pd.Series, values: ArrayLike) -> pd.DataFrame:
    """Find each peak of a curve that stands out by a tenth of its range.

    Parameters
    ----------
    t
        The times, in rising order.
    values
        The curve's value at each.

    Returns
    -------
    pandas.DataFrame
        Each peak's `t` and `height`, from a cubic spline.
    """
    from scipy.interpolate import CubicSpline
    from scipy.signal import find_peaks

    times = np.linspace(np.min(t), np.max(t), 100 * len(t))
    curve = CubicSpline(t, values)(times)
    # The last may be a peak that has only just been passed.
    found = find_peaks(np.append(curve, curve.min()), prominence=np.ptp(curve) / 10)[0]
    found = found[found < len(times) - 1]
    return pd.DataFrame({"t": times[found], "height": curve[found]})
