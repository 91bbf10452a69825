"""The potential's solver: our own Newton's method, or PETSc's SNES for a user's own parameters."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..errors import ConvergenceError, InputError, choice, positive
from . import forms, geometry
from .boundary_values import conditions
from .equation import Equation
from .krylov import Options
from .multigrid import node_grid
from .newton import TOLERANCE, NewtonFailure
from .predictor import Predictor
from .schur import Schur
from .stopping import FullNewtonTest
from .tape.blocks import apply
from .tape.solves import Adjoint, Solve
from .values import fill, owned

# In PETSc's own terms. λ's row and column are dense, so MUMPS factors the rest and λ is eliminated.
PARAMETERS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-10,
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_0_mat_mumps_cntl_1": 1e-8,  # the mixed Jacobian has zeros on its diagonal
    "fieldsplit_0_mat_mumps_icntl_14": 200,
    "fieldsplit_1": {"ksp_type": "gmres", "ksp_max_it": 1, "pc_type": "none"},
}


class Diverged(ConvergenceError, fd.ConvergenceError):
    """A failure of Newton's method. It is both sglib's ConvergenceError and Firedrake's."""


@no_annotations
def solver(
    F: ufl.Form,
    z: fd.Function,
    *,
    bcs: fd.DirichletBC | list[fd.DirichletBC] | None = None,
    tolerance: float | None = None,
    linear_solver: str | None = None,
    linear_parameters: Mapping[str, Any] | Options | None = None,
    **options: Any,
) -> "Solver":
    """Set up Newton's method for F = 0.

    It keeps its factors while they serve, and starts from an extrapolation of its last solutions.
    If you have changed z, it starts from that. It accelerates its steps by Anderson's method, and
    damps them if they fail.

    Parameters
    ----------
    F
        A `residual`, with any terms of your own.
    z
        Its unknown.
    bcs
        Any `DirichletBC`s of your own.
    tolerance
        The relative error that a solve may leave, 1e-10 by default. One that does not start from
        the last solution goes a thousand times further, down to 1e-10.
    linear_solver
        "direct" factors the Jacobian, or in 3-D a system in Δψ and ψ that stands for it.
        "multigrid" solves that system in less memory, on a mixed element and even cells that fill
        a box. It is the default in 3-D wherever it applies.
    linear_parameters
        PETSc's options for that system's solver.
    **options
        Any of Firedrake's own, such as `solver_parameters`, `J` or a callback. With these you get
        its `NonlinearVariationalSolver`, which takes full Newton steps under `PARAMETERS`.

    Returns
    -------
    Solver
        Call its `solve()` whenever the data have changed.

    Raises
    ------
    InputError
        If z is not on a `potential_space`, or an argument does not suit the others.
    """
    families = [part.ufl_element().family() for part in z.function_space()]
    if families[1:] != ["Real"]:
        raise InputError(
            f"z must be on a fem.potential_space, whose last part is λ, and not on the space "
            f"{' × '.join(families)}. For a space of your own, use NonlinearVariationalSolver"
        )
    own = list(bcs) if isinstance(bcs, list | tuple) else [bcs] if bcs else []
    options = {name: value for name, value in options.items() if value not in (None, {})}
    if options or not _is_plain(F, own):
        if (tolerance, linear_solver, linear_parameters) != (None, None, None):
            raise InputError(
                "tolerance, linear_solver and linear_parameters are for sglib's own iteration. "
                "With Firedrake's options, say the same in solver_parameters"
            )
        return SnesSolver(F, z, own + conditions(F), **options)
    inverse = _approximate_inverse(F, z, bool(own), linear_solver, linear_parameters)
    equation = Equation(F, z, own + conditions(F), inverse)
    return Solver(equation, positive("tolerance", TOLERANCE if tolerance is None else tolerance))


def _is_plain(F: ufl.BaseForm, bcs: list) -> bool:
    """Whether the problem is made of integrals and given values alone."""
    has_values = all(isinstance(condition, fd.DirichletBC) for condition in bcs)
    return has_values and isinstance(F, ufl.Form) and not F.base_form_operators()


def _approximate_inverse(
    F: ufl.Form,
    z: fd.Function,
    has_own_bcs: bool,
    name: str | None,
    parameters: Mapping[str, Any] | Options | None,
) -> Callable | None:
    """What makes the `Schur` inverse, or None if the whole Jacobian is to be factored."""
    if name is not None:
        choice("linear_solver", name, ("direct", "multigrid"))
    space = z.function_space()[0]
    eps = forms.marked(F).get(forms.EPS)
    can_reduce = bool(space.value_shape) and eps is not None and not has_own_bcs
    if name != "multigrid" and not (can_reduce and space.mesh().geometric_dimension == 3):
        if parameters and not isinstance(parameters, Options):
            raise InputError("the Jacobian's own factors have no linear_parameters: leave them out")
        return None
    grid = None if name == "direct" else node_grid(space.mesh(), space.finat_element.degree)
    if name == "multigrid" and not (can_reduce and grid):
        raise InputError(
            "linear_solver 'multigrid' needs the mixed formulation, a mesh of a box whose cells "
            "are of about one size, and no bcs of your own: use 'direct'"
        )
    return partial(Schur, z=z, eps=eps, grid=grid, options=Options.given(parameters))


class Solver:
    """What `solver` gives."""

    def __init__(self, equation: Equation, tolerance: float = TOLERANCE):
        self.equation = equation
        self.tolerance = tolerance
        self._last = np.zeros(0)  # the last solution
        self._predictors: dict[int, Predictor] = {}  # of z, or at a stage of its change

    @property
    def cold_tolerance(self) -> float:
        """That of a solve that is no step of a run. It is rare, and may be all that is wanted."""
        return min(max(self.tolerance / 1000, TOLERANCE), self.tolerance)

    def solve(
        self, *, stage: int = 0, otherwise: Callable[[], object] | None = None, **options: Any
    ) -> fd.Function:
        """Solve for z. If that fails it raises ConvergenceError, and z keeps its values.

        In a Runge–Kutta step, number the solves by their `stage` from 1. The change in z is then
        guessed from that stage's in the last steps. `otherwise` is called to find z if Newton's
        method fails, as by `continuation`. The only other option is pyadjoint's `annotate`.
        """
        record = annotate_tape(options)
        if options:
            raise InputError(f"solve takes {', '.join(options)} only with solver_parameters")
        return self.apply(partial(self._find, stage, otherwise), record, stage)

    def apply(self, find: Callable[[], np.ndarray], record: bool, stage: int = 0) -> fd.Function:
        """Give z the solution that `find` gives. If asked, `record` that on the tape."""
        z = self.equation.z
        if record:
            return apply(Solve(self._adjoint, find, stage), self._adjoint.inputs, z)
        with stop_annotating():
            return fill(z, find())

    def iterate(self, guess: np.ndarray, tolerance: float) -> np.ndarray:
        """Newton's method from these values of z. If it raises Diverged, z has them."""
        try:
            return self.equation.solve(guess, tolerance)
        except NewtonFailure as failure:
            fill(self.equation.z, guess)
            raise Diverged(str(failure)) from None

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self._last = np.zeros(0)
        self.equation.newton.forget()

    def _find(self, stage: int, otherwise: Callable[[], object] | None) -> np.ndarray:
        start = owned(self.equation.z)
        goes_on = self.equation.comm.allreduce(np.array_equal(start, self._last), MPI.LAND)
        if not goes_on:
            self._predictors.clear()
        predictor = self._predictors.setdefault(stage, Predictor(self.equation.comm))
        base = start if stage else 0
        tolerance = self.tolerance if goes_on else self.cold_tolerance
        guess = base + predictor.predict() if predictor.differences else None
        self._last = self._first_success(guess, start, tolerance, otherwise)
        predictor.add(self._last - base)
        return self._last

    def _first_success(
        self,
        guess: np.ndarray | None,
        start: np.ndarray,
        tolerance: float,
        otherwise: Callable[[], object] | None,
    ) -> np.ndarray:
        if guess is not None:
            with suppress(Diverged):
                return self.iterate(guess, tolerance)
        try:
            return self.iterate(start, tolerance)
        except Diverged as failure:
            if otherwise is None:
                raise Diverged(f"{failure}. From a poor start, try fem.continuation") from None
        otherwise()
        return owned(self.equation.z)

    @cached_property
    def _adjoint(self) -> Adjoint:
        if not _is_plain(self.equation.F, self.equation.bcs):
            raise InputError("fem.solver has no adjoint for an EquationBC, or an operator in F")
        return Adjoint(self.equation)


class SnesSolver(Solver, fd.NonlinearVariationalSolver):
    """Firedrake's solver, which starts from z. It has our test for convergence, and our adjoint."""

    def __init__(self, F: ufl.Form, z: fd.Function, bcs: list, **options: Any):
        names = ("J", "Jp", "form_compiler_parameters")
        given = {name: options.pop(name) for name in names if name in options}
        problem = fd.NonlinearVariationalProblem(F, z, bcs, **{"Jp": _shifted(F, z)} | given)
        self._given = petsctools.flatten_parameters(options.pop("solver_parameters", {}))
        parameters = petsctools.flatten_parameters(PARAMETERS) | self._given
        fd.NonlinearVariationalSolver.__init__(
            self, problem, solver_parameters=parameters, **options
        )
        Solver.__init__(self, Equation(F, z, bcs, parameters=problem.form_compiler_parameters))
        chosen = {*self._given, *_on_the_command_line(options.get("options_prefix"))}
        if chosen.isdisjoint(["snes_type", "snes_convergence_test"]):
            self.snes.setConvergenceTest(FullNewtonTest(z))

    def solve(self, bounds: Any = None, **options: Any) -> fd.Function:
        """As `Solver.solve`. With `bounds` it is Firedrake's own, and so is its block."""
        if bounds is None:
            return Solver.solve(self, **options)
        return fd.NonlinearVariationalSolver.solve(self, bounds=bounds, **options)

    def iterate(self, guess: np.ndarray, tolerance: float) -> np.ndarray:
        z = fill(self.equation.z, guess)
        try:
            fd.NonlinearVariationalSolver.solve(self, annotate=False)
        except fd.ConvergenceError as error:
            ran_out = self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT
            if not (ran_out and "snes_max_it" in self._given):  # the user may want that iterate
                fill(z, guess)
            raise Diverged(str(error)) from None
        return owned(z)

    def forget(self) -> None:
        """It keeps nothing."""

    def _first_success(self, guess: np.ndarray | None, *others: Any) -> np.ndarray:
        return super()._first_success(None, *others)


def _shifted(F: ufl.Form, z: fd.Function) -> ufl.Form:
    """Without λ's row the Jacobian is singular, so the matrix that is factored gets a tiny term."""
    mesh = z.function_space()[0].mesh()
    dim = mesh.geometric_dimension
    psi, _ = forms.psi_and_hessian(fd.split(z)[0], dim)
    w, _ = forms.psi_and_hessian(fd.TestFunctions(z.function_space())[0], dim)
    shift = fd.Constant(1e-6 / geometry.size(mesh) ** 2)
    return fd.derivative(F - shift * psi * w * fd.dx, z)


def _on_the_command_line(prefix: str | None) -> list[str]:
    """The names of the options that PETSc has been given for a solver with this prefix."""
    if prefix is None:
        return []
    prefix = prefix.removesuffix("_") + "_" if prefix else ""
    return [
        name.removeprefix(prefix) for name in PETSc.Options().getAll() if name.startswith(prefix)
    ]
