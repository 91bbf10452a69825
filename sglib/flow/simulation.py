"""`Simulation`: a problem on a mesh, run to its final time."""

import inspect
import os
import time
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError, choice, quote
from ..fem.krylov import Options
from ..fem.values import owned
from ..model.keywords import SETTINGS, explanations
from ..model.meshes import UserMesh
from ..model.problem import Problem
from ..model.settings import Settings, defaults_for_cells
from ..parallel import together
from ..reading.problem_file import override
from ..results.lattice import Field
from ..results.result import Result
from ..results.snapshot import Snapshot
from ..shards import Holders
from .driver import Driver, on_a_mesh
from .level import Level
from .recorder import Recorder
from .resuming import NO_RUN, as_refined, as_stored, stored_run
from .run import Run
from .stepper import SAME_TIME, Stepper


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


def _with_the_mesh_read(problem: Problem, given: dict[str, Any], comm: MPI.Comm) -> dict[str, Any]:
    """The given settings, with any mesh of theirs or of the problem's read on these ranks."""
    mesh = given.get("mesh")
    if mesh is None and problem.eps and given.get("n") is None:
        mesh = problem.defaults.get("mesh")
        if mesh and "n" in problem.defaults:
            raise InputError("a mesh takes the place of the box and its n: give only one of them")
    return given if mesh is None else given | {"mesh": UserMesh.of(mesh, comm)}


def _showing_the_settings(kind: Any) -> Any:
    """Put each setting in the class's signature and its docstring, for `help` and for editors."""
    signature = inspect.signature(kind.__init__)
    this, problem, *keywords, _ = signature.parameters.values()
    settings = [inspect.Parameter(name, keywords[0].kind, default=None) for name in SETTINGS]
    kind.__init__.__signature__ = signature.replace(
        parameters=[this, problem, *settings, *keywords]
    )
    kind.__doc__ = kind.__doc__ and kind.__doc__.replace("    (settings)", explanations())
    return kind


@_showing_the_settings
class Simulation:
    """A problem, with the settings by which it is solved.

    If `n`, `parcels` and `steps` are all left out, sglib refines the run until its estimated error
    is within `accuracy`. Any other setting that is left out takes the problem's default, and
    failing that the one given here.
    Each setting is also a key of a sweep's run. All but `term` are flags of `sglib solve`.

    Parameters
    ----------
    problem
        The flow to solve: a `Problem`, or what `load_problem` gives.
    (settings)
    t_end
        The final time, in place of the problem's. With units it may be a text such as "2 days".
    eps
        The regularisation ε, in place of the problem's. 0 solves the model itself on Laguerre
        cells, and refuses the settings of a mesh.
    boundary
        The conditions on ψ, in place of the problem's: see `Problem`.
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
        The problem, with any `eps`, `t_end` and `boundary` applied, and the box round any `mesh`.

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
        t_end: float | str | None = None,
        eps: float | None = None,
        boundary: str | None = None,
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
        **given: Any,
    ):
        started = time.perf_counter()
        with together(comm):
            problem = override(checked(problem), eps, t_end, boundary)
            stored = stored_run(out, comm) if resume and out is not None else NO_RUN
            problem = as_stored(problem, stored)
            settings = Settings.resolve(problem, **_with_the_mesh_read(problem, given, comm))
            self.problem = settings.mesh.holding(problem) if settings.mesh else problem
            refined = as_refined(settings, self.problem, stored)
            parameters = {} if solver_parameters is None else solver_parameters
            options = Options(parameters, options_prefix)
            if resume and out is None:
                raise InputError("resume needs out, the folder of the run to continue")
            _refuse_unused_output(self.problem, out, overwrite, frames, f)
            recording = resume, overwrite, frames, f, comm, gather
            self._recorder = None if out is None else Recorder(out, *recording)
            gather = cast(Holders, choice("gather", gather, ("all", "first")))
            progress = progress if comm.rank == 0 else False
            # On several ranks PETSc frees nothing until it is told to, not even earlier runs.
            PETSc.garbage_cleanup(comm)
            first = Run(self.problem, refined or settings, comm, options, progress, gather)
        asked = {**defaults_for_cells(problem), **problem.defaults}.get("tolerance")
        tightens = bool(settings.accuracy) and not (given.get("tolerance") or asked)
        control = stored["control"] if refined else None
        setup = time.perf_counter() - started
        self._driver = Driver(first, self._recorder, control, tightens, setup)

    @property
    def settings(self) -> Settings:
        """The settings of the run, or before it is refined those of its first rung."""
        return self._driver.run.settings

    @property
    def stepper(self) -> Stepper:
        """The run's own state."""
        return self._driver.stepper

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
        """The mesh of the last level solved. `density_space` keeps the first, if the box grows."""
        return on_a_mesh(self._driver.last_solved().flow).functions.mesh

    @property
    def density_space(self) -> fd.FunctionSpace:
        """The function space of α₀, on the mesh that a run starts with."""
        return on_a_mesh(self._driver.settled().first).functions.alpha_space

    @property
    def potential_space(self) -> fd.FunctionSpace:
        """The function space of ψ, on the mesh of the last level solved."""
        return on_a_mesh(self._driver.last_solved().flow).functions.psi_space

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
        return self._driver.initial_density()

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
        return self._driver.initial_parcels()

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
        flow = on_a_mesh(self._driver.last_solved().first)
        if function.function_space() != flow.functions.alpha_space:
            raise InputError("field takes a Function on this simulation's density_space")
        return flow.alpha_nodes.field(owned(function)).over(self.problem.domain)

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
        with together(self.stepper.comm):
            return self._driver.solve_initial(alpha0, guess)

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
                return self._driver.to_the_end(alpha0, callback, self._times(snapshots), guess)
        finally:
            if self._recorder:
                self._recorder.release()

    def residual(self) -> float:
        """The Euclidean norm of the potential's discrete residual, at the last level solved."""
        return self.stepper.flow.residual(self.stepper.now.stage)

    def errors(self) -> dict[str, float] | None:
        """The errors at the last level solved, if the solution is known. A callback may ask."""
        return self._driver.run.diagnostics.errors()

    def describe(self) -> dict[str, Any]:
        """The resolved problem and settings, and what sglib chose, as plain data."""
        return self._driver.described(self.problem.t_end)

    def _times(self, given: Iterable[float | str]) -> list[float]:
        t_end = self.problem.t_end
        times = np.array(self.problem.times(given))
        if (np.abs(times / t_end - 0.5) > 0.5 + SAME_TIME).any():
            raise InputError(f"a snapshot's time must be from 0 to {t_end:g}")
        return np.clip(times, 0, t_end).tolist()
