"""The conditions that the paper states: ∂ψ/∂ν = g and ∂Δψ/∂ν = φ."""

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms
from ...model.problem import Problem
from ...numerics.forms import to_ufl
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, Multiplier
from .base import Boundary, Symbols


class Neumann(Boundary):
    """The data are the exact solution's. What that does not give is the paper's: g = 0, φ = ε."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        if not (problem.exact or problem.basin):
            self.advice = (
                "With zero Neumann data no convex solution exists. "
                "Try a larger eps, or boundary dirichlet, or a basin, as the case test3 has"
            )

    def data(self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr) -> tuple:
        exact = self.problem.exact
        if exact is None:
            return ufl.zero(), eps
        g = ufl.dot(to_ufl(exact.grad_psi, X, t, eps), nu)
        return g, ufl.dot(to_ufl(exact.flux, X, t, eps), nu) if exact.regularised else eps

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return forms.neumann(s, g, phi, mixed=True, oblique=self.curved)

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return forms.neumann(s, g, phi, mixed=False)

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return Multiplier(factor, nodal, self.problem.exact)
