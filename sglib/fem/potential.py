"""From a density to its potential. The unknown z holds ψ, perhaps σ, and the multiplier λ."""

from typing import Any

import firedrake as fd
import petsctools
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..errors import InputError, choice, integer, positive
from . import forms, walls
from .quadrature import measures

C1_ELEMENTS = {"argyris": ("Argyris", 5), "bell": ("Bell", 5), "hct": ("HCT", 3)}
# Newton's method. λ's row and column are dense, so MUMPS factors the rest and λ is eliminated.
PARAMETERS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-10,
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_0_mat_mumps_cntl_1": 1e-8,  # the mixed Jacobian has zeros on its diagonal
    "fieldsplit_0_mat_mumps_icntl_14": 200,
    "fieldsplit_1": {"ksp_type": "gmres", "ksp_max_it": 1, "pc_type": "none"},
}


class _Zero(fd.Function):
    """A zero in a residual that brings its Dirichlet condition to `solver`, whatever is added."""

    condition: fd.DirichletBC


def potential_space(mesh: Any, degree: int | None = None, formulation: str = "mixed") -> Any:
    """The space of z. A mixed one has the `degree` 2 by default, and a C¹ element has its own."""
    dim = forms.dimension(mesh)
    if choice("formulation", formulation, ["mixed", *C1_ELEMENTS]) == "mixed":
        degree = integer("degree", 2 if degree is None else degree, 2)
        size = 1 + dim * (dim + 1) // 2
        space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=size, variant="equispaced")
    elif dim == 2 and degree in (None, C1_ELEMENTS[formulation][1]):
        space = fd.FunctionSpace(mesh, *C1_ELEMENTS[formulation])
    else:
        raise InputError(f"{formulation} is a 2-D element of degree {C1_ELEMENTS[formulation][1]}")
    return space * fd.FunctionSpace(mesh, "R", 0)


def split(z: Any) -> tuple[Expr, Expr, Expr]:
    """ψ, its Hessian and λ. Of a test function, it gives the three that test them."""
    state, multiplier = fd.split(z)
    dim = z.function_space()[0].mesh().geometric_dimension
    return *forms.psi_and_hessian(state, dim), multiplier


def initial_state(space: Any, psi: Expr) -> fd.Function:
    """A z with this ψ. Make it convex, since the equation has other solutions that are not."""
    z = fd.Function(space, name="z")
    state, dim = z.subfunctions[0], space[0].mesh().geometric_dimension
    if not state.ufl_shape:  # Firedrake cannot interpolate into a C¹ element
        state.project(psi, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
        return z
    hessian = forms.known_gradient(forms.known_gradient(ufl.as_ufl(psi), dim), dim)
    upper = [hessian[i, j] for i in range(dim) for j in range(i, dim)]
    state.interpolate(fd.as_vector([*upper, psi]))
    return z


def residual(
    z: fd.Function,
    alpha: Any,
    eps: Any,
    g: Any = 0,
    phi: Any = 0,
    mean: Any = 0,
    boundary: Any = "neumann",
) -> ufl.Form:
    """−εΔ²ψ + det D²ψ + λ = α, as a form. Each datum is a number, an expression or a Function.

    `boundary` is "neumann" for ∂ψ/∂ν = g and ∂Δψ/∂ν = φ, or "dirichlet" for ψ = g and Δψ = φ, or a
    basin for ∇ψ to fill, which sets g. ψ has the mean of `mean`. If your own terms determine ψ's
    constant, as Dirichlet data do, give `mean=None`, and λ is zero.
    """
    space, test = z.function_space(), fd.TestFunction(z.function_space())
    (psi, hessian, multiplier), (w, mu, kappa) = split(z), split(test)
    mixed, degree = bool(space[0].value_shape), space[0].finat_element.degree
    if not isinstance(eps, Expr):
        eps = fd.Constant(positive("eps", eps))
    mesh = space[0].mesh()
    s = forms.Symbols.on(mesh, psi, hessian, w, mu, eps, *measures(mesh, degree, mixed))
    g, phi, weight, zero = ufl.as_ufl(g), ufl.as_ufl(phi), 1, _Zero(space[1].collapse())

    if not isinstance(boundary, str):
        if g != 0:
            raise InputError("a basin sets g itself: leave g out")
        # λ then takes mass only from where there is some.
        g, weight, boundary = walls.datum(boundary, psi, s.ds), alpha, "neumann"
    if choice("boundary", boundary, ("neumann", "dirichlet")) == "neumann":
        F = forms.neumann(s, g, phi, mixed, oblique=z in extract_coefficients(g))
    else:
        F, mean = forms.dirichlet(s, g, phi, mixed), None
        if mixed:
            zero.condition = on_boundary(space.sub(0).sub(space[0].value_size - 1), g)
    F += forms.monge_ampere(hessian, alpha - multiplier * weight, w, s.dx)
    return F + (multiplier - zero if mean is None else psi - mean) * kappa * s.dx


def on_boundary(space: Any, datum: Any) -> fd.DirichletBC:
    """As an expression, a Function of any other space may be the datum too."""
    return fd.DirichletBC(space, fd.Constant(1) * datum, "on_boundary")


def solver(F: ufl.Form, z: fd.Function, **options: Any) -> fd.NonlinearVariationalSolver:
    """Newton's method for F = 0. `solver_parameters` update `PARAMETERS`.

    Firedrake's problem gets the options `bcs`, `J`, `Jp` and `form_compiler_parameters`, and its
    solver gets the rest.
    """
    (psi, _, _), (w, _, _) = split(z), split(fd.TestFunction(z.function_space()))
    mesh = z.function_space()[0].mesh()
    # Without λ's row the Jacobian is singular, so the matrix that is factored gets a tiny term.
    volume = fd.assemble(1 * fd.dx(mesh), annotate=False)
    shift = fd.Constant(1e-6 * volume ** (-2 / mesh.geometric_dimension))
    problem = {"Jp": fd.derivative(F - shift * psi * w * fd.dx, z)}
    problem |= {k: options.pop(k) for k in ("J", "Jp", "form_compiler_parameters") if k in options}
    bcs = options.pop("bcs", None) or []
    bcs = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    bcs += [zero.condition for zero in F.coefficients() if hasattr(zero, "condition")]
    given = options.pop("solver_parameters", None) or {}
    parameters = petsctools.flatten_parameters(PARAMETERS) | petsctools.flatten_parameters(given)
    posed = fd.NonlinearVariationalProblem(F, z, bcs, **problem)
    return fd.NonlinearVariationalSolver(posed, solver_parameters=parameters, **options)


def velocity(psi: Expr) -> Expr:
    """v = J(X − ∇ψ), where J is a quarter turn in the horizontal."""
    gap = fd.SpatialCoordinate(ufl.domain.extract_unique_domain(psi)) - fd.grad(psi)
    return fd.as_vector([-gap[1], gap[0], 0][: len(gap)])
