"""The survey's weak flows, mostly at ε = 0, with steps that may be far too long."""

from collections.abc import Callable

import numpy as np
from jets import Jet, channel, eady_wave, spread

import sglib

Flow = tuple[sglib.Box | sglib.Ellipse, Callable, Callable]  # the basin, P, and X − x at a time


def _turning(random: np.random.Generator) -> tuple[Callable, Callable]:
    """A uniform wind in a closed basin turns once in the time 2π, and keeps its speed."""
    start = spread(random, 1e-3, 0.1) * np.exp(2j * np.pi * random.random())

    def wind(t: float) -> np.ndarray:
        turned = start * np.exp(1j * t)
        return np.array([turned.real, turned.imag])

    return (lambda x: x[:, :2] @ wind(0)), wind


def _box(random: np.random.Generator, dim: int) -> Flow:
    half = random.uniform(0.6, 1.2, dim)
    tilt, wind = _turning(random)
    return (
        sglib.Box(np.column_stack([-half, half]).tolist()),
        lambda x: (x**2).sum(axis=1) / 2 + tilt(x),
        lambda x, t: np.tile(wind(t), (len(x), 1)),
    )


def _patch(random: np.random.Generator) -> Flow:
    """An elliptical patch that nearly fits its basin. Half of them have a uniform wind too."""
    axes = random.uniform(0.6, 1.2, 2)
    stretch = 1 + spread(random, 3e-3, 0.2) * random.uniform(-1, 1, 2)
    exact = sglib.EllipticalPatch(tuple(axes), tuple(axes * stretch))
    tilt, uniform = _turning(random)
    turns = random.random() < 0.5

    def wind(x: np.ndarray, t: float) -> np.ndarray:
        u, v = exact.fields(x, t)["geostrophic_wind"].T
        return np.column_stack([v, -u]) + turns * uniform(t)

    return (
        sglib.Ellipse((0, 0), axes.tolist()),
        lambda x: x**2 @ stretch / 2 + turns * tilt(x),
        wind,
    )


def _weakened(flow: Flow, factor: float) -> Flow:
    """A steady jet, or a linear wave, is a solution at any lesser strength too."""
    basin, geopotential, wind = flow

    def weaker(x: np.ndarray) -> np.ndarray:
        rest = (x**2).sum(axis=1) / 2
        return rest + factor * (geopotential(x) - rest)

    return basin, weaker, lambda x, t: factor * wind(x, t)


def draw(seed: int) -> Jet:
    """Its wind is from 0.0005 to 0.1 of the basin's width, and it has units of its own."""
    random = np.random.default_rng([seed, 2])
    kinds = ["box", "cube", "patch", "channel", "slice"]
    kind = random.choice(kinds, p=[0.2, 0.05, 0.35, 0.2, 0.2])
    if kind == "channel":
        flow = _weakened(channel(random, 2), spread(random, 0.01, 0.5))
    elif kind == "slice":
        flow = _weakened(eady_wave(random), spread(random, 0.1, 1))
    else:
        flow = _patch(random) if kind == "patch" else _box(random, 3 if kind == "cube" else 2)
    basin, geopotential, wind = flow

    scheme = "rk4" if random.random() < 0.75 else "paper"
    dt = spread(random, 0.1, 2.5) if scheme == "rk4" else spread(random, 0.01, 0.5)
    # A wave that grows must stay small, for its linear theory to hold.
    most = int(np.clip(4 / dt, 4, 30)) if kind == "slice" else 30
    steps = int(random.integers(3, most))
    settings = {"steps": steps, "scheme": scheme, "parcels": int(spread(random, 400, 3000))}
    eps = 0.0
    if kind != "cube" and random.random() < 0.2:
        eps = spread(random, 1e-5, 1e-3)
        settings |= {"transfer": "parcels", "formulation": "argyris", "parcels": None}
        settings["n"] = int(random.integers(6, 15))

    scale = spread(random, 1e-4, 1e6) if random.random() < 0.5 else 1.0
    problem = sglib.Problem(
        None,  # type: ignore[arg-type]
        scale**2 * eps,
        steps * dt,
        basin=basin.moved(np.zeros(basin.dim), 1 / scale),
        geopotential=lambda x: scale**2 * geopotential(x / scale),
        model="slice" if kind == "slice" else "standard",
    )
    return Jet(problem, settings, lambda x, t: scale * wind(x / scale, t))
