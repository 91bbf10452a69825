"""The survey's problems on parcels: flows in channels and slices, whose wind is known."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import sglib
from sglib.model.settings import Settings

WIND = 0.1  # a run is right if its wind is off by no more than this, at the start and at the end
ADVICE = ("lower eps", "raise parcels", "raise steps", *(f"raise n along {axis}" for axis in "xyz"))


@dataclass(frozen=True)
class Jet:
    """`wind` gives X − x at points of the basin and a time."""

    problem: sglib.Problem
    settings: dict[str, Any]
    wind: Callable[[np.ndarray, float], np.ndarray]


def spread(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def channel(random: np.random.Generator, dim: int) -> tuple[sglib.Box, Callable, Callable]:
    """One or two steady jets along a channel of half-width 1. In 3-D they grow with height."""
    along = int(random.integers(2))
    count = random.integers(1, 3)
    across = 1 - along
    length = 2 * spread(random, 1, 50)
    axis = random.uniform(-0.5, 0.5, count)
    width = random.uniform(0.2, 0.8, count)
    speed = random.choice([-1, 1], count) * width * spread(random, 0.1, 0.9) / count / (dim - 1)

    def growth(x: np.ndarray) -> np.ndarray:
        return 1 - x[:, 2:].sum(axis=1) / 2

    def geopotential(x: np.ndarray) -> np.ndarray:
        jets = np.tanh((x[:, [across]] - axis) / width) @ (speed * width)
        return (x**2).sum(axis=1) / 2 + growth(x) * jets

    def wind(x: np.ndarray, t: float) -> np.ndarray:
        jets = np.cosh((x[:, [across]] - axis) / width) ** -2 @ speed
        return np.outer(growth(x) * jets, np.arange(2) == across)

    sides = [(-length / 2, length / 2), (-1, 1)][:: 1 - 2 * along] + [(0, 1)] * (dim - 2)
    return sglib.Box(sides, ["xy"[along]]), geopotential, wind


def eady_wave(random: np.random.Generator) -> tuple[sglib.Box, Callable, Callable]:
    """No jet across a slice is steady. So this is Eady's wave, small enough for linear theory."""
    length = 2 * spread(random, 1, 50)
    k = 2 * np.pi / length
    theory = sglib.EadyWave(2 / length)
    even, odd = theory.coefficients * np.array([1, 1 if theory.stable else 1j])
    rate = -1j * np.pi * theory.speed + theory.growth_rate
    size = spread(random, 0.01, 0.04) / (k * max(k, 1) * np.hypot(abs(even), abs(odd)) * np.cosh(k))

    def wave(x: np.ndarray, t: float) -> np.ndarray:
        profile = even * np.cosh(k * x[:, 1]) + odd * np.sinh(k * x[:, 1])
        return size * profile * np.exp(1j * k * x[:, 0] + rate * t)

    return (
        sglib.Box([(-length / 2, length / 2), (-1, 1)], ["x"]),
        lambda x: (x**2).sum(axis=1) / 2 + wave(x, 0).real,
        lambda x, t: (1j * k * wave(x, t)).real[:, None],
    )


def draw(seed: int) -> Jet:
    """Its sides are up to 50 to 1, it has units of its own, and its settings may be too coarse."""
    random = np.random.default_rng([seed, 1])
    kind = random.choice(["channel", "slice", "solid"], p=[0.6, 0.35, 0.05])
    dim = 2 + (kind == "solid")
    model = "slice" if kind == "slice" else "standard"
    basin, geopotential, wind = eady_wave(random) if kind == "slice" else channel(random, dim)
    scale = spread(random, 1e-4, 1e6) if random.random() < 0.5 else 1.0
    steps = int(random.integers(2, 9 if dim == 2 else 4))
    problem = sglib.Problem(
        None,  # type: ignore[arg-type]
        scale**2 * spread(random, 1e-4, 2e-2),
        steps * spread(random, 0.05, 0.3),
        basin=basin.moved(np.zeros(dim), 1 / scale),
        geopotential=lambda x: scale**2 * geopotential(x / scale),
        model=model,
    )
    cells = random.integers(4, 25 if dim == 2 else 9, dim)
    settings = {
        "n": cells.tolist() if random.random() < 0.7 else int(cells[0]),
        "steps": steps,
        "transfer": "parcels",
        "scheme": str(random.choice(["rk4", "rk4", "second-order"])),
        "formulation": str(random.choice(["argyris", "mixed"][dim - 2 :])),
    }
    return Jet(problem, settings, lambda x, t: scale * wind(x / scale, t))


def errors(jet: Jet) -> tuple[list[float], list[str]]:
    """How far the wind is off at the start and at the end, and the warnings.

    Each is the greatest of three errors: in `rms_v`; in the mean square of the physical wind over
    the inner 80% of the basin's width; and in that where the wind is within a tenth of its peak.
    At ε = 0 the parcels' own wind is a fourth.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sglib.ResolutionWarning)
        result = sglib.Simulation(jet.problem, progress=False, **jet.settings).run(snapshots=[0])
    basin = jet.problem.basin
    assert basin
    box = basin.bounds
    everywhere = box.grid(79 if box.dim == 2 else 19).reshape(-1, box.dim)
    everywhere = everywhere[basin.contains(everywhere)]
    x = box.centroid + np.where(box.wraps, 1, 0.8) * (everywhere - box.centroid)

    def error(snapshot: sglib.Snapshot, rms: float) -> float:
        exact = jet.wind(x, snapshot.t)
        squares = jet.wind(everywhere, snapshot.t) ** 2
        ours = (sglib.physical_fields(snapshot, x)["dual_point"] - x)[:, : exact.shape[1]]
        speed, gap = np.linalg.norm([exact, ours - exact], axis=2)
        regions = speed >= 0, speed >= 0.9 * speed.max()
        shares = [float(np.linalg.norm(gap[at]) / np.linalg.norm(speed[at])) for at in regions]
        if not jet.problem.eps:
            shares.append(_parcels_error(jet, snapshot))
        return float(max(abs(rms / np.sqrt(squares.sum(axis=1).mean()) - 1), *shares))

    rms = result.diagnostics.rms_v
    return [error(result.snapshots[0], rms[0]), error(result.final, rms.iloc[-1])], result.warnings


def _parcels_error(jet: Jet, snapshot: sglib.Snapshot) -> float:
    """That of the parcels' own wind, over the inner 80% of the basin's width."""
    basin = snapshot.basin
    parcels = snapshot.parcels
    assert basin and parcels
    inner = basin.contains(basin.centroid + (parcels.x - basin.centroid) / 0.8)
    exact = jet.wind(parcels.x[inner], snapshot.t)
    ours = (parcels.X - parcels.x)[inner, : exact.shape[1]]
    return float(np.linalg.norm(ours - exact) / np.linalg.norm(exact))


def advised(jet: Jet, advice: str) -> Jet:
    """The run after one of the remedies in `ADVICE`."""
    if advice == "lower eps":
        return replace(jet, problem=replace(jet.problem, eps=jet.problem.eps / 4))
    settings = Settings.resolve(jet.problem, **jet.settings)
    cells = settings.cells(jet.problem.dim)
    count = settings.parcels
    assert count
    if advice == "raise steps":
        return replace(jet, settings=jet.settings | {"steps": 3 * settings.steps})
    if advice == "raise parcels":
        return replace(jet, settings=jet.settings | {"parcels": 4 * count})
    finer = cells * (1 + (np.arange(len(cells)) == "xyz".index(advice[-1])))
    return replace(jet, settings=jet.settings | {"n": finer.tolist(), "parcels": 2 * count})


def examine(seed: int, draw: Callable[[int], Jet] = draw) -> dict[str, Any]:
    """What becomes of one problem, and whether the remedy for its wind then lessens the error."""
    jet = draw(seed)
    both, messages = errors(jet)
    error = max(both)
    warns = "warns" if messages else "silent"
    row = {"outcome": f"{'right' if error <= WIND else 'wrong'}, {warns}", "drift": error / WIND}
    diagnosed = [message for message in messages if "Most likely" in message]
    named = [advice for message in diagnosed for advice in ADVICE if advice in message]
    if named and error > WIND:
        try:
            after = max(errors(advised(jet, named[0]))[0])
        except sglib.ConvergenceError:
            after = np.inf
        row |= {"advice": named[0], "helped": after < 0.75 * error}
    return row | {"message": " | ".join(messages) or f"off by {error:.0%}"}
