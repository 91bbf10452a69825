"""What is measured of a run: it hands each level to `moments`, `watch` and `accuracy`."""

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from pyadjoint import no_annotations

from ..numerics.assembly import owned
from ..transport.carrier import Sample
from .accuracy import ErrorNorms
from .moments import bounds, moments, rms_wind
from .stepper import Stepper
from .watch import Watch
from .wind import grain_error, start_error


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
        self._watch.begin(float(self.stepper.eps), self.stepper.warnings)

    def save(self) -> dict[str, np.ndarray]:
        return {"watch": np.array(self._watch.save())}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """A checkpoint of format 1 has no record, so its drifts count from where it resumes."""
        if "watch" in saved:
            self._watch.restore(saved["watch"].item())

    def measure(self) -> dict[str, float]:
        """One row of the diagnostics table."""
        stepper, (sample, invariant) = self.stepper, self.stepper.measure()
        row = {
            "step": stepper.step,
            "t": stepper.t,
            **moments(sample, self.problem.domain, self.comm, self.problem.horizontal),
            "multiplier": stepper.multiplier,
            **bounds(sample, self.comm),
            "invariant": invariant,
            "rms_v": rms_wind(sample, self.comm, self.problem.horizontal),
        }
        self._check_wind(sample, row["rms_v"])
        self._watch.check(row, sample)
        row["invariant"] -= self._heights(row)  # only now, since it can drown the drift
        for axis in self.problem.domain.periodic:  # a circle has no middle
            row |= {
                name: np.nan
                for name in row
                if re.fullmatch(f"(centre|covariance)_.?{axis}.?", name)
            }
        return row

    def _check_wind(self, sample: Sample, rms: float) -> None:
        stepper, given = self.stepper, self.stepper.given
        if stepper.step == 0 and given and not given.instability:
            self._watch.check_start(start_error(stepper, given, rms))
        if stepper.step == stepper.settings.steps and self.problem.basin:
            self._watch.check_end(grain_error(stepper, sample), stepper.t)

    def _heights(self, row: Mapping[str, float]) -> float:
        """The part of ∫α Z z that the frame's shift along the vertical leaves out."""
        basin, frame = self.problem.basin, self.stepper.frame
        if basin is None or self.problem.horizontal == basin.dim:
            return 0.0
        tilt, centre = frame.tilt[-1], row[f"centre_{'xyz'[basin.dim - 1]}"]
        return basin.area * (tilt * centre + frame.origin[-1] * (basin.centroid[-1] - tilt))

    @no_annotations
    def errors(self) -> dict[str, float] | None:
        """The errors at the present level, if the solution is known."""
        stepper = self.stepper
        if self._norms is None:
            return None
        alpha = owned(stepper.density_function())
        return self._norms(alpha, owned(stepper.state()), stepper.t, stepper.inner_eps)

    @cached_property
    def _norms(self) -> ErrorNorms | None:
        exact, scale = self.stepper.inner.exact, self.stepper.frame.scale
        return ErrorNorms(exact, self.stepper.spaces, scale) if exact else None
