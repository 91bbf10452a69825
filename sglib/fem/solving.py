"""Newton's method for the potential, as a Firedrake solver that is quick in a time loop."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..errors import ConvergenceError, InputError
from . import forms, geometry
from .boundary_values import conditions
from .lagging import KEEP, RENEW_ALWAYS, RENEW_ONCE, Bordered, Convergence, set_lag
from .predictor import Predictor
from .stopping import FullNewtonTest
from .tape.blocks import apply
from .tape.solves import Adjoint, Solve

_NEWTON = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-10,
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
}
# In PETSc's own terms. λ's row and column are dense, so MUMPS factors the rest and λ is eliminated.
PARAMETERS = _NEWTON | {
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
_LAGGING = _NEWTON | {
    "sub_mat_type": "aij",
    "pc_type": "python",
    "pc_python_type": f"{Bordered.__module__}.Bordered",
}
# Options that begin so leave the choice of the method to us.
_ANY_METHOD = (
    *("snes_rtol", "snes_atol", "snes_stol", "snes_max_it", "snes_linesearch"),
    *("snes_monitor", "snes_converged_reason", "snes_view", "ksp_monitor", "ksp_converged_reason"),
)


class Diverged(ConvergenceError, fd.ConvergenceError):
    """A failure of Newton's method. It is both sglib's ConvergenceError and Firedrake's."""


@no_annotations
def solver(F: ufl.Form, z: fd.Function, **options: Any) -> "Solver":
    """Set up Newton's method for F = 0.

    It keeps its factors while they serve, and starts from an extrapolation of its last solutions.
    If you have changed z, it starts from that. Where that fails it takes full Newton steps.

    Parameters
    ----------
    F
        A `residual`, with any terms of your own.
    z
        Its unknown.
    **options
        `bcs`, `J`, `Jp` and `form_compiler_parameters` go to Firedrake's problem, and the rest to
        its solver. `solver_parameters` may set tolerances, a line search and monitors. Any other
        parameter updates `PARAMETERS`, and like a `J` or a `Jp` gives Firedrake's plain iteration.

    Returns
    -------
    Solver
        A `NonlinearVariationalSolver`. Call its `solve()` whenever the data have changed.

    Raises
    ------
    InputError
        If z is not on a `potential_space`.
    """
    families = [part.ufl_element().family() for part in z.function_space()]
    if families[1:] != ["Real"]:
        raise InputError(
            f"z must be on a fem.potential_space, whose last part is λ, and not on the space "
            f"{' × '.join(families)}. For a space of your own, use NonlinearVariationalSolver"
        )
    mesh = z.function_space()[0].mesh()
    dim = mesh.geometric_dimension
    psi, _ = forms.psi_and_hessian(fd.split(z)[0], dim)
    w, _ = forms.psi_and_hessian(fd.TestFunctions(z.function_space())[0], dim)
    # Without λ's row the Jacobian is singular, so the matrix that is factored gets a tiny term.
    shift = fd.Constant(1e-6 / geometry.size(mesh) ** 2)
    shifted = fd.derivative(F - shift * psi * w * fd.dx, z)

    given = {k: options.pop(k) for k in ("J", "Jp", "form_compiler_parameters") if k in options}
    bcs = options.pop("bcs", None) or []
    bcs = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    problem = fd.NonlinearVariationalProblem(F, z, bcs + conditions(F), **{"Jp": shifted} | given)
    plain = "J" in given or "Jp" in given
    return Solver(problem, plain, FullNewtonTest(z), **options)


class Solver(fd.NonlinearVariationalSolver):
    """What `solver` gives. A `plain` one takes full Newton steps from z, always.

    `test` stops those steps. With none, or under a method of the user's choice, PETSc's does.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        plain: bool = False,
        test: FullNewtonTest | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ):
        self._given = petsctools.flatten_parameters(solver_parameters or {})
        names = [*self._given, *_on_the_command_line(options.get("options_prefix"))]
        self._plain = plain or not all(name.startswith(_ANY_METHOD) for name in names)
        self._test = None if {"snes_type", "snes_convergence_test"} & set(names) else test
        self._has_own_rtol = "snes_rtol" in names
        defaults = petsctools.flatten_parameters(PARAMETERS if self._plain else _LAGGING)
        super().__init__(problem, solver_parameters=defaults | self._given, **options)
        self.problem = problem
        mesh = problem.u.function_space()[0].mesh()
        self.snes.ksp.pc.setAttr("dimension", mesh.geometric_dimension)
        self._predictor = Predictor(mesh.comm)
        self._floor: float | None = None  # the residual that full Newton left, if its factors stand
        self._spent = 0.0  # in iterations, on the factors and on the solves since
        self._solves = 0
        self._worn = False

    def solve(self, bounds: Any = None, **options: Any) -> fd.Function:
        """Solve for z. If that fails it raises ConvergenceError, and z keeps its values."""
        record = annotate_tape(options)
        if bounds is not None or options:  # only Firedrake's own solve and block know these
            self._take_full_steps()
            return super().solve(bounds=bounds, annotate=record, **options)
        return self.apply(self.find, record)

    def apply(self, find: Callable[[], object], record: bool) -> fd.Function:
        """Call a function that solves the problem. If asked, `record` it with the adjoint."""
        if record:
            solve = Solve(self._adjoint, find)
            return apply(solve, solve.inputs, self.problem.u, record)
        with stop_annotating():
            find()
        return self.problem.u

    def find(self) -> None:
        """Try the cheapest way first."""
        start = self._values()
        if not self._predictor.continues(start):
            self._predictor = Predictor(self._predictor.comm)
        if self._floor is not None and not self._plain:
            guess = self._predictor.predict() if self._predictor.differences else start
            # New factors are made where the last solution was, so no guess leads to another branch.
            attempts = [(guess, KEEP), (start, RENEW_ONCE)]
            for first, lag in attempts[self._worn :]:
                with suppress(fd.ConvergenceError):
                    self._iterate(first, start, lag)
                    return
            self._set(start)
        self.newton()

    def newton(self) -> None:
        """Full Newton steps from z."""
        start = self._values()
        self._take_full_steps()
        try:
            super().solve(annotate=False)
        except fd.ConvergenceError as error:
            ran_out = self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT
            if not (ran_out and "snes_max_it" in self._given):  # the user may want that iterate
                self._set(start)
            raise Diverged(f"{error}\nFrom a poor start, try fem.continuation.") from None
        if self.snes.its and not self._plain:
            self._floor = self.snes.norm
            self._count(renewed=True)
        self._predictor.add(self._values())

    def _take_full_steps(self) -> None:
        self._floor = None
        self._predictor = Predictor(self._predictor.comm)
        if not self._plain:
            set_lag(self.snes, RENEW_ALWAYS)
            self.snes.ksp.setType(_NEWTON["ksp_type"])
        if self._test or not self._plain:
            self.snes.setConvergenceTest(self._test)

    def _iterate(self, first: np.ndarray, start: np.ndarray, lag: int) -> None:
        """Run Newton's method with factors that are not renewed after the `first` iterate."""
        assert self._floor is not None
        moved = self._predictor.comm.allreduce(np.sum((first - start) ** 2)) ** 0.5
        set_lag(self.snes, lag)
        fall = self.snes.rtol if self._has_own_rtol else 0
        self.snes.setConvergenceTest(Convergence(self._floor, moved, fall))
        self.snes.ksp.setType("preonly")
        self._set(first)
        super().solve(annotate=False)
        self._count(renewed=lag != KEEP)
        self._predictor.add(self._values())

    def _count(self, renewed: bool) -> None:
        """Factors are worn once a solve costs more than the average since they were made."""
        if renewed:
            self._spent = self.snes.ksp.pc.getPythonContext().factor.cost
            self._solves = 0
        self._spent += self.snes.its
        self._solves += 1
        self._worn = self.snes.its > 1 + self._spent / self._solves

    def _values(self) -> np.ndarray:
        with self.problem.u.dat.vec_ro as vector:
            return vector.array_r.copy()

    def _set(self, values: np.ndarray) -> None:
        with self.problem.u.dat.vec_wo as vector:
            vector.array_w[:] = values

    @cached_property
    def _adjoint(self) -> Adjoint:
        like_this = partial(Solver, plain=self._plain, solver_parameters=self._given)
        return Adjoint(self.problem, like_this)


def _on_the_command_line(prefix: str | None) -> list[str]:
    """The names of the options that PETSc has been given for a solver with this prefix."""
    if prefix is None:
        return []
    prefix = prefix.removesuffix("_") + "_" if prefix else ""
    return [
        name.removeprefix(prefix) for name in PETSc.Options().getAll() if name.startswith(prefix)
    ]
