"""The paper's carrier: a density on the mesh, moved by semi-Lagrangian steps."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np

from ..fem.quadrature import symmetric_rule
from ..model.methods import Ability
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.parallel import dot, extremes, together, total
from ..numerics.shards import Shards
from ..numerics.spaces import Points, Spaces
from .advection import Advection
from .carrier import Carrier, Sample
from .characteristics import Paths, Tracer
from .initial import initial_density
from .limiter import Limiter
from .transfer import Transfer


class Transport(Carrier):
    """Carries α along the flow of ψ to the arrival points, and transfers it to the mesh."""

    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        super().__init__(problem, settings, spaces)
        self.exact = problem.exact
        self.nodes = spaces.alpha_nodes
        self.volumes = spaces.volumes
        self.transfer = Transfer(settings, spaces, self.dt)
        arrivals = self.transfer.arrivals
        self.tracer = Tracer(spaces, arrivals, self.dt, self.second_order, problem.model)
        self.limiter = Limiter(spaces) if settings.has(Ability.LIMITER) else None
        if self.limiter:
            self.no_derivative = (
                "transfer 'bounded' clips the density, so it has no derivative: use 'project'"
            )
        self.bounds = (0.0, 0.0)  # for the limiter; a source or an inflow widens them
        self._edge_points = self.nodes.coordinates[self.nodes.boundary]
        self._sampler = _Sampler(spaces)
        if self.exact and self.exact.forced:
            _ = self.exact.source  # derive it now, not in the first step

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return initial_density(self.problem, self)

    def begin(self, alpha: np.ndarray) -> None:
        self.bounds = extremes(self.comm, alpha)

    def _advection(self, psi: np.ndarray, t: float, eps: float) -> Advection:
        box = self.spaces.domain
        paths = Paths.within(box, self.tracer.X, self.tracer.displacement(psi))
        return Advection(paths, box, self.exact, t, self.dt, eps, self.second_order)

    def step(self, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float) -> np.ndarray:
        step = self._advection(psi, t, eps)
        exact = self.exact
        values = self.nodes.locate(step.paths.start).evaluate(alpha)
        with together(self.comm):
            inflow, edge = step.boundary_values(self._edge_points)
            gain = step.gain()
        values[step.paths.entering] = inflow
        values += gain
        values = self.transfer(values, edge, step.paths.displacement)
        if self.limiter is None:
            return values
        widened = np.add(self.bounds, extremes(self.comm, gain))
        self.bounds = extremes(self.comm, np.concatenate([widened, inflow, edge]))
        return self.limiter(values, *self.bounds, self.mass(values if exact else alpha))

    def adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        step = self._advection(psi, t, eps)
        exact = self.exact
        seed, by_edge = self.transfer.adjoint(seed, step.paths.displacement)
        locator = self.nodes.locate(step.paths.start)
        by_displacement, eps_slopes = step.slopes(locator.slopes(alpha))
        by_psi = self.tracer.adjoint(psi, seed[:, None] * by_displacement)
        by_eps = seed @ eps_slopes
        if exact:
            edge_slopes = exact.evaluate(exact.alpha_slopes[3:], self._edge_points, t, eps)
            by_eps += by_edge @ edge_slopes[:, 0]
        seed[step.paths.entering] = 0
        return locator.spread(seed), by_psi, float(total(self.comm, by_eps))

    def mass(self, alpha: np.ndarray) -> float:
        return dot(self.comm, self.volumes, alpha)

    def sample(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        return self._sampler(alpha, state)

    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray | Shards]:
        densities = Shards.stacked([self.nodes.shards(alpha) for alpha in levels])
        return {"bounds": np.array(self.bounds), "densities": densities}

    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        self.bounds = tuple(saved["bounds"])
        return [np.array(alpha[self.nodes.index]) for alpha in saved["densities"]]


class _Sampler:
    """A density on the mesh as point masses, at the points of a quadrature rule."""

    def __init__(self, spaces: Spaces):
        self.spaces = spaces
        self.box = spaces.domain
        # Degree 5 integrates a cubic density's second moments exactly.
        points = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, 5), 5)
        self.X = np.array(points.coordinates.T, order="C")
        self.weights = points.weights
        psi = fd.TrialFunction(spaces.psi)
        pairs = np.transpose(np.triu_indices(spaces.dim))
        second = [psi] if spaces.mixed else [psi.dx(i).dx(j) for i, j in pairs.tolist()]
        self._alpha = points.sampler(fd.as_vector([fd.TrialFunction(spaces.alpha)]))
        self._gradient = points.sampler(fd.grad(psi))
        self._second = points.sampler(fd.as_vector(second))

    def __call__(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        count = len(self.weights)
        gradient = self._gradient(self.spaces.psi_part(state)).reshape(count, self.spaces.dim).T
        if self.spaces.mixed:
            hessian = np.array([self._second(entry) for entry in state.T[:-1]])
        else:
            hessian = self._second(state).reshape(count, 3).T
            hessian[::2] += self.box.wraps[:, None]
        return Sample(self.X, self._alpha(alpha) * self.weights, gradient, hessian, alpha)
