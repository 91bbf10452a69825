"""The boundary conditions. Each is one `Boundary`, in a file of its own."""

from pkgutil import resolve_name

from ...model.methods import BOUNDARIES, WALLS
from ...model.problem import Problem
from .base import Boundary, Symbols

__all__ = ["Boundary", "Symbols", "boundary_for"]


def boundary_for(problem: Problem) -> Boundary:
    return resolve_name((WALLS if problem.basin else BOUNDARIES)[problem.boundary])(problem)
