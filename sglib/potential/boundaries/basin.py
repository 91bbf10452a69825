"""A basin's wall: ∇ψ(U) = Ω, by the datum g of `fem.walls`, with ∂Δψ/∂ν = 0."""

import itertools

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms, walls
from ...model.basins import Basin, Ellipse, Polygon
from ...model.problem import Problem
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, WeightedMultiplier
from .base import Symbols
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

    def data(self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr) -> tuple:
        return basin_datum(self.basin, ufl.grad(psi), nu, blend), ufl.zero()

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return WeightedMultiplier(factor, nodal, exact=None)

    def slopes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        return self.basin.bounds.lower, self.basin.bounds.upper


class NaturalWall(BasinWall):
    """The wall with the condition on Δψ that keeps the regularised flow Hamiltonian.

    ψ is stationary for a functional with the term −(ε/2)∫(Δψ)², among the ψ that keep ∇ψ on the
    wall. Their variations have ∂w/∂ν = g′ ∂w/∂τ, so the natural condition is ∂Δψ/∂ν = −∂(g′Δψ)/∂τ.
    For a box g′ = 0, and this is the default condition.
    """

    conservative = True

    def _change_in_g(self, s: Symbols) -> Expr:
        """g′ ∂w/∂τ: the change in g as ψ changes by w."""
        gradient = ufl.variable(ufl.grad(s.psi))
        g = basin_datum(self.basin, gradient, s.nu, s.blend)
        return ufl.dot(ufl.diff(g, gradient), ufl.grad(s.w))

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        form = super().mixed(s, g, phi)
        return (
            form - s.eps * ufl.tr(s.hessian) * self._change_in_g(s) * s.ds if self.curved else form
        )

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        form = super().conforming(s, g, phi)
        if not self.curved:
            return form
        mismatch = ufl.dot(ufl.grad(s.psi), s.nu) - g
        moment = ufl.tr(s.hessian) - forms.NITSCHE_PENALTY / s.h * mismatch
        return form - s.eps * moment * self._change_in_g(s) * s.ds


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
