"""Seeded random problems. Each must be right, or warn, or be refused with its cause.

./run python benchmarks/survey.py [COUNT [FIRST_SEED]] [--only FAMILY ...]

It draws so many densities on the mesh, so many geopotentials on parcels (`jets.py`), and so many
weak flows with long steps (`weak.py`).
"""

import argparse
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jets
import numpy as np
import pandas as pd
import weak

import sglib
from sglib.results import provenance

# A run is right if it keeps both invariants this well.
ORBIT = 0.05
MASS = 0.01
PATIENCE = 300  # seconds, after which a run counts as hung
ADVICE = ("raise steps", "raise n", "enlarge the domain", "lower eps")


def _basin(random: np.random.Generator, dim: int) -> Any:
    half = random.uniform(0.6, 1.2, dim)
    kind = random.choice(["box", "ellipse", "polygon"]) if dim == 2 else "box"
    if kind == "box":
        return sglib.Box(np.column_stack([-half, half]).tolist())
    if kind == "ellipse":
        return sglib.Ellipse((0, 0), half.tolist())
    count = random.integers(3, 6)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.4, count)) / count
    return sglib.Polygon((1.3 * half * np.column_stack([np.cos(angles), np.sin(angles)])).tolist())


def draw(seed: int) -> tuple[sglib.Problem, dict[str, Any]]:
    """A valid problem in units and at a place of its own, and settings that may be too coarse."""
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    dim = 3 if random.random() < 0.05 else 2
    scale = spread(1e-8, 1e8) if random.random() < 0.7 else 1.0
    origin = scale * spread(1, 1e7) * random.uniform(-1, 1, dim) * (random.random() < 0.5)
    count = random.integers(1, 3)
    power = random.choice([0, 1, 2, 2, 3])
    centres = random.uniform(-0.4, 0.4, (count, dim))
    radii = random.uniform(0.8, 1.3, (count, dim))

    def density(points: np.ndarray) -> np.ndarray:
        height = 1 - ((((points - origin) / scale)[:, None] - centres) ** 2 / radii**2).sum(axis=2)
        return np.where(height > 0, np.abs(height) ** power, 0).sum(axis=1)

    half = random.uniform(1.5, 3)
    box = sglib.Box([(-half, half)] * dim)
    domain, basin = (
        shape.moved(-origin / scale, 1 / scale) for shape in (box, _basin(random, dim))
    )
    steps = int(random.integers(3, 45 if dim == 2 else 6))
    eps = scale**2 * spread(2e-3, 0.1)
    t_end = steps * spread(0.015, 0.25)
    problem = sglib.Problem(domain, eps, t_end, density, basin, normalise=True)
    return problem, {
        "n": int(random.integers(8, 25) if dim == 2 else random.integers(5, 8)),
        "steps": steps,
        "scheme": str(random.choice(["second-order"] * 4 + ["paper"])),
        "transfer": str(random.choice(["project"] * 4 + ["interpolate", "bounded"])),
    }


def drifts(problem: sglib.Problem, settings: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """At each level, the drifts from the exact orbit and mass as shares of what is allowed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sglib.ResolutionWarning)
        result = sglib.Simulation(problem, progress=False, **settings).run()
    history = result.diagnostics
    basin = problem.basin
    assert basin is not None
    centre = history[["centre_x", "centre_y"]].to_numpy()
    miss = np.linalg.norm(centre - sglib.orbit(centre[0], basin.centroid, history.t), axis=1)
    # A flow that is centred on its basin has no radius to measure by.
    floor = 0.2 * np.sqrt(basin.area / basin.bounds.lengths[2:].prod())
    radius = max(np.linalg.norm(centre[0] - basin.centroid[:2]), floor)
    found = {"orbit": miss / radius / ORBIT, "mass": (history.mass / history.mass[0] - 1) / MASS}
    return pd.DataFrame(found).abs(), result.warnings


def advised(
    problem: sglib.Problem, settings: dict[str, Any], advice: str
) -> tuple[sglib.Problem, dict[str, Any]]:
    """The run after one of a warning's remedies. A larger box keeps the size of its cells."""
    finer = settings | {"n": settings["n"] * 3 // 2}
    if advice == "enlarge the domain":
        box = problem.domain
        sides = (
            box.centroid[:, None] + np.outer(box.lengths, [-0.5, 0.5]) * finer["n"] / settings["n"]
        )
        return replace(problem, domain=sglib.Box(sides)), finer
    if advice == "lower eps":
        return replace(problem, eps=problem.eps / 3), settings
    return problem, finer if advice == "raise n" else settings | {"steps": 3 * settings["steps"]}


def _on_the_mesh(seed: int) -> dict[str, Any]:
    """What becomes of one problem, and whether the remedy for a drift then lessens it."""
    problem, settings = draw(seed)
    drift, messages = drifts(problem, settings)
    worst = drift.max(axis=1)
    outcome = f"{'right' if worst.max() <= 1 else 'wrong'}, {'warns' if messages else 'silent'}"
    row = {"outcome": outcome, "drift": worst.max(), "message": " | ".join(messages)}

    drifted = [message for message in messages if "Most likely" in message or "edge" in message]
    named = [min(ADVICE, key=lambda a: (a not in m, m.find(a))) for m in drifted]
    if named and worst.max() > 1:
        steps = int(np.argmax(worst > 1))
        cut = replace(problem, t_end=problem.t_end * steps / settings["steps"])
        try:
            after = drifts(*advised(cut, settings | {"steps": steps}, named[0]))[0].max().max()
        except sglib.ConvergenceError:
            after = np.inf
        row |= {"advice": named[0], "helped": after < 0.75 * worst[steps]}
    return row


FAMILIES: dict[str, Callable[[int], dict[str, Any]]] = {
    "mesh": _on_the_mesh,
    "parcels": jets.examine,
    "weak flows": partial(jets.examine, draw=weak.draw),
}


def examine(seed: int, family: str = "mesh") -> dict[str, Any]:
    def give_up(*_: Any) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(PATIENCE)
    try:
        return {"seed": seed} | FAMILIES[family](seed)
    except (sglib.InputError, sglib.ConvergenceError) as error:
        return {"seed": seed, "outcome": "refused", "message": str(error)}
    except TimeoutError:
        return {"seed": seed, "outcome": "hung"}
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def report(family: str, table: pd.DataFrame) -> None:
    print(f"\nOn the {family}:", table.outcome.value_counts().to_string(), sep="\n")
    sound = table[table.outcome.str.startswith("right")]
    print(f"{(sound.outcome == 'right, warns').mean():.1%} of the sound runs warn.")
    if "advice" in table:
        print("Remedies that cut the error by a quarter or more:")
        print(table.helped.astype(float).groupby(table.advice).agg(["sum", "count"]).to_string())
    for row in table[~table.outcome.isin(["right, silent", "wrong, warns"])].itertuples():
        print(f"seed {row.seed}: {row.outcome}: {row.message}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    del sys.argv[1:]  # PETSc would take them for its own
    print(provenance.hardware())
    outcomes: set[str] = set()
    with multiprocessing.get_context("spawn").Pool(provenance.cores()) as pool:
        for name in args.only:
            rows = pool.imap(partial(examine, family=name), seeds)
            table = pd.DataFrame(rows)
            report(name, table)
            outcomes |= set(table.outcome)
        pool.close()
        pool.join()
    sys.exit(int(bool(outcomes & {"wrong, silent", "hung"})))
