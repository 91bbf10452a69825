"""What a `Simulation` does: it refines its run if it must, and shows it to the observers."""

import time
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from mpi4py import MPI
from pyadjoint import annotate_tape, no_annotations

from ..errors import AccuracyError, InputError, ResolutionWarning
from ..fem.values import fill
from ..model.problem import digest
from ..parallel import together
from ..results.result import Result
from ..results.snapshot import Snapshot
from ..shards import on_first_rank
from .level import Level
from .mesh.potential import MeshFlow
from .operations import Flow
from .parcels import ParcelFlow
from .progress import time_bar
from .recorder import Recorder
from .refinement import Outcome, Record, Refinement
from .run import Run
from .stepper import SAME_TIME, Stepper


def on_a_mesh(flow: Flow) -> MeshFlow:
    if not isinstance(flow, MeshFlow):
        raise InputError("at eps = 0 there is no mesh: start from initial_parcels(), or give eps")
    return flow


class Driver:
    """Starts from the `first` run, which took so many seconds to `setup`.

    `control` is the record of a stored run that was refined to it. A refined run that `tightens`
    is solved more exactly on a tape.
    """

    def __init__(
        self,
        first: Run,
        recorder: Recorder | None,
        control: dict[str, Any] | None,
        tightens: bool,
        setup: float,
    ):
        self.run = first
        self.problem = first.stepper.problem
        self._first_rung = first
        self._recorder = recorder
        self._estimate = Record.of(control, self._parameters()) if control else None
        # The resolution stays once it is stored, or once the user may hold a start for it.
        self._is_settled = bool(control or not first.settings.accuracy)
        self._tightens = tightens
        self._told: list[str] = []  # the warnings that have been given of a refined run
        self._start: dict[str, str] = {}  # what a run's own alpha0 changes in its description
        self._unreported_setup = setup

    @property
    def stepper(self) -> Stepper:
        return self.run.stepper

    def settled(self) -> Stepper:
        """The stepper whose resolution all later runs will have. That must suit the whole run."""
        if not (self._is_settled or self._is_estimated_until(self.problem.t_end)):
            started = time.perf_counter()
            with together(self.stepper.comm):
                outcome = self._refine(self.problem.t_end)
            if outcome.refusal:
                result = self._result(started, until=outcome.until)
                self._estimate = None
                raise AccuracyError(outcome.refusal, outcome.until, result)
            self._unreported_setup += time.perf_counter() - started
        self._is_settled = True
        return self.stepper

    def last_solved(self) -> Stepper:
        """The stepper of the last result. One that ends before the final time settles nothing."""
        is_partial = self._estimate and not self._is_estimated_until(self.problem.t_end)
        return self.stepper if is_partial else self.settled()

    def _is_estimated_until(self, t: float) -> bool:
        return self._estimate is not None and self._estimate.until >= t * (1 - SAME_TIME)

    def initial_density(self) -> fd.Function:
        on_a_mesh(self.stepper.first)
        stepper = self.settled()
        flow = on_a_mesh(stepper.first)
        with stepper.noting_warnings():
            values = flow.initial_nodal_values()
        return fill(fd.Function(flow.functions.alpha_space, name="alpha0"), values)

    def initial_parcels(self) -> fd.Function:
        if not isinstance(self.stepper.first, ParcelFlow):
            raise InputError("initial_parcels needs transfer 'parcels'")
        flow = self.settled().first
        assert isinstance(flow, ParcelFlow)
        with self.stepper.noting_warnings():
            rows = flow.own_parcels
        shift, scale = flow.scaling.of_parcels
        return fill(fd.Function(flow.row_space(), name="parcels"), shift + scale * rows)

    def solve_initial(self, alpha0: fd.Function | None, guess: Snapshot | str | None) -> Result:
        started = time.perf_counter()
        outcome = None if self._is_settled else self._refine(0.0, guess=guess)
        if outcome and outcome.refusal:
            raise AccuracyError(outcome.refusal, 0.0, self._result(started))
        self._begin(alpha0)
        self.run.first_solve(guess)
        self.run.rows = [self.run.diagnostics.measure()]
        return self._result(started)

    def to_the_end(
        self,
        alpha0: fd.Function | None,
        callback: Callable[[Level], object] | None,
        snapshots: list[float],
        guess: Snapshot | str | None,
    ) -> Result:
        started = time.perf_counter()
        recorder = self._recorder
        t_end = self.problem.t_end
        frames = recorder.frame_times(t_end) if recorder else []
        if alpha0 is not None:  # it belongs to one resolution
            self.settled()
        if self._is_settled:
            self._begin(alpha0)
            if recorder:
                recorder.claim(self.described(t_end))
            return self._observed(callback, snapshots, frames, guess, started)

        if recorder:
            recorder.claim(self.described(t_end))
        outcome = self._refine(t_end, snapshots, frames, guess)
        if outcome.refusal:
            callback = None
        if recorder or callback or (annotate_tape() and not outcome.refusal):
            self._begin(alpha0)
            until = outcome.until
            result = self._observed(callback, snapshots, frames, guess, started, until)
        else:
            self._repeat(self.run.watch.warnings.values())
            result = self._result(started, until=outcome.until)
        if outcome.refusal:
            raise AccuracyError(outcome.refusal, outcome.until, result)
        return result

    def _observed(
        self,
        callback: Callable[[Level], object] | None,
        snapshots: list[float],
        frames: list[float],
        guess: Snapshot | str | None,
        started: float,
        until: float | None = None,
    ) -> Result:
        """Run for the callback, the files and the tape to see."""
        run = self.run
        stepper = run.stepper
        recorder = self._recorder
        until = self.problem.t_end if until is None else until
        if recorder:
            run.rows = recorder.begin(stepper, self.described(until), run.watch)
        if not run.rows:
            run.first_solve(guess)
        if self._estimate and not self._is_estimated_until(until):
            known = self.problem.time_text(self._estimate.until)
            run.watch.warn(
                "until", f"the error was estimated only up to {known}, and is unknown now"
            )

        stops = [*frames, *(self._estimate.checks if self._estimate else ())]
        stepping = None
        with time_bar(run.progress, self.problem.name, until, stepper.t) as show:
            for t in run.levels(snapshots, stops):
                if callback:
                    with together(stepper.comm):
                        level = Level(stepper)
                        callback(level)
                        level.refuse_edits()
                if recorder:
                    with stepper.timing("output"):
                        recorder.record(stepper, run.rows)
                stepping = stepping or time.perf_counter()
                show(t)
                if stepper.is_at(until):
                    break
        result = self._result(started, stepping, until)
        return recorder.finish(result) if recorder else result

    def _refine(
        self,
        t_end: float,
        snapshots: Collection[float] = (),
        frames: Collection[float] = (),
        guess: Snapshot | str | None = None,
    ) -> Outcome:
        """Go on with the run that refinement chooses."""
        self._told = list(self._first_rung.stepper.warnings)
        refinement = Refinement(self._first_rung, t_end, snapshots, frames, guess)
        outcome = refinement()
        self.run = outcome.run
        self._start = {}
        found = outcome.error, outcome.wind_error, outcome.until, refinement.checks
        self._estimate = Record(*found, self._parameters())
        self._repeat(self.stepper.warnings)
        return outcome

    def _repeat(self, messages: Iterable[str]) -> None:
        """Give the warnings that the chosen run gave while it was tried."""
        for message in messages:
            if message not in self._told:
                self._told.append(message)
                warnings.warn(message, ResolutionWarning, stacklevel=5)

    def _parameters(self) -> list[float]:
        """ε and the forcing's strengths, as they now are."""
        return [self.stepper.users_eps, *self.stepper.drive.numbers().values()]

    def described(self, until: float) -> dict[str, Any]:
        """The description of the run, if it ends at this time."""
        problem = self.problem.describe() | {"eps": self.stepper.users_eps} | self._start
        terms = self.problem.terms
        if terms:
            problem["forcing"] = terms.describe(self.stepper.drive.numbers())
        settings = self.run.settings.describe()
        if 0 < until < self.problem.t_end:
            problem["t_end"] = until
            settings["steps"] = settings["steps"] and round(
                settings["steps"] * until / self.problem.t_end
            )
        control = {"step_tolerance": self.run.settings.step_tolerance}
        if self._estimate:
            is_own = not self._start and self._estimate.parameters == self._parameters()
            control |= self._estimate.describe(is_own, until)
        if self._estimate and self.run.settings.mesh:
            control["only_steps"] = True
        return {"problem": problem, "settings": settings, "control": control}

    def _begin(self, alpha0: fd.Function | None) -> None:
        stepper = self.stepper
        if self._tightens and annotate_tape():
            stepper.first.tighten()
        self.run.begin(alpha0)
        self._start = {}
        if alpha0 is not None and not (self._estimate and self._is_own(alpha0)):
            values = stepper.first.fingerprint(stepper.now.alpha.get())
            found = on_first_rank(values.comm, lambda: digest(values.chunks), [values])
            self._start["fingerprint"] = values.comm.bcast(found)

    @no_annotations
    def _is_own(self, alpha0: fd.Function) -> bool:
        """Whether this is the problem's own start, which is what the estimate holds for."""
        on_parcels = bool(self.run.settings.parcels)
        own = self.initial_parcels() if on_parcels else self.initial_density()
        same = own.function_space() == alpha0.function_space()
        same = same and np.array_equal(own.dat.data_ro, alpha0.dat.data_ro)
        return self.stepper.comm.allreduce(same, MPI.LAND)

    def _result(self, started: float, stepping: float | None = None, until: float = 0.0) -> Result:
        """The present level's. It has taken since `started`, and stepped since `stepping`."""
        self.stepper.options.warn_of_unused()
        run = self.run
        stepper = run.stepper
        now = time.perf_counter()
        stepping = stepping or (started if stepper.step else now)
        seconds = {"setup": stepping - started + self._unreported_setup, "stepping": now - stepping}
        self._unreported_setup = 0.0
        parameters = self.described(until)
        if parameters["settings"]["steps"] is None:
            parameters["settings"]["steps"] = max(stepper.step, 1)
        return Result(
            parameters=parameters,
            diagnostics=pd.DataFrame(run.rows),
            errors=run.diagnostics.errors(),
            seconds=seconds,
            final=stepper.snapshot(run.gather),
            snapshots=run.snapshots,
            warnings=list(run.watch.warnings.values()),
            functions={name: stepper.function(name) for name in stepper.flow.names},
        )
