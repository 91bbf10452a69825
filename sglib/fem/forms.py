"""The weak forms, as pure UFL, in any dimension.

    −εΔ²ψ + det D²ψ + λ = α in U,    ∂ψ/∂ν = g,    ∂Δψ/∂ν = φ on ∂U,    (ψ, 1) = c

The Dirichlet forms have ψ = g and Δψ = φ on ∂U instead, and need neither λ nor the mean. Start at
`neumann` and `dirichlet`, which put the terms below them together.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import ufl
from ufl import Form, Measure, det, div, dot, grad, inner
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..errors import InputError

NITSCHE_PENALTY = 200.0
DIRICHLET_PENALTIES = 1e5, 1e3  # on ψ − g: over h³ for Δ²ψ, and over h for the determinant


@dataclass(frozen=True)
class Symbols:
    """The UFL objects that the forms are written in. A mixed `hessian` is σ, and `mu` tests it."""

    psi: Expr
    hessian: Expr
    w: Expr
    mu: Expr
    eps: Expr
    dx: Measure
    ds: Measure
    X: Expr
    nu: Expr
    h: Expr  # a cell's height above its facet
    background: Expr  # on a periodic box `psi` is ψ's periodic part, and its Hessian lacks this

    @classmethod
    def on(cls, mesh: Any, *given: Any, **more: Any) -> Self:
        """`given` are the fields up to `ds`. The mesh has the rest."""
        X, nu = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        h = ufl.CellVolume(mesh) * len(X) / ufl.FacetArea(mesh)
        geometry = {"X": X, "nu": nu, "h": h, "background": ufl.zero(len(X), len(X))}
        return cls(*given, **geometry | more)


def neumann(s: Symbols, g: Expr, phi: Expr, mixed: bool, oblique: bool = False) -> Form:
    """−εΔ²ψ with ∂ψ/∂ν = g and ∂Δψ/∂ν = φ, and σ = D²ψ if `mixed`. An `oblique` g depends on ψ."""
    if not mixed:
        moment = conforming_moment(s.psi, s.w, g, phi, s.nu, s.h, s.dx, s.ds)
        return s.eps * moment + nitsche_determinant(s.psi, s.w, g, s.nu, s.ds, s.hessian)
    form = s.eps * mixed_moment(s.hessian, s.w, phi, s.dx, s.ds)
    if not oblique:
        form += s.eps * shear_condition(s.hessian, known_gradient(g, len(s.nu)), s.w, s.nu, s.ds)
    return form + discrete_hessian(s.psi, s.hessian - s.background, s.mu, g, s.nu, s.dx, s.ds)


def dirichlet(s: Symbols, g: Expr, phi: Expr, mixed: bool) -> Form:
    """Likewise with ψ = g and Δψ = φ. A mixed ψ must also be given g's values on the boundary."""
    return (_mixed_dirichlet if mixed else _conforming_dirichlet)(s, g, phi)


def dimension(mesh: Any) -> int:
    """That of a mesh which the forms suit."""
    dim, element = mesh.geometric_dimension, mesh.ufl_coordinate_element()
    straight = mesh.is_piecewise_linear_simplex_domain() and element in ufl.H1
    if not (straight and dim == mesh.topological_dimension > 1):
        raise InputError("the mesh must be of straight triangles or tetrahedra, and not periodic")
    return dim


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


def _mixed_dirichlet(s: Symbols, g: Expr, phi: Expr) -> Form:
    """−Δ²ψ for w = 0 on ∂U is (div σ, ∇w) − ⟨σ_νν − its datum, ∂w/∂ν⟩.

    The boundary's term mirrors the one in `discrete_hessian`, so the pair is symmetric.
    """
    # On a flat face, σ_νν is Δψ less g's Laplacian along the face.
    curvature, sigma, nu = known_gradient(known_gradient(g, len(s.nu)), len(s.nu)), s.hessian, s.nu
    mismatch = dot(nu, dot(sigma, nu)) - (phi - ufl.tr(curvature) + dot(nu, curvature * nu))
    moment = dot(div(sigma), grad(s.w)) * s.dx - mismatch * dot(grad(s.w), nu) * s.ds
    slope = dot(grad(s.psi), nu)
    return s.eps * moment + discrete_hessian(s.psi, sigma, s.mu, slope, nu, s.dx, s.ds)


def _conforming_dirichlet(s: Symbols, g: Expr, phi: Expr) -> Form:
    """With ψ = g by Nitsche's method, the determinant gains ⟨ψ − g, ν·(cof D²ψ)∇w − (γ/h) w⟩.

    −Δ²ψ is −(Δψ, Δw) + ⟨φ, ∂w/∂ν⟩ − ⟨∂Δψ/∂ν, w⟩ − ⟨ψ − g, ∂Δw/∂ν + (γ/h³) w⟩.
    """
    psi, w, nu, h = s.psi, s.w, s.nu, s.h
    laplace_psi, laplace_w = div(grad(psi)), div(grad(w))
    nitsche = (psi - g) * (dot(grad(laplace_w), nu) + DIRICHLET_PENALTIES[0] / h**3 * w)
    boundary = phi * dot(grad(w), nu) - dot(grad(laplace_psi), nu) * w - nitsche
    moment = -laplace_psi * laplace_w * s.dx + boundary * s.ds
    flux = dot(nu, dot(ufl.cofac(grad(grad(psi))), grad(w)))
    return s.eps * moment + (psi - g) * (flux - DIRICHLET_PENALTIES[1] / h * w) * s.ds
