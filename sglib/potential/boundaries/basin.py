"""A basin's wall: ∇ψ(U) = Ω, by the datum g of `fem.walls`, with ∂Δψ/∂ν = 0."""

from functools import partial

import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms, walls
from ...model.basins import Ellipse, Polygon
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
        self.basin = problem.basin
        self.curved = is_oblique(problem)
        self.conservative = self.conservative or not self.curved

    def data(self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr) -> tuple:
        return walls.datum(self.basin, ufl.grad(psi), nu, aligned=True, blend=blend), ufl.zero()

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return WeightedMultiplier(factor, nodal, exact=None)

    def slopes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        return self.basin.bounds.lower, self.basin.bounds.upper


class NaturalWall(BasinWall):
    """The wall with the condition on Δψ that keeps the regularised flow Hamiltonian.

    For a box it is the default condition.
    """

    conservative = True

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return super().mixed(s, g, phi) + self._natural(s, mixed=True)

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return super().conforming(s, g, phi) + self._natural(s, mixed=False)

    def _natural(self, s: Symbols, mixed: bool) -> Form | int:
        datum = partial(walls.datum, self.basin, nu=s.nu, aligned=True, blend=s.blend)
        return forms.natural_wall(s, datum, mixed) if self.curved else 0
