"""A solve as an operation for the tape, and its adjoint."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...errors import ConvergenceError, InputError
from ..equation import Equation
from ..geometry import Space
from ..kernels import Assembler, derivative_assembler, given_value
from ..newton import NewtonFailure
from ..points.stages import Interpolation
from ..predictor import Predictor
from ..values import Terminal, fill, terminals_of
from .blocks import Operation, Slopes, holding

_TOLERANCE = 1e-8
_SOLVES = itertools.count()


class Adjoint:
    """Pulls a derivative with respect to an equation's solution back to its data.

    It solves the transposed system by the forward iteration, with the factors that that has left.
    """

    def __init__(self, equation: Equation):
        self.equation = equation
        self.boundary_values = self.present_boundary_values()
        data = [one for part in (equation.F, *self.boundary_values) for one in terminals_of(part)]
        self.inputs: list[Terminal] = list(dict.fromkeys([equation.z, *data]))
        self._y = fd.Function(equation.z.function_space())
        self._assemblers: dict[Any, Assembler] = {}
        self._predictors: dict[int, Predictor] = {}  # of y, at each Runge–Kutta stage
        self._last_solve = -1

    def present_boundary_values(self) -> list[ufl.core.expr.Expr]:
        return [ufl.as_ufl(given_value(condition)) for condition in self.equation.bcs]

    def __call__(
        self, seed: np.ndarray, solution: np.ndarray, data: list, stage: int, solve: int
    ) -> dict[Any, np.ndarray]:
        """The derivatives in these `data`. `solve` is its number, which falls in a sweep."""
        equation = self.equation
        if equation.bcs and any(isinstance(one, fd.MeshGeometry) for one in data):
            raise InputError("Dirichlet conditions have no derivative in the mesh's coordinates")
        if solve >= self._last_solve:
            self._predictors.clear()
        self._last_solve = solve
        predictor = self._predictors.setdefault(stage, Predictor(equation.comm))

        def residual(y: np.ndarray) -> np.ndarray:
            fill(self._y, y)
            return seed + self._through_the_form(equation.z)

        fill(equation.z, solution)
        guess = np.zeros_like(seed) + predictor.predict()
        try:
            y = equation.solve_transposed(residual, solution, guess, _TOLERANCE)
        except NewtonFailure as failure:
            raise ConvergenceError(f"the adjoint solve failed: {failure}") from None
        predictor.add(y)
        fill(self._y, y)
        found = {one: self._through_the_form(one) for one in data}
        if any(one in found for stage in self._edges for one in stage.inputs):
            self._add_the_boundary(residual(y), found)
        return found

    def _through_the_form(self, one: Any) -> np.ndarray:
        """−yᵀ ∂F/∂one."""
        if one not in self._assemblers:
            work = -fd.action(self.equation.F, self._y)
            self._assemblers[one] = derivative_assembler(work, one, self.equation.parameters)
        return self._assemblers[one]()

    @cached_property
    def _edges(self) -> list[Interpolation]:
        pairs = zip(self.boundary_values, self.equation.bcs, strict=True)
        return [Interpolation(value, one.function_space().collapse()) for value, one in pairs]

    def _add_the_boundary(self, rest: np.ndarray, found: dict[Any, np.ndarray]) -> None:
        """What y leaves of the seed at a node that is given is the derivative in its value."""
        reaction = fill(fd.Cofunction(self._y.function_space().dual()), rest)
        # A later condition overrides an earlier one.
        for condition, edge in reversed(list(zip(self.equation.bcs, self._edges, strict=True))):
            values = _part_on(condition.function_space(), reaction).dat.data_ro
            nodes = condition.nodes[condition.nodes < len(values)]
            by_values = np.zeros_like(values)
            by_values[nodes] = values[nodes]
            condition.zero(reaction)
            inputs = [one for one in edge.inputs if one in found]
            for one, part in zip(inputs, edge.pull_back(by_values, inputs), strict=True):
                found[one] += part


def _part_on(space: Space, whole: fd.Cofunction) -> fd.Cofunction:
    """The view of a subspace, or of a component of one."""
    if space.parent is None:
        return whole
    index = space.component if space.index is None else space.index
    return _part_on(space.parent, whole).sub(index)


class Solve(Operation):
    """One solve, as the tape records it. Its inputs are the adjoint's, of which z is only a guess.

    `find` gives the solution, for the data as they stand.
    """

    def __init__(self, adjoint: Adjoint, find: Callable[[], np.ndarray], stage: int):
        self.mesh = adjoint.equation.mesh
        self._adjoint = adjoint
        self._find = find
        self._stage = stage
        self._number = next(_SOLVES)

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        if self._adjoint.present_boundary_values() != self._adjoint.boundary_values:
            raise InputError(
                "the tape cannot follow a condition's set_value: assign to its Function instead"
            )
        with holding(self._adjoint.inputs, inputs):
            return self._find()

    def backward(
        self, seed: np.ndarray, inputs: list[np.ndarray], output: np.ndarray | None, wanted: list
    ) -> Slopes:
        operands = [*self._adjoint.inputs, self.mesh]
        data = [operands[place] for place in wanted if place]
        if not data:
            return []
        solution = self.forward(*inputs) if output is None else output
        with holding(self._adjoint.inputs, inputs):
            found = self._adjoint(seed, solution, data, self._stage, self._number)
        return [found.get(one) for one in operands]
