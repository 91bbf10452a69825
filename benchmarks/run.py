"""sglib's benchmarks. Times are compared only within one call. docs/performance.md has the figures.

./run python benchmarks/run.py [speed] [ranks] [size] [memory] [gradient] [--steps N]
./run python benchmarks/run.py [own-mesh] [own-growth]
./run python benchmarks/run.py [multigrid] [three-d] [largest] [direct]
./run python benchmarks/run.py [basins] [stratified] [cyclone] --against OTHER_CHECKOUT
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from measure import measure

from sglib.results import provenance
from sglib.suite.analysis import NORMS

ROOT = provenance.PACKAGE.parent
STRATIFIED = "data/examples/stratified.toml"
ROW: dict[str, Any] = {"n": 42, "steps": 441, "t_end": 0.25}  # Table 1's last row


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}", flush=True)


def stepping(run: dict[str, Any]) -> float:
    return sum(run["seconds"].values())


def per_step(run: dict[str, Any], steps: int) -> dict[str, float]:
    stages = {"step": stepping(run)} | run["seconds"]
    return {f"{stage} ms": 1e3 * s / steps for stage, s in stages.items()} | {
        "peak MB": run["peak"]
    }


def apart(a: dict[str, Any], b: dict[str, Any]) -> float:
    """The greatest relative difference between two runs' errors."""
    return np.abs(np.divide(a["errors"], b["errors"]) - 1).max()


def _side_by_side(
    title: str, ranks: int = 1, shape: str = "square", **options: Any
) -> dict[str, dict[str, Any]]:
    """Plain Firedrake, a loop on fem, and on a box Simulation."""
    runs = {
        kind: measure("loop", ranks, kind=kind, shape=shape, **options) for kind in ("plain", "fem")
    }
    if shape != "disc":
        measure("tuned", ranks, **options | {"n": 3, "steps": 2})  # compiles the kernels
        runs["Simulation"] = measure("tuned", ranks, **options)
    rows = [
        {"": kind}
        | per_step(run, options["steps"])
        | {"over fem's": stepping(run) / stepping(runs["fem"])}
        | {"errors differ by": apart(run, runs["fem"])}
        for kind, run in runs.items()
    ]
    show(f"{title}: {runs['fem']['cells']} cells, {options['steps']} steps", rows)
    return runs


def own_mesh() -> None:
    test2: dict[str, Any] = {"case": "test2", "formulation": "mixed", "steps": 60}
    test2["t_end"] = ROW["t_end"] * 60 / ROW["steps"]
    _side_by_side("Test 2 on a disc", shape="disc", n=5, **test2)
    _side_by_side("Test 2 on two ranks", ranks=2, n=42, **test2)
    vortex: dict[str, Any] = {"case": "vortex3d", "formulation": "mixed", "steps": 20, "t_end": 0.1}
    _side_by_side("The vortex in 3-D", shape="cube", n=6, **vortex)


def own_memory() -> None:
    """A user's own loop in 3-D, beside `Simulation`. A first, small run compiles the kernels."""
    flow: dict[str, Any] = {"case": "vortex3d", "steps": 2, "t_end": 0.02}
    rows = []
    for n in (5, 16):
        own = measure("loop", kind="fem", shape="cube", formulation="mixed", n=n, **flow)
        tuned = measure("tuned", n=n, **flow)
        runs = {"fem": own, "Simulation": tuned}
        rows = [
            {"": name, "set-up, s": r["setup"], "peak MB": r["peak"]} for name, r in runs.items()
        ]
    show("The vortex at 16³", rows)


def own_growth() -> None:
    vortex: dict[str, Any] = {"case": "vortex", "formulation": "mixed", "shape": "square"}
    small, large = (
        measure("loop", kind="fem", n=n, steps=200, t_end=1, **vortex) for n in (30, 95)
    )
    ratio = large["seconds"]["transport"] / small["seconds"]["transport"]
    print(
        f"{large['cells'] / small['cells']:.1f} times the cells: {ratio:.1f} times the transport."
    )
    for count in 1, 2:
        run = measure("loop", count, kind="fem", n=16, steps=1000, t_end=5, **vortex)
        first, *_, last = run["resident"]
        print(f"On {count} rank(s), {first:.1f} MB after 100 steps and {last:.1f} after 1,000.")
    rows = []
    for formulation, shape, n in (
        ("mixed", "square", 24),
        ("argyris", "square", 24),
        ("mixed", "disc", 4),
    ):
        flow: dict[str, Any] = {
            "case": "vortex",
            "formulation": formulation,
            "shape": shape,
            "n": n,
        }
        run = measure("loop_gradient", steps=40, t_end=0.5, **flow)
        costs = {name: run[name] / run["forward"] for name in ("recorded", "adjoint")}
        rows.append(flow | {"forward s": run["forward"]} | costs)
    show("A loop's gradient, in forward runs", rows)


def speed(steps: int) -> None:
    first: dict[str, Any] = ROW | {"steps": steps, "t_end": ROW["t_end"] * steps / ROW["steps"]}
    row_seconds = {}
    for formulation in ("argyris", "mixed"):
        runs = _side_by_side(
            f"Test 2, {formulation}", case="test2", formulation=formulation, **first
        )
        engine = runs["Simulation"]
        solves = engine["iterations"] / steps
        renewals = engine["factorisations"]
        print(f"Simulation took {solves:.2f} back-solves a step, and factored {renewals}×.")
        row_seconds[formulation] = stepping(runs["plain"]) * ROW["steps"] / steps

    paper = pd.read_csv(provenance.shipped("data") / "paper" / "table1.csv")[NORMS].iloc[-1]
    run = measure(
        "tuned", case="test2", formulation="argyris", scheme="second-order", n=8, steps=20
    )
    ours = dict(zip(NORMS, run["errors"], strict=True))
    show(
        "Table 1's last row, by second-order Argyris at n = 8 in 20 steps",
        [{"": "paper", **paper}, {"": "sglib", **ours}],
    )
    row = row_seconds["argyris"]
    scaled = " (scaled up)" if steps < ROW["steps"] else ""
    print(f"All four are beaten: {bool((paper > run['errors']).all())}.")
    print(
        f"It stepped for {stepping(run):.2f} s, 1/{row / stepping(run):.0f} of {row:.0f} s{scaled}."
    )


def ranks() -> None:
    for formulation in ("mixed", "argyris"):
        options: dict[str, Any] = {
            "case": "test2",
            "formulation": formulation,
            "n": 96,
            "steps": 40,
            "t_end": 0.1,
        }
        one, two = (measure("tuned", ranks=count, **options) for count in (1, 2))
        show(
            f"Test 2, {formulation}, n = 96",
            [{"ranks": 1} | per_step(one, 40), {"ranks": 2} | per_step(two, 40)],
        )
        ratio = stepping(one) / stepping(two)
        print(f"Two ranks are {ratio:.2f} times as fast; errors differ by {apart(two, one):.1e}.")


def _growth(title: str, sizes: list[int], steps: int, **options: Any) -> list[dict[str, Any]]:
    runs = [measure("tuned", n=n, steps=steps, **options) for n in sizes]
    rows = [
        {"n": n, "unknowns": run["unknowns"], "setup s": run["setup"]}
        | per_step(run, steps)
        | {"estimate MB": run["estimate"], "back-solves a step": run["iterations"] / steps}
        for n, run in zip(sizes, runs, strict=True)
    ]
    show(title, rows)
    return rows


def size() -> None:
    for formulation in ("mixed", "argyris"):
        small, large = _growth(
            f"Test 2, {formulation}", [30, 96], 40, case="test2", formulation=formulation, t_end=0.1
        )
        unknowns, time = (large[column] / small[column] for column in ("unknowns", "step ms"))
        print(f"{unknowns:.1f} times the unknowns cost {time:.1f} times the time a step.")


def _stratified(n: int, ranks: int = 1, steps: int = 4, **options: Any) -> dict[str, Any]:
    options |= {"case": str(ROOT / STRATIFIED), "n": n, "steps": steps, "t_end": steps / 10}
    run = measure("tuned", ranks, **options)
    each = {name: run[name] / steps for name in ("iterations", "cycles")}
    each |= dict(zip(("messages", "bytes", "sums"), np.divide(run["traffic"], steps), strict=True))
    row = {"n": n, "ranks": ranks, "unknowns": run["unknowns"], "setup s": run["setup"]}
    row |= per_step(run, steps) | {"estimate MB": run["estimate"], "a rank's MB": run["rank peak"]}
    show("stratified.toml, by the step", [row | each])
    return run


def three_d() -> None:
    _stratified(5)  # compiles the kernels
    small, one, two, four = (_stratified(*size) for size in ((16, 1), (32, 1), (32, 2), (32, 4)))
    growth = ", ".join(f"{name} {one[name] / small[name]:.2f}" for name in ("iterations", "cycles"))
    print(f"From 16³ to 32³ a step grows {stepping(one) / stepping(small):.1f} times; {growth}.")
    print(f"Two ranks are {stepping(one) / stepping(two):.2f} times as fast.")
    print(f"One of four ranks has {four['rank peak'] / one['rank peak']:.0%} of the memory.")
    finals = pd.DataFrame([run["final"] for run in (one, two, four)])
    print(f"The final diagnostics differ by {(finals.max() - finals.min()).max():.1e} at most.")


def direct() -> None:
    _stratified(5, linear_solver="direct")  # compiles the kernels
    for n in (8, 16):
        runs = [_stratified(n, linear_solver=solver) for solver in ("direct", "multigrid")]
        costs = np.array([[stepping(run), run["setup"], run["rank peak"]] for run in runs])
        step, setup, peak = costs[0] / costs[1]
        print(f"Direct over multigrid: a step {step:.2f}, set-up {setup:.2f}, memory {peak:.2f}.")


def multigrid() -> None:
    rows = []
    for n, solver in itertools.product((64, 160), ("direct", "multigrid")):
        run = measure("tuned", case="test3", n=n, steps=8, t_end=0.08, linear_solver=solver)
        rows.append({"n": n, "": solver, "setup s": run["setup"]} | per_step(run, 8))
        rows[-1] |= {"estimate MB": run["estimate"], "energy": f"{run['final']['energy']:.9f}"}
    show("Test 3 in its basin, mixed P2", rows)


def memory() -> None:
    rows = []
    for count in (1, 2):
        resident = measure("tuned", ranks=count, case="vortex", n=16, steps=1000, t_end=5)[
            "resident"
        ]
        rows.append(
            {
                "ranks": count,
                "MB at 100": resident[1],
                "MB at 1,000": resident[10],
                "ratio": resident[10] / resident[1],
            }
        )
    show("Resident memory of the vortex at n = 16, by step", rows)


def gradient() -> None:
    front = str(provenance.shipped("data") / "examples" / "front.toml")
    cases: dict[str, dict[str, Any]] = {
        "vortex, mixed": {"case": "vortex", "n": 24, "steps": 40},
        "vortex, argyris, second-order": {
            "case": "vortex",
            "n": 24,
            "steps": 40,
            "formulation": "argyris",
            "scheme": "second-order",
        },
        "front, mixed": {"case": front, "transfer": "project", "n": 24, "steps": 40, "t_end": 2},
    }
    rows = []
    for name, options in cases.items():
        run = measure("gradient", **options)
        cost = {
            "recorded": run["recorded"],
            "adjoint": run["adjoint"],
            "both": run["recorded"] + run["adjoint"],
        }
        rows.append(
            {"": name, "forward s": run["forward"]}
            | {k: s / run["forward"] for k, s in cost.items()}
        )
    show("The gradient's cost, in forward runs", rows)


def _command(folder: object, *arguments: str) -> dict[str, Any]:
    """The figures of `sglib solve` in a checkout, with the whole command's seconds."""
    command = [sys.executable, "-m", "sglib", "solve", *arguments, "--json"]
    started = time.perf_counter()
    output = subprocess.check_output(
        command, cwd=str(folder), env=os.environ | {"PYTHONPATH": str(folder)}
    )
    return json.loads(output) | {"whole": time.perf_counter() - started}


def _compared(name: str, runs: list[dict[str, Any]], seconds: list[float]) -> dict[str, Any]:
    row = {
        "": name,
        "s": seconds[0],
        "the other's": seconds[1],
        "speed-up": seconds[1] / seconds[0],
    }
    return row | {"energies differ by": abs(runs[0]["energy"] / runs[1]["energy"] - 1)}


def basins(against: str) -> None:
    """Whole commands, import included, in turns with another checkout's. The best turn counts."""
    rows = []
    for case, turns in (("ellipse", 2), ("data/examples/front.toml", 4)):
        runs = [_command(folder, case) for folder in (ROOT, against) * turns]
        rows.append(_compared(case, runs, [min(r["whole"] for r in runs[i::2]) for i in (0, 1)]))
    show(f"sglib solve, against {against}", rows)


def cyclone(against: str) -> None:
    """Half a day at ε = 0, by the best of two turns. `threads.py` has the gain of two threads."""
    arguments = "cyclone", "--eps", "0", "--t-end", "12h", "--steps", "12"
    ways: dict[str, tuple] = {
        "one thread": (ROOT, "--threads", "1"),
        against: (against,),
    }
    best = dict.fromkeys(ways, np.inf)
    energies = {}
    for name, (folder, *flags) in [*ways.items()] * 2:
        run = _command(folder, *arguments, *flags)
        best[name] = min(best[name], run["seconds"]["stepping"])
        energies[name] = f"{run['energy']:.14f}"
    show("The cyclone's steps", [{"": k, "s": best[k], "energy": energies[k]} for k in ways])


def stratified(against: str) -> None:
    arguments = STRATIFIED, "--steps", "4", "--t-end", "0.4", "--n"
    for n in ("5", "16"):  # the first compiles the kernels
        runs = [_command(folder, *arguments, n) for folder in (ROOT, against)]
    steps = [run["seconds"]["stepping"] / 4 for run in runs]
    show(f"A step at 16³, against {against}", [_compared(STRATIFIED, runs, steps)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", default=["speed"], help="the benchmarks to run (default speed)"
    )
    parser.add_argument("--steps", type=int, default=441, help="of Table 1's last row, for speed")
    parser.add_argument("--against", default=".", help="a checkout to compare with")
    args = parser.parse_args()
    known = {
        "speed": lambda: speed(args.steps),
        "own-mesh": own_mesh,
        "own-growth": own_growth,
        "own-memory": own_memory,
        "ranks": ranks,
        "size": size,
        "memory": memory,
        "multigrid": multigrid,
        "three-d": three_d,
        "largest": lambda: _stratified(48, steps=1),
        "direct": direct,
        "stratified": lambda: stratified(os.path.abspath(args.against)),
        "cyclone": lambda: cyclone(os.path.abspath(args.against)),
        "gradient": gradient,
        "basins": lambda: basins(os.path.abspath(args.against)),
    }
    unknown = set(args.names) - set(known)
    if unknown:
        parser.error(f"unknown benchmark {unknown.pop()}: choose from {', '.join(known)}")
    print(provenance.hardware(), provenance.versions())
    for name in args.names:
        known[name]()
