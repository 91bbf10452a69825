"""The forms that only the tuned solver needs. Those of the method itself are in `fem.forms`."""

from collections.abc import Sequence

import sympy
import ufl
from ufl import Form, Measure, det, dot, grad
from ufl.core.expr import Expr

from ..model.exact import translate

_FUNCTIONS = {"log": ufl.ln} | {
    name: getattr(ufl, name)
    for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
}


def to_ufl(expressions: Sequence[sympy.Expr], X: Expr, t: Expr, eps: Expr) -> Expr:
    """A vector of an exact solution's expressions."""
    variables = dict(zip("xyz", X, strict=False)) | {"t": t, "eps": eps}
    return ufl.as_vector(translate(expressions, variables, _FUNCTIONS))


def potential_energy(
    psi: Expr,
    hessian: Expr,
    g: Expr,
    eps: Expr,
    X: Expr,
    nu: Expr,
    dx: Measure,
    ds: Measure,
    horizontal: int,
) -> Form:
    """(Q, det D²ψ) − (ε/2)(Δψ, Δψ) − ⟨Q, (∂ψ/∂ν − g)(cof D²ψ)_νν⟩.

    Q is ½|∇ψ|² − X·∇ψ + ψ, with the first term over the `horizontal` axes alone.
    The boundary's term makes up for what a weak condition leaves of ∂ψ/∂ν − g.
    """
    Q = sum(psi.dx(i) ** 2 for i in range(horizontal)) / 2 - dot(X, grad(psi)) + psi
    mismatch = (dot(grad(psi), nu) - g) * dot(nu, dot(ufl.cofac(hessian), nu))
    return (Q * det(hessian) - eps / 2 * ufl.tr(hessian) ** 2) * dx - Q * mismatch * ds


def reduced_jacobian(
    trial: Expr, test: Expr, sigma: Expr, eps: Expr, dx: Measure, cofactor: Expr | None = None
) -> Form:
    """The linearised equation in u = Δψ and ψ alone, which preconditions the mixed one.

    (u, μ) + (∇ψ, ∇μ) + ε(∇u, ∇w) − (cof σ ∇ψ, ∇w). A `cofactor` stands in for cof σ.
    """
    (u, psi), (mu, w) = trial, test
    flux = eps * grad(u) - dot(ufl.cofac(sigma) if cofactor is None else cofactor, grad(psi))
    return (u * mu + dot(grad(psi), grad(mu)) + dot(flux, grad(w))) * dx


def reduced_dirichlet(trial: Expr, test: Expr, eps: Expr, nu: Expr, ds: Measure) -> Form:
    """What Dirichlet data add to `reduced_jacobian`: −⟨∂ψ/∂ν, μ⟩ − ε⟨u, ∂w/∂ν⟩."""
    (u, psi), (mu, w) = trial, test
    return -dot(grad(psi) * mu + eps * u * grad(w), nu) * ds


def density_update(alpha: Expr, w: Expr, diffusion: Expr, dx: Measure) -> Form:
    """The left side of a transport step: (α, w) + Δt·viscosity (∇α, ∇w)."""
    return (alpha * w + diffusion * dot(grad(alpha), grad(w))) * dx
