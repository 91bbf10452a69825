"""sglib against the geometric method, on one core each. docs/performance.md has the figures.

./run pip install --no-deps --target results/pysdot pysdot==0.2.16
export PYTHONPATH=results/pysdot
./run python benchmarks/race.py [patches] [uncertainty] [eady] [--store NAME]
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from run import show

import sglib
from sglib import analysis
from sglib.results import provenance

Patch = tuple[tuple[float, float], tuple[float, float]]  # the basin's semi-axes, and the patch's

PATCHES: list[Patch] = [
    ((1.2, 0.8), (0.9, 1.5)),
    ((1.0, 0.7), (1.3, 0.8)),
    ((1.5, 0.9), (1.0, 1.2)),
]
METHOD: dict[str, Any] = {"transfer": "parcels", "scheme": "rk4", "formulation": "argyris"}
# For each error that is aimed at: sglib's one set of settings, and the peer's to choose from.
OURS: dict[float, dict[str, Any]] = {
    5e-4: dict(eps=[7e-3, 3.5e-3, 1.75e-3], n=8, steps=18, parcels=800, tolerance=3e-5),
    1e-4: dict(eps=[4e-3, 2e-3, 1e-3], n=14, steps=28, parcels=2500),
}
LADDERS = {
    5e-4: ([200, 300, 400, 550, 750, 1000, 1400, 2000], [8, 10, 12, 14, 16, 20, 24]),
    1e-4: ([1000, 1400, 2000, 2800, 4000, 5600], [14, 16, 20, 24, 28, 34]),
}
PEER_CURVE = [(100, 8), (250, 12), (500, 14), (1000, 18), (2000, 22), (4000, 28), (8000, 34)]


def error(shape: np.ndarray, patch: Patch) -> float:
    exact = sglib.EllipticalPatch(*patch).shape(5.0)
    return float(np.linalg.norm(shape - exact) / np.linalg.norm(exact))


def ours(patch: Patch, **settings: Any) -> "sglib.Extrapolation":
    return sglib.extrapolate(sglib.elliptical_patch(*patch, domain=None), **METHOD, **settings)


def shape_of(summary: dict[str, Any]) -> np.ndarray:
    return 4 * np.array(summary["covariance"])


def peer(patch: Patch, particles: int, steps: int) -> np.ndarray:
    import geometric

    return geometric.ellipse(*patch, particles, steps)


def seconds(runs: Sequence[Callable[[], object]], repeats: int = 3) -> np.ndarray:
    """The least time of each, from turns in a row. The first turn compiles what it must."""
    times = np.zeros((repeats + 1, len(runs)))
    for turn, index in np.ndindex(times.shape):
        started = time.perf_counter()
        runs[index]()
        times[turn, index] = time.perf_counter() - started
    return times[1:].min(axis=0)


def peer_settings(patch: Patch, target: float) -> list[tuple[int, int]]:
    """The peer's cheapest settings that are steady within the target, and its luckiest.

    Its errors in space and in time have opposite signs, so a coarse run can hit the target by
    chance. A steady one stays within it on the next rung of particles, and on that of steps.
    """
    particles, steps = LADDERS[target]

    @cache
    def hits(i: int, j: int) -> bool:
        try:
            return error(peer(patch, particles[i], steps[j]), patch) <= target
        except RuntimeError:
            return False

    rungs = sorted(
        np.ndindex(len(particles) - 1, len(steps) - 1),
        key=lambda rung: particles[rung[0]] ** 1.25 * steps[rung[1]] ** 0.75,  # its cost, fitted
    )
    steady = next(r for r in rungs if hits(*r) and hits(r[0] + 1, r[1]) and hits(r[0], r[1] + 1))
    return [(particles[i], steps[j]) for i, j in (steady, next(r for r in rungs if hits(*r)))]


def patches() -> None:
    for target, settings in OURS.items():
        rows = []
        for patch in PATCHES:
            chosen = peer_settings(patch, target)
            runs: list = [
                partial(ours, patch, **settings),
                *(partial(peer, patch, *c) for c in chosen),
            ]
            mine, steady, lucky = seconds(runs, 3 if target > 2e-4 else 1)
            found = ours(patch, **settings)
            row = {"patch": patch, "error": error(shape_of(found.summary()), patch), "s": mine}
            row |= {"control s": sum(found.control.seconds.values())}
            row |= {"steady peer": chosen[0], "ratio": mine / steady}
            rows.append(row | {"luckiest peer": chosen[1], "ratio to that": mine / lucky})
        show(f"Σ(5) within {target:g}: sglib's time over the peer's", rows)


def uncertainty(seeds: range = range(200, 220)) -> None:
    """These seeds had no part in choosing the estimate's constants."""
    rows = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        (a, b), (c, d) = random.uniform(0.7, 1.4, 2), random.uniform(0.8, 1.5, 2)
        exact = sglib.EllipticalPatch((a, b), (c, d)).shape(5.0)
        for target, settings in OURS.items():
            summary = ours(((a, b), (c, d)), **settings).summary()
            gap = np.abs(shape_of(summary) - exact)
            rows.append((target, (shape_of(summary["uncertainty"]) / gap).min()))
    ratios = pd.DataFrame(rows, columns=["aim", "ratio"]).groupby("aim").ratio
    table = ratios.agg(
        patches="size", covered=lambda r: (r >= 1).sum(), median="median", most="max"
    )
    show(
        "The uncertainty over the error, in Σ(5)'s worst entry",
        table.reset_index().to_dict("records"),
    )


def peer_eady(particles: int, steps: int, days: float) -> pd.DataFrame:
    import geometric

    problem = sglib.eady_slice(days=days)
    rms_v = list(geometric.eady(problem, particles, steps))
    return pd.DataFrame({"t": np.linspace(0, problem.t_end, steps + 1), "rms_v": rms_v})


def eady() -> None:
    """Each side's cheapest settings that are within 2% of the stored peer's first peak."""
    problem = replace(sglib.eady_slice(days=8), domain=sglib.Box([(-1, 1), (-2.75, 2.75)]))
    settings: dict[str, Any] = dict(n=(8, 22), parcels=1000, steps=20, tolerance=1e-4)
    runs = {
        "sglib": lambda: sglib.extrapolate(problem, [4e-4, 2e-4, 1e-4], **settings).diagnostics,
        "peer": lambda: peer_eady(120, 20, 8),
    }
    stored = pd.read_csv(provenance.shipped("data") / "peer" / "eady.csv")
    times, true = seconds(list(runs.values())), analysis.peaks(stored.t, stored.rms_v).height[0]
    rows = []
    for (name, run), taken in zip(runs.items(), times, strict=True):
        table = run()
        t, height = analysis.peaks(table.t, table.rms_v).iloc[0]
        rows.append({"": name, "day": 8 * t / problem.t_end, "peak off by": height / true - 1})
        rows[-1] |= {"s": taken, "over the peer's": taken / times[-1]}
    show("The Eady slice's first peak", rows)


def store_eady() -> pd.DataFrame:
    return peer_eady(2000, 250, 25)


def store_patch() -> pd.DataFrame:
    """The peer's curve for the notebook `limit`, in units of a run that the notebook repeats."""
    patch, file = PATCHES[0], provenance.shipped("data") / "examples" / "patch.toml"
    runs = [partial(peer, patch, *settings) for settings in PEER_CURVE]
    unit, *times = seconds([lambda: sglib.Simulation(sglib.load_problem(file)).run(), *runs], 2)
    table = pd.DataFrame(PEER_CURVE, columns=["particles", "steps"])
    table["error"] = [error(run(), patch) for run in runs]
    table["seconds"], table["unit_seconds"] = times, unit
    return table


if __name__ == "__main__":
    known: dict[str, Callable[[], None]] = {
        "patches": patches,
        "uncertainty": uncertainty,
        "eady": eady,
    }
    stored = {"patch": store_patch, "eady": store_eady}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=", ".join(known))
    parser.add_argument("--store", choices=stored, help="renew that file of data/peer")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown benchmark {unknown.pop()}: choose from {', '.join(known)}")
    del sys.argv[1:]  # PETSc would take our flags for its own
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # pysdot's threads have no switch
    os.environ["SGLIB_PROGRESS"] = "0"
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    print(provenance.hardware(), provenance.versions())
    for name in args.names:
        known[name]()
    if args.store:
        path = provenance.shipped("data") / "peer" / f"{args.store}.csv"
        stored[args.store]().to_csv(path, index=False, float_format="%.5g")
