"""Run seeded random flows with no settings, and hold each to a much finer run.

./run python benchmarks/survey.py [COUNT [FIRST_SEED]] [--out TABLE.csv]

It fails if a run that returns is off by more than 1.5 times the accuracy.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc
from survey_flows import draw

import sglib
from sglib.model.settings import ACCURACY
from sglib.results import provenance

_POINTS = 4000


def timed(problem: sglib.Problem, **settings: Any) -> tuple[sglib.Result, float]:
    """A run on one thread, with snapshots at the start and halfway, and its processor time."""
    start = time.process_time()
    simulation = sglib.Simulation(problem, progress=False, threads=1, **settings)
    result = simulation.run(snapshots=[0, problem.t_end / 2])
    return result, time.process_time() - start


def scaled(result: sglib.Result, fineness: float, step_factor: float | None) -> dict[str, Any]:
    """A run's settings with a spacing of 1/`fineness`, and so many times its count of steps."""
    own = result.parameters["settings"]
    settings = {"scheme": own["scheme"]}
    if own["n"]:
        settings["n"] = round(own["n"] * fineness)
    if own["parcels"]:
        settings["parcels"] = max(round(own["parcels"] * fineness**2), 64)
    if step_factor:  # an even count has a level halfway
        settings["steps"] = 2 * max(round(own["steps"] * step_factor / 2), 1)
    return settings


def reference(problem: sglib.Problem, result: sglib.Result) -> sglib.Result:
    """A run that is 2.5 times finer, or twice on a mesh, and at least 1.5 times if large."""
    own = result.parameters["settings"]
    if own["n"]:
        fineness = float(np.clip(64 / own["n"], 1.5, 2))
        finer = scaled(result, fineness, 2)
    else:
        fineness = float(np.clip((150_000 / own["parcels"]) ** 0.5, 1.5, 2.5))
        finer = scaled(result, fineness, None)
    return timed(problem, **finer)[0]


def error_against(finer: sglib.Result) -> Callable[[sglib.Result], float]:
    """Gives a run's greatest rms error in the wind, over the finer one's greatest rms wind."""
    basin = finer.final.basin
    assert basin
    box = basin.bounds
    points = box.lower + box.lengths * qmc.Halton(box.dim, seed=1).random(_POINTS)
    points = points[basin.contains(points)]
    name = "cross_wind" if finer.final.model == "slice" else "geostrophic_wind"

    def winds(result: sglib.Result) -> np.ndarray:
        flows = *result.snapshots, result.final
        return np.array([sglib.physical_fields(flow, points)[name].ravel() for flow in flows])

    true = winds(finer)
    size = np.linalg.norm(true, axis=1).max()
    return lambda result: float(np.linalg.norm(winds(result) - true, axis=1).max() / size)


def cheapest(
    problem: sglib.Problem, result: sglib.Result, error: Callable[[sglib.Result], float]
) -> float:
    """The least time of a fixed run that is within the accuracy, found with hindsight.

    It raises the resolution from a quarter of the run's own, and then halves the steps.
    """

    def seconds_if_right(fineness: float, step_factor: float) -> float:
        try:
            fixed, seconds = timed(problem, **scaled(result, fineness, step_factor))
        except (sglib.ConvergenceError, sglib.InputError):
            return np.inf
        return seconds if error(fixed) <= ACCURACY else np.inf

    for fineness in 2 ** np.arange(-2, 1, 0.5):
        step_factor = max(fineness, 1)
        best = seconds_if_right(fineness, step_factor)
        if best < np.inf:
            break
    while step_factor > 1 / 8 and (fewer := seconds_if_right(fineness, step_factor / 2)) < best:
        best = fewer
        step_factor /= 2
    return best


def examine(seed: int) -> dict[str, Any]:
    """What becomes of one flow."""
    problem = draw(seed)
    row = {"seed": seed, "family": problem.name}
    try:
        result, seconds = timed(problem)
    except sglib.ConvergenceError as refusal:
        return row | {"message": str(refusal)}
    error = error_against(reference(problem, result))
    row |= {name: result.parameters["settings"][name] for name in ("n", "parcels", "steps")}
    row |= {"estimate": result.accuracy, "error": error(result), "seconds": seconds}
    row["cost"] = seconds / cheapest(problem, result, error)
    return row | {"message": " | ".join(result.warnings)}


def warm_up() -> None:
    """Load the kernels, so that no flow is timed with that."""
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    for seed in 0, 1, 9:
        problem = draw(seed)
        timed(problem, steps=2, **({"n": 16} if problem.eps else {}))


def report(table: pd.DataFrame) -> None:
    returned = table.dropna(subset="error")
    within = (returned.error <= ACCURACY).sum()
    print(f"{len(table) - len(returned)} refused, and {within} within {ACCURACY:.0%}.")
    print(f"The greatest error is {returned.error.max():.1%}.")
    print(f"By the median, a run costs {returned.cost.median():.1f} times the cheapest fixed one.")
    columns = ["estimate", "error", "seconds", "cost"]
    print(returned.groupby("family")[columns].median().round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("first", type=int, nargs="?", default=3000)
    parser.add_argument("--out", help="a CSV file for every flow's row")
    args = parser.parse_args()
    del sys.argv[1:]  # PETSc would take them for its own
    print(provenance.hardware())
    rows = []
    with multiprocessing.get_context("spawn").Pool(provenance.cores(), warm_up) as pool:
        for row in pool.imap(examine, range(args.first, args.first + args.count)):
            print(*(f"{v:.3g}" if isinstance(v, float) else v for v in row.values()), flush=True)
            rows.append(row)
        pool.close()
        pool.join()
    table = pd.DataFrame(rows)
    if args.out:
        table.to_csv(args.out, index=False)
    report(table)
    sys.exit(int(table.error.max() > 1.5 * ACCURACY))
