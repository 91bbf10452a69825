"""A transport step as a list of stages, which is built once and run at every step."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import FixedIndex, Grad, Indexed, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...errors import InputError
from .. import geometry
from ..geometry import Space
from ..projection import Averaging, Projection
from ..quadrature import shaped_space
from ..tape.blocks import Operation, Slopes
from ..values import Terminal, fill, is_finite, is_number, owned
from .arrivals import Arrivals
from .polynomials import is_lagrange, lagrange_polynomials, polynomials_of
from .stages import Interpolation, Projecting, Reading, Stage, Walk


@dataclass(frozen=True)
class Path:
    """The straight path back from each arrival point, cut where it has entered the mesh."""

    start: Expr  # the point that it comes from
    share: Expr  # of it that is left: 1, unless it has entered
    shift: Expr  # its whole length, before any cut
    walk: Walk | None = None  # which finds the start's cell


class Plan(Operation):
    """The stages that evaluate one transport step at points, in their order.

    Its methods take and give UFL, and add the stages that this needs. The last gives the output.
    `inputs` are the Functions and Constants that the step is written in, and `t` is the time's.
    """

    def __init__(self, arrivals: Arrivals, inputs: list[Terminal], t: Terminal | None = None):
        self.arrivals = arrivals
        self.mesh = arrivals.mesh
        self.inputs = inputs
        self._t = t
        self._X = fd.SpatialCoordinate(arrivals.mesh)
        self._stages: list[Stage] = []

    def path(self, shift: Expr, sliding: bool = False) -> Path:
        """The paths that go back by `shift`. `Cells.walk` says what `sliding` does."""
        walk = Walk(self.arrivals, self.at_arrivals(shift), sliding)
        *start, share = self.add(walk)
        return Path(ufl.as_vector(start), share, walk.shift, walk)

    def part_of(self, path: Path, share: float, to_read: Expr) -> Path:
        """The last `share` of a path. A formula can be read there without another walk."""
        shift = share * path.share * path.shift
        wraps = geometry.periodic_axes(self.mesh).any()
        if _fields_in(to_read) or (wraps and extract_type(to_read, SpatialCoordinate)):
            return self.path(shift)
        return Path(self._X - shift, ufl.as_ufl(1), shift)

    def read(self, expression: Expr, path: Path, earlier: Expr | None = None) -> Expr:
        """The expression at the path's start. A formula in the time is read so much `earlier`."""
        expression = expand_derivatives(expression)
        moved = {self._X: path.start}
        fields = _fields_in(expression)
        if earlier is not None and self._t is not None and not fields:
            moved[self._t] = self._t - earlier
        for field, rows in fields.items():
            assert path.walk
            moved[field] = self._read_field(field, rows, path.walk)
        return ufl.replace(expression, moved)

    def averaged(self, expression: Expr, nodes: Space) -> fd.Function:
        """The field on that Lagrange space whose nodes have the average of their cells."""
        space = shaped_space(self.mesh, nodes.ufl_element(), expression.ufl_shape)
        return self.add(Projecting(expression, Averaging(space, fixed=False)))

    def project(
        self,
        expression: Expr,
        projection: Projection,
        edge: fd.Function,
        path: Path,
        diffusion: Expr | None,
    ) -> fd.Function:
        """Project what a `path` has brought, with the values of `edge` on the boundary."""
        return self.add(Projecting(expression, projection, edge, path.shift, diffusion))

    def interpolated(self, expression: Expr, space: Space) -> fd.Function:
        return self.add(Interpolation(expression, space))

    def at_arrivals(self, expression: Expr) -> fd.Function:
        return self.interpolated(expression, self.arrivals.shaped(expression.ufl_shape))

    def add(self, stage: Stage) -> fd.Function:
        self._stages.append(stage)
        return stage.result

    def _read_field(self, field: Expr, rows: set[int] | None, walk: Walk) -> Expr:
        """A Function or its derivative at the ends of a walk: all of it, or else these `rows`."""
        function = field
        derivatives = 0
        while isinstance(function, Grad):
            derivatives += 1
            (function,) = function.ufl_operands
        if not derivatives and is_lagrange(function.function_space()):
            return self.add(Reading(lagrange_polynomials(field.function_space()), field, walk))
        polynomials = polynomials_of(function, derivatives)

        def read(part: Expr) -> fd.Function:
            samples = self.interpolated(part, polynomials.space(self.mesh, part.ufl_shape))
            return self.add(Reading(polynomials, samples, walk))

        if rows is None:
            return read(field)
        parts = [ufl.zero(*field.ufl_shape[1:])] * field.ufl_shape[0]
        for row in sorted(rows):
            parts[row] = read(field[row, ...])
        return ufl.as_tensor(parts)

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        for terminal, values in zip(self.inputs, inputs, strict=True):
            fill(terminal, values)
        if not is_finite(self.inputs, self.arrivals.cells.comm):
            raise InputError("the density, the velocity, the inflow or the source is not finite")
        for stage in self._stages:
            stage.run()
        return owned(self._stages[-1].result)

    def backward(
        self, seed: np.ndarray, inputs: list[np.ndarray], output: np.ndarray | None, wanted: list
    ) -> Slopes:
        if len(self.inputs) in wanted:
            raise InputError("a transport step has no derivative in the mesh's coordinates")
        self.forward(*inputs)  # for every stage's result
        varying = {self.inputs[place] for place in wanted}
        for stage in self._stages:
            if varying.intersection(stage.inputs):
                varying.add(stage.result)
        seeds = {self._stages[-1].result: seed}
        for stage in reversed(self._stages):
            needed = [one for one in stage.inputs if one in varying]
            if needed and stage.result in seeds:
                found = stage.pull_back(seeds.pop(stage.result), needed)
                for one, part in zip(needed, found, strict=True):
                    seeds[one] = seeds.get(one, 0) + part
        return [seeds.get(one) for one in self.inputs]


def _fields_in(expression: Expr) -> dict[Expr, set[int] | None]:
    """The Functions that vary in space, and their derivatives, that an expression reads.

    Each comes with the rows that are read of it, or with None for all of it.
    """
    fields: dict[Expr, set[int] | None] = {}
    for operand, row in _uses(expression):
        if not isinstance(operand, Grad | fd.Function):
            continue
        if all(is_number(function) for function in extract_coefficients(operand)):
            continue
        rows = fields.get(operand, set())
        fields[operand] = None if row is None or rows is None else rows | {row}
    return fields


def _uses(expression: Expr) -> Iterator[tuple[Expr, int | None]]:
    """Each operand in an expression, but those of gradients, with the row that is taken of it."""
    yield expression, None
    for node in unique_pre_traversal(expression):
        if isinstance(node, Indexed) and isinstance(node.ufl_operands[1][0], FixedIndex):
            operand, index = node.ufl_operands
            yield operand, int(index[0])
        elif not isinstance(node, Grad):
            yield from ((operand, None) for operand in node.ufl_operands)
