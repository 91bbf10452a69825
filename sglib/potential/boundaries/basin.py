"""A basin's wall: ∇ψ(U) = Ω, by the datum g of `fem.walls`, with ∂Δψ/∂ν = 0."""

import itertools

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...fem import walls
from ...model.basins import Basin, Ellipse, Polygon
from ...model.problem import Problem
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, WeightedMultiplier
from .neumann import Neumann


def is_oblique(problem: Problem) -> bool:
    """Whether g depends on ψ, as it does for every basin but a box."""
    return isinstance(problem.basin, Ellipse | Polygon)


class BasinWall(Neumann):
    """Neumann conditions whose g keeps ∇ψ on the basin's wall."""

    stage_tolerances = 1e-2, 1e-4  # no fold lies on the way, to be hopped over

    def __init__(self, problem: Problem):
        super().__init__(problem)
        assert problem.basin is not None
        self.basin, self.curved = problem.basin, is_oblique(problem)
        self.conservative = self.conservative or not self.curved

    def data(
        self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr
    ) -> tuple[Expr, Expr]:
        return basin_datum(self.basin, ufl.grad(psi), nu, blend), ufl.zero()

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return WeightedMultiplier(factor, nodal, exact=None)

    def slopes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        return self.basin.bounds.lower, self.basin.bounds.upper


def basin_datum(basin: Basin, gradient: Expr, nu: Expr, blend: Expr) -> Expr:
    """The box's faces have four normals between them, so each gets its own graph."""
    g = box = walls.box_support(basin.bounds, nu)
    for axis, sign in itertools.product((0, 1), (-1, 1)):
        normal, tangent = np.eye(2, dtype=int)[[axis, 1 - axis]] * [[sign], [1]]
        if isinstance(basin, Ellipse):
            across, along = (ufl.as_vector(vector.tolist()) for vector in (normal, tangent))
            graph = walls.ellipse_graph(basin, across, along, gradient[1 - axis])
        elif isinstance(basin, Polygon):
            lines = fd.Constant(walls.polygon_lines(basin, normal, tangent))
            graph = walls.polygon_graph(basin, lines, gradient[1 - axis])
        else:
            break
        g += ufl.max_value(sign * nu[axis], 0) * blend * (graph - box)
    return g
