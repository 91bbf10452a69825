"""From values at the arrival points to a density on the mesh."""

import firedrake as fd
import numpy as np

from ..fem.projection import Projector
from ..fem.quadrature import symmetric_rule
from ..model.methods import Ability
from ..model.settings import QUADRATURE_DEGREE, Settings
from ..numerics.assembly import Action, Operator, linear_map
from ..numerics.spaces import Points, Spaces


class Transfer:
    """Projects from the points of a quadrature rule. For `interpolate` the points are the nodes."""

    def __init__(self, settings: Settings, spaces: Spaces, dt: float):
        test = fd.TestFunction(spaces.alpha)
        dx = fd.dx(degree=2 * settings.density_degree)
        self._load: Operator | Action | None = None
        if settings.has(Ability.INTERPOLATION):
            self.arrivals: Points = spaces.alpha_nodes
            if settings.viscosity:
                self._load = linear_map(fd.TrialFunction(spaces.alpha) * test * dx)
        else:
            degree = settings.quadrature_degree or QUADRATURE_DEGREE
            self.arrivals = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, degree), degree)
            self._load = linear_map(fd.TrialFunction(self.arrivals.space) * test * self.arrivals.dx)
        self.boundary = spaces.alpha_nodes.boundary
        if self._load:
            self._projector = Projector(
                spaces.alpha,
                dx,
                fixed=True,
                stabilisation=0 if settings.has(Ability.INTERPOLATION) else settings.stabilisation,
                diffusion=dt * settings.viscosity,
                tolerance=settings.tolerance / 1000,
                options=spaces.options.of("density"),
            )

    def __call__(
        self, values: np.ndarray, edge: np.ndarray, displacement: np.ndarray
    ) -> np.ndarray:
        """The density, from the values that a `displacement` brings and those at the boundary."""
        if not self._load:
            values[self.boundary] = edge
            return values
        self._projector.suit(displacement)
        return self._projector.solve(self._load(values), edge)

    def adjoint(self, seed: np.ndarray, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to both sets of values."""
        if not self._load:
            by_values = seed.copy()
            by_values[self.boundary] = 0
            return by_values, seed[self.boundary]
        self._projector.suit(displacement)
        by_load, by_edge = self._projector.adjoint(seed)
        return self._load.transpose(by_load), by_edge
