"""How far the time steps have put the parcels' wind off, as a share of that wind.

A weak flow is a sum of waves whose frequencies are at most 1, that of an inertial circle. In each
step, a scheme of order p puts a wave of frequency ω off by (ωΔt)ᵖ/(p + 1)! of its change. Most of
that is in its phase, so no invariant shows it.
"""

import math

import numpy as np
from mpi4py import MPI

from ..fem.forms import quarter_turn
from ..model.problem import Problem
from ..model.settings import ORDERS, Settings
from ..numerics.parallel import total
from ..transport.carrier import Sample

_MARGIN = 1.1  # for the terms of higher order


class StepError:
    """Reads the parcels of one time level after another."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self._box = problem.domain
        self._horizontal = problem.horizontal
        self._shear = problem.shear
        self._comm = comm
        self._order = ORDERS[settings.scheme]
        self._dt = problem.t_end / settings.steps
        self._last: tuple[int, Sample] | None = None

    def added(self, step: int, sample: Sample, least_wind: float) -> float:
        """The error of the step that has led to this `sample`, or 0 if it has not seen that step.

        A wind counts as at least `least_wind`.
        """
        last = self._last
        self._last = step, sample
        if last is None or last[0] != step - 1:
            return 0.0
        before = last[1]
        winds = [(level.X - level.gradient)[: self._horizontal] for level in (before, sample)]
        size = max(self._rms(winds[0], sample), self._rms(winds[1], sample), least_wind)
        change = self._rms(winds[1] - winds[0], sample) / size
        # A long step hides up to half of its own turn.
        turn = min(2 * self._turn(before, sample), self._most_turn(before, sample))
        return _MARGIN * change * turn**self._order / math.factorial(self._order + 1)

    def _most_turn(self, before: Sample, after: Sample) -> float:
        """An inertial circle's, and the share by which the forcing has changed."""
        turn = self._dt * abs(self._shear)
        if before.force is None or after.force is None:
            return turn
        size = max(self._rms(before.force, after), self._rms(after.force, after))
        return turn + self._rms(after.force - before.force, after) / size if size else turn

    def _turn(self, before: Sample, after: Sample) -> float:
        """ωΔt. The trapezoidal rule misses a wave's move by ωΔt²/12 of its rate's change."""
        first = self._rate(before)
        second = self._rate(after)
        axes = len(first)
        move = (after.X - before.X)[:axes]
        # The walls' own motion is exact, so it is taken out.
        closed = after.width / before.width
        move[0] += (1 - closed) * before.X[0]
        first[0] *= closed
        miss = move - self._dt * (first + second) / 2
        periods = (after.width * self._box.wraps * self._box.lengths)[:axes]
        for axis in np.flatnonzero(periods):
            miss[axis] -= periods[axis] * np.rint(miss[axis] / periods[axis])
        change = self._dt * self._rms(second - first, after)
        return 12 * self._rms(miss, after) / change if change else 0.0

    def _rate(self, sample: Sample) -> np.ndarray:
        """X′ = J(X − x) + F. In a slice, the second label has no part in it."""
        gap = (sample.X - sample.gradient)[:2]
        if self._horizontal == 1:
            gap[1] = -sample.gradient[1]
        own = self._shear * np.array(quarter_turn(gap))
        if sample.force is None:
            return own
        return sample.force + np.pad(own, [(0, len(sample.X) - 2), (0, 0)])

    def _rms(self, vectors: np.ndarray, sample: Sample) -> float:
        weighted, mass = total(
            self._comm, [(vectors**2).sum(axis=0) @ sample.mass, sample.mass.sum()]
        )
        return math.sqrt(abs(weighted / mass))
