"""The form of −εΔ²ψ + det D²ψ, on the box's spaces."""

from dataclasses import replace

import firedrake as fd
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..fem import forms
from ..numerics.assembly import Action
from ..numerics.spaces import Points, Spaces, Tabulated
from .boundaries import Boundary, Symbols


def left_side(s: Symbols, boundary: Boundary, spaces: Spaces) -> tuple[fd.Form, Tabulated | None]:
    """The form, and any table of the boundary's data that it reads."""
    g, phi = boundary.data(s.psi, s.X, s.nu, s.t, s.eps, s.blend)
    data = fd.as_vector([g, phi])
    table = None
    if not (spaces.mixed or isinstance(data, Zero) or extract_coefficients(data)):
        table = Tabulated(data, Points.on_boundary(s.ds))
        g, phi = table.function
    moment = boundary.mixed if spaces.mixed else boundary.conforming
    # Its terms are linear, and in 3-D a rule that is just exact for them saves much time.
    dx = fd.dx(degree=2 * spaces.degree) if spaces.dim == 3 else s.dx
    # The load is no part of the form, so that the density need not live on the mesh.
    convex = boundary.problem.model == "slice"
    return forms.equation(s, 0, moment(replace(s, dx=dx), g, phi), convex), table


def coupling_blocks(jacobian: fd.Form) -> list[Action]:
    """The blocks of a mixed Jacobian by which σ enters ψ's equations, and ψ enters σ's."""
    test, trial = jacobian.arguments()
    form = expand_derivatives(jacobian)

    def part(argument: fd.Argument, psi: bool) -> Expr:
        last = len(argument) - 1
        return fd.as_vector([v if (i == last) == psi else 0 for i, v in enumerate(argument)])

    return [
        Action(fd.replace(form, {test: part(test, psi), trial: part(trial, not psi)}))
        for psi in (True, False)
    ]
