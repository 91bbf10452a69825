"""The stages that a transport step is made of. Each computes one Function from earlier ones.

Each can also pull a derivative back, so a step that is written with them has its adjoint.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from ...errors import InputError
from ..geometry import Space
from ..kernels import Assembler, assembler, derivative_assembler, interpolator
from ..projection import Projection
from ..values import fill, is_finite, owned, value_of
from .arrivals import Arrivals
from .polynomials import Polynomials


class Stage(ABC):
    """Computes its `result` from its `inputs`."""

    inputs: list[fd.Function]
    result: fd.Function

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        """Pull a derivative with respect to the result back to the `wanted` inputs."""


def _cofunction(like: fd.Function) -> fd.Cofunction:
    return fd.Cofunction(like.function_space().dual())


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

    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        fill(self._seed, seed)
        return [self._transpose(function) for function in wanted]

    def _transpose(self, function: fd.Function) -> np.ndarray:
        if function not in self._transposes:
            result = _cofunction(function)
            self._transposes[function] = result, list(self._by_parts(function, result))
        result, runs = self._transposes[function]
        for run in runs:
            run()
        return owned(result)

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
    """Walks back by `shift` from each arrival point. Its result is the `points` of its `ends`."""

    def __init__(self, arrivals: Arrivals, shift: fd.Function, sliding: bool):
        self.arrivals = arrivals
        self.shift = shift
        self._sliding = sliding
        self.inputs = [shift]
        self.result = fd.Function(arrivals.shaped((len(shift) + 1,)))

    def run(self) -> None:
        if not is_finite([self.shift], self.shift.comm):
            raise InputError("the velocity is not finite")
        shifts = self.shift.dat.data_ro
        self.ends = self.arrivals.walk(shifts, self._sliding, self.result.dat.data_wo)

    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        return [self.ends.pull_back(seed)]


class Reading(Stage):
    """A field where a walk has ended, from its `samples`."""

    def __init__(self, polynomials: Polynomials, samples: fd.Function, walk: Walk):
        self._polynomials = polynomials
        self._samples = samples
        self._walk = walk
        self.inputs = [samples, walk.result]
        self.result = fd.Function(walk.arrivals.shaped(samples.ufl_shape))

    def run(self) -> None:
        values = self._polynomials.values(self._samples, self._walk.arrivals.cells, self._walk.ends)
        fill(self.result, values.reshape(len(values), *self.result.ufl_shape))

    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        where = self._walk.arrivals.cells, self._walk.ends
        weights = seed.reshape(len(seed), self.result.function_space().value_size)
        found = []
        for function in wanted:
            if function is self._samples:
                found.append(self._polynomials.spread(weights, function.function_space(), *where))
            else:
                gradients = self._polynomials.gradients(self._samples, *where)
                found.append(np.pad(np.einsum("pc,pci->pi", weights, gradients), [(0, 0), (0, 1)]))
        return found


class Projecting(Stage):
    """An expression's projection. It has the values of `edge` at the projection's fixed nodes.

    A stable step's projection is first suited to the `shift` along the step's paths, and to the
    `diffusion` that the step brings, which is a number in UFL.
    """

    def __init__(
        self,
        expression: Expr,
        projection: Projection,
        edge: fd.Function | None = None,
        shift: fd.Function | None = None,
        diffusion: Expr | None = None,
    ):
        space = projection.space
        self._projection = projection
        self._edge = fd.Function(space) if edge is None else edge
        self._shift = shift
        self._diffusion = diffusion
        self.result = fd.Function(space)
        self._load = assembler(fd.inner(expression, fd.TestFunction(space)) * projection.dx)
        self._adjoint = fd.Function(space)
        work = fd.inner(expression, self._adjoint)
        if diffusion is not None:
            work -= diffusion * fd.inner(fd.grad(self.result), fd.grad(self._adjoint))
        self._work = work * projection.dx
        own = self.result, self._adjoint
        self.inputs = [one for one in extract_coefficients(work) if one not in own] + [self._edge]
        self._transposes: dict[fd.Function, Assembler] = {}

    def run(self) -> None:
        load = self._load()
        edge = self._edge.dat.data_ro[self._projection.fixed]
        finite = np.isfinite(load).all() and np.isfinite(edge).all()
        if not all(self.result.comm.allgather(finite)):
            raise InputError("the density, the inflow or the source is not finite")
        if self._shift is not None:
            diffusion = 0.0 if self._diffusion is None else value_of(self._diffusion)
            self._projection.suit(self._shift.dat.data_ro, diffusion)
        fill(self.result, self._projection.solve(load, edge))

    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        by_load, by_boundary_values = self._projection.adjoint(seed)
        fill(self._adjoint, by_load)
        by_edge = np.zeros_like(seed)
        by_edge[self._projection.fixed] = by_boundary_values
        return [by_edge if one is self._edge else self._transpose(one) for one in wanted]

    def _transpose(self, function: fd.Function) -> np.ndarray:
        if function not in self._transposes:
            self._transposes[function] = derivative_assembler(self._work, function)
        return self._transposes[function]()
