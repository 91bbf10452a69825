"""The weak forms, as pure UFL, in any dimension.

    −εΔ²ψ + det D²ψ + λ = α in U,    ∂ψ/∂ν = g,    ∂Δψ/∂ν = φ on ∂U,    (ψ, 1) = c

The multiplier's term λ(1, w) and the constraint on the mean border these forms: see `linear.py`.
The Dirichlet forms have ψ = g and Δψ = φ on ∂U instead, and need neither.
"""

import itertools
from collections.abc import Sequence

import sympy
import ufl
from ufl import Form, Measure, det, div, dot, grad, inner
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..model.exact import translate

NITSCHE_PENALTY = 200.0
DIRICHLET_PENALTIES = 1e5, 1e3  # on ψ − g: over h³ for Δ²ψ, and over h for the determinant

_FUNCTIONS = {"log": ufl.ln} | {
    name: getattr(ufl, name)
    for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
}


def to_ufl(expressions: Sequence[sympy.Expr], X: Expr, t: Expr, eps: Expr) -> Expr:
    """A vector of an exact solution's expressions."""
    variables = dict(zip("xyz", X, strict=False)) | {"t": t, "eps": eps}
    return ufl.as_vector(translate(expressions, variables, _FUNCTIONS))


def known_gradient(datum: Expr, dim: int) -> Expr:
    """The gradient of a datum. UFL cannot take that of one which does not vary in space."""
    if extract_type(datum, (ufl.classes.SpatialCoordinate, ufl.classes.Coefficient)):
        return grad(datum)
    return ufl.zero(*datum.ufl_shape, dim)


def unpack(state: Expr, dim: int) -> tuple[Expr, Expr]:
    """Split the mixed unknown into ψ, its last component, and the symmetric σ."""
    entries = {}
    for place, (i, j) in enumerate(itertools.combinations_with_replacement(range(dim), 2)):
        entries[i, j] = entries[j, i] = state[place]
    sigma = ufl.as_matrix([[entries[i, j] for j in range(dim)] for i in range(dim)])
    return state[len(state) - 1], sigma


def psi_and_hessian(state: Expr, dim: int) -> tuple[Expr, Expr]:
    """ψ and its Hessian, which is σ in the mixed formulation."""
    return unpack(state, dim) if state.ufl_shape else (state, grad(grad(state)))


def monge_ampere(hessian: Expr, alpha: Expr, w: Expr, dx: Measure) -> Form:
    """(det D²ψ − α, w)."""
    return (det(hessian) - alpha) * w * dx


def convex_branch(hessian: Expr, w: Expr, dx: Measure) -> Form:
    """−½(min(Δψ, 0)², w), which is zero for a convex ψ. It is for 2-D.

    A concave ψ has a positive determinant too. Where a front flattens ψ, the mesh's ripples reach
    that branch, and the solutions end in a fold. With this term the equation is elliptic there.
    """
    return -(ufl.min_value(ufl.tr(hessian), 0) ** 2) / 2 * w * dx


def discrete_hessian(
    psi: Expr, sigma: Expr, mu: Expr, g: Expr, nu: Expr, dx: Measure, ds: Measure
) -> Form:
    """σ = D²ψ, weakly: (σ, μ) + (div μ, ∇ψ) − ⟨μν, gν + ∇ₜψ⟩."""
    boundary_gradient = grad(psi) + (g - dot(grad(psi), nu)) * nu
    interior = inner(sigma, mu) + dot(div(mu), grad(psi))
    return interior * dx - dot(dot(mu, nu), boundary_gradient) * ds


def shear_condition(sigma: Expr, grad_g: Expr, w: Expr, nu: Expr, ds: Measure) -> Form:
    """−⟨σν − ∇g, ∇ₜw⟩, which vanishes for the exact solution, since σν·τ = ∂g/∂τ on a flat face.

    It makes the fourth-order part symmetric. Without it ψ's order is k − 1 in every norm.
    """
    return -dot(dot(sigma, nu) - grad_g, grad(w) - dot(grad(w), nu) * nu) * ds


def mixed_moment(sigma: Expr, w: Expr, phi: Expr, dx: Measure, ds: Measure) -> Form:
    """−Δ²ψ in the mixed form: (div σ, ∇w) − ⟨φ, w⟩."""
    return dot(div(sigma), grad(w)) * dx - phi * w * ds


def conforming_moment(
    psi: Expr, w: Expr, g: Expr, phi: Expr, nu: Expr, h: Expr, dx: Measure, ds: Measure
) -> Form:
    """−Δ²ψ for a C¹ element, with ∂ψ/∂ν = g by Nitsche's method.

    −(Δψ, Δw) − ⟨φ, w⟩ + ⟨Δψ, ∂w/∂ν⟩ + ⟨∂ψ/∂ν − g, Δw − (γ/h) ∂w/∂ν⟩
    """
    laplace_psi, laplace_w, w_nu = div(grad(psi)), div(grad(w)), dot(grad(w), nu)
    mismatch = dot(grad(psi), nu) - g
    nitsche = laplace_psi * w_nu + mismatch * (laplace_w - NITSCHE_PENALTY / h * w_nu)
    return -laplace_psi * laplace_w * dx + (nitsche - phi * w) * ds


def nitsche_determinant(
    psi: Expr, w: Expr, g: Expr, nu: Expr, ds: Measure, hessian: Expr | None = None
) -> Form:
    """−⟨(∂ψ/∂ν − g) ν·(cof D²ψ)ν, w⟩: Nitsche's term for the determinant.

    It vanishes for the exact solution. Without it ψ loses up to an order in L². `hessian` is
    D²ψ, if `psi` is only ψ's periodic part.
    """
    cofactor = ufl.cofac(grad(grad(psi)) if hessian is None else hessian)
    return -(dot(grad(psi), nu) - g) * dot(nu, dot(cofactor, nu)) * w * ds


def mixed_dirichlet_moment(
    sigma: Expr, w: Expr, normal_curvature: Expr, nu: Expr, dx: Measure, ds: Measure
) -> Form:
    """−Δ²ψ in the mixed form, for w = 0 on ∂U: (div σ, ∇w) − ⟨σ_νν − its datum, ∂w/∂ν⟩.

    The boundary's term mirrors the one in `discrete_hessian`, so the pair is symmetric.
    """
    mismatch = dot(nu, dot(sigma, nu)) - normal_curvature
    return dot(div(sigma), grad(w)) * dx - mismatch * dot(grad(w), nu) * ds


def conforming_dirichlet_moment(
    psi: Expr, w: Expr, g: Expr, phi: Expr, nu: Expr, h: Expr, dx: Measure, ds: Measure
) -> Form:
    """−Δ²ψ for a C¹ element, with ψ = g by Nitsche's method.

    −(Δψ, Δw) + ⟨φ, ∂w/∂ν⟩ − ⟨∂Δψ/∂ν, w⟩ − ⟨ψ − g, ∂Δw/∂ν + (γ/h³) w⟩
    """
    laplace_psi, laplace_w = div(grad(psi)), div(grad(w))
    nitsche = (psi - g) * (dot(grad(laplace_w), nu) + DIRICHLET_PENALTIES[0] / h**3 * w)
    boundary = phi * dot(grad(w), nu) - dot(grad(laplace_psi), nu) * w - nitsche
    return -laplace_psi * laplace_w * dx + boundary * ds


def dirichlet_determinant(psi: Expr, w: Expr, g: Expr, nu: Expr, h: Expr, ds: Measure) -> Form:
    """⟨ψ − g, ν·(cof D²ψ)∇w − (γ/h) w⟩: Nitsche's terms for the determinant."""
    flux = dot(nu, dot(ufl.cofac(grad(grad(psi))), grad(w)))
    return (psi - g) * (flux - DIRICHLET_PENALTIES[1] / h * w) * ds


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
