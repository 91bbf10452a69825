"""From the results of a sweep to tables, norms and rates."""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.fft import dctn
from scipy.spatial import ConvexHull

from ..errors import InputError, choice
from ..model.basins import Box
from ..model.problem import Problem
from ..numerics.lattice import Field, Lattice
from ..results.result import Result
from ..results.snapshot import Snapshot
from .verdicts import listed, matches, reaches, span  # noqa: F401  the notebooks find them here

BOUNDARY_LABELS = {"neumann": "as stated", "dirichlet": "Dirichlet data"}
NORMS = ["psi_l2", "psi_h1", "psi_h2", "alpha_l2"]
_FIELDS = ("alpha", "psi", "gradient", "hessian")
_SWEPT = {"h": "n", "dt": "steps", "eps": "eps"}  # and the parameter that sets each


def element(name: str) -> dict[str, Any]:
    """The settings for an element's short name: argyris, bell, hct, mixed2, mixed3 and so on."""
    name = name.lower()
    if name.startswith("mixed") and name[5:].isdecimal():
        return {"formulation": "mixed", "degree": int(name[5:])}
    return {"formulation": name}


def _element_name(settings: Mapping[str, Any]) -> str:
    mixed = settings["formulation"] == "mixed"
    return f"mixed{settings['degree']}" if mixed else settings["formulation"] or "cells"


def tabulate(results: Sequence[Result], along: str | None = None) -> pd.DataFrame:
    """One row for each run: its settings, h and Δt, its errors and its last multiplier.

    Where no exact solution is known, name the swept quantity as `along`: h, dt or eps. Each run is
    then measured against the one where that is least and all else is equal, whose own row is
    left out.
    """
    rows = []
    for result in results:
        problem, settings = result.parameters["problem"], result.parameters["settings"]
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
    """A problem's exact solution at time t, as piecewise quintics to plot or to measure by."""
    exact, dim = problem.exact, problem.dim
    if exact is None:
        raise InputError(f"{problem.name} has no exact solution")
    lattice = Lattice(problem.domain, 24 if dim == 2 else 8, 5)

    def field(expressions: Any, *shape: int) -> Field:
        values = exact.evaluate(expressions, lattice.points, t, problem.eps)
        return Field(lattice, values.reshape(-1, *shape))

    hessian = field([entry for row in exact.hessian for entry in row], dim, dim)
    alpha, psi = field([exact.alpha]), field([exact.psi])
    return Snapshot(t, None, alpha, psi, field(exact.grad_psi, dim), hessian)


def distance(a: Snapshot, b: Snapshot, cells: int | None = None) -> dict[str, float]:
    """The four norms of the difference between two flows on one box, where both are known."""
    a.require_whole()
    b.require_whole()
    points = a.domain.grid(cells or (401 if a.domain.dim == 2 else 53)).reshape(-1, a.domain.dim)
    gaps = (getattr(a, f)(points) - getattr(b, f)(points) for f in _FIELDS)
    alpha, *psi = (np.nansum(gap**2) * a.domain.area / len(points) for gap in gaps)
    return dict(zip(NORMS, np.sqrt([*np.cumsum(psi), alpha]).tolist(), strict=True))


def convexity(*snapshots: Snapshot) -> dict[str, float]:
    """How convex ψ is, at worst: on what share of the box, and of the mass, and to the eye.

    `dent` is ψ's greatest height above its convex envelope, over its range less any tilt.
    """
    box, mass, dent = np.transpose([_convexity(snapshot) for snapshot in snapshots])
    return {"convex_box": box.min(), "convex_mass": mass.min(), "dent": dent.max()}


def convexity_text(found: Mapping[str, float]) -> str:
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
    psi, plane = snapshot.psi(coarse), np.column_stack([coarse, np.ones(len(coarse))])
    psi = psi - plane @ np.linalg.lstsq(plane, psi)[0]
    psi /= np.ptp(psi) or 1
    unit = (coarse - box.centroid) / box.lengths
    lid = np.append(np.zeros(box.dim), 9)  # gives a flat graph a hull too
    faces = ConvexHull(np.vstack([np.column_stack([unit, psi]), lid])).equations
    below = faces[faces[:, -2] < -1e-6]
    envelope = (-(unit @ below[:, :-2].T + below[:, -1]) / below[:, -2]).max(axis=1)
    return convex.mean(), mass @ convex / mass.sum(), (psi - envelope).max()


def dual_norm(values: np.ndarray, box: Box, order: int = 2) -> float:
    """The H^(−order) norm of values on `box.grid(n)`, as ‖(1 − Δ)^(−order/2) ·‖ in L².

    Δ has Neumann conditions, so H⁻² is the dual of the paper's test space, where ∂w/∂ν = 0.
    """
    waves = (np.pi * np.arange(n) / box.lengths[axis] for axis, n in enumerate(values.shape))
    symbol = 1 + sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))
    return float(np.sqrt((dctn(values, norm="ortho") ** 2 / symbol**order).mean() * box.area))


def rate(x: Any, y: Any) -> float:
    """The least-squares p in y = C x^p. It is NaN unless x takes at least two values."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if not ((x > 0).all() and (y > 0).all()):
        raise InputError("a rate can be fitted to positive values only")
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if len(set(x)) > 1 else np.nan


def rates(
    table: pd.DataFrame, x: str, by: str, norms: Sequence[str] = NORMS, last: int | None = None
) -> pd.DataFrame:
    """Each norm's rate in the column `x`, for each value of `by`, over the `last` least x."""
    groups = {k: rows.nsmallest(last or len(rows), x) for k, rows in table.groupby(by, sort=False)}
    fitted = {name: {n: rate(rows[x], rows[n]) for n in norms} for name, rows in groups.items()}
    return pd.DataFrame(fitted).T.rename_axis(by)


def local_rates(x: Any, y: Any) -> np.ndarray:
    """The rate between each two neighbouring x, from the greatest to the least."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    return np.array([rate(x[[*pair]], y[[*pair]]) for pair in pairwise(np.argsort(-x))])


def fits(table: pd.DataFrame, x: str, by: str, norms: Sequence[str] = NORMS) -> pd.DataFrame:
    """`rates` as text, each with its local rates in brackets. A fit can hide a trend."""

    def text(x: pd.Series, y: pd.Series) -> str:
        return f"{listed(rate(x, y))} ({', '.join(map(listed, local_rates(x, y)))})"

    groups = table.groupby(by, sort=False)
    found = {name: {n: text(rows[x], rows[n]) for n in norms} for name, rows in groups}
    return pd.DataFrame(found).T.rename_axis(by)


def peaks(t: Any, values: Any) -> pd.DataFrame:
    """The time and the height of each peak that stands out by a tenth of the curve's range."""
    from scipy.interpolate import CubicSpline
    from scipy.signal import find_peaks

    times = np.linspace(np.min(t), np.max(t), 100 * len(t))
    curve = CubicSpline(t, values)(times)
    # The last may be a peak that has only just been passed.
    found = find_peaks(np.append(curve, curve.min()), prominence=np.ptp(curve) / 10)[0]
    found = found[found < len(times) - 1]
    return pd.DataFrame({"t": times[found], "height": curve[found]})
