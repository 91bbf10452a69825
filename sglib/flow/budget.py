"""What the forcing has added to the quantities that an unforced flow keeps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..model.problem import Problem
from ..numerics.parallel import total
from ..transport.carrier import Sample

# The weights of the latest rates in the integral over the last step, newest first. The second
# step makes Simpson's rule of the first two, and each later one takes Adams and Moulton's rule.
_WEIGHTS = {0: [], 1: [1 / 2, 1 / 2], 2: [1 / 3, 5 / 6, -1 / 6]}
_LATER_WEIGHTS = [5 / 12, 2 / 3, -1 / 12]


class Budget(NamedTuple):
    """Integrals over the time so far."""

    work: float = 0.0  # added to the energy of the parcels as points
    within_cells: float = 0.0  # and to that of the air about their centroids, by moving walls
    lift: float = 0.0  # added to the sum of the masses times their vertical labels
    push_x: float = 0.0  # added to the centre of mass, in a frame that turns with its orbit
    push_y: float = 0.0


def rates(
    problem: Problem, comm: MPI.Comm, sample: Sample, row: Mapping[str, float], deformation: float
) -> Budget:
    """The rates at which the forcing changes a level's diagnostics, from its parcels and `row`."""
    assert sample.force is not None
    h = problem.horizontal
    wind = (sample.X - sample.gradient)[:h]
    force = sample.force[:h] - deformation * wind  # −dX, less the walls' own motion −dx
    heating = sample.force[h:].sum(axis=0)
    power = (wind * force).sum(axis=0) - sample.gradient[-1] * heating
    work, lift, *push = total(comm, np.array([power, heating, *sample.force[:2]]) @ sample.mass)
    turned = complex(*push) * np.exp(-1j * row["t"]) / row["mass"]
    within_cells = -2 * deformation * (row["invariant"] - row["energy"]) if deformation else 0.0
    return Budget(work, within_cells, lift, turned.real, turned.imag)


def added(memory: dict, step: int, dt: float, latest: Budget) -> Budget:
    """The integrals up to this step, whose rates are the `latest`. `memory` keeps the earlier."""
    last, integrals, earlier = memory.get("budget", (-1, Budget(), []))
    if step > last:  # a resumed run measures its first level again
        known = [latest, *earlier]
        weights = _WEIGHTS.get(step, _LATER_WEIGHTS)
        for weight, rate in zip(weights, known, strict=False):
            integrals = np.add(integrals, dt * weight * np.array(rate)).tolist()
        memory["budget"] = step, integrals, known[:2]
    return Budget(*integrals)
