"""The forms that only the tuned solver needs. Those of the method itself are in `fem.forms`."""

from collections.abc import Sequence

import sympy
import ufl
from ufl import Form, Measure, dot, grad
from ufl.core.expr import Expr

from ..model.exact import SMOOTH, translate

_FUNCTIONS = {name: getattr(ufl, "ln" if name == "log" else name) for name in SMOOTH}


def to_ufl(expressions: Sequence[sympy.Expr], X: Expr, t: Expr, eps: Expr) -> Expr:
    """A vector of an exact solution's expressions."""
    variables = dict(zip("xyz", X, strict=False)) | {"t": t, "eps": eps}
    return ufl.as_vector(translate(expressions, variables, _FUNCTIONS))


def reduced_jacobian(trial: Expr, test: Expr, cofactor: Expr, eps: Expr, dx: Measure) -> Form:
    """The linearised equation in u = Δψ and ψ alone, which preconditions the mixed one.

    (u, μ) + (∇ψ, ∇μ) + ε(∇u, ∇w) − (cof σ ∇ψ, ∇w). `cofactor` stands for cof σ.
    """
    u, psi = trial
    mu, w = test
    flux = eps * grad(u) - dot(cofactor, grad(psi))
    return (u * mu + dot(grad(psi), grad(mu)) + dot(flux, grad(w))) * dx
