"""Dirichlet data: ψ = g and Δψ = φ. They determine ψ, so there is no multiplier and no mean."""

import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms
from ...numerics.forms import to_ufl
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, FixedValues
from .base import Boundary, Symbols


class Dirichlet(Boundary):
    """The data are the exact solution's. What that does not give is g = 0 and φ = ε."""

    def data(self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr) -> tuple:
        exact = self.problem.exact
        if exact is None:
            return ufl.zero(), eps
        g, laplacian = to_ufl([exact.psi, exact.laplacian], X, t, eps)
        return g, laplacian if exact.regularised else eps

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return forms.dirichlet(s, g, phi, mixed=True)

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        return forms.dirichlet(s, g, phi, mixed=False)

    def reduced(self, s: Symbols, trial: Expr, test: Expr) -> Form:
        """−⟨∂ψ/∂ν, μ⟩ − ε⟨u, ∂w/∂ν⟩."""
        u, psi = trial
        mu, w = test
        return -ufl.dot(ufl.grad(psi) * mu + s.eps * u * ufl.grad(w), s.nu) * s.ds

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return FixedValues(factor, nodal.spaces, self._psi)

    def first_guess(self, points: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        psi, hessian = super().first_guess(points, t)
        return psi + self._psi(self.problem.domain.centroid[None], t), hessian

    def _psi(self, points: np.ndarray, t: float) -> np.ndarray:
        exact = self.problem.exact
        return exact.evaluate([exact.psi], points, t, 0.0)[:, 0] if exact else np.zeros(len(points))
