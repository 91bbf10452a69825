"""The weak forms, as pure UFL, in any dimension.

    −εΔ²ψ + det D²ψ + λ = α in U,    ∂ψ/∂ν = g,    ∂Δψ/∂ν = φ on ∂U,    (ψ, 1) = c

The Dirichlet forms have ψ = g and Δψ = φ on ∂U instead, and need neither λ nor the mean. Start at
`equation`, `neumann` and `dirichlet`, which put the terms below them together.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import ufl
from ufl import Form, Measure, det, div, dot, grad, inner
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.classes import Label, Variable
from ufl.core.expr import Expr

from ..errors import InputError
from . import geometry

NITSCHE_PENALTY = 200.0
DIRICHLET_PENALTIES = 1e5, 1e3  # on ψ − g: over h³ for Δ²ψ, and over h for the determinant
# Labels by which a solver finds these parts of a residual again, whatever has been added to it.
EPS = Label()
DENSITY = Label()
BOUNDARY_VALUE = Label()  # the datum in `dirichlet_values`
WALL = Label()  # a basin's g
BLEND = Label()  # the Constant that takes a basin from its bounding box, at 0, to its shape, at 1


def marked(F: Form) -> dict[Label, Expr]:
    """The parts of a residual that have those labels."""
    return {one.label(): one.expression() for one in extract_type(F, Variable)}


@dataclass(frozen=True)
class Symbols:
    """The UFL objects that the forms are written in."""

    psi: Expr  # on a periodic mesh, its periodic part
    hessian: Expr  # of the whole ψ. It is σ in the mixed formulation
    w: Expr  # tests ψ
    mu: Expr  # tests σ
    eps: Expr
    dx: Measure
    ds: Measure
    X: Expr
    nu: Expr
    h: Expr  # a cell's height above its facet
    background: Expr  # the rest of ψ: ½X² over the periodic axes

    @classmethod
    def of(cls, state: Expr, test: Expr, eps: Expr, dx: Measure, ds: Measure) -> Self:
        """Make the symbols from the `state`, which is the unknown less λ, and its `test`."""
        mesh = dx.ufl_domain()
        X = ufl.SpatialCoordinate(mesh)
        nu = ufl.FacetNormal(mesh)
        h = ufl.CellVolume(mesh) * len(X) / ufl.FacetArea(mesh)
        background = geometry.background(mesh)
        psi, hessian = psi_and_hessian(state, len(X), background)
        w, mu = psi_and_hessian(test, len(X))
        return cls(psi, hessian, w, mu, eps, dx, ds, X, nu, h, background)

    @property
    def background_hessian(self) -> Expr:
        return expand_derivatives(known_hessian(self.background, len(self.X)))


def equation(s: Symbols, alpha: Expr, moment: Form, convex: bool = False) -> Form:
    """−εΔ²ψ + det D²ψ = α. `moment` is the first term, from `neumann` or `dirichlet`."""
    form = moment + monge_ampere(s.hessian, alpha, s.w, s.dx)
    if not convex:
        return form
    if len(s.X) != 2:
        raise InputError("the term that keeps ψ convex is for 2-D")
    return form + convex_branch(s.hessian, s.w, s.dx)


def neumann(s: Symbols, g: Expr, phi: Expr, mixed: bool, oblique: bool = False) -> Form:
    """−εΔ²ψ with ∂ψ/∂ν = g and ∂Δψ/∂ν = φ, and σ = D²ψ if `mixed`. An `oblique` g depends on ψ."""
    dim = len(s.X)
    g = g - dot(known_gradient(s.background, dim), s.nu)  # the periodic part's
    if not mixed:
        moment = conforming_moment(s.psi, s.w, g, phi, s.nu, s.h, s.dx, s.ds)
        return s.eps * moment + nitsche_determinant(s.psi, s.w, g, s.nu, s.ds, s.hessian)
    sigma = s.hessian - s.background_hessian
    form = s.eps * mixed_moment(sigma, s.w, phi, s.dx, s.ds)
    if not oblique:
        form += s.eps * shear_condition(sigma, known_gradient(g, dim), s.w, s.nu, s.ds)
    return form + discrete_hessian(s.psi, sigma, s.mu, g, s.nu, s.dx, s.ds)


def natural_wall(s: Symbols, datum: Callable[[Expr], Expr], mixed: bool) -> Form:
    """What `neumann` needs for the condition on Δψ that keeps the regularised flow Hamiltonian.

    ψ is then stationary for a functional with the term −(ε/2)∫(Δψ)², among the ψ that keep ∇ψ on
    the wall. `datum` gives g from ∇ψ. The variations have ∂w/∂ν = g′ ∂w/∂τ, so the natural
    condition is ∂Δψ/∂ν = −∂(g′Δψ)/∂τ. For a box g′ = 0.
    """
    gradient = ufl.variable(grad(s.psi))
    g = datum(gradient)
    change_in_g = dot(ufl.diff(g, gradient), grad(s.w))
    moment = ufl.tr(s.hessian)
    if not mixed:
        moment -= NITSCHE_PENALTY / s.h * (dot(gradient, s.nu) - g)
    return -s.eps * moment * change_in_g * s.ds


def dirichlet(s: Symbols, g: Expr, phi: Expr, mixed: bool) -> Form:
    """−εΔ²ψ with ψ = g and Δψ = φ. A mixed ψ must also be given g's values on the boundary."""
    terms = _mixed_dirichlet if mixed else _conforming_dirichlet
    return terms(s, g - s.background, phi - ufl.tr(s.background_hessian))  # the periodic part's


def dirichlet_values(s: Symbols, g: Expr) -> Form:
    """−⟨ε ∂Δψ/∂ν + P(ψ − g), w⟩, which gives a mixed ψ the values g weakly.

    It enters only the equations of the boundary's nodes. `fem.conditions` reads g from it, and
    puts the exact values in those equations' place.
    """
    value = Variable(g - s.background, BOUNDARY_VALUE)
    penalty = s.eps * DIRICHLET_PENALTIES[0] / s.h**3 + DIRICHLET_PENALTIES[1] / s.h
    return -(s.eps * dot(div(s.hessian), s.nu) + penalty * (s.psi - value)) * s.w * s.ds


def quarter_turn(vector: Sequence[Any]) -> list[Any]:
    """J times a horizontal vector, whose two parts may be numbers, arrays or UFL."""
    return [-vector[1], vector[0]]


def known_gradient(datum: Expr, dim: int) -> Expr:
    """The gradient of a datum. UFL cannot take that of one which does not vary in space."""
    if extract_type(datum, (ufl.classes.SpatialCoordinate, ufl.classes.Coefficient)):
        return grad(datum)
    return ufl.zero(*datum.ufl_shape, dim)


def known_hessian(datum: Expr, dim: int) -> Expr:
    """The Hessian of a datum, as UFL."""
    return known_gradient(known_gradient(datum, dim), dim)


def unpack(state: Expr, dim: int) -> tuple[Expr, Expr]:
    """Split the mixed unknown into ψ, its last component, and the symmetric σ."""
    entries = {}
    for place, (i, j) in enumerate(itertools.combinations_with_replacement(range(dim), 2)):
        entries[i, j] = entries[j, i] = state[place]
    sigma = ufl.as_matrix([[entries[i, j] for j in range(dim)] for i in range(dim)])
    return state[len(state) - 1], sigma


def psi_and_hessian(state: Expr, dim: int, background: Expr | float = 0) -> tuple[Expr, Expr]:
    """The state's ψ, and the Hessian of ψ + `background`, which is σ in the mixed formulation."""
    if state.ufl_shape:
        return unpack(state, dim)
    return state, grad(grad(state + background))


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
    laplace_psi = div(grad(psi))
    laplace_w = div(grad(w))
    w_nu = dot(grad(w), nu)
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
    nu = s.nu
    sigma = s.hessian - s.background_hessian
    curvature = known_hessian(g, len(nu))
    mismatch = dot(nu, dot(sigma, nu)) - (phi - ufl.tr(curvature) + dot(nu, curvature * nu))
    moment = dot(div(sigma), grad(s.w)) * s.dx - mismatch * dot(grad(s.w), nu) * s.ds
    slope = dot(grad(s.psi), nu)
    return s.eps * moment + discrete_hessian(s.psi, sigma, s.mu, slope, nu, s.dx, s.ds)


def _conforming_dirichlet(s: Symbols, g: Expr, phi: Expr) -> Form:
    """The terms of a C¹ element's residual under Dirichlet data.

    With ψ = g by Nitsche's method, the determinant gains ⟨ψ − g, ν·(cof D²ψ)∇w − (γ/h) w⟩.

    −Δ²ψ is −(Δψ, Δw) + ⟨φ, ∂w/∂ν⟩ − ⟨∂Δψ/∂ν, w⟩ − ⟨ψ − g, ∂Δw/∂ν + (γ/h³) w⟩.
    """
    psi = s.psi
    w = s.w
    nu = s.nu
    h = s.h
    laplace_psi = div(grad(psi))
    laplace_w = div(grad(w))
    nitsche = (psi - g) * (dot(grad(laplace_w), nu) + DIRICHLET_PENALTIES[0] / h**3 * w)
    boundary = phi * dot(grad(w), nu) - dot(grad(laplace_psi), nu) * w - nitsche
    moment = -laplace_psi * laplace_w * s.dx + boundary * s.ds
    flux = dot(nu, dot(ufl.cofac(s.hessian), grad(w)))
    return s.eps * moment + (psi - g) * (flux - DIRICHLET_PENALTIES[1] / h * w) * s.ds
