"""One rung of a refinement: a run that is advanced on demand, and compared at the check times."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..errors import ConvergenceError, TooCoarse
from ..results.snapshot import Snapshot
from . import probes
from .run import Run
from .stepper import Mark


class Rung:
    """A run whose spacing is 1/`fineness` of the first. It keeps its flow at each of the `checks`.

    The run's own `snapshots` and `guess` are as for `Simulation.run`.
    """

    def __init__(
        self,
        run: Run,
        fineness: float,
        checks: Sequence[float],
        snapshots: Collection[float],
        guess: Snapshot | str | None,
    ):
        self.run = run
        self.fineness = fineness
        self.failure: ConvergenceError | TooCoarse | None = None
        self.flows: list[Snapshot] = []  # at the checks that it has reached
        self.estimates: dict[str, list] = {}  # of each field's error at those, as a candidate
        self.mark: Mark | None = None  # the last level that is known to be accurate
        self._checks = checks
        self._fields: dict[int, np.ndarray] = {}
        self._levels = self._all_levels(snapshots, guess)

    def _all_levels(
        self, snapshots: Collection[float], guess: Snapshot | str | None
    ) -> Iterator[float]:
        self.run.begin()
        self.run.first_solve(guess)
        yield from self.run.levels(snapshots, self._checks)

    def advance(self, check: int) -> Iterator[float]:
        """Run on to the check with this number, or until it fails. It yields each level's time."""
        stepper = self.run.stepper
        while len(self.flows) <= check and not self.failure:
            try:
                t = next(self._levels)
            except (ConvergenceError, TooCoarse) as failure:
                self.failure = failure
                return
            if stepper.is_at(self._checks[len(self.flows)]):
                self.flows.append(stepper.snapshot("first", with_velocity=False))
            yield t

    def fields(self, check: int, points: np.ndarray) -> np.ndarray:
        """`probes.fields_at` these points, which begin with any that it has been asked for."""
        known = self._fields.get(check)
        if known is None:
            known = probes.fields_at(self.flows[check], points)
        elif len(known) < len(points):
            known = np.vstack([known, probes.fields_at(self.flows[check], points[len(known) :])])
        self._fields[check] = known
        return known[: len(points)]
