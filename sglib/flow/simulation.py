"""`Simulation`: a problem on a mesh, run to its final time."""

import os
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, cast

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import annotate_tape, no_annotations

from ..errors import AccuracyError, InputError, ResolutionWarning, choice, quote
from ..fem.krylov import Options
from ..model.problem import Problem, digest
from ..model.settings import NAMES, Settings, defaults_for_cells
from ..numerics.assembly import fill
from ..numerics.lattice import Field
from ..numerics.parallel import together
from ..numerics.shards import Holders, on_first_rank
from ..reading.problem_file import override
from ..results.result import Result
from ..results.snapshot import Snapshot
from .level import Level
from .progress import time_bar
from .recorder import Recorder
from .refinement import Outcome, Record, Refinement
from .resuming import NO_RUN, as_refined, as_stored, stored_run
from .run import Run
from .stepper import Stepper


def checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem from sglib.load_problem, not {quote(problem)}")
    return problem


def _refuse_unused_output(
    problem: Problem, out: str | os.PathLike[str] | None, overwrite: bool, frames: int, f: float
) -> None:
    given = {"overwrite": overwrite, "frames": frames != 20, "f": f != 1}
    if out is None:
        for name in filter(given.get, given):
            raise InputError(f"{name} is for the files in out, and no such folder is given")
    if given["f"] and not problem.basin:
        raise InputError("f scales the physical fields, and a problem with no basin writes none")
    if given["f"] and (problem.units or problem.model == "slice"):
        raise InputError("a slice, or a problem with units, has its own f: leave f out")


class Simulation:
    """A problem, with the settings by which it is solved.

    If `n`, `parcels` and `steps` are all left out, sglib refines the run until its estimated error
    is within `accuracy`. Any other setting that is left out takes the problem's default, and
    failing that the one given here.
    Each setting is also a flag of `sglib solve`, and a key of a sweep's run.

    Parameters
    ----------
    problem
        The flow to solve: a `Problem`, or what `load_problem` gives.
    accuracy
        The error that the run may have, 0.05 by default: the rms error of the geostrophic wind,
        over the run's largest rms wind. With it, `n`, `parcels` and `steps` are only a start.
    n
        The mesh's cells per side, or a list with a number for each axis. Refinement starts from 16,
        or 8 in 3-D. If only the steps are given it is 32, or 8.
    steps
        The number of equal time steps. Without it, parcels with RK4 take steps of their own
        length, and the other schemes start from Δt = 0.05.
    t_end
        The final time, in place of the problem's. With units it may be a text such as "2 days".
    eps
        The regularisation ε, in place of the problem's. 0 solves the model itself on Laguerre
        cells, and refuses the settings of a mesh.
    boundary
        The conditions on ψ, in place of the problem's: see `Problem`.
    degree
        The degree of ψ and σ in the mixed formulation: 2, the default, or more.
    density_degree
        The degree of α: 1, 2, or by default 3. With the transfer "interpolate" it is 2.
    formulation
        "mixed", the default, or in 2-D one of the C¹ elements "argyris", "bell" and "hct".
    scheme
        The time scheme: "paper", which is of first order, "second-order", the default, or for
        parcels "rk4", which is their default at ε = 0 or if `steps` is left out.
    transfer
        How α passes to the next time level: "project", the default, "interpolate", "bounded" or
        "parcels", the default for a problem with no domain.
    viscosity
        The coefficient of −Δα in the transport, in length² over time. By default 0.
    parcels
        About how many parcels. They start from as many as ψ has nodes, and at least 2,000. At ε = 0
        they start from 1,000, or 8,000 in 3-D. If only the steps are given there are 2,000,
        or 8,000.
    tolerance
        The relative error that Newton's method may leave in each step. By default 1e-10, or 1e-6
        with a basin, if the run is refined or has over 15,000 unknowns. At ε = 0 it is that of a
        cell's volume, and 1e-3. A refined run on a tape takes 1e-10, or at ε = 0 1e-12.
    linear_solver
        "direct", the default in 2-D, or "multigrid", the default in 3-D.
    quadrature_degree
        The degree of the rule by which α is projected in 2-D: 6 by default, and at most 30.
    stabilisation
        A factor on the penalty that keeps α's projection stable, 1 by default. With 0 the step is
        the paper's, by quadrature, and α can grow without bound.
    threads
        How many threads cut the cells at ε = 0. By default one for each free core, and one under
        MPI.
    solver_parameters
        PETSc's options for the linear solvers, over our own.
    options_prefix
        The prefix of those options in PETSc's database, "sglib_" by default.
    out
        A folder for `run` to write its results and checkpoints in. By default nothing is written.
    resume
        Whether to continue the run that `out` holds. Off by default.
    overwrite
        Whether to replace the run that `out` holds. Off by default.
    frames
        How many times after t = 0 are written to `out`, 20 by default.
    f
        The Coriolis parameter of the physical fields in `out`, 1 by default.
    progress
        Whether to show progress. By default it shows in terminals and notebooks, unless
        $SGLIB_PROGRESS is 0 or 1.
    gather
        Which MPI ranks get whole snapshots: "all", the default, or "first".
    comm
        The MPI ranks that share the run. By default all do.

    Attributes
    ----------
    problem
        The problem, with any `eps`, `t_end` and `boundary` applied.

    Raises
    ------
    InputError
        If a setting is not valid, or does not suit the problem or another setting.

    Examples
    --------
    >>> import sglib
    >>> simulation = sglib.Simulation(sglib.load_problem("vortex"), n=8, steps=5, t_end=0.1)
    >>> result = simulation.run(snapshots=[0])
    >>> len(result.diagnostics), result.errors["psi_l2"] < 1e-3
    (6, True)
    """

    def __init__(
        self,
        problem: Problem,
        *,
        accuracy: float | None = None,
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
        stabilisation: float | None = None,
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
        comm: MPI.Comm = fd.COMM_WORLD,
    ):
        given = locals()
        started = time.perf_counter()
        with together(comm):
            self.problem = override(checked(problem), eps, t_end, boundary)
            stored = stored_run(out, comm) if resume and out is not None else NO_RUN
            self.problem = as_stored(self.problem, stored)
            settings = Settings.resolve(self.problem, **{name: given[name] for name in NAMES})
            refined = as_refined(settings, self.problem, stored)
            parameters = {} if solver_parameters is None else solver_parameters
            self._options = Options(parameters, options_prefix)
            if resume and out is None:
                raise InputError("resume needs out, the folder of the run to continue")
            _refuse_unused_output(self.problem, out, overwrite, frames, f)
            recording = resume, overwrite, frames, f, comm, gather
            self._recorder = None if out is None else Recorder(out, *recording)
            gather = cast(Holders, choice("gather", gather, ("all", "first")))
            progress = progress if comm.rank == 0 else False
            # On several ranks PETSc frees nothing until it is told to, not even earlier runs.
            PETSc.garbage_cleanup(comm)
            self._run = Run(
                self.problem, refined or settings, comm, self._options, progress, gather
            )
        self._first_rung = self._run
        self._estimate = Record.of(stored["control"], self._parameters()) if refined else None
        # The resolution stays once it is stored, or once the user holds a Function on its mesh.
        self._is_settled = bool(refined or not settings.accuracy)
        asked = {**defaults_for_cells(self.problem), **self.problem.defaults}.get("tolerance")
        self._tightens = bool(settings.accuracy) and not (tolerance or asked)
        self._told: list[str] = []  # the warnings that have been given of a refined run
        self._start: dict[str, str] = {}  # what a run's own alpha0 changes in its description
        self._unreported_setup = time.perf_counter() - started

    @property
    def settings(self) -> Settings:
        """The settings of the run, or before it is refined those of its first rung."""
        return self._run.settings

    @property
    def stepper(self) -> Stepper:
        """The run's own state."""
        return self._run.stepper

    @property
    def eps(self) -> fd.Function:
        """ε, as a Function that can be a pyadjoint Control. Assign to it to change the next run."""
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
        return self._settled().functions.mesh

    @property
    def density_space(self) -> fd.FunctionSpace:
        """The function space of α₀, on the mesh that a run starts with."""
        return self._settled().first.functions.alpha_space

    @property
    def potential_space(self) -> fd.FunctionSpace:
        """The function space of ψ, on the mesh of the last level solved."""
        return self._settled().functions.psi_space

    def initial_density(self) -> fd.Function:
        """Make the problem's own initial density α₀.

        A run that is to be refined is refined now, and then keeps its resolution.

        Returns
        -------
        Function
            A new Function on `density_space`, which may be changed and given to `run`.

        Raises
        ------
        InputError
            At ε = 0, where there is no mesh.
        """
        constant, slope = self._settled().first.functions.initial
        eps = self.stepper.inner_eps
        return fill(fd.Function(self.density_space, name="alpha0"), constant + eps * slope)

    def initial_parcels(self) -> fd.Function:
        """Make the problem's own initial parcels.

        A run that is to be refined is refined now, and then keeps its resolution.

        Returns
        -------
        Function
            A new Function that `run` takes for `alpha0`. Its data have a row for each parcel: its
            label X, its mass and its volume.

        Raises
        ------
        InputError
            If the run is not on parcels.
        """
        if not self.settings.parcels:
            raise InputError("initial_parcels needs transfer 'parcels'")
        first = self._settled().first
        rows, _ = self.stepper.initial
        shift, scale = first.scaling.of_parcels
        return fill(fd.Function(first.motion.space, name="parcels"), shift + scale * rows)

    def field(self, function: fd.Function) -> Field:
        """Turn a Function into a `Field`, to plot it or to evaluate it anywhere.

        Parameters
        ----------
        function
            A Function on `density_space`.

        Returns
        -------
        Field
            A copy of its values.

        Raises
        ------
        InputError
            If it is on another space.
        """
        if function.function_space() != self.density_space:
            raise InputError("field takes a Function on this simulation's density_space")
        return self.stepper.first.functions.field(function).over(self.problem.domain)

    def solve_initial(
        self, alpha0: fd.Function | None = None, guess: Snapshot | str | None = None
    ) -> Result:
        """Solve for the potential at t = 0, and take no step.

        Parameters
        ----------
        alpha0
            The initial density, as for `run`.
        guess
            Where Newton's method starts, as for `run`.

        Returns
        -------
        Result
            The result, with one row of diagnostics.

        Raises
        ------
        ConvergenceError
            If no solution is found.
        """
        started = time.perf_counter()
        with together(self.stepper.comm):
            outcome = None if self._is_settled else self._refine(0.0, guess=guess)
            if outcome and outcome.refusal:
                raise AccuracyError(outcome.refusal, 0.0, self._result(started))
            self._begin(alpha0)
            self._run.first_solve(guess)
            self._run.rows = [self._run.diagnostics.measure()]
            return self._result(started)

    def run(
        self,
        alpha0: fd.Function | None = None,
        callback: Callable[[Level], object] | None = None,
        snapshots: Iterable[float | str] = (),
        guess: Snapshot | str | None = None,
    ) -> Result:
        """Run from t = 0, or from the checkpoint that is resumed, to the final time.

        A run that is refined is first tried out of sight. The callback, the files and a tape see
        only the one that is returned. A run that is not warns, with `ResolutionWarning`, if it
        drifts from what the exact flow must do.

        Parameters
        ----------
        alpha0
            The initial density, as a Function on `density_space` or from `initial_parcels`. By
            default it is the problem's own.
        callback
            A function that is called with the `Level` of every time, t = 0 included.
        snapshots
            Times at which to keep the flow. With equal steps each gets its nearest level. Before
            its checkpoint, a resumed run has only the snapshots of a stored result.
        guess
            Where Newton's method starts at t = 0: a snapshot, perhaps from another mesh, or a
            formula for ψ. By default it finds its own start.

        Returns
        -------
        Result
            The final flow, the snapshots, and the diagnostics of every level.

        Raises
        ------
        InputError
            If `alpha0` or a snapshot's time is not valid, or `out` holds another run.
        ConvergenceError
            If some level has no solution. The last checkpoint stays.
        AccuracyError
            If the accuracy is out of reach. It has the run up to the time until which that holds.
        """
        try:
            with together(self.stepper.comm):
                return self._refine_and_run(alpha0, callback, self._times(snapshots), guess)
        finally:
            if self._recorder:
                self._recorder.release()

    def _refine_and_run(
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
            self._settled()
        if self._is_settled:
            self._begin(alpha0)
            if recorder:
                recorder.claim(self.describe())
            return self._observed(callback, snapshots, frames, guess, started)

        if recorder:
            recorder.claim(self.describe())
        outcome = self._refine(t_end, snapshots, frames, guess)
        if outcome.refusal:
            callback = None
        if recorder or callback or (annotate_tape() and not outcome.refusal):
            self._begin(alpha0)
            until = outcome.until
            result = self._observed(callback, snapshots, frames, guess, started, until)
        else:
            self._repeat(self._run.watch.warnings.values())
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
        run = self._run
        stepper = run.stepper
        recorder = self._recorder
        until = self.problem.t_end if until is None else until
        if recorder:
            run.rows = recorder.begin(stepper, self._described(until), run.watch)
        if not run.rows:
            run.first_solve(guess)
        if self._estimate and self._estimate.until < until * (1 - 1e-9):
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
        self._run = outcome.run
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

    def _settled(self) -> Stepper:
        """The stepper whose resolution all later runs will have."""
        if not (self._is_settled or self._estimate):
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

    def residual(self) -> float:
        """The Euclidean norm of the potential's discrete residual, at the last level solved."""
        stepper = self.stepper
        return stepper.inversion.residual(*stepper.arrays, stepper.t, stepper.inner_eps)

    def errors(self) -> dict[str, float] | None:
        """The errors at the last level solved, if the solution is known. A callback may ask."""
        return self._run.diagnostics.errors()

    def describe(self) -> dict[str, Any]:
        """The resolved problem and settings, and what sglib chose, as plain data."""
        return self._described(self.problem.t_end)

    def _parameters(self) -> list[float]:
        """ε and the forcing's strengths, as they now are."""
        return [self.stepper.users_eps, *self.stepper.drive.numbers().values()]

    def _described(self, until: float) -> dict[str, Any]:
        """The description of the run, if it ends at this time."""
        problem = self.problem.describe() | {"eps": self.stepper.users_eps} | self._start
        terms = self.problem.terms
        if terms:
            problem["forcing"] = terms.describe(self.stepper.drive.numbers())
        settings = self.settings.describe()
        if 0 < until < self.problem.t_end:
            problem["t_end"] = until
            settings["steps"] = settings["steps"] and round(
                settings["steps"] * until / self.problem.t_end
            )
        control = {"step_tolerance": self.settings.step_tolerance}
        if self._estimate:
            is_own = not self._start and self._estimate.parameters == self._parameters()
            control |= self._estimate.describe(is_own, until)
        return {"problem": problem, "settings": settings, "control": control}

    def _begin(self, alpha0: fd.Function | None) -> None:
        stepper = self.stepper
        if self._tightens and annotate_tape():
            stepper.first.tighten()
        self._run.begin(alpha0)
        self._start = {}
        if alpha0 is not None and not (self._estimate and self._is_own(alpha0)):
            values = stepper.first.fingerprint(stepper.arrays[0])
            found = on_first_rank(values.comm, lambda: digest(values.chunks), [values])
            self._start["fingerprint"] = values.comm.bcast(found)

    @no_annotations
    def _is_own(self, alpha0: fd.Function) -> bool:
        """Whether this is the problem's own start, which is what the estimate holds for."""
        on_parcels = bool(self.settings.parcels)
        own = self.initial_parcels() if on_parcels else self.initial_density()
        same = own.function_space() == alpha0.function_space()
        same = same and np.array_equal(own.dat.data_ro, alpha0.dat.data_ro)
        return self.stepper.comm.allreduce(same, MPI.LAND)

    def _times(self, given: Iterable[float | str]) -> list[float]:
        t_end = self.problem.t_end
        times = np.array(self.problem.times(given))
        if (np.abs(times / t_end - 0.5) > 0.5 + 1e-9).any():
            raise InputError(f"a snapshot's time must be from 0 to {t_end:g}")
        return np.clip(times, 0, t_end).tolist()

    def _result(self, started: float, stepping: float | None = None, until: float = 0.0) -> Result:
        """The present level's. It has taken since `started`, and stepped since `stepping`."""
        self._options.warn_of_unused()
        run = self._run
        stepper = run.stepper
        now = time.perf_counter()
        stepping = stepping or (started if stepper.step else now)
        seconds = {"setup": stepping - started + self._unreported_setup, "stepping": now - stepping}
        self._unreported_setup = 0.0
        parameters = self._described(until)
        if parameters["settings"]["steps"] is None:
            parameters["settings"]["steps"] = max(stepper.step, 1)
        functions = stepper.functions
        return Result(
            parameters=parameters,
            diagnostics=pd.DataFrame(run.rows),
            errors=run.diagnostics.errors(),
            seconds=seconds,
            final=stepper.snapshot(run.gather),
            snapshots=run.snapshots,
            warnings=list(run.watch.warnings.values()),
            functions={name: functions.get(name, stepper) for name in functions.names},
        )
