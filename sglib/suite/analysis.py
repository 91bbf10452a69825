"""What the notebooks measure of a flow or a sweep, under one name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.fft import dctn
from scipy.spatial import ConvexHull

from ..errors import InputError, choice
from ..model.basins import Box
from ..model.cases import CASES
from ..model.problem import Problem
from ..reading.problem_file import load_problem
from ..results.distance import NORMS, ExactSnapshot, distance, exact_values
from ..results.lattice import Field, Lattice
from ..results.snapshot import Snapshot
from .convergence import error_table, fits, local_rates, rate, rates, tabulate
from .study import data_file
from .sweeps import sweep
from .verdicts import listed, matches, reaches, span

__all__ = [
    "BOUNDARY_LABELS",
    "NORMS",
    "convexity",
    "convexity_text",
    "distance",
    "dual_norm",
    "element",
    "error_table",
    "exact_snapshot",
    "fits",
    "listed",
    "local_rates",
    "matches",
    "moved_by",
    "papers_step",
    "peaks",
    "rate",
    "rates",
    "reaches",
    "run_of",
    "span",
    "tabulate",
]

BOUNDARY_LABELS = {"neumann": "as stated", "dirichlet": "Dirichlet data"}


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
    known = ("argyris", "bell", "hct", "mixed2", "mixed3", "mixed")
    return {"formulation": choice("element", name, known)}


def run_of(case: str, usual: Mapping[str, Any], **given: Any) -> dict[str, Any]:
    """Make what the runs of a sweep have in common, from a notebook's parameters.

    What is given comes first, then a problem file's own values, and then the usual ones. A built-in
    case takes the paper's step, as in `papers_step`.

    Parameters
    ----------
    case
        A case's name, or a problem file, as `data_file` finds it.
    usual
        The notebook's own values. At ε = 0 those of a mesh are left out, and with a mesh `parcels`.
    **given
        The user's values, or None. Here and in `usual`, `element` is an element's short name.

    Returns
    -------
    dict[str, Any]
        A run for `sweep`. It always has `case`, `eps` and `t_end`.
    """
    given = {name: value for name, value in given.items() if value is not None}
    is_file = case not in CASES and ("." in case or "/" in case)
    source = str(data_file(case)) if is_file else case
    problem = load_problem(source, given.get("eps"))
    own = set(problem.defaults) | {"eps", "t_end"} if is_file else set()
    own |= {"steps"} if "dt" in own else set()
    own |= {"element"} if own & {"formulation", "degree"} else set()
    unused = {"parcels"} if problem.eps else {"n", "element"}
    run: dict[str, Any] = {"case": source, "eps": problem.eps, "t_end": problem.t_end}
    run |= {name: value for name, value in usual.items() if name not in own | unused} | given
    if "element" in run:
        run |= element(run.pop("element"))
    is_projected = problem.eps and not (problem.grows or problem.defaults.get("transfer"))
    return run | (papers_step(case) if is_projected else {})


def moved_by(run: Mapping[str, Any], ranks: int = 1, **finer: Any) -> pd.Series:
    """Measure how much of a run's error is due to something that a sweep holds fixed.

    Parameters
    ----------
    run
        The run, as for `sweep`.
    ranks
        The MPI ranks, 1 by default.
    **finer
        The settings that refine it, such as a larger `n`.

    Returns
    -------
    pandas.Series
        The share by which each error then changes. With no exact solution that is 0: a sweep's
        rates then come from differences, in which a fixed error nearly cancels.
    """
    (coarse,) = sweep([run], ranks)
    if not coarse.errors:
        return pd.Series(0.0, NORMS)
    (fine,) = sweep([{**run, **finer}], ranks)
    return (pd.Series(fine.errors) / pd.Series(coarse.errors) - 1).abs()


def papers_step(case: str) -> dict[str, Any]:
    """Choose the transport's step by which the paper is judged, for a built-in case.

    Parameters
    ----------
    case
        A case's name, or a problem file, which keeps its own step.

    Returns
    -------
    dict[str, Any]
        The setting that leaves the penalty out, or none for a file.
    """
    return {"stabilisation": 0} if case in CASES else {}


def exact_snapshot(problem: Problem, t: float) -> Snapshot:
    """Make a snapshot of a problem's exact solution, to plot or to measure by.

    Parameters
    ----------
    problem
        A problem with an `exact` solution.
    t
        The time.

    Returns
    -------
    Snapshot
        The exact flow. Its fields are piecewise quintics, and `distance` uses its formulas.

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
    values = exact_values(exact, lattice.points, t, problem.eps)
    fields: dict[str, Any] = {name: Field(lattice, own.copy()) for name, own in values.items()}
    return ExactSnapshot(t, None, **fields, exact=exact, eps=problem.eps)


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
