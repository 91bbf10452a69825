"""The boundary conditions. Each is one `Boundary`, in a file of its own."""

from pkgutil import resolve_name

from ufl.core.expr import Expr

from ...model.methods import BOUNDARIES, WALLS
from ...model.problem import Problem
from .base import Boundary, Symbols

__all__ = ["Boundary", "Symbols", "boundary_data", "boundary_for"]


def boundary_for(problem: Problem) -> Boundary:
    return resolve_name((WALLS if problem.basin else BOUNDARIES)[problem.boundary])(problem)


def boundary_data(
    problem: Problem, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr
) -> tuple[Expr, Expr]:
    """A problem's data g and φ, for forms of your own."""
    return boundary_for(problem).data(psi, X, nu, t, eps, blend)
