"""What is measured of a run: it hands each level to `moments` and to `watch`."""

import re
from collections.abc import Mapping

import numpy as np

from ..transport.carrier import Sample
from . import budget
from .budget import Budget
from .moments import bounds, moments
from .stepper import Stepper
from .watch import Watch


class Diagnostics:
    """Measures a stepper's present level."""

    def __init__(self, stepper: Stepper):
        self.stepper = stepper
        self.problem = stepper.problem
        self.comm = stepper.comm
        self.watch = Watch(stepper.problem, stepper.settings, stepper.comm)

    def begin(self) -> None:
        """Start a run."""
        self.watch.begin(self.stepper.users_eps, self.stepper.warnings)

    def measure(self) -> dict[str, float]:
        """One row of the diagnostics table."""
        stepper = self.stepper
        box = self.problem.domain
        sample, invariant = stepper.measure()
        sums = moments(sample, box, self.comm, self.problem.horizontal)
        rms = sums.pop("rms_v")
        given = stepper.given
        check = stepper.inversion.wind_check
        row = {"step": stepper.step, "t": stepper.t, **sums}
        row |= {"multiplier": stepper.potential.multiplier, **bounds(sample, self.comm)}
        row |= {"invariant": invariant, "rms_v": rms}
        if check and stepper.step == 0 and given and not given.instability:
            self.watch.check_start(check(stepper).at_start(given, rms))
        heights = self._heights(row, sample.width)
        whole = row | {"invariant": invariant - heights}
        added = self._budget(sample, whole)
        row["work"] = added.work
        if self.problem.terms:
            kept = whole["invariant"] - added.work - added.within_cells
            self.watch.check(row | {"invariant": kept}, sample, added)
        else:  # with no heights, since they can drown the drift
            self.watch.check(row, sample, added)
        if check and stepper.step == stepper.settings.steps and self.problem.basin:
            self.watch.check_end(check(stepper).noise(sample), stepper.t)
        row["invariant"] = whole["invariant"]
        for axis in box.periodic:  # a circle has no middle
            row |= {k: np.nan for k in row if re.fullmatch(f"(centre|covariance)_.?{axis}.?", k)}
        return row

    def _budget(self, sample: Sample, row: Mapping[str, float]) -> Budget:
        if not self.problem.terms:
            return Budget()
        stepper = self.stepper
        latest = budget.rates(self.problem, self.comm, sample, row, stepper.deformation)
        return budget.added(self.watch.memory, stepper.step, stepper.transport.dt, latest)

    def _heights(self, row: Mapping[str, float], width: float) -> float:
        """The part of ∫α Z z that the scaling's shift along the vertical leaves out."""
        basin = self.problem.basin
        scaling = self.stepper.scaling
        if basin is None or self.problem.horizontal == basin.dim:
            return 0.0
        shift = scaling.basin_origin[-1]
        centre = row[f"centre_{'xyz'[basin.dim - 1]}"]
        origin = width**2 * scaling.origin[-1]
        return basin.area * (shift * centre + origin * (basin.centroid[-1] - shift))

    def errors(self) -> dict[str, float] | None:
        """The errors at the present level, if the solution is known."""
        stepper = self.stepper
        return stepper.inversion.errors(*stepper.arrays, stepper.t, stepper.inner_eps)
