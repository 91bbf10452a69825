"""What is measured of a run: it hands each level to `moments` and to `watch`."""

import re
from collections.abc import Mapping

import numpy as np

from ..shards import on_first_rank
from . import budget
from .budget import Budget
from .moments import bounds, moments
from .probes import first_wind_error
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
        self.watch.begin(self.stepper.warnings)

    def measure(self) -> dict[str, float]:
        """One row of the diagnostics table."""
        stepper = self.stepper
        box = self.problem.domain
        sample, invariant = stepper.measure()
        sums = moments(sample, box, self.comm, self.problem.horizontal)
        rms = sums.pop("rms_v")
        row = {"step": stepper.step, "t": stepper.t, **sums}
        row |= {"multiplier": sample.multiplier, **bounds(sample, self.comm)}
        row |= {"invariant": invariant, "rms_v": rms}
        if stepper.step == 0:
            self._check_first_wind()
        self.watch.check_step(stepper.t, stepper.step_size.share)
        heights = self._heights(row, sample.width)
        whole = row | {"invariant": invariant - heights}
        added = self._budget(whole)
        row["work"] = added.work
        if self.problem.terms:
            kept = whole["invariant"] - added.work - added.within_cells
            self.watch.check(row | {"invariant": kept}, sample, added)
        else:  # with no heights, since they can drown the drift
            self.watch.check(row, sample, added)
        row["invariant"] = whole["invariant"]
        for axis in box.periodic:  # a circle has no middle
            row |= {k: np.nan for k in row if re.fullmatch(f"(centre|covariance)_.?{axis}.?", k)}
        return row

    def _check_first_wind(self) -> None:
        """Refinement at ε = 0 makes this check itself."""
        stepper = self.stepper
        given = stepper.given
        if not given or given.flaw or (stepper.settings.accuracy and not self.problem.eps):
            return
        first = stepper.snapshot("first", with_velocity=False)
        error = on_first_rank(self.comm, lambda: first_wind_error(first, given))
        self.watch.check_first_wind(self.comm.bcast(error))

    def _budget(self, row: Mapping[str, float]) -> Budget:
        if not self.problem.terms:
            return Budget()
        within_cells = row["invariant"] - row["energy"] if self.stepper.deformation else 0.0
        return budget.added(self.watch.memory, self.stepper, within_cells)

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
        return self.stepper.flow.errors(self.stepper.now.stage)
