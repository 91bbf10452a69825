"""The model's true condition ∇ψ(U) = Ω, as ∂ψ/∂ν = g, with ∂Δψ/∂ν = 0.

On all of ∂U, ∇ψ must lie on ∂Ω. On a face of U with normal ν and tangent τ, that part of ∂Ω is the
graph of a concave function of p = ∂ψ/∂τ, the envelope of the basin's supporting lines:

    g(p) = min over |s| ≤ S of [support(ν + sτ) − sp]

S = 0 gives the basin's bounding box. A finite S keeps the condition oblique, and is exact wherever
the basin's normal at ∇ψ is within atan S of ν. docs/method.md says when that is so.
"""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...model.basins import Basin, Ellipse, Polygon
from ...model.problem import Problem
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, WeightedMultiplier
from .neumann import Neumann

MAX_SLOPE = 4.0
ROUNDING = 0.01  # of a square's corners, as a fraction of its side; Newton needs a smooth g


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
    """The basin's numbers are Constants, so that another basin of its kind needs no new kernel."""
    g, sides = ufl.zero(), fd.Constant(basin.bounds.sides)
    for axis in range(basin.dim):
        lower, upper = sides[axis, 0], sides[axis, 1]
        for sign, face in ((-1, -lower), (1, upper)):
            graph = face
            if isinstance(basin, Ellipse):
                graph = _ellipse_graph(basin, axis, sign, gradient[1 - axis])
            elif isinstance(basin, Polygon):
                graph = _polygon_graph(basin, axis, sign, gradient[1 - axis])
            blended = face if graph is face else face + blend * (graph - face)
            g += ufl.max_value(sign * nu[axis], 0) * blended
    return g


def _ellipse_graph(basin: Ellipse, axis: int, sign: int, p: Expr) -> Expr:
    """The ellipse's arc, continued along its tangents once it is steeper than MAX_SLOPE."""
    across, along = basin.semi_axes[axis], basin.semi_axes[1 - axis]
    limit = MAX_SLOPE * along / math.hypot(across, MAX_SLOPE * along)
    numbers = [across, along, limit, sign * basin.centre[axis], basin.centre[1 - axis]]
    across, along, limit, height, middle = fd.Constant(numbers)
    q = (p - middle) / along
    touch = ufl.max_value(ufl.min_value(q, limit), -limit)
    return height + across * (1 - q * touch) / ufl.sqrt(1 - touch**2)


def _polygon_graph(basin: Polygon, axis: int, sign: int, p: Expr) -> Expr:
    """A smooth minimum of the lines that carry the edges, and of the two steepest allowed."""
    facing = basin.normals[sign * basin.normals[:, axis] > 1e-9]
    slopes = facing[:, 1 - axis] / np.abs(facing[:, axis])
    slopes = np.array([-MAX_SLOPE, *slopes[np.abs(slopes) < MAX_SLOPE - 1e-6], MAX_SLOPE])
    directions = np.empty((len(slopes), 2))
    directions[:, axis], directions[:, 1 - axis] = sign, slopes
    width = ROUNDING * _size(basin) * min(1, 4 / len(basin.vertices))
    width, *numbers = fd.Constant([width, *basin.support(directions), *slopes])
    heights, tilts = numbers[: len(slopes)], numbers[len(slopes) :]
    return _smooth_minimum([h - s * p for h, s in zip(heights, tilts, strict=True)], width)


def _size(basin: Polygon) -> float:
    """The side of a square of its area. A thin basin has less room for rounded corners."""
    return min(math.sqrt(basin.area), 4 * basin.area / basin.bounds.lengths.max())


def _smooth_minimum(terms: list[Expr], width: Expr) -> Expr:
    """−width · ln Σ exp(−term/width), taken in pairs so that nothing overflows."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    a, b = _smooth_minimum(terms[:half], width), _smooth_minimum(terms[half:], width)
    gap = ufl.conditional(a < b, b - a, a - b)
    return (a + b - gap) / 2 - width * ufl.ln(1 + ufl.exp(-gap / width))
