"""Forced flows at ε = 0, against their exact solutions. docs/performance.md has the figures.

./run python benchmarks/fronts.py
"""

import numpy as np
from run import show

import sglib

PARCELS = (1024, 4096, 16384)


def relative_rms(error: np.ndarray, scale: np.ndarray) -> float:
    return float(np.linalg.norm(error) / np.linalg.norm(scale))


def wind_error(front: sglib.DeformationFront, t: float, parcels: int) -> float:
    """Of the wind along the front, at the parcels."""
    cells = sglib.Simulation(front.problem(t), parcels=parcels, steps=16).run().final.parcels
    assert cells is not None
    exact = front.places(cells.X, t)[:, 0]
    return relative_rms(cells.x[:, 0] - exact, cells.X[:, 0] - exact)


def updraught_error(front: sglib.DeformationFront, t: float, parcels: int) -> float:
    """Of the vertical wind, on a grid."""
    result = sglib.Simulation(front.problem(t), parcels=parcels, steps=16).run()
    basin = result.final.basin
    assert isinstance(basin, sglib.Box)
    points = basin.grid(40).reshape(-1, 2)
    exact = front.velocity(points, t)[:, 1]
    return relative_rms(result.physical_fields(points)["velocity"][:, 1] - exact, exact)


def fronts() -> None:
    deformed = sglib.DeformationFront()
    heated = sglib.DeformationFront(deformation=0, heating=1)
    rows = [
        {
            "parcels": parcels,
            "deformation, v at t = 1.2": 100 * wind_error(deformed, 1.2, parcels),
            "deformation, w at t = 1": 100 * updraught_error(deformed, 1.0, parcels),
            "heating, v at t = 1.8": 100 * wind_error(heated, 1.8, parcels),
        }
        for parcels in PARCELS
    ]
    show("The fronts' rms errors, in per cent", rows)


if __name__ == "__main__":
    fronts()
