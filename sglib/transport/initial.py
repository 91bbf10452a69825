"""Putting a problem's initial density on the mesh."""

import warnings
from typing import Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import ResolutionWarning, TooCoarse
from ..fem.projection import Projector
from ..fem.quadrature import symmetric_rule
from ..model.problem import Problem
from ..numerics.assembly import fill, owned
from ..numerics.parallel import extremes, together
from ..numerics.shards import scattered
from ..numerics.spaces import Nodes, Points, Spaces
from .limiter import Limiter
from .placement import place

_PER_NODE = 100  # parcels


class MeshTransport(Protocol):
    """What the initial density needs of a `Transport`."""

    comm: MPI.Comm
    spaces: Spaces
    nodes: Nodes
    limiter: Limiter | None

    def mass(self, alpha: np.ndarray) -> float:
        """∫α, over all ranks."""


def initial_density(problem: Problem, transport: MeshTransport) -> tuple[np.ndarray, np.ndarray]:
    """The nodal values of α₀ at ε = 0, and their slope in ε, which is zero unless manufactured."""
    X = transport.nodes.coordinates
    exact = problem.exact
    with together(transport.comm):
        if exact:
            at_0, at_1 = (exact.density(X, 0.0, eps) for eps in (0.0, 1.0))
            return at_0, at_1 - at_0
        values = None if problem.initial else problem.sample(X)
    # Projection keeps the moments of a rough density, but it overshoots the bounds.
    if values is None or not (problem.smooth or transport.limiter):
        values = projected_density(problem, transport.spaces)
        if transport.limiter:
            top = extremes(transport.comm, values)[1]
            values = transport.limiter(values, 0, top, problem.mass)

    mass = transport.mass(values)
    held = f"the mesh holds {mass / problem.mass:.0%} of the density's mass: raise n"
    if not 0.5 < mass / problem.mass < 2:
        raise TooCoarse(f"the density is too narrow for the mesh; {held}")
    if abs(mass / problem.mass - 1) > 0.05:
        warnings.warn(held, ResolutionWarning, stacklevel=2)
    if problem.basin:
        values *= problem.basin.area / mass
    return values, np.zeros_like(values)


def projected_density(problem: Problem, spaces: Spaces) -> np.ndarray:
    """The nodal values of α₀'s projection, which are zero on the boundary."""
    load = _load(problem, spaces)
    dx = fd.dx(degree=2 * spaces.alpha_nodes.lattice.degree)
    projector = Projector(spaces.alpha, dx, fixed=True)
    values = projector.solve(load)
    projector.destroy()
    return values


def _load(problem: Problem, spaces: Spaces) -> np.ndarray:
    """(α₀, w) for each of the density's basis functions w."""
    nodes = spaces.alpha_nodes
    if problem.initial:  # it has no formula, but many parcels integrate it well
        cell = nodes.lattice.spacing
        count = int(np.clip(_PER_NODE * problem.support.area / cell.prod(), 1e4, 1e6))
        rows = scattered(spaces.comm, lambda: place(problem, count, cell))
        X = np.clip(rows[:, :-2], *spaces.domain.walls)
        return nodes.spread(rows[:, -2], X)
    degree = 20 if problem.dim == 2 else 6
    points = Points.of_rule(spaces.mesh, symmetric_rule(problem.dim, degree), degree)
    X = points.coordinates
    with together(spaces.comm):
        sampled = problem.sample(X)
    integrand = fill(fd.Function(points.space), sampled) * fd.TestFunction(spaces.alpha)
    return owned(fd.assemble(integrand * points.dx))
