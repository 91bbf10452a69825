"""The two ways to ε = 0, with no peer. docs/performance.md has the figures.

./run python benchmarks/limit.py [size] [ranks] [gradient] [accuracy] [uncertainty]
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from typing import Any, cast

import numpy as np
import pandas as pd
from measure import peak, python_on
from race import PEAK, leaning_vortex, seconds
from run import show

import sglib
from sglib import analysis
from sglib.flow.cells import CellFlow
from sglib.results import provenance
from sglib.suite.processes import child_environment

REGULARISED: dict[str, Any] = {"transfer": "parcels", "scheme": "rk4", "formulation": "argyris"}
SERIES: dict[str, dict[str, Any]] = {
    "coarse": dict(eps=[7e-3, 3.5e-3, 1.75e-3], n=8, steps=18, parcels=800, tolerance=3e-5),
    "fine": dict(eps=[4e-3, 2e-3, 1e-3], n=14, steps=28, parcels=2500),
}


def _short_run(dim: int, parcels: int) -> "sglib.Simulation":
    problem = leaning_vortex() if dim == 3 else sglib.elliptical_patch()
    return sglib.Simulation(problem, eps=0, parcels=parcels, steps=2, t_end=0.4)


def size() -> None:
    """A diagram's time is the steps' over their diagrams, so it includes the linear solves."""
    for dim in (2, 3):
        rows = []
        for parcels in (10_000, 100_000):
            simulation = _short_run(dim, parcels)
            times = []
            weights = cast(CellFlow, simulation.stepper.flow).potential.weights
            simulation.solve_initial()
            for _ in range(3):
                start = weights.diagrams
                simulation.solve_initial()
                first = weights.diagrams - start
                stepping = simulation.run().seconds["stepping"]
                times.append(stepping / (weights.diagrams - start - 2 * first))
            rows.append({"parcels": parcels, "ms a diagram": 1e3 * min(times)})
            rows[-1]["peak MB"] = _launch("memory", 1, dim, parcels)["MB"]
        show(f"Cells in {dim}-D", rows)
        cost, memory = (rows[1][name] / rows[0][name] for name in ("ms a diagram", "peak MB"))
        print(f"Ten times the parcels cost {cost:.1f} times the time, and {memory:.1f} the memory.")


def _launch(task: str, ranks: int, *arguments: int) -> dict[str, Any]:
    command = [*python_on(ranks), __file__, task, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=child_environment()))


def _memory(dim: int, parcels: int) -> dict[str, float]:
    """The peak of resident memory, above that after a tiny run."""
    peaks = []
    for count in (100, parcels):
        _short_run(dim, count).run()
        peaks.append(peak())
    return {"MB": peaks[1] - peaks[0]}


def _timed(parcels: int) -> dict[str, float]:
    """On one thread a rank: a lone rank would otherwise take both cores."""
    _short_run(3, 100).run()
    started = time.perf_counter()
    result = sglib.Simulation(leaning_vortex(), parcels=parcels, steps=5, threads=1).run()
    return {"s": time.perf_counter() - started, "rms_v": result.summary()["rms_v"]}


def ranks() -> None:
    """Two separate runs at once exchange nothing, so they show the most that the cores can give."""

    def turn(parcels: int) -> dict[str, float]:
        one, two = (_launch("timed", count, parcels) for count in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            pair = max(run["s"] for run in pool.map(partial(_launch, "timed", 1), [parcels] * 2))
        gap = abs(one["rms_v"] - two["rms_v"])
        return {"one rank": one["s"], "two ranks": two["s"], "two runs": pair, "rms_v's gap": gap}

    for parcels in (20_000, 64_000):
        turns = pd.DataFrame([turn(parcels) for _ in range(7)])
        show(f"The leaning vortex with {parcels:,} parcels, in seconds", turns.to_dict("records"))
        for name, (one, two, pair, _) in turns.agg(["min", "median"]).iterrows():
            print(f"By the {name}: two ranks gain {one / two:.2f}, two runs {2 * one / pair:.2f}.")


def gradient() -> None:
    import firedrake as fd

    adjoint = import_module("firedrake.adjoint")  # as an attribute, that name is UFL's function

    def row(name: str, simulation: Any) -> dict[str, Any]:
        rows = simulation.initial_parcels()
        costs = []
        for _ in range(3):
            with adjoint.set_working_tape(adjoint.Tape()):
                forward = seconds([partial(simulation.run, rows)], 1)[0]
                adjoint.continue_annotation()
                started = time.perf_counter()
                result = simulation.run(rows)
                J = fd.assemble(result.masses * (result.labels - result.places)[0] ** 2 * fd.dx)
                reduced = adjoint.ReducedFunctional(J, adjoint.Control(rows))
                adjoint.pause_annotation()
                costs.append(
                    [forward, time.perf_counter() - started, *seconds([reduced.derivative], 1)]
                )
        forward, recorded, sweep = np.min(costs, axis=0)
        return {
            "": name,
            "forward s": forward,
            "sweep": sweep / forward,
            "both": (recorded + sweep) / forward,
        }

    flows = {
        "ellipse": sglib.Simulation(sglib.elliptical_patch(), eps=0, parcels=4000, steps=24),
        "eady": sglib.Simulation(sglib.eady_slice(days=6), eps=0, parcels=4000, steps=30),
        "leaning vortex": sglib.Simulation(leaning_vortex(), parcels=8000, steps=5),
    }
    show("The gradient's cost, in forward runs", [row(*item) for item in flows.items()])


def accuracy() -> None:
    exact = sglib.EllipticalPatch().shape(5.0)
    patch = sglib.Simulation(sglib.elliptical_patch(), eps=0, parcels=32_000, steps=48).run()
    gap = np.linalg.norm(4 * np.array(patch.summary()["covariance"]) - exact) / np.linalg.norm(
        exact
    )
    print(f"Σ(5) is off by {gap:.1e}, after {sum(patch.seconds.values()):.1f} s.")
    eady = sglib.Simulation(sglib.eady_slice(days=25), eps=0, parcels=2000, steps=250).run()
    table = eady.diagnostics
    peak = analysis.peaks(table.t, 100 * table.rms_v).height[0]
    drift = np.ptp(table.invariant) / (table.mass[0] * table.rms_v.max() ** 2 / 2)
    print(f"Eady peaks at {peak:.3f} m/s, for {PEAK}. In 25 days, and", end=" ")
    print(f"{sum(eady.seconds.values()):.0f} s, its invariant moves by {drift:.1e}.")


def uncertainty(seeds: range = range(200, 220)) -> None:
    """Of `extrapolate`. These seeds had no part in choosing the estimate's constants."""
    rows = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        a, b = random.uniform(0.7, 1.4, 2)
        c, d = random.uniform(0.8, 1.5, 2)
        exact = sglib.EllipticalPatch((a, b), (c, d)).shape(5.0)
        problem = sglib.elliptical_patch((a, b), (c, d), domain=None)
        for name, settings in SERIES.items():
            summary = sglib.extrapolate(problem, **REGULARISED, **settings).summary()
            shape, doubt = (
                4 * np.array(s["covariance"]) for s in (summary, summary["uncertainty"])
            )
            rows.append((name, (doubt / np.abs(shape - exact)).min()))
    ratios = pd.DataFrame(rows, columns=["series", "ratio"]).groupby("series").ratio
    table = ratios.agg(
        patches="size", covered=lambda r: (r >= 1).sum(), median="median", most="max"
    )
    show(
        "The uncertainty over the error, in Σ(5)'s worst entry",
        table.reset_index().to_dict("records"),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    given = sys.argv[1:]
    sys.argv[1:] = []  # PETSc would take them for its own
    tasks: dict[str, Callable] = {"memory": _memory, "timed": _timed}  # for `_launch`
    if given and given[0] in tasks:
        found = tasks[given[0]](*map(int, given[1:]))
        if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
            print(json.dumps(found))
        sys.exit()
    known: dict[str, Any] = {f.__name__: f for f in (size, ranks, gradient, accuracy, uncertainty)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=known)
    print(provenance.hardware(), provenance.versions())
    for name in parser.parse_args(given).names:
        known[name]()
