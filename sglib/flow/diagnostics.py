"""What is measured of a run: it hands each level to `moments`, `watch` and `accuracy`."""

from functools import cached_property

from pyadjoint import no_annotations

from ..numerics.assembly import owned
from ..numerics.parallel import extremes
from .accuracy import ErrorNorms
from .moments import bounds, moments
from .stepper import Stepper
from .watch import Watch


class Diagnostics:
    """Measures a stepper's present level."""

    def __init__(self, stepper: Stepper):
        self.stepper, self.problem, self.comm = stepper, stepper.problem, stepper.comm
        self._watch = Watch(stepper.problem, stepper.settings, stepper.comm)

    @property
    def warnings(self) -> dict[str, str]:
        """This run's warnings, by their causes."""
        return self._watch.warnings

    def begin(self) -> None:
        """Start a run."""
        _, alpha_max = extremes(self.comm, self.stepper.sample().values)
        self._watch.begin(float(self.stepper.eps), alpha_max)

    def measure(self) -> dict[str, float]:
        """One row of the diagnostics table."""
        stepper, sample = self.stepper, self.stepper.sample()
        row = {
            "step": stepper.step,
            "t": stepper.t,
            **moments(sample, self.problem.domain, self.comm),
            "multiplier": stepper.multiplier,
            **bounds(sample, self.comm),
        }
        self._watch.check(row, sample)
        return row

    @no_annotations
    def errors(self) -> dict[str, float] | None:
        """The errors at the present level, if the solution is known."""
        stepper = self.stepper
        if self._norms is None:
            return None
        return self._norms(
            owned(stepper.density_function()), owned(stepper.state()), stepper.t, float(stepper.eps)
        )

    @cached_property
    def _norms(self) -> ErrorNorms | None:
        exact = self.problem.exact
        return ErrorNorms(exact, self.stepper.spaces) if exact else None
