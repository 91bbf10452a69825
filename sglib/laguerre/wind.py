"""Checking the cells' wind, which errs only by their size. Every rank has all the parcels."""

import numpy as np
from mpi4py import MPI

from ..flow.stepper import Stepper
from ..flow.wind import Probes, WindError, missed_in_all
from ..model.geopotential import Geopotential
from ..results.cells import CellSnapshot
from ..transport.carrier import Sample

_PROBES = 200
_EDDY_PROBES = 1000
_ROUGH = 0.5  # slopes that give a potential vorticity so far off are spoilt
_FEWEST = 16  # parcels. Fewer are given one by one, and stand for no smooth field
_FIT = 1.05  # the smooth field is fitted to the parcels, so it follows a little of their noise
_WALL_FIT = 3.0  # at a wall it is fitted from one side, and follows most of a whole row's error


class WindCheck:
    """Probes a level that has just been solved for, in the user's coordinates."""

    def __init__(self, stepper: Stepper):
        snapshot = stepper.snapshot()
        assert isinstance(snapshot, CellSnapshot)
        assert snapshot.basin
        self.problem = stepper.problem
        self.snapshot = snapshot
        self.basin = snapshot.basin

    def _probes(self, x: np.ndarray, wind: np.ndarray, weights: np.ndarray) -> Probes:
        return Probes(self.basin, self.problem.horizontal, MPI.COMM_SELF, x, wind, weights)

    def _smooth(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Say which of these places are probed, and give the smooth field of labels there."""
        some = np.random.default_rng(0).permutation(len(x))[:_PROBES]
        return some, self.snapshot.state_at(x[some])[0]

    def _off(self, x: np.ndarray, X: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
        """How far the `other` labels at the places x are from X, as a share of X's wind."""
        probes = self._probes(x, X - x, weights)
        return 0.0 if probes.calm else probes.share(other - X)

    def _off_at_walls(
        self, x: np.ndarray, X: np.ndarray, smooth: np.ndarray, weights: np.ndarray
    ) -> float:
        """How far the noise near a slice's walls raises `rms_v`, as a share of it.

        Its shear skews the row of cells along a wall, which gives them all the same false wind.
        """
        probes = self._probes(x, X - x, weights)
        if self.problem.model != "slice" or probes.calm:
            return 0.0
        near_a_wall = probes.inner == 0
        false_wind = _WALL_FIT * (X - smooth)[:, : probes.h] * near_a_wall[:, None]
        share = probes.rms(false_wind, weights) / probes.rms(probes.wind, weights)
        true_share = np.sqrt(max(1 - share**2, 0.25))  # which caps the estimate at 100%
        return float(1 / true_share - 1)

    def at_start(self, P: Geopotential, rms_wind: float) -> WindError:
        """Each parcel has P's own wind, but too few of them miss what lies between."""
        weights = np.ones(len(P.points))
        if self._probes(P.points, P.labels - P.points, weights).calm:
            return WindError(0.0, "", at_rest=True)
        some, smooth = self._smooth(P.points)
        off = self._off(P.points[some], P.labels[some], smooth, weights[some])
        mean = P.box.background_gradient((P.labels - P.points).mean(axis=0))
        off_less_mean = self._off(P.points[some], P.labels[some], smooth + mean, weights[some])
        cause = "mean" if off_less_mean < off / 2 else "cells"
        return WindError(max(off, missed_in_all(self.problem, rms_wind)), cause)

    def noise(self, sample: Sample) -> WindError:
        """Where the parcels disagree with their own smooth field, one or the other is wrong."""
        cells = self.snapshot.parcels
        if len(cells.X) < _FEWEST:
            return WindError(0.0, "cells")
        # The smooth wind has the jet's core. The parcels' own is strongest where it is most wrong.
        some, smooth = self._smooth(cells.x)
        off = self._off(cells.x[some], smooth, cells.X[some], cells.mass[some])
        at_walls = self._off_at_walls(cells.x[some], cells.X[some], smooth, cells.mass[some])
        many = np.random.default_rng(0).permutation(len(cells.x))[:_EDDY_PROBES]
        rough = self.snapshot.roughness(cells.x[many]) > _ROUGH
        eddies = np.average(rough, weights=cells.mass[many])
        return WindError(max(_FIT * off, at_walls), "cells", eddies=float(eddies))
