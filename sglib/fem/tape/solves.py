"""A solve as an operation for the tape, and its adjoint."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from ...errors import InputError
from ..geometry import Space
from ..kernels import derivative_assembler, given_value
from ..points.stages import Interpolation
from .blocks import Terminal, Values, set_values, terminals_of


class Adjoint:
    """Pulls a derivative with respect to a problem's solution back to its data.

    `solver_for` makes a solver like the problem's own, so this one too keeps its factors.
    """

    def __init__(self, problem: fd.NonlinearVariationalProblem, solver_for: Callable[..., Any]):
        if not all(isinstance(condition, fd.DirichletBC) for condition in problem.bcs):
            raise InputError("fem.solver has no adjoint for an EquationBC")
        self.problem = problem
        self.boundary_values = self.present_boundary_values()
        self._solver_for = solver_for
        self._y = fd.Function(problem.u.function_space())
        self._seed = fd.Cofunction(problem.u.function_space().dual())
        self._assemblers: dict[Any, Callable[[], fd.Cofunction]] = {}

    def present_boundary_values(self) -> list[ufl.core.expr.Expr]:
        return [ufl.as_ufl(given_value(condition)) for condition in self.problem.bcs]

    @cached_property
    def inputs(self) -> list[Terminal]:
        """The unknown, whose value before a solve is a guess, and the data."""
        data = [
            one for part in (self.problem.F, *self.boundary_values) for one in terminals_of(part)
        ]
        return list(dict.fromkeys([self.problem.u, *data]))

    def __call__(self, seed: fd.Cofunction, wanted: list) -> list[fd.Cofunction | None]:
        """The derivatives in these inputs. The solution does not depend on its guess."""
        z = self.problem.u
        data = [one for one in wanted if one is not z]
        if not data:
            return [None] * len(wanted)
        if self.problem.bcs and any(isinstance(one, fd.MeshGeometry) for one in data):
            raise InputError("Dirichlet conditions have no derivative in the mesh's coordinates")
        self._seed.assign(seed)
        for condition in self.problem.bcs:
            condition.zero(self._seed)
        self._solver.solve()
        found = {one: self._through_the_form(one) for one in data}
        if any(one in found for stage in self._edges for one in stage.inputs):
            self._add_the_boundary(seed, found)
        return [found.get(one) for one in wanted]

    @cached_property
    def _solver(self) -> Any:
        """The solver of Jᵀy = seed, with y = 0 where z is given."""
        problem = self.problem
        seed = self._seed

        def less_the_seed(_: PETSc.Vec, residual: PETSc.Vec) -> None:
            with seed.dat.vec_ro as vector:
                residual.axpy(-1, vector)

        transposed = fd.adjoint(fd.derivative(problem.F, problem.u))
        linear = fd.NonlinearVariationalProblem(
            fd.action(transposed, self._y),
            self._y,
            [fd.DirichletBC(one.function_space(), 0, one.sub_domain) for one in problem.bcs],
            J=transposed,
            Jp=problem.Jp and fd.adjoint(problem.Jp),
            form_compiler_parameters=problem.form_compiler_parameters,
        )
        return self._solver_for(linear, post_function_callback=less_the_seed)

    def _through_the_form(self, one: Any) -> fd.Cofunction:
        """−yᵀ ∂F/∂one."""
        if one not in self._assemblers:
            work = -fd.action(self.problem.F, self._y)
            parameters = self.problem.form_compiler_parameters
            self._assemblers[one] = derivative_assembler(work, one, parameters)
        return self._assemblers[one]()

    @cached_property
    def _edges(self) -> list[Interpolation]:
        pairs = zip(self.boundary_values, self.problem.bcs, strict=True)
        return [Interpolation(value, one.function_space().collapse()) for value, one in pairs]

    def _add_the_boundary(self, seed: fd.Cofunction, found: dict[Any, fd.Cofunction]) -> None:
        """What y leaves of the seed at a node that is given is the derivative in its value."""
        reaction = self._through_the_form(self.problem.u)
        reaction += seed
        # A later condition overrides an earlier one.
        for condition, edge in reversed(list(zip(self.problem.bcs, self._edges, strict=True))):
            values = _part_on(condition.function_space(), reaction).dat.data_ro
            nodes = condition.nodes[condition.nodes < len(values)]
            by_values = fd.Cofunction(edge.result.function_space().dual())
            by_values.dat.data[nodes] = values[nodes]
            condition.zero(reaction)
            inputs = [one for one in edge.inputs if one in found]
            for one, part in zip(inputs, edge.pull_back(by_values, inputs), strict=True):
                found[one] += part


def _part_on(space: Space, whole: fd.Cofunction) -> fd.Cofunction:
    """The view of a subspace, or of a component of one."""
    if space.parent is None:
        return whole
    return _part_on(space.parent, whole).sub(
        space.component if space.index is None else space.index
    )


class Solve:
    """The operation that solves for the potential, as the tape records it.

    `solve` finds the solution of the adjoint's problem, for the data as they stand.
    """

    def __init__(self, adjoint: Adjoint, solve: Callable[[], object]):
        self.pull_back = adjoint
        self.inputs = adjoint.inputs
        self.output = adjoint.problem.u
        self.mesh = self.output.function_space()[0].mesh()
        self._solve = solve

    def run(self) -> None:
        if self.pull_back.present_boundary_values() != self.pull_back.boundary_values:
            raise InputError(
                "the tape cannot follow a condition's set_value: assign to its Function instead"
            )
        self._solve()

    def linearise(self, output: Values | None) -> None:
        if output is None:
            self.run()
        else:
            set_values(self.output, output)
