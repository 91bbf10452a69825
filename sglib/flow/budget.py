"""What the forcing has added to the quantities that an unforced flow keeps."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..model.problem import Problem
from ..parallel import total
from .moments import Sample
from .stepper import Stepper


class Budget(NamedTuple):
    """Integrals over the time so far."""

    work: float = 0.0  # added to the energy of the parcels as points
    within_cells: float = 0.0  # and to that of the air about their centroids, by moving walls
    push_x: float = 0.0  # added to the centre of mass, in a frame that turns with its orbit
    push_y: float = 0.0


def rates(problem: Problem, comm: MPI.Comm, sample: Sample, t: float, deformation: float) -> Budget:
    """The rates at which the forcing changes the sums over these parcels, at the time t."""
    assert sample.force is not None
    h = problem.horizontal
    wind = (sample.X - sample.gradient)[:h]
    force = sample.force[:h] - deformation * wind  # −dX, less the walls' own motion −dx
    heating = sample.force[h:].sum(axis=0)
    power = (wind * force).sum(axis=0) - sample.gradient[-1] * heating
    sums = np.array([np.ones_like(power), power, *sample.force[:2]]) @ sample.mass
    mass, work, *push = total(comm, sums)
    turned = complex(*push) * np.exp(-1j * t) / mass
    return Budget(work, 0.0, turned.real, turned.imag)


def added(memory: dict, stepper: Stepper, within_cells: float) -> Budget:
    """The integrals up to the present level. `memory` keeps those up to the last one.

    They are by the scheme's own stages, so they are as accurate as its steps. `within_cells` is
    the energy of the air about the parcels' centroids, which moving walls alone change.
    """
    last, integrals, before = memory.get("forcing", (0, Budget(), within_cells))
    if "budget" in memory:  # as a checkpoint of format 4 has it
        last, (work, within, _, *push), _ = memory.pop("budget")
        integrals = Budget(work, within, *push)
    if stepper.step > last:  # a resumed run measures its first level again
        deformation = stepper.deformation
        for weight, stage in stepper.quadrature:
            found = rates(
                stepper.problem, stepper.comm, stepper.sample(stage), stage.t, deformation
            )
            found = found._replace(within_cells=-deformation * (before + within_cells))
            integrals = np.add(integrals, weight * np.array(found)).tolist()
    memory["forcing"] = stepper.step, integrals, within_cells
    return Budget(*integrals)
