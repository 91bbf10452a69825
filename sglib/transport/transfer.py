"""From values at the arrival points to a density on the mesh."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..errors import ConvergenceError
from ..fem.factors import Factor, Singular, cholesky
from ..fem.quadrature import symmetric_rule
from ..model.methods import Ability
from ..model.settings import QUADRATURE_DEGREE, TOLERANCE, Settings
from ..numerics import forms
from ..numerics.assembly import Action, Operator, linear_map
from ..numerics.krylov import Krylov
from ..numerics.linear import fix_rows
from ..numerics.spaces import Points, Spaces


class DensitySolver:
    """Solves (α, w) + diffusion (∇α, ∇w) = load with α given on ∂U.

    In 2-D on one rank it factors once. Anywhere else it iterates, to well within `tolerance`.
    """

    def __init__(self, spaces: Spaces, diffusion: float = 0.0, tolerance: float = TOLERANCE):
        self.diffusion = diffusion
        self._direct = spaces.dim == 2 and spaces.comm.size == 1
        self._options = spaces.options.of("density")
        lattice = spaces.alpha_nodes.lattice
        dx = fd.dx(degree=2 * lattice.degree)
        trial = fd.TrialFunction(spaces.alpha)
        test = fd.TestFunction(spaces.alpha)
        self._form = forms.density_update(trial, test, fd.Constant(diffusion), dx)
        self._operator = linear_map(self._form)
        self._iteration = {"ksp_type": "cg", "ksp_rtol": tolerance / 1000, "pc_type": "jacobi"}
        self.boundary = spaces.alpha_nodes.boundary

    @cached_property
    def factor(self) -> Factor | Krylov:
        matrix = Operator(self._form).matrix
        fix_rows(matrix, self.boundary)
        if self._direct:
            return cholesky(matrix, thin=True)
        solver = Krylov(matrix, self._iteration, self._options)
        solver.update()
        return solver

    def _inverse(self, rhs: np.ndarray) -> np.ndarray:
        try:
            return self.factor.solve(rhs)
        except Singular as error:
            raise ConvergenceError(f"the density could not be projected: {error}") from None

    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float) -> np.ndarray:
        lift = np.zeros_like(load)
        lift[self.boundary] = boundary_values
        rhs = load - self._operator(lift)
        rhs[self.boundary] = boundary_values
        return self._inverse(rhs)

    def project(self, load: np.ndarray) -> np.ndarray:
        """The solution that is zero on ∂U, to rounding error whatever the tolerance."""
        values = self.solve(load, 0.0)
        return values if self._direct else values + self.solve(load - self._operator(values), 0.0)

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to the load and to the boundary values."""
        load = self._inverse(seed)
        load[self.boundary] = 0
        return load, (seed - self._operator(load))[self.boundary]


class Transfer:
    """Projects from the points of a quadrature rule. For `interpolate` the points are the nodes."""

    def __init__(self, settings: Settings, spaces: Spaces, dt: float):
        self.solver = DensitySolver(spaces, dt * settings.viscosity, settings.tolerance)
        self.boundary = self.solver.boundary
        test = fd.TestFunction(spaces.alpha)
        k = settings.density_degree
        self._load: Operator | Action | None = None
        if settings.has(Ability.INTERPOLATION):
            self.arrivals: Points = spaces.alpha_nodes
            if settings.viscosity:
                self._load = linear_map(fd.TrialFunction(spaces.alpha) * test * fd.dx(degree=2 * k))
        else:
            degree = settings.quadrature_degree or QUADRATURE_DEGREE
            self.arrivals = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, degree), degree)
            self._load = linear_map(fd.TrialFunction(self.arrivals.space) * test * self.arrivals.dx)
        if self._load:
            _ = self.solver.factor  # now, and not in the first step

    def __call__(self, values: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """The density, from the values that arrive and those given at the boundary's nodes."""
        if self._load:
            values = self.solver.solve(self._load(values), edge)
        values[self.boundary] = edge
        return values

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to both."""
        if self._load:
            load, by_edge = self.solver.adjoint(seed)
            return self._load.transpose(load), by_edge
        by_values = seed.copy()
        by_values[self.boundary] = 0
        return by_values, seed[self.boundary]
