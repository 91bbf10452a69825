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
from ..kernels import derivative_assembler, get_assembler, interpolator
from ..projection import Projector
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


class Projection(Stage):
    """An expression's projection. It has the values of `edge` at the projector's fixed nodes.

    A stable step's projector is first suited to the `shift` along the step's paths.
    """

    def __init__(
        self,
        expression: Expr,
        projector: Projector,
        edge: fd.Function | None = None,
        shift: fd.Function | None = None,
    ):
        space = projector.space
        self._expression = expression
        self._projector = projector
        self._edge = fd.Function(space) if edge is None else edge
        self._shift = shift
        self.inputs = [*extract_coefficients(expression), self._edge]
        self.result = fd.Function(space)
        self._load = get_assembler(fd.inner(expression, fd.TestFunction(space)) * projector.dx)
        self._adjoint = fd.Function(space)
        self._transposes: dict[fd.Function, Callable[[], fd.Cofunction]] = {}

    def run(self) -> None:
        load = self._load.assemble().dat.data_ro
        edge = self._edge.dat.data_ro[self._projector.fixed]
        finite = np.isfinite(load).all() and np.isfinite(edge).all()
        if not all(self.result.comm.allgather(finite)):
            raise InputError("the density, the inflow or the source is not finite")
        if self._shift is not None:
            self._projector.suit(self._shift.dat.data_ro)
        self.result.dat.data_wo[...] = self._projector.solve(load, edge)

    def pull_back(self, seed: fd.Cofunction, wanted: list[fd.Function]) -> list[fd.Cofunction]:
        by_load, by_boundary_values = self._projector.adjoint(seed.dat.data_ro)
        self._adjoint.dat.data_wo[...] = by_load
        by_edge = _cofunction(self._edge)
        by_edge.dat.data[self._projector.fixed] = by_boundary_values
        return [by_edge if one is self._edge else self._transpose(one) for one in wanted]

    def _transpose(self, function: fd.Function) -> fd.Cofunction:
        if function not in self._transposes:
            form = fd.inner(self._expression, self._adjoint) * self._projector.dx
            self._transposes[function] = derivative_assembler(form, function)
        return self._transposes[function]()
