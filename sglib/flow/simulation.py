"""`Simulation`: a problem on a mesh, run to its final time."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, cast

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from ..errors import InputError, choice, quote, warn_unused
from ..model.problem import Problem, digest
from ..model.settings import NAMES, Settings
from ..numerics.assembly import fill
from ..numerics.krylov import Options
from ..numerics.lattice import Field
from ..numerics.parallel import together
from ..numerics.shards import Holders, on_first_rank
from ..reading.problem_file import override
from ..results.result import Result
from ..results.snapshot import Snapshot
from .diagnostics import Diagnostics
from .level import Level
from .progress import iteration_counter, progress_bar
from .recorder import Recorder
from .resuming import in_stored_box, stored_run, with_stored_scheme
from .stepper import Stepper


def checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem from sglib.load_problem, not {quote(problem)}")
    return problem


def _warn_of_unused_output(
    problem: Problem, out: Any, overwrite: bool, frames: int, f: float
) -> None:
    given = {"overwrite": overwrite, "frames": frames != 20, "f": f != 1}
    if out is None:
        for name in filter(given.get, given):
            warn_unused(name, "it is for the files in out, and no such folder is given")
    elif given["f"] and not problem.basin:
        warn_unused("f", "it scales the physical fields, and a problem with no basin writes none")


class Simulation:
    """A problem on a mesh. docs/reference.md explains the keywords.

    A setting that is left out takes the problem's default. With `out`, `run` writes its results
    and checkpoints to that folder.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        n: int | Sequence[int] | None = None,
        steps: int | None = None,
        t_end: float | str | None = None,
        eps: float | None = None,
        boundary: str | None = None,
        degree: int | None = None,
        density_degree: int | None = None,
        formulation: str | None = None,
        scheme: str | None = None,
        transfer: str | None = None,
        viscosity: float | None = None,
        parcels: int | None = None,
        tolerance: float | None = None,
        linear_solver: str | None = None,
        quadrature_degree: int | None = None,
        threads: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = Options.prefix,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        frames: int = 20,
        f: float = 1.0,
        progress: bool | None = None,
        gather: Holders = "all",
        comm: Any = fd.COMM_WORLD,
    ):
        given, started = locals(), time.perf_counter()
        with together(comm):
            self.problem = override(checked(problem), eps, t_end, boundary)
            if resume and out is not None:
                stored = stored_run(out, comm)
                self.problem = in_stored_box(self.problem, stored["problem"])
                self.problem = with_stored_scheme(self.problem, stored["settings"])
            self.settings = Settings.resolve(self.problem, **{name: given[name] for name in NAMES})
            parameters = {} if solver_parameters is None else solver_parameters
            self._options = Options(parameters, options_prefix)
            if resume and out is None:
                raise InputError("resume needs out, the folder of the run to continue")
            _warn_of_unused_output(self.problem, out, overwrite, frames, f)
            recording = resume, overwrite, frames, f, comm, gather
            self._recorder = None if out is None else Recorder(out, *recording)
            self._gather = cast(Holders, choice("gather", gather, ("all", "first")))
            self._progress = progress if comm.rank == 0 else False
            # On several ranks PETSc frees nothing until it is told to, not even earlier runs.
            PETSc.garbage_cleanup(comm)
            with stop_annotating():
                self.stepper = Stepper(self.problem, self.settings, comm, self._options)
                self._diagnostics = Diagnostics(self.stepper)
        self._watch, self._first = self._diagnostics.watch, self.stepper.first
        self._start: dict[str, str] = {}  # what a run's own alpha0 changes in its description
        self._unreported_setup = time.perf_counter() - started

    @property
    def eps(self) -> fd.Function:
        """A Function, so that it can be a pyadjoint Control."""
        return self.stepper.eps

    @property
    def strengths(self) -> Mapping[str, fd.Function]:
        """A Function for each of the forcing's terms, so that it can be a pyadjoint Control.

        It holds the term's number, or a factor on its formula. Assign to it to change the next run.
        """
        own = self.stepper.drive.strengths
        return MappingProxyType({name: value.function for name, value in own.items()})

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the last level solved. `density_space` stays behind if the box grows."""
        return self.stepper.functions.mesh

    @property
    def density_space(self) -> fd.FunctionSpace:
        return self._first.functions.alpha_space

    @property
    def potential_space(self) -> fd.FunctionSpace:
        return self.stepper.functions.psi_space

    def initial_density(self) -> fd.Function:
        """The problem's own α₀, as a new Function on `density_space`."""
        (constant, slope), eps = self._first.functions.initial, self.stepper.inner_eps
        return fill(fd.Function(self.density_space, name="alpha0"), constant + eps * slope)

    def initial_parcels(self) -> fd.Function:
        """The problem's own parcels, as a new Function that `run` takes for `alpha0`.

        Its data have a row for each: its position X, its mass and its volume.
        """
        if not self.settings.parcels:
            raise InputError("initial_parcels needs transfer 'parcels'")
        first, (rows, _) = self._first, self.stepper.initial
        shift, scale = first.scaling.of_parcels
        return fill(fd.Function(first.motion.space, name="parcels"), shift + scale * rows)

    def field(self, function: fd.Function) -> Field:
        """A Function on `density_space` as a `Field`, to plot or to evaluate anywhere."""
        if function.function_space() != self.density_space:
            raise InputError("field takes a Function on this simulation's density_space")
        return self._first.functions.field(function).over(self.problem.domain)

    def solve_initial(
        self, alpha0: fd.Function | None = None, guess: Snapshot | str | None = None
    ) -> Result:
        """Solve for the potential at t = 0, and take no step.

        `guess` is a snapshot, perhaps from another mesh, or a formula for ψ.
        """
        started = time.perf_counter()
        with together(self.stepper.comm):
            self._prepare(alpha0)
            self._first_solve(guess)
            row = self._diagnostics.measure()
            return self._result([row], [], time.perf_counter() - started, 0.0)

    def run(
        self,
        alpha0: fd.Function | None = None,
        callback: Callable[[Level], object] | None = None,
        snapshots: Iterable[float | str] = (),
        guess: Snapshot | str | None = None,
    ) -> Result:
        """Run from `alpha0`, or from the problem's own density, to the final time.

        `callback` gets every time level. The result keeps the levels nearest to the times
        `snapshots`. Before its checkpoint, a resumed run has only the snapshots of a stored result.
        `guess` is as for `solve_initial`.
        """
        try:
            with together(self.stepper.comm):
                return self._run(alpha0, callback, self._steps_at(snapshots), guess)
        finally:
            if self._recorder:
                self._recorder.release()

    def _run(self, alpha0: Any, callback: Callable | None, wanted: set[int], guess: Any) -> Result:
        stepper, recorder, started = self.stepper, self._recorder, time.perf_counter()
        kept: list[Snapshot] = []
        self._prepare(alpha0)
        rows = recorder.begin(stepper, self.describe(), self._watch) if recorder else []
        if not rows:
            self._first_solve(guess)

        def observe() -> None:
            with stepper.timing("diagnostics"):
                row = self._diagnostics.measure()
            # A checkpoint's own row stays as it is, and gains any columns that it lacks.
            rows[stepper.step :] = [row | rows[-1] if len(rows) > stepper.step else row]
            if stepper.step in wanted:
                kept.append(stepper.snapshot(self._gather))
            if callback:
                with together(stepper.comm):
                    level = Level(stepper)
                    callback(level)
                    level.refuse_edits()
            if recorder:
                with stepper.timing("output"):
                    recorder.record(stepper, rows)

        observe()
        stepper.seconds.clear()
        setup = time.perf_counter() - started
        bar = {"desc": self.problem.name, "initial": stepper.step, "total": self.settings.steps}
        for _ in progress_bar(stepper.levels(), self._progress, unit="step", **bar):
            observe()
        result = self._result(rows, kept, setup, time.perf_counter() - started - setup)
        return recorder.finish(result) if recorder else result

    def residual(self) -> float:
        """The Euclidean norm of the potential's discrete residual, at the last level solved."""
        stepper = self.stepper
        return stepper.inversion.residual(*stepper.arrays, stepper.t, stepper.inner_eps)

    def errors(self) -> dict[str, float] | None:
        """The errors at the last level solved, if the solution is known. A callback may ask."""
        return self._diagnostics.errors()

    def describe(self) -> dict[str, Any]:
        """The resolved problem and settings, as plain data."""
        problem = self.problem.describe() | {"eps": self.stepper.users_eps} | self._start
        if terms := self.problem.terms:
            problem["forcing"] = terms.describe(self.stepper.drive.numbers())
        return {"problem": problem, "settings": self.settings.describe()}

    def _prepare(self, alpha0: fd.Function | None) -> None:
        self.stepper.set_density(alpha0)
        self._diagnostics.begin()
        self._start = {}
        if alpha0 is not None:
            values = self._first.fingerprint(self.stepper.arrays[0])
            found = on_first_rank(values.comm, lambda: digest(values.chunks), [values])
            self._start["fingerprint"] = values.comm.bcast(found)

    def _first_solve(self, guess: Snapshot | str | None) -> None:
        potential = self.stepper.potential
        with iteration_counter(self._progress, f"{self.problem.name}, first solve") as count:
            potential.report = count
            try:
                self.stepper.start(guess)
            finally:
                potential.report = None

    def _steps_at(self, times: Iterable[float | str]) -> set[int]:
        fractions = np.array(self.problem.times(times)) / self.problem.t_end
        if (np.abs(fractions - 0.5) > 0.5 + 1e-9).any():
            raise InputError(f"a snapshot's time must be from 0 to {self.problem.t_end:g}")
        return {round(fraction * self.settings.steps) for fraction in fractions}

    def _result(self, rows: list, kept: list[Snapshot], setup: float, stepping: float) -> Result:
        self._options.warn_of_unused()
        functions = self.stepper.functions
        seconds = {"setup": setup + self._unreported_setup, "stepping": stepping}
        self._unreported_setup = 0.0
        return Result(
            parameters=self.describe(),
            diagnostics=pd.DataFrame(rows),
            errors=self._diagnostics.errors(),
            seconds=seconds,
            final=self.stepper.snapshot(self._gather),
            snapshots=kept,
            warnings=list(self._watch.warnings.values()),
            functions={name: functions.get(name, self.stepper) for name in functions.names},
        )
