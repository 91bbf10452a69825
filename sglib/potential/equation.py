"""The discrete equation −εΔ²ψ + det D²ψ = α: its form, its data and its residual."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..fem import forms
from ..model.problem import Problem
from ..numerics.assembly import Action, Operator, assembler, fill, number
from ..numerics.spaces import Points, Spaces, Tabulated
from .boundaries import Symbols, boundary_for
from .load import Load, MeshLoad


class Equation:
    """A state is the array of ψ's values, and σ's if mixed. `source` turns a density to a load."""

    def __init__(self, problem: Problem, spaces: Spaces, source: Load | None = None):
        self.problem, self.spaces, self.comm = problem, spaces, spaces.comm
        self.boundary, self.source = boundary_for(problem), source or MeshLoad(spaces)
        self.state = fd.Function(spaces.state)
        self.t, self.eps, self.blend = fd.Constant(0), fd.Constant(problem.eps), fd.Constant(1)
        self.load = np.zeros_like(self.state.dat.data_ro)

        tests = forms.psi_and_hessian(fd.TestFunction(spaces.state), problem.dim)
        given = *spaces.unknowns(self.state), *tests, self.eps, spaces.dx, spaces.ds
        self.symbols = s = Symbols.on(
            spaces.mesh, *given, t=self.t, blend=self.blend, bowl=spaces.bowl
        )
        g, phi = self.boundary.data(s.psi, s.X, s.nu, s.t, s.eps, s.blend)
        self._data: Tabulated | None = None
        self._data_for: tuple[float, ...] = ()
        data = fd.as_vector([g, phi])
        if not (spaces.mixed or isinstance(data, Zero) or extract_coefficients(data)):
            self._data = Tabulated(data, Points.on_boundary(s.ds))
            g, phi = self._data.function
        moment = self.boundary.mixed if spaces.mixed else self.boundary.conforming
        # Its terms are linear, and in 3-D a rule that is just exact for them saves much time.
        dx = fd.dx(degree=2 * spaces.psi_nodes.lattice.degree) if problem.dim == 3 else s.dx
        # The load is no part of the form, so that the density need not live on the mesh.
        self.form = forms.monge_ampere(s.hessian, 0, s.w, s.dx) + moment(replace(s, dx=dx), g, phi)
        if problem.model == "slice":
            self.form += forms.convex_branch(s.hessian, s.w, s.dx)
        self.jacobian_form = fd.derivative(self.form, self.state)
        self._assemble = assembler(self.form)

    @property
    def coupling(self) -> Operator | Action:
        """The operator of (α, w), for a density on the mesh."""
        return self.spaces.coupling

    def coupling_blocks(self) -> list[Action]:
        """The blocks of a mixed Jacobian by which σ enters ψ's equations, and ψ enters σ's."""
        test, trial = self.jacobian_form.arguments()

        def part(argument: fd.Argument, psi: bool) -> Expr:
            last = len(argument) - 1
            return fd.as_vector([v if (i == last) == psi else 0 for i, v in enumerate(argument)])

        form = expand_derivatives(self.jacobian_form)
        return [
            Action(fd.replace(form, {test: part(test, psi), trial: part(trial, not psi)}))
            for psi in (True, False)
        ]

    def set_data(self, alpha: np.ndarray, t: float, eps: float) -> None:
        self.spaces.psi_part(self.load)[:] = self.source.load(alpha)
        for constant, value in ((self.t, t), (self.eps, eps), (self.blend, 1)):
            fill(constant, value)

    def set_state(self, state: np.ndarray) -> None:
        """Make the forms ready to be assembled at this state."""
        fill(self.state, state)
        if self._data is None:
            return
        if self._data_for != (now := (number(self.t), number(self.eps), number(self.blend))):
            self._data.update()
            self._data_for = now

    def residual(self, state: np.ndarray) -> np.ndarray:
        """The residual, without the constraint's reaction."""
        self.set_state(state)
        return self._assemble() - self.load

    def eps_derivative(self, state: np.ndarray) -> np.ndarray:
        """∂residual/∂ε. The residual is quadratic in ε, so a central difference is exact."""
        eps = float(self.eps)
        self.eps.assign(eps + 1)
        above = self.residual(state)
        self.eps.assign(eps - 1)
        below = self.residual(state)
        self.eps.assign(eps)
        return (above - below) / 2
