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
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import InputError, choice, quote
from ..fem.krylov import Options
from ..model.problem import Problem, digest
from ..model.settings import NAMES, Settings
from ..numerics.assembly import fill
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
from .resuming import as_stored, stored_run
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

    A setting that is left out takes the problem's default, and failing that the one given here.
    Each setting is also a flag of `sglib solve`, and a key of a sweep's run.

    Parameters
    ----------
    problem
        The flow to solve: a `Problem`, or what `load_problem` gives.
    n
        The mesh's cells per side, or a list with a number for each axis. By default 32, or 8 in
        3-D.
    steps
        The number of time steps. By default Δt is 0.05.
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
        parcels "rk4", the default at ε = 0.
    transfer
        How α passes to the next time level: "project", the default, "interpolate", "bounded" or
        "parcels".
    viscosity
        The coefficient of −Δα in the transport, in length² over time. By default 0.
    parcels
        About how many parcels. By default as many as ψ has nodes, and at least 2,000. At ε = 0 it
        is 2,000, or 8,000 in 3-D.
    tolerance
        The relative error that Newton's method may leave in each step. By default 1e-10, or 1e-6
        with a basin and over 15,000 unknowns. At ε = 0 it is that of a cell's volume, and 1e-3.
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
    settings
        The settings, with their defaults filled in.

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
            if resume and out is not None:
                self.problem = as_stored(self.problem, stored_run(out, comm))
            self.settings = Settings.resolve(self.problem, **{name: given[name] for name in NAMES})
            parameters = {} if solver_parameters is None else solver_parameters
            self._options = Options(parameters, options_prefix)
            if resume and out is None:
                raise InputError("resume needs out, the folder of the run to continue")
            _refuse_unused_output(self.problem, out, overwrite, frames, f)
            recording = resume, overwrite, frames, f, comm, gather
            self._recorder = None if out is None else Recorder(out, *recording)
            self._gather = cast(Holders, choice("gather", gather, ("all", "first")))
            self._progress = progress if comm.rank == 0 else False
            # On several ranks PETSc frees nothing until it is told to, not even earlier runs.
            PETSc.garbage_cleanup(comm)
            with stop_annotating():
                self.stepper = Stepper(self.problem, self.settings, comm, self._options)
                self._diagnostics = Diagnostics(self.stepper)
        self._watch = self._diagnostics.watch
        self._first = self.stepper.first
        self._start: dict[str, str] = {}  # what a run's own alpha0 changes in its description
        self._unreported_setup = time.perf_counter() - started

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
        return self.stepper.functions.mesh

    @property
    def density_space(self) -> fd.FunctionSpace:
        """The function space of α₀, on the mesh that a run starts with."""
        return self._first.functions.alpha_space

    @property
    def potential_space(self) -> fd.FunctionSpace:
        """The function space of ψ, on the mesh of the last level solved."""
        return self.stepper.functions.psi_space

    def initial_density(self) -> fd.Function:
        """Make the problem's own initial density α₀.

        Returns
        -------
        Function
            A new Function on `density_space`, which may be changed and given to `run`.

        Raises
        ------
        InputError
            At ε = 0, where there is no mesh.
        """
        constant, slope = self._first.functions.initial
        eps = self.stepper.inner_eps
        return fill(fd.Function(self.density_space, name="alpha0"), constant + eps * slope)

    def initial_parcels(self) -> fd.Function:
        """Make the problem's own initial parcels.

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
        first = self._first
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
        return self._first.functions.field(function).over(self.problem.domain)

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
        """Run from t = 0, or from the checkpoint that is resumed, to the final time.

        A run that drifts from what the exact flow must do warns with `ResolutionWarning`.

        Parameters
        ----------
        alpha0
            The initial density, as a Function on `density_space` or from `initial_parcels`. By
            default it is the problem's own.
        callback
            A function that is called with the `Level` of every time, t = 0 included.
        snapshots
            Times at which to keep the flow. Each gets its nearest level. Before its checkpoint, a
            resumed run has only the snapshots of a stored result.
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
        """
        try:
            with together(self.stepper.comm):
                return self._run(alpha0, callback, self._steps_at(snapshots), guess)
        finally:
            if self._recorder:
                self._recorder.release()

    def _run(
        self,
        alpha0: fd.Function | None,
        callback: Callable[[Level], object] | None,
        wanted: set[int],
        guess: Snapshot | str | None,
    ) -> Result:
        stepper = self.stepper
        recorder = self._recorder
        started = time.perf_counter()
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
        terms = self.problem.terms
        if terms:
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
