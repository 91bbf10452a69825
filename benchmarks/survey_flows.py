"""The survey's flows: seeded random problems, of the kinds that users pose. None has a setting."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import sglib

Data = dict[str, Any]  # a `Problem`'s keywords, with a `pressure` in place of the geopotential


def _spread(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _basin(random: Generator) -> sglib.Box | sglib.Ellipse | sglib.Polygon:
    half = random.uniform(0.7, 1.3, 2)
    kind = random.integers(3)
    if kind == 0:
        return sglib.Box(np.column_stack([-half, half]).tolist())
    if kind == 1:
        return sglib.Ellipse((0, 0), half.tolist())
    count = random.integers(4, 7)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.4, count)) / count
    return sglib.Polygon((1.3 * half * np.column_stack([np.cos(angles), np.sin(angles)])).tolist())


def _humps(random: Generator) -> Callable[[np.ndarray], np.ndarray]:
    count = random.integers(1, 3)
    power = random.integers(4)
    centres = random.uniform(-0.4, 0.4, (count, 2))
    radii = random.uniform(0.8, 1.3, (count, 2))

    def density(X: np.ndarray) -> np.ndarray:
        height = 1 - ((X[:, None] - centres) ** 2 / radii**2).sum(axis=2)
        return np.where(height > 0, np.abs(height) ** power, 0).sum(axis=1)

    return density


def humps(random: Generator) -> Data:
    """One or two humps of density, which may have a jump at the rim."""
    start = {"density": _humps(random), "normalise": True}
    return start | {"basin": _basin(random), "t_end": _spread(random, 1, 6)}


def regularised(random: Generator) -> Data:
    """The same with a positive ε. Half have a box, and so a density on its mesh."""
    data = humps(random) | {"eps": _spread(random, 5e-3, 5e-2), "t_end": _spread(random, 0.5, 2)}
    return data | ({"domain": sglib.Box([(-3, 3)] * 2)} if random.random() < 0.5 else {})


def small_low(random: Generator) -> Data:
    """A low or a high whose radius is down to a twentieth of the basin's width."""
    radius = _spread(random, 0.1, 0.4)
    centre = random.uniform(-0.3, 0.3, 2)
    depth = random.choice([-1, 1]) * random.uniform(0.03, 0.25) * radius**2

    def pressure(x: np.ndarray) -> np.ndarray:
        return depth * np.exp(-((x - centre) ** 2).sum(axis=1) / radius**2)

    return {"basin": _basin(random), "pressure": pressure, "t_end": _spread(random, 1, 8)}


def channel(random: Generator) -> Data:
    """A jet with a wave on it, in a channel that is up to twenty times as long as it is wide."""
    length = 2 * _spread(random, 1, 20)
    width = random.uniform(0.3, 0.7)
    speed = width * _spread(random, 0.02, 0.4)
    k = 2 * np.pi / length * max(round(length / random.uniform(2, 5)), 1)
    wave = random.uniform(0, 0.3)

    def pressure(x: np.ndarray) -> np.ndarray:
        y = x[:, 1] / width
        return speed * width * (np.tanh(y) + wave * np.cos(k * x[:, 0]) * np.exp(-(y**2)))

    basin = sglib.Box([(0, length), (-1, 1)], ["x"])
    return {"basin": basin, "pressure": pressure, "t_end": _spread(random, 2, 12)}


def weak(random: Generator) -> Data:
    """Cells of a wind that is down to a ten-thousandth of the basin's width, for a long time."""
    size = _spread(random, 1e-4, 1e-2)
    k = random.uniform(1, 3, 2)
    phase = random.uniform(0, 2 * np.pi, 2)

    def pressure(x: np.ndarray) -> np.ndarray:
        return size * np.cos(k * x + phase).prod(axis=1)

    return {"basin": _basin(random), "pressure": pressure, "t_end": _spread(random, 3, 20)}


def slice_wave(random: Generator) -> Data:
    """A wave in a vertical slice, which may grow."""
    depth = random.uniform(0.25, 0.6)
    size = _spread(random, 0.003, 0.02)

    def pressure(x: np.ndarray) -> np.ndarray:
        return size * np.cos(np.pi * x[:, 0]) * np.cosh(np.pi * x[:, 1])

    basin = sglib.Box([(-1, 1), (-depth, depth)], ["x"])
    return {"basin": basin, "pressure": pressure, "model": "slice", "t_end": _spread(random, 1, 6)}


def fast_heating(random: Generator) -> Data:
    """A slice whose heating turns up to sixty times as fast as the Earth."""
    rate = _spread(random, 3, 60)
    strength = rate * random.uniform(0.005, 0.03)
    heating = f"{strength} * sin(pi * x) * sin({rate} * t)"
    timing = {"t_end": random.uniform(10, 30) / rate}
    return slice_wave(random) | timing | {"forcing": sglib.Forcing(heating=heating)}


def stiff_friction(random: Generator) -> Data:
    """Friction that is up to two hundred times as fast as the Earth's turning."""
    rate = _spread(random, 1, 200)
    flow = (humps, channel, weak)[random.integers(3)](random)
    return flow | {"forcing": sglib.Forcing(friction=rate), "t_end": random.uniform(2, 12) / rate}


FAMILIES = humps, regularised, small_low, channel, weak, slice_wave, fast_heating, stiff_friction


def draw(seed: int) -> sglib.Problem:
    """The families take turns. Half of the flows that are not forced have units of their own."""
    random = np.random.default_rng([seed, 3])
    family = FAMILIES[seed % len(FAMILIES)]
    data = family(random)
    scale = _spread(random, 1e-4, 1e6) if "forcing" not in data and random.random() < 0.5 else 1
    for name in {"basin", "domain"} & data.keys():
        data[name] = data[name].moved(np.zeros(2), 1 / scale)
    if "eps" in data:
        data["eps"] *= scale**2
    if "density" in data:
        density = data["density"]
        data["density"] = lambda X: density(X / scale)
    else:
        pressure = data.pop("pressure")
        data["geopotential"] = lambda x: (x**2).sum(axis=1) / 2 + scale**2 * pressure(x / scale)
    return sglib.Problem(name=family.__name__, **data)
