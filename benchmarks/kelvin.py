"""The Kelvin wave, which is exact in 3-D and needs a wall. docs/performance.md has the figures.

./run python benchmarks/kelvin.py

In a channel of depth 1, a·exp(−Ky) cos(mz) cos(kx − ωt) has ω = k/K for small a, if K² = k² + m².
"""

import warnings
from typing import Any

import numpy as np

import sglib

k = m = np.pi
K = np.hypot(k, m)
BASIN = sglib.Box([(-1, 1), (0, 1), (0, 1)], ["x"])


def _shape(x: np.ndarray) -> np.ndarray:
    return np.exp(-K * x[:, 1] + 1j * k * x[:, 0]) * np.cos(m * x[:, 2])


def speed_error(eps: float, **settings: Any) -> float:
    """The wave's speed over the exact one, less 1. It is read from the wind's phase."""
    problem = sglib.Problem(
        BASIN.resized([(-1, 1), (-0.25, 1.25), (-0.25, 1.25)]),
        eps,
        t_end=2.0,
        basin=BASIN,
        geopotential=lambda x: (x**2).sum(axis=1) / 2 + 0.005 * _shape(x).real,
        defaults={"transfer": "parcels", "scheme": "rk4", "steps": 5, "tolerance": 1e-6},
    )
    levels: Any = [
        s.parcels for s in sglib.Simulation(problem, **settings).run(snapshots=[0, 2]).snapshots
    ]
    first, last = (p.mass @ ((p.X - p.x)[:, 1] * _shape(p.x)) for p in levels)
    return float(np.angle(last / first) / 2 * K / k - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    for parcels in (2500, 20_000):
        print(f"eps = 0, {parcels} parcels: {speed_error(0, parcels=parcels):+.2%}", flush=True)
    for eps, n in ((4e-3, 9), (1e-3, 12), (2.5e-4, 18)):
        error = speed_error(eps, n=(8, n, n), parcels=160 * n**2)
        print(f"eps = {eps:g}, n = 8,{n},{n}: {error:+.2%}", flush=True)
