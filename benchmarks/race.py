"""sglib at ε = 0 against the geometric method, on one core each. See docs/performance.md.

./run pip install --no-deps --target results/pysdot pysdot==0.2.16
export PYTHONPATH=results/pysdot
./run python benchmarks/race.py [patches] [eady] [three-d]
"""

import argparse
import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from run import show

import sglib
from sglib import analysis
from sglib.results import provenance

Patch = tuple[tuple[float, float], tuple[float, float]]  # the basin's semi-axes, and the patch's
Method = Callable[[int, int], float]  # from the numbers of parcels and of steps to the error

PATCHES: list[Patch] = [
    ((1.2, 0.8), (0.9, 1.5)),
    ((1.0, 0.7), (1.3, 0.8)),
    ((1.5, 0.9), (1.0, 1.2)),
]
# For each error that is aimed at, the parcels and the steps that both sides choose from.
LADDERS = {
    5e-4: ([200, 300, 400, 550, 750, 1000, 1400, 2000], [8, 10, 12, 14, 16, 20, 24]),
    1e-4: ([750, 1000, 1400, 2000, 2800, 4000, 5600], [14, 16, 20, 24, 28, 34]),
    3e-3: ([120, 200, 300, 500, 750, 1000, 1400], [20, 24, 32, 40, 48]),
}
PEAK = 47.66  # m/s: the Eady wave's first, on which both sides settle with many parcels
TOLERANCES = (0.03, 0.1)  # the peer's, on a cell's volume


def seconds(runs: Sequence[Callable[[], object]], repeats: int = 3) -> np.ndarray:
    """The least time of each, from turns in a row."""
    times = np.zeros((repeats, len(runs)))
    for turn, index in np.ndindex(times.shape):
        started = time.perf_counter()
        runs[index]()
        times[turn, index] = time.perf_counter() - started
    return times.min(axis=0)


def cheapest(method: Method, target: float) -> list[tuple[int, int]]:
    """The cheapest settings that are steady within the target, and the luckiest.

    The errors in space and in time have opposite signs, so a coarse run can hit the target by
    chance. A steady one stays within it on the next rung of parcels, and on that of steps.
    """
    parcels, steps = LADDERS[target]

    @cache
    def hits(i: int, j: int) -> bool:
        try:
            return method(parcels[i], steps[j]) <= target
        except RuntimeError:
            return False

    rungs = sorted(
        np.ndindex(len(parcels) - 1, len(steps) - 1),
        key=lambda rung: parcels[rung[0]] ** 1.25 * steps[rung[1]] ** 0.75,  # the cost, fitted
    )
    steady = (r for r in rungs if hits(*r) and hits(r[0] + 1, r[1]) and hits(r[0], r[1] + 1))
    found = [*itertools.islice(steady, 1)]
    return [
        (parcels[i], steps[j]) for i, j in found and [*found, next(r for r in rungs if hits(*r))]
    ]


def race(ours: Method, peer: Callable[..., float], target: float) -> dict[str, Any]:
    """Each side has its own cheapest settings, and the peer the faster of its tolerances."""
    row: dict[str, Any] = {"within": target}
    mine = cheapest(ours, target)
    tried = {tol: cheapest(partial(peer, tol), target) for tol in TOLERANCES}
    theirs = {tol: found for tol, found in tried.items() if found}
    for kind, ratio in enumerate(("ratio", "luckiest's ratio")):
        options = [(tol, *found[kind]) for tol, found in theirs.items()]
        times = seconds([partial(ours, *mine[kind]), *(partial(peer, *o) for o in options)], 7)
        if not kind:
            best = options[times[1:].argmin()]
            row |= {"ours": mine[0], "error": ours(*mine[0]), "s": times[0]}
            row |= {"peer": best, "its error": peer(*best), "its s": times[1:].min()}
        row[ratio] = times[0] / times[1:].min()
    return row


def patches() -> None:
    import geometric

    def row(target: float, patch: Patch) -> dict[str, Any]:
        problem = sglib.elliptical_patch(*patch)
        exact = sglib.EllipticalPatch(*patch).shape(5.0)

        def error(shape: Any) -> float:
            return float(np.linalg.norm(shape - exact) / np.linalg.norm(exact))

        def ours(parcels: int, steps: int) -> float:
            result = sglib.Simulation(problem, eps=0, parcels=parcels, steps=steps).run()
            return error(4 * np.array(result.summary()["covariance"]))

        def peer(tol: float, parcels: int, steps: int) -> float:
            return error(geometric.ellipse(*patch, parcels, steps, tol=tol))

        return {"patch": patch} | race(ours, peer, target)

    show("Σ(5)", [row(target, patch) for target in (5e-4, 1e-4) for patch in PATCHES])


def eady() -> None:
    import geometric

    problem = sglib.eady_slice(days=8)

    def error(rms_v: Any) -> float:
        heights = analysis.peaks(np.arange(len(rms_v)), 100 * np.array(rms_v)).height
        return abs(heights[0] / PEAK - 1) if len(heights) else np.inf

    def ours(parcels: int, steps: int) -> float:
        result = sglib.Simulation(problem, eps=0, parcels=parcels, steps=steps).run()
        return error(result.diagnostics.rms_v)

    def peer(tol: float, parcels: int, steps: int) -> float:
        return error(list(geometric.eady(problem, parcels, steps, tol)))

    show("The Eady slice's first peak", [race(ours, peer, 3e-3)])


def leaning_vortex() -> sglib.Problem:
    """A low in a closed box, whose axis leans with height."""

    def geopotential(x: np.ndarray) -> np.ndarray:
        squares = (x[:, 0] - x[:, 2] / 2) ** 2 + 2 * x[:, 1] ** 2
        return (x**2).sum(axis=1) / 2 - 0.1 * np.exp(-2 * squares)

    basin = sglib.Box([(-1, 1), (-1, 1), (-0.5, 0.5)])
    return sglib.Problem(None, 0, 2.0, basin=basin, geopotential=geopotential)  # type: ignore[arg-type]


def three_d(parcels: int = 20_000, steps: int = 5) -> None:
    """The peer is given sglib's first parcels and weights, and does not pay for finding them."""
    import geometric

    def simulation() -> Any:
        return sglib.Simulation(leaning_vortex(), parcels=parcels, steps=steps)

    start = simulation().solve_initial().final.parcels
    winds = {}
    runs = {"sglib": lambda: simulation().run().summary()["rms_v"]}
    for tol in TOLERANCES:
        runs[f"peer, {tol}"] = partial(geometric.box, leaning_vortex(), start, steps, tol)

    def keeping(name: str) -> None:
        winds[name] = f"{runs[name]():.6f}"

    times = seconds([partial(keeping, name) for name in runs], 1)
    rows = [{"": k, "rms_v": winds[k], "s": s} for k, s in zip(runs, times, strict=True)]
    show(f"A leaning vortex, with {len(start.X):,} parcels", rows)
    print(f"sglib takes {times[0] / times[1:].min():.2f} of the peer's time.")


if __name__ == "__main__":
    known: dict[str, Callable[[], None]] = {"patches": patches, "eady": eady, "three-d": three_d}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=known)
    args = parser.parse_args()
    del sys.argv[1:]  # PETSc would take our flags for its own
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # pysdot's threads have no switch
    os.environ["SGLIB_PROGRESS"] = "0"
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    print(provenance.hardware(), provenance.versions())
    for name in args.names:
        known[name]()
