"""How a wind's error is measured, whatever the potential.

The error is taken at these times:

- The first solve, for a convex geopotential: its wind and `rms_v`, against the geopotential's own.
  On parcels that error is also carried on at its first rate of change, to t = 2 at most.
- Each step, for parcels at any ε: the wind's change in the step, times the scheme's error at the
  frequency that the parcels show.
- The end, for parcels in a periodic basin: the noise, which is how the wind would change if each
  parcel were smeared along the periodic axes.
- The end, at ε = 0: the noise, which is how far the parcels are from their own smooth field. Near a
  slice's walls it counts through `rms_v`. In a plane, also the change in their kinetic energy.

The cause is the one whose linear response explains the most: ε, the noise, or a mean wind across a
periodic axis. If none explains 30% of the error, it is the mesh, along the axis with the larger
error. At the end it is the step, if that explains half of the error.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..model.basins import Basin
from ..model.problem import Problem
from ..numerics.parallel import extremes, total

_INNER = 0.8  # the share of the basin's width that is clear of ε's layer at the walls
_CORE = 0.9  # of the strongest wind: a jet's core is where it blows harder than this
CALM = 1e-6  # a wind under this share of the basin's width is none


@dataclass(frozen=True)
class WindError:
    """How far the wind is off, as a share of itself, and what would most lessen that."""

    size: float
    cause: str
    smooth: float = 0.0  # how far it would be off with no noise
    later: float = 0.0  # and how far it will be by the time `ahead`
    ahead: float = 0.0
    at_rest: bool = False  # whether the air was given no wind at all
    eddies: float = 0.0  # the share of the mass in which noise spoils the fields' slopes


class Probes:
    """This rank's places x in the basin, with their winds and weights."""

    def __init__(
        self,
        basin: Basin,
        h: int,
        comm: MPI.Comm,
        x: np.ndarray,
        wind: np.ndarray,
        weights: np.ndarray,
    ):
        """`h` counts the horizontal axes."""
        self.h = h
        self.comm = comm
        self.wind = wind[:, : self.h]
        self.inner = weights * basin.contains(basin.centroid + (x - basin.centroid) / _INNER)
        speed = np.linalg.norm(self.wind, axis=1) * (self.inner != 0)
        peak = extremes(comm, speed)[1]
        self.core = weights * (speed >= _CORE * peak)
        self.calm = peak <= CALM * basin.bounds.lengths[: self.h].min()

    def rms(self, vectors: np.ndarray, weights: np.ndarray) -> float:
        weighted, whole = total(self.comm, [weights @ (vectors**2).sum(axis=1), weights.sum()])
        return float(np.sqrt(abs(weighted / whole)))

    def share(self, error: np.ndarray) -> float:
        """An error's size over the wind's: in the inner basin, or a jet's core if that is more."""
        regions = self.inner, self.core
        return max(self.rms(error[:, : self.h], w) / self.rms(self.wind, w) for w in regions)


def missed_in_all(problem: Problem, rms_wind: float) -> float:
    """How far the first `rms_v` is from the given geopotential's."""
    assert problem.initial
    winds = (problem.initial.labels - problem.initial.points)[:, : problem.horizontal]
    return abs(rms_wind / np.sqrt((winds**2).sum(axis=1).mean()) - 1)
