"""A basin's wall with the condition on Δψ that keeps the regularised flow Hamiltonian.

ψ is stationary for a functional with the term −(ε/2)∫(Δψ)², among the ψ that keep ∇ψ on the wall.
Their variations have ∂w/∂ν = g′ ∂w/∂τ, so the natural condition is ∂Δψ/∂ν = −∂(g′Δψ)/∂τ. For a box
g′ = 0, and this is the default condition.
"""

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms
from .base import Symbols
from .basin import BasinWall, basin_datum


class NaturalWall(BasinWall):
    conservative = True

    def _tilt(self, s: Symbols) -> Expr:
        """g′ ∂w/∂τ: the change in g as ψ changes by w."""
        gradient = ufl.variable(ufl.grad(s.psi))
        g = basin_datum(self.basin, gradient, s.nu, s.blend)
        return ufl.dot(ufl.diff(g, gradient), ufl.grad(s.w))

    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        form = super().mixed(s, g, phi)
        return form - s.eps * ufl.tr(s.hessian) * self._tilt(s) * s.ds if self.curved else form

    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        form = super().conforming(s, g, phi)
        if not self.curved:
            return form
        mismatch = ufl.dot(ufl.grad(s.psi), s.nu) - g
        moment = ufl.tr(s.hessian) - forms.NITSCHE_PENALTY / s.h * mismatch
        return form - s.eps * moment * self._tilt(s) * s.ds
