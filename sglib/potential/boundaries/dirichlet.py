"""Dirichlet data: ψ = g and Δψ = φ. They determine ψ, so there is no multiplier and no mean."""

import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...numerics import forms
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint, FixedValues
from .base import Boundary, Symbols


class Dirichlet(Boundary):
    """The data are the exact solution's. What that does not give is g = 0 and φ = ε."""

    def data(
        self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr
    ) -> tuple[Expr, Expr]:
        exact = self.problem.exact
        if exact is None:
            return ufl.zero(), eps
        g, laplacian = forms.to_ufl([exact.psi, exact.laplacian], X, t, eps)
        return g, laplacian if exact.regularised else eps

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        # On a flat face, σ_νν is Δψ less g's Laplacian along the face.
        curvature = forms.known_gradient(forms.known_gradient(g, len(s.nu)), len(s.nu))
        normal_curvature = phi - ufl.tr(curvature) + ufl.dot(s.nu, curvature * s.nu)
        moment = forms.mixed_dirichlet_moment(s.hessian, s.w, normal_curvature, s.nu, s.dx, s.ds)
        slope = ufl.dot(ufl.grad(s.psi), s.nu)
        hessian = forms.discrete_hessian(s.psi, s.hessian, s.mu, slope, s.nu, s.dx, s.ds)
        return s.eps * moment + hessian

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        moment = forms.conforming_dirichlet_moment(s.psi, s.w, g, phi, s.nu, s.h, s.dx, s.ds)
        return s.eps * moment + forms.dirichlet_determinant(s.psi, s.w, g, s.nu, s.h, s.ds)

    def reduced(self, s: Symbols, trial: Expr, test: Expr) -> Form:
        return forms.reduced_dirichlet(trial, test, s.eps, s.nu, s.ds)

    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        return FixedValues(factor, nodal.spaces, self._psi)

    def first_guess(self, points: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        psi, hessian = super().first_guess(points, t)
        return psi + self._psi(self.problem.domain.centroid[None], t), hessian

    def _psi(self, points: np.ndarray, t: float) -> np.ndarray:
        exact = self.problem.exact
        return exact.evaluate([exact.psi], points, t, 0.0)[:, 0] if exact else np.zeros(len(points))
