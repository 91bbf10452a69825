"""From values at the arrival points to a density on the mesh."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..model.settings import Settings
from ..numerics import forms
from ..numerics.assembly import Operator
from ..numerics.linear import Factor, cholesky, fix_rows
from ..numerics.quadrature import symmetric_rule
from ..numerics.spaces import Points, Spaces


class DensitySolver:
    """Solves (α, w) + diffusion (∇α, ∇w) = load with α given on ∂U. It factors once."""

    def __init__(self, spaces: Spaces, diffusion: float = 0.0):
        self.diffusion, self._dim = diffusion, spaces.dim
        lattice = spaces.alpha_nodes.lattice
        dx = fd.dx(degree=2 * lattice.degree)
        trial, test = fd.TrialFunction(spaces.alpha), fd.TestFunction(spaces.alpha)
        self._operator = Operator(forms.density_update(trial, test, fd.Constant(diffusion), dx))
        self.boundary = spaces.alpha_nodes.boundary

    @cached_property
    def factor(self) -> Factor:
        matrix = self._operator.matrix.copy()
        fix_rows(matrix, self.boundary)
        return cholesky(matrix, thin=self._dim == 2)

    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float) -> np.ndarray:
        lift = np.zeros_like(load)
        lift[self.boundary] = boundary_values
        rhs = load - self._operator(lift)
        rhs[self.boundary] = boundary_values
        return self.factor.solve(rhs)

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to the load and to the boundary values."""
        load = self.factor.solve(seed)
        load[self.boundary] = 0
        return load, (seed - self._operator(load))[self.boundary]


class Transfer:
    """Projects from the points of a quadrature rule. For `interpolate` the points are the nodes."""

    def __init__(self, settings: Settings, spaces: Spaces, dt: float):
        self.solver = DensitySolver(spaces, dt * settings.viscosity)
        self.boundary = self.solver.boundary
        test, k = fd.TestFunction(spaces.alpha), settings.density_degree
        self._load: Operator | None = None
        if settings.transfer == "interpolate":
            self.arrivals: Points = spaces.alpha_nodes
            if settings.viscosity:
                self._load = Operator(fd.TrialFunction(spaces.alpha) * test * fd.dx(degree=2 * k))
        else:
            self.arrivals = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, 6), 6)
            self._load = Operator(fd.TrialFunction(self.arrivals.space) * test * self.arrivals.dx)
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
