"""A transport step as a list of stages, which is built once and run at every step."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import FixedIndex, Grad, Indexed
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...errors import InputError
from ..projection import Projector
from ..quadrature import nodal_rule, shaped_space
from ..tape.blocks import Terminal, is_finite, is_number
from .arrivals import Arrivals
from .polynomials import polynomials_of
from .stages import Interpolation, Projection, Reading, Stage, Walk


@dataclass(frozen=True)
class Path:
    """The straight path back from each arrival point, cut where it has entered the mesh."""

    walk: Walk
    share: Expr  # of it that is left: 1, unless it has entered
    back: fd.Function  # how far behind the arrival point it then starts

    @property
    def overshoot(self) -> Expr:
        """How far it would have gone beyond the wall, along the wall's normal."""
        wall = self.walk.result
        beyond = ufl.dot(wall, self.walk.shift) - 1
        return ufl.max_value(beyond, 0) * wall / ufl.conditional(beyond > 0, ufl.dot(wall, wall), 1)


class Plan:
    """The stages that evaluate one transport step at points, in their order.

    Its methods take and give UFL, and add the stages that this needs. The last is the output.

    `inputs` are the Functions and Constants that the step is written in, and `t` is the time's.
    """

    def __init__(self, arrivals: Arrivals, inputs: list[Terminal], t: Terminal | None = None):
        self.arrivals = arrivals
        self.mesh = arrivals.mesh
        self.inputs = inputs
        self._t = t
        self._stages: list[Stage] = []

    def path(self, shift: Expr) -> Path:
        """The paths that go back by `shift`."""
        walk = Walk(self.arrivals, self._at_arrivals(shift))
        self._stages.append(walk)
        share = 1 / ufl.max_value(1, ufl.dot(walk.result, walk.shift))
        return Path(walk, share, self._at_arrivals(share * walk.shift))

    def sliding_path(self, shift: Expr) -> Path:
        """A path whose end is moved onto any wall that it crosses: on a box, the nearest point."""
        path = self.path(shift)
        for _ in range(self.mesh.geometric_dimension):  # so many walls meet in a corner
            path = self.path(path.walk.shift - path.overshoot)
        return path

    def read(self, expression: Expr, path: Path, earlier: Expr | None = None) -> Expr:
        """The expression at the path's start. A formula in the time is read so much `earlier`."""
        expression = expand_derivatives(expression)
        X = fd.SpatialCoordinate(self.mesh)
        moved = {X: X - path.back + path.walk.laps}
        fields = _fields_in(expression)
        if earlier is not None and self._t is not None and not fields:
            moved[self._t] = self._t - earlier
        for field, rows in fields.items():
            if rows is None:
                moved[field] = self._read_field(field, field, path)
                continue
            parts = [ufl.zero(*field.ufl_shape[1:])] * field.ufl_shape[0]
            for row in sorted(rows):
                parts[row] = self._read_field(field[row, ...], field, path)
            moved[field] = ufl.as_tensor(parts)
        return ufl.replace(expression, moved)

    def averaged(self, expression: Expr, degree: int) -> fd.Function:
        """The continuous field of that `degree` whose nodes have the average of their cells."""
        element = fd.FiniteElement("CG", self.mesh.ufl_cell(), degree, variant="equispaced")
        space = shaped_space(self.mesh, element, expression.ufl_shape)
        dx = fd.dx(self.mesh, scheme=nodal_rule(self.mesh.topological_dimension, degree))
        return self._add(Projection(expression, Projector(space, dx, fixed=False)))

    def project(
        self, expression: Expr, projector: Projector, edge: Expr, path: Path
    ) -> fd.Function:
        """Project what a `path` has brought, with the values of `edge` on the boundary."""
        on_the_boundary = self._add(Interpolation(edge, projector.space))
        return self._add(Projection(expression, projector, on_the_boundary, path.walk.shift))

    def _add(self, stage: Stage) -> fd.Function:
        self._stages.append(stage)
        return stage.result

    def _at_arrivals(self, expression: Expr) -> fd.Function:
        return self._add(Interpolation(expression, self.arrivals.space(expression.ufl_shape)))

    def _read_field(self, part: Expr, field: Expr, path: Path) -> fd.Function:
        """Add a stage that evaluates a field at the ends of a `path`.

        `part` is the whole `field` or a row of it, and that is a Function or its derivative.
        """
        derivatives = 0
        while isinstance(field, Grad):
            derivatives += 1
            (field,) = field.ufl_operands
        polynomials = polynomials_of(field, derivatives)
        samples = self._add(Interpolation(part, polynomials.space(self.mesh, part.ufl_shape)))
        return self._add(Reading(polynomials, samples, path.walk, path.back))

    # What the tape's block needs

    @property
    def output(self) -> fd.Function:
        return self._stages[-1].result

    def run(self) -> None:
        """Compute the output from the inputs."""
        if not is_finite(self.inputs, self.mesh.comm):
            raise InputError("the density, the velocity, the inflow or the source is not finite")
        for stage in self._stages:
            stage.run()

    def linearise(self, output: list[np.ndarray] | None) -> None:
        """The adjoint needs every stage's result, and not only the `output`."""
        self.run()

    def pull_back(self, seed: fd.Cofunction, wanted: list) -> list[fd.Cofunction | None]:
        """Pull a derivative with respect to the output back to the `wanted` inputs."""
        if any(one is self.mesh for one in wanted):
            raise InputError("a transport step has no derivative in the mesh's coordinates")
        varying = set(wanted)
        for stage in self._stages:
            if varying.intersection(stage.inputs):
                varying.add(stage.result)
        seeds = {self.output: seed}
        for stage in reversed(self._stages):
            inputs = [one for one in stage.inputs if one in varying]
            if not (inputs and stage.result in seeds):
                continue
            for one, part in zip(inputs, stage.pull_back(seeds[stage.result], inputs), strict=True):
                seeds[one] = _sum(seeds.get(one), part)
        return [seeds.get(one) for one in wanted]


def _sum(total: fd.Cofunction | None, part: fd.Cofunction) -> fd.Cofunction:
    """A stage may use its `part` again, so the total is a Cofunction of its own."""
    if total is None:
        total = fd.Cofunction(part.function_space())
    for ours, theirs in zip(total.subfunctions, part.subfunctions, strict=True):
        ours.dat.data[...] += theirs.dat.data_ro
    return total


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
