"""The error of a Runge–Kutta step of the parcels, and the length that it allows the next one.

RK4's last stage k₄ and the new level's rate k₅ belong to one time. Δt/6 (k₄ − k₅) is the difference
from a method of third order, and costs no solve. It cannot see a forcing's change with the time,
so the miss of Simpson's rule on the forcing alone is added.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import ConvergenceError
from ..model.placement import MASS
from ..parallel import total
from .operations import Stage
from .parcels import ParcelFlow

FIRST_STEP = 0.5  # the Earth's turning allows about this
FIRST_FORCED_STEP = 0.05
_SAFETY = 0.85
_MOST_GROWTH = 4
_MOST_SHRINKING = 5
_MOST_FAILURES = 5
_SHORTEST = 1e-6  # of the run's length
_FEW = 20  # steps. A run of more has a lower tolerance, since their errors add up
_STOPPED = 0.03  # a wind that has died away counts as this share of the strongest so far
_MOST_CROWDING = 1000
_CALM = 1e-6  # and no wind as less than this share of the basin's size
# Lengths are whole powers of this, so that rounding error seldom changes a run's steps.
_NOTCH = 2 ** (1 / 8)
_GAUSS = np.polynomial.legendre.leggauss(8)


def _rms(flow: ParcelFlow, rows: np.ndarray, vectors: np.ndarray) -> float:
    mass = rows[:, MASS]
    squares, whole = total(flow.comm, [np.abs(mass) @ (vectors**2).sum(axis=1), mass.sum()])
    return math.sqrt(squares / whole)


def _spread(flow: ParcelFlow, rows: np.ndarray) -> float:
    """The rms distance of the labels from their centre."""
    X = rows[:, :MASS]
    *moment, mass = total(flow.comm, [*rows[:, MASS] @ X, rows[:, MASS].sum()])
    return _rms(flow, rows, X - np.divide(moment, mass))


def error_of(flow: ParcelFlow, new: Stage) -> float:
    """The rms error in the labels of the flow's last step, which ends at `new`."""
    drive = flow.drive
    first, *_, last = flow.stages
    dt = new.t - first.t
    fourth, fifth = (flow.label_rate(stage, drive.at(new.t)) for stage in (last, new))
    error = dt / 6 * _rms(flow, new.alpha, fourth - fifth)
    if not drive.strengths:
        return error

    X, x = flow.positions(new)
    points, weights = _GAUSS
    shares = [0, 1 / 2, 1, *(points + 1) / 2]
    miss = np.zeros_like(X)
    for share, weight in zip(shares, [1 / 6, 2 / 3, 1 / 6, *-weights / 2], strict=True):
        forced = drive.at(first.t + share * dt)
        assert forced
        miss += weight * forced.rate(X, x)
    return error + dt * _rms(flow, new.alpha, miss)


@dataclass
class StepSize:
    """Judges each step's error against the wind, and proposes the next step's length.

    With no `tolerance` the steps are given, and it only measures them.
    """

    t_end: float
    tolerance: float | None
    length: float  # that it would like the next step to have
    strongest: float = 0.0  # the greatest rms wind so far
    share: float = 0.0  # the last step's error, over the wind
    failures: float = 0  # of the solver, of which each step that is accepted forgives a part

    def end_of_step(self, t: float, stop: float) -> float:
        """The end of the next of the equal steps that lead from t to `stop`."""
        notched = _NOTCH ** math.floor(math.log(self.length, _NOTCH))
        count = math.ceil((stop - t) / notched)
        return stop if count == 1 else t + (stop - t) / count

    def accepts(self, flow: ParcelFlow, new: Stage) -> bool:
        """Whether the flow's step to `new` is good enough. Either way, its error sets `length`."""
        stages = flow.stages
        problem = flow.problem
        assert problem.basin
        levels = stages[0], new
        wind = max(_rms(flow, one.alpha, flow.wind(one)) for one in levels)
        calm = _CALM * problem.basin.bounds.lengths[0]
        error = error_of(flow, new)
        self.share = error / max(wind, _STOPPED * self.strongest, calm)
        excess = 0.0
        if self.tolerance:
            dt = new.t - stages[0].t
            # Where the labels crowd together, a small error in them is a large one in the places.
            crowding = np.clip(2 * wind / (_spread(flow, new.alpha) + calm), 1, _MOST_CROWDING)
            allowed = self.tolerance * min(_FEW * dt / self.t_end, 1) ** 0.5
            excess = crowding * self.share / allowed
            wanted = dt * _SAFETY * max(excess, 1e-12) ** -0.25
            self._resize(np.clip(wanted, dt / _MOST_SHRINKING, _MOST_GROWTH * self.length), new.t)
        if excess <= 1:
            self.strongest = max(self.strongest, wind)
            self.failures *= 0.8
        return excess <= 1

    def after_a_failure(self, failure: ConvergenceError, dt: float) -> None:
        """Shorten a step for one of whose stages no potential was found, or give up."""
        self.failures += 1
        if self.failures > _MOST_FAILURES:
            raise failure
        self.length = dt / _MOST_SHRINKING

    def _resize(self, length: float, t: float) -> None:
        if not length >= _SHORTEST * self.t_end:
            raise ConvergenceError(
                f"at t = {t:.4g} the steps have shrunk to a millionth of t_end: the parcels have "
                "flown apart, or the forcing is too stiff. Weaken it, or lower t_end",
                t,
            )
        self.length = float(length)
