"""The potential's equation. Its unknown z holds ψ, perhaps σ, and the multiplier λ.

On a periodic mesh z holds ψ's periodic part. Everything here takes and gives the whole ψ.
"""

from dataclasses import replace
from functools import partial
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Variable
from ufl.core.expr import Expr

from ..errors import InputError, choice, integer, positive
from . import forms, geometry, walls
from .factors import ZERO_PIVOT
from .geometry import Space
from .quadrature import measures

C1_ELEMENTS = {"argyris": ("Argyris", 5), "bell": ("Bell", 5), "hct": ("HCT", 3)}

Datum: TypeAlias = Expr | float  # a number, a Constant, a Function or an expression


def potential_space(
    mesh: fd.MeshGeometry, degree: int | None = None, formulation: str = "mixed"
) -> Space:
    """Make the function space of the unknown z.

    Parameters
    ----------
    mesh
        Any mesh of straight triangles or tetrahedra. It may be periodic along any axes.
    degree
        The degree of a mixed element, 2 by default. A C¹ element has its own.
    formulation
        "mixed", for ψ and σ = D²ψ, or in 2-D one of the C¹ elements "argyris", "bell" and "hct".

    Returns
    -------
    FunctionSpace
        It holds ψ, the multiplier λ, and in the mixed formulation σ.

    Raises
    ------
    InputError
        If the mesh, the degree or the formulation does not suit.
    """
    dim = geometry.dimension(mesh)
    if choice("formulation", formulation, ["mixed", *C1_ELEMENTS]) == "mixed":
        degree = integer("degree", 2 if degree is None else degree, 2)
        # σ and ψ share their nodes. As one vector they make dense blocks, which factor well.
        size = 1 + dim * (dim + 1) // 2
        space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=size, variant="equispaced")
    elif dim == 2 and degree in (None, C1_ELEMENTS[formulation][1]):
        space = fd.FunctionSpace(mesh, *C1_ELEMENTS[formulation])
    else:
        raise InputError(f"{formulation} is a 2-D element of degree {C1_ELEMENTS[formulation][1]}")
    return space * fd.FunctionSpace(mesh, "R", 0)


def split(z: fd.Function | ufl.Argument) -> tuple[Expr, Expr, Expr]:
    """Split the unknown into its parts.

    Parameters
    ----------
    z
        A Function on a `potential_space`. Of a test function, you get the three that test them.

    Returns
    -------
    tuple of Expr
        ψ, its Hessian and λ, in UFL.
    """
    state, multiplier = fd.split(z)
    mesh = z.function_space()[0].mesh()
    background = 0 if isinstance(z, ufl.Argument) else geometry.background(mesh)
    psi, hessian = forms.psi_and_hessian(state, mesh.geometric_dimension, background)
    return psi + background, hessian, multiplier


def initial_state(space: Space, psi: Datum) -> fd.Function:
    """Make a z from which Newton's method can start.

    Parameters
    ----------
    space
        A `potential_space`.
    psi
        Its ψ. Make it convex, since the equation has other solutions that are not.

    Returns
    -------
    Function
        The state with that ψ and its Hessian.
    """
    z = fd.Function(space, name="z")
    state = z.subfunctions[0]
    mesh = space[0].mesh()
    dim = mesh.geometric_dimension
    psi = ufl.as_ufl(psi)
    geometry.require_periodic(psi, fd.dx(mesh), "psi")
    periodic_part = psi - geometry.background(mesh)
    if not state.ufl_shape:  # Firedrake cannot interpolate into a C¹ element
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": ZERO_PIVOT}
        state.project(periodic_part, solver_parameters=direct)
        return z
    hessian = forms.known_hessian(psi, dim)
    upper = [hessian[i, j] for i in range(dim) for j in range(i, dim)]
    state.interpolate(fd.as_vector([*upper, periodic_part]))
    return z


def residual(
    z: fd.Function,
    alpha: Datum,
    eps: Datum,
    g: Datum = 0,
    phi: Datum = 0,
    mean: Datum | None = 0,
    boundary: str | walls.Basin = "neumann",
    *,
    weight: Datum | None = None,
    natural: bool = False,
    convex: bool = False,
) -> ufl.Form:
    """Write −εΔ²ψ + det D²ψ + λ = α in weak form.

    Parameters
    ----------
    z
        The unknown.
    alpha, eps
        α and ε. Each datum is a number, a Constant, a Function or an expression.
    g, phi
        The boundary's data, for ψ and for Δψ.
    mean
        ψ has the mean of this. If your own terms determine ψ's constant, give None, and λ is zero.
        Dirichlet data determine it too.
    boundary
        "neumann" for ∂ψ/∂ν = g and ∂Δψ/∂ν = φ, or "dirichlet" for ψ = g and Δψ = φ. Or an
        `sglib.Box`, `Ellipse` or `Polygon`: the basin that ∇ψ fills, which sets g.
    weight
        What λ multiplies. It is 1 by default, and α in a basin, so that λ takes mass only from
        where there is some.
    natural
        In a basin, take the condition on Δψ that keeps the regularised flow Hamiltonian.
    convex
        In 2-D, add a term that is zero for a convex ψ, and rules out a concave one.

    Returns
    -------
    Form
        The residual, to which you may add terms.

    Raises
    ------
    InputError
        If the boundary does not suit the mesh, or an argument does not suit the boundary.
    """
    space = z.function_space()
    mesh = space[0].mesh()
    mixed = bool(space[0].value_shape)
    state, multiplier = fd.split(z)
    test, kappa = fd.TestFunctions(space)
    if not isinstance(eps, Expr):
        positive("eps", eps)
        eps = fd.Constant(eps)
    degree = space[0].finat_element.degree
    dx, ds = measures(mesh, degree, mixed)
    # The fourth-order terms are linear, and in 3-D a rule that is just exact for them saves time.
    linear_dx = ufl.dx(mesh, degree=2 * degree) if mesh.geometric_dimension == 3 else dx
    s = forms.Symbols.of(state, test, Variable(eps, forms.EPS), linear_dx, ds)
    g = ufl.as_ufl(g)
    phi = ufl.as_ufl(phi)

    if not isinstance(boundary, str):
        moment = _in_basin(s, boundary, g, phi, mixed, natural)
    elif natural:
        raise InputError("the natural condition needs a basin for its boundary")
    elif choice("boundary", boundary, ("neumann", "dirichlet")) == "neumann":
        moment = forms.neumann(s, g, phi, mixed, oblique=z in extract_coefficients(g))
    else:
        if mean not in (None, 0, g):
            raise InputError("Dirichlet data determine ψ: leave mean out")
        mean = None
        geometry.require_periodic(g, s.ds, "g")
        moment = forms.dirichlet(s, g, phi, mixed)
        if mixed:
            moment += forms.dirichlet_values(s, g)

    if mean is None and weight is not None:
        raise InputError("λ is zero with Dirichlet data or with mean=None: leave weight out")
    if weight is None:
        weight = 1 if isinstance(boundary, str) else alpha
    load = Variable(ufl.as_ufl(alpha), forms.DENSITY) - multiplier * weight
    # Each row of the residual is then a pure number times a volume, in any unit of length.
    area = fd.Constant(geometry.size(mesh) ** 2)
    constraint = multiplier if mean is None else (s.psi + s.background - mean) / area
    return forms.equation(replace(s, dx=dx), load, moment, convex) + constraint * kappa * dx


def _in_basin(
    s: forms.Symbols, basin: walls.Basin, g: Expr, phi: Expr, mixed: bool, natural: bool
) -> ufl.Form:
    """−εΔ²ψ, with ∇ψ on the basin's wall."""
    if g != 0:
        raise InputError("a basin sets g itself: leave g out")
    mesh = s.dx.ufl_domain()
    walls.check(basin, mesh)
    blend = Variable(fd.Constant(1), forms.BLEND)
    datum = partial(walls.datum, basin, nu=s.nu, aligned=geometry.is_aligned(mesh), blend=blend)
    g = Variable(datum(ufl.grad(s.psi)), forms.WALL)
    oblique = bool(extract_coefficients(g))
    moment = forms.neumann(s, g, phi, mixed, oblique)
    if natural and oblique:
        moment += forms.natural_wall(s, datum, mixed)
    return moment


def velocity(psi: Expr, model: str = "standard") -> Expr:
    """Write the velocity in dual space.

    Parameters
    ----------
    psi
        ψ, in UFL.
    model
        With "slice", the second axis is the vertical of an Eady slice, and its X has no part in v.

    Returns
    -------
    Expr
        v = J(X − ∇ψ), where J is a quarter turn in the horizontal.
    """
    X = list(fd.SpatialCoordinate(ufl.domain.extract_unique_domain(psi)))
    if choice("model", model, ("standard", "slice")) == "slice":
        X[1] = 0
    horizontal = forms.quarter_turn([X[0] - psi.dx(0), X[1] - psi.dx(1)])
    return fd.as_vector([*horizontal, 0][: len(X)])
