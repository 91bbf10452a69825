"""One semi-Lagrangian step of ∂α/∂t + v·∇α = F, and its adjoint."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from . import forms
from .characteristics import Paths, Tracer, moved
from .limiter import Limiter
from .linear import Factor, cholesky
from .parallel import dot, extremes, together, total
from .problem import Problem
from .quadrature import symmetric_rule
from .settings import Settings
from .spaces import Operator, Points, Spaces, owned


class DensitySolver:
    """Solves (α, w) + diffusion (∇α, ∇w) = load with α given on ∂U. It factors once."""

    def __init__(self, spaces: Spaces, diffusion: float = 0.0):
        self.diffusion, self._dim = diffusion, spaces.dim
        lattice, box = spaces.alpha_nodes.lattice, spaces.domain
        dx = fd.dx(degree=2 * lattice.degree)
        trial, test = fd.TrialFunction(spaces.alpha), fd.TestFunction(spaces.alpha)
        self._operator = Operator(forms.density_update(trial, test, fd.Constant(diffusion), dx))
        X = spaces.alpha_nodes.coordinates
        self.boundary = np.flatnonzero(((box.lower == X) | (box.upper == X)).any(axis=1))

    @cached_property
    def factor(self) -> Factor:
        matrix = self._operator.matrix.copy()
        rows = matrix.getOwnershipRange()[0] + self.boundary
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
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


class Transport:
    """Carries α along the flow of ψ to the arrival points, and transfers it to the mesh.

    The arrival points are those of a quadrature rule, or for `interpolate` the nodes.
    """

    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        self.exact, self.spaces, self.comm = problem.exact, spaces, spaces.comm
        self.nodes, self.dt = spaces.alpha_nodes, problem.t_end / settings.steps
        self.second_order = settings.scheme == "second-order"
        self.solver = DensitySolver(spaces, self.dt * settings.viscosity)
        self.boundary = self.solver.boundary
        test, k = fd.TestFunction(spaces.alpha), settings.density_degree
        self.volumes = owned(fd.assemble(test * fd.dx(degree=k)))

        self._load: Operator | None = None
        if settings.transfer == "interpolate":
            arrivals: Points = self.nodes
            if settings.viscosity:
                self._load = Operator(fd.TrialFunction(spaces.alpha) * test * fd.dx(degree=2 * k))
        else:
            arrivals = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, 6), 6)
            self._load = Operator(fd.TrialFunction(arrivals.space) * test * arrivals.dx)
        if self._load:
            _ = self.solver.factor
        self.tracer = Tracer(spaces, arrivals, self.dt, self.second_order)
        self.limiter = Limiter(spaces) if settings.transfer == "bounded" else None
        self.bounds = (0.0, 0.0)  # for the limiter; a source or an inflow widens them
        self.forced = bool(self.exact and self.exact.forced)
        if self.exact and self.forced:
            _ = self.exact.source  # derive it now, not in the first step

    def mass(self, alpha: np.ndarray) -> float:
        return dot(self.comm, self.volumes, alpha)

    def _paths(self, psi: np.ndarray) -> Paths:
        return Paths.within(self.spaces.domain, self.tracer.X, self.tracer.displacement(psi))

    def _entry(self, paths: Paths, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Where and when the paths that were cut enter the box."""
        return paths.start[paths.entering], t - self.dt * paths.fraction[paths.entering]

    def _source_point(self, paths: Paths, t: float) -> tuple[np.ndarray, np.ndarray | float]:
        """Where and when F is read: at a path's end, or for second order in its middle."""
        if not self.second_order:
            return paths.X, t
        half = paths.fraction / 2
        middle = moved(paths.X, half[:, None] * paths.displacement, self.spaces.domain)
        return middle, t - self.dt * half

    def step(self, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float) -> np.ndarray:
        """The density at time t, from the one a step earlier and the ψ that drives the step."""
        paths, exact = self._paths(psi), self.exact
        values = self.nodes.gather(alpha)(paths.start)
        inflow, gain = np.zeros(len(paths.entering)), np.zeros(1)
        edge = np.zeros(len(self.boundary))
        if exact:
            with together(self.comm):
                inflow = exact.evaluate([exact.alpha], *self._entry(paths, t), eps)[:, 0]
                edge = exact.evaluate([exact.alpha], self._edge_points, t, eps)[:, 0]
                if self.forced:
                    source = exact.evaluate([exact.source], *self._source_point(paths, t), eps)
                    gain = self.dt * paths.fraction * source[:, 0]
        values[paths.entering] = inflow
        values += gain

        if self._load:
            values = self.solver.solve(self._load(values), edge)
        values[self.boundary] = edge
        if self.limiter is None:
            return values
        least, most = extremes(self.comm, gain)
        widened = np.concatenate([np.add(self.bounds, [least, most]), inflow, edge])
        self.bounds = extremes(self.comm, widened)
        return self.limiter(values, *self.bounds, self.mass(values if exact else alpha))

    @cached_property
    def _edge_points(self) -> np.ndarray:
        return self.nodes.coordinates[self.boundary]

    def adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Pull a derivative with respect to the new density back to α, ψ and ε."""
        if self._load:
            load, edge_seed = self.solver.adjoint(seed)
            seed = self._load.transpose(load)
        else:
            seed, edge_seed = seed.copy(), seed[self.boundary]
            seed[self.boundary] = 0
        paths, exact = self._paths(psi), self.exact
        cut, D, s = paths.entering, paths.displacement, paths.fraction[:, None]

        # The derivatives of each arriving value in x, y and t at its path's start, and in ε.
        slopes = np.zeros((len(seed), 4))
        whole = self.nodes.gather(alpha).values
        slopes[:, :2] = self.nodes.lattice.gradient(whole, paths.start)[:, :2]
        slopes[cut] = (
            exact.evaluate(exact.alpha_slopes, *self._entry(paths, t), eps) if exact else 0
        )
        by_fraction = np.zeros(len(cut))
        if exact and self.forced:
            at = self._source_point(paths, t)
            source = self.dt * exact.evaluate([*exact.source_slopes, exact.source], *at, eps)
            lag = 0.5 if self.second_order else 0.0  # how far back along the path F is read
            slopes += s * source[:, :4] * [lag, lag, lag, 1]
            by_fraction += source[cut, 4]
        by_fraction -= (D[cut] * slopes[cut, :2]).sum(axis=1) + self.dt * slopes[cut, 2]

        by_displacement = -s * slopes[:, :2]  # the term ∇α(X̄)·δX̄
        across = D[cut, paths.wall]
        by_displacement[cut, paths.wall] -= by_fraction * s[cut, 0] / np.where(across, across, 1)
        by_psi = self.tracer.adjoint(psi, seed[:, None] * by_displacement)

        by_eps = seed @ slopes[:, 3]
        if exact:
            by_eps += (
                edge_seed @ exact.evaluate(exact.alpha_slopes[3:], self._edge_points, t, eps)[:, 0]
            )
        seed[cut] = 0
        return self.nodes.spread(seed, paths.start), by_psi, float(total(self.comm, by_eps))
