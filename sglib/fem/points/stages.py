"""The stages that a transport step is made of. Each computes one Function from earlier ones.

Each can also pull a derivative back, so a step that is written with them has its adjoint.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from ...errors import ConvergenceError, InputError
from ..factors import cholesky
from ..geometry import Space
from ..kernels import derivative_assembler, get_assembler, interpolator
from ..tape.blocks import is_finite
from .arrivals import Arrivals
from .polynomials import Polynomials


class Stage(ABC):
    """Computes its `result` from its `inputs`."""

    inputs: list[fd.Function]
    result: fd.Function

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        """Pull a derivative with respect to the result back to the `wanted` inputs."""


def _cofunction(like: fd.Function, values: np.ndarray | None = None) -> fd.Cofunction:
    cofunction = fd.Cofunction(like.function_space().dual())
    if values is not None:
        cofunction.dat.data_wo[...] = values
    return cofunction


class Interpolation(Stage):
    """An expression's interpolant. In a quadrature space, that is its values at the points."""

    def __init__(self, expression: Expr, space: Space):
        self._expression = expression
        self.inputs = list(extract_coefficients(expression))
        self.result = fd.Function(space)
        self._run = interpolator(expression, space, self.result)
        self._transposes: dict[fd.Function, tuple[fd.Cofunction, list[Callable]]] = {}

    def run(self) -> None:
        self._run()

    @cached_property
    def _seed(self) -> fd.Cofunction:
        return _cofunction(self.result)

    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        self._seed.dat.data_wo[...] = seed.dat.data_ro
        return [self._transpose(function) for function in wanted]

    def _transpose(self, function: fd.Function) -> fd.Cofunction:
        if function not in self._transposes:
            result = _cofunction(function)
            self._transposes[function] = result, list(self._by_parts(function, result))
        result, runs = self._transposes[function]
        for run in runs:
            run()
        return result

    def _by_parts(self, function: fd.Function, result: fd.Cofunction) -> Iterator[Callable]:
        """Firedrake cannot transpose an interpolation from a mixed space, so each part has one."""
        expression = self._expression
        parts = function.subfunctions
        if len(parts) > 1:
            entries = [part[index] for part in parts for index in np.ndindex(part.ufl_shape)]
            expression = ufl.replace(expression, {function: ufl.as_vector(entries)})
        else:
            parts = (function,)
        expression = expand_derivatives(expression)
        for part, by_part in zip(parts, result.subfunctions, strict=True):
            direction = fd.TestFunction(part.function_space())
            change = expand_derivatives(ufl.derivative(expression, part, direction))
            if not isinstance(change, ufl.classes.Zero):
                yield interpolator(change, self._seed, by_part)


class Walk(Stage):
    """Walks back by `shift` from each arrival point, and stops at a wall.

    Its results are the `walls` and `laps` of its `ends`. A small change in the shift changes
    neither, so they have no derivative.
    """

    def __init__(self, arrivals: Arrivals, shift: fd.Function):
        self.arrivals = arrivals
        self.shift = shift
        self.inputs = []
        self.result = fd.Function(shift.function_space())
        self.laps = fd.Function(shift.function_space())

    def run(self) -> None:
        if not is_finite([self.shift], self.shift.comm):
            raise InputError("the velocity is not finite")
        self.ends = self.arrivals.walk(self.shift.dat.data_ro)
        self.result.dat.data_wo[...] = self.ends.walls
        self.laps.dat.data_wo[...] = self.ends.laps

    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        return []


class Reading(Stage):
    """A field where a walk has ended, `back` behind the arrival point, from its `samples`."""

    def __init__(
        self, polynomials: Polynomials, samples: fd.Function, walk: Walk, back: fd.Function
    ):
        self._polynomials = polynomials
        self._samples = samples
        self._walk = walk
        self.inputs = [samples, back]
        self.result = fd.Function(walk.arrivals.space(samples.ufl_shape))

    def run(self) -> None:
        values = self._polynomials.values(self._samples, self._walk.arrivals.cells, self._walk.ends)
        self.result.dat.data_wo[...] = values.reshape(self.result.dat.data_ro.shape)

    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        where = self._walk.arrivals.cells, self._walk.ends
        weights = seed.dat.data_ro.reshape(-1, seed.function_space().value_size)
        found = []
        for function in wanted:
            if function is self._samples:
                found.append(self._polynomials.spread(weights, function.function_space(), *where))
            else:
                gradients = self._polynomials.gradients(self._samples, *where)
                found.append(_cofunction(function, -np.einsum("pc,pci->pi", weights, gradients)))
        return found


class Mass:
    """Solves (u, w) = load in a space, under a measure, with u given at the `fixed` nodes."""

    def __init__(self, space: Space, dx: ufl.Measure, fixed: bool):
        self.space = space
        self.dx = dx
        form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx
        conditions = [fd.DirichletBC(space, 0, "on_boundary")] if fixed else []
        nodes = conditions[0].nodes if fixed else np.zeros(0, int)
        self.fixed = nodes[nodes < space.dof_dset.size]
        self._whole = fd.assemble(form, mat_type="aij").petscmat
        self._right, self._left = self._whole.createVecs()
        matrix = fd.assemble(form, bcs=conditions, mat_type="aij").petscmat
        self._inverse: Callable[[np.ndarray], np.ndarray]
        if space.comm.size == 1 and space.mesh().topological_dimension == 2:
            self._inverse = cholesky(matrix, thin=True).solve
        else:  # the factors would be large, or slow to use
            self._krylov = PETSc.KSP().create(matrix.comm)
            self._krylov.setOperators(matrix)
            self._krylov.setType("cg")
            self._krylov.pc.setType("jacobi")
            self._krylov.setTolerances(rtol=1e-13)
            self._inverse = self._iterate

    def _iterate(self, load: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = load.ravel()
        self._krylov.solve(self._right, self._left)
        if not self._krylov.is_converged:
            raise ConvergenceError("the density could not be projected")
        return self._left.array_r.reshape(load.shape).copy()

    def times(self, values: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = values.ravel()
        self._whole.mult(self._right, self._left)
        return self._left.array_r.reshape(values.shape).copy()

    def solve(self, load: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """Solve with the mass matrix. `edge` has the values at the fixed nodes."""
        lift = np.zeros_like(load)
        lift[self.fixed] = edge[self.fixed]
        rest = load - self.times(lift)
        rest[self.fixed] = 0
        return lift + self._inverse(rest)


class Projection(Stage):
    """An expression's projection. It has the values of `edge` at the mass matrix's fixed nodes."""

    def __init__(self, expression: Expr, mass: Mass, edge: fd.Function | None = None):
        self._expression = expression
        self._mass = mass
        self._edge = fd.Function(mass.space) if edge is None else edge
        self.inputs = [*extract_coefficients(expression), self._edge]
        self.result = fd.Function(mass.space)
        self._load = get_assembler(fd.inner(expression, fd.TestFunction(mass.space)) * mass.dx)
        self._adjoint = fd.Function(mass.space)
        self._transposes: dict[fd.Function, Callable[[], fd.Cofunction]] = {}

    def run(self) -> None:
        load = self._load.assemble().dat.data_ro
        edge = self._edge.dat.data_ro
        finite = np.isfinite(load).all() and np.isfinite(edge[self._mass.fixed]).all()
        if not all(self.result.comm.allgather(finite)):
            raise InputError("the density, the inflow or the source is not finite")
        self.result.dat.data_wo[...] = self._mass.solve(load, edge)

    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        values = seed.dat.data_ro
        adjoint = self._mass.solve(values, np.zeros_like(values))
        self._adjoint.dat.data_wo[...] = adjoint
        by_edge = _cofunction(self._edge)
        by_edge.dat.data[self._mass.fixed] = (values - self._mass.times(adjoint))[self._mass.fixed]
        return [by_edge if one is self._edge else self._transpose(one) for one in wanted]

    def _transpose(self, function: fd.Function) -> fd.Cofunction:
        if function not in self._transposes:
            form = fd.inner(self._expression, self._adjoint) * self._mass.dx
            self._transposes[function] = derivative_assembler(form, function)
        return self._transposes[function]()
