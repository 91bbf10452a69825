"""Checking the cells' wind, which errs only by their size. Every rank has all the parcels."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..flow.stepper import Stepper
from ..flow.wind import Probes, WindError, missed_in_all
from ..model.geopotential import Geopotential
from ..transport.carrier import Sample

_PROBES = 200


class WindCheck:
    def __init__(self, stepper: Stepper):
        self.problem, self.given = stepper.problem, stepper.given
        self.snapshot: Any = stepper.snapshot()

    def _off(self, x: np.ndarray, X: np.ndarray, weights: np.ndarray) -> float:
        """How far the smooth field of labels is from some of these."""
        some = np.random.default_rng(0).permutation(len(x))[:_PROBES]
        x, X = x[some], X[some]
        probes = Probes(self.problem, MPI.COMM_SELF, x, X - x, weights[some])
        return 0.0 if probes.calm else probes.share(self.snapshot.air_at(x)[0] - X)

    def _at_rest(self) -> bool:
        """Air that was given no wind has only the grain's."""
        if (P := self.given) is None:
            return False
        weights = np.ones(len(P.points))
        return Probes(self.problem, MPI.COMM_SELF, P.points, P.labels - P.points, weights).calm

    def at_start(self, P: Geopotential, rms_wind: float) -> WindError:
        """Each parcel has P's own wind, but too few of them miss what lies between."""
        if self._at_rest():
            return WindError(0.0, "")
        off = self._off(P.points, P.labels, np.ones(len(P.points)))
        return WindError(max(off, missed_in_all(self.problem, rms_wind)), "cells")

    def grain(self, sample: Sample) -> WindError:
        """Where the parcels disagree with their own smooth field, one or the other is wrong."""
        cells = self.snapshot.parcels
        return WindError(
            0.0 if self._at_rest() else self._off(cells.x, cells.X, cells.mass), "cells"
        )
