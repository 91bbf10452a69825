"""Putting an initial density on the mesh: the problem's own, or the user's."""

import warnings

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError, ResolutionWarning, TooCoarse
from ...fem import geometry
from ...fem.kernels import assembler
from ...fem.limiter import Limiter
from ...fem.points.locating import Locator
from ...fem.points.sampling import Points
from ...fem.projection import Galerkin
from ...fem.quadrature import symmetric_rule
from ...fem.tape.blocks import Map
from ...fem.values import fill
from ...model.placement import MASS, place
from ...model.problem import Problem
from ...model.scaling import Scaling
from ...parallel import dot, extremes, norm, together
from ...shards import scattered
from .nodes import BoxNodes, Nodes

_PER_NODE = 100  # parcels


def nodal_density(
    problem: Problem, nodes: Nodes, volumes: np.ndarray, limiter: Limiter | None
) -> np.ndarray:
    """The nodal values of α₀. `volumes` are the integrals of the nodes' basis functions."""
    with together(nodes.comm):
        values = None if problem.initial else problem.sample(nodes.coordinates)
    # Projection keeps the moments of a rough density, but it overshoots the bounds.
    if values is None or not (problem.smooth or limiter):
        values = projected_density(problem, nodes)
        if limiter:
            values = limiter(values, 0, extremes(nodes.comm, values)[1], problem.mass)
    mass = dot(nodes.comm, volumes, values)
    remedy = "raise n" if isinstance(nodes, BoxNodes) else "refine it"
    held = f"the mesh holds {mass / problem.mass:.0%} of the density's mass: {remedy}"
    if not 0.5 < mass / problem.mass < 2:
        raise TooCoarse(f"the density is too narrow for the mesh; {held}")
    if abs(mass / problem.mass - 1) > 0.05:
        warnings.warn(held, ResolutionWarning, stacklevel=2)
    return values * (problem.basin.area / mass) if problem.basin else values


def projected_density(problem: Problem, nodes: Nodes) -> np.ndarray:
    """The nodal values of α₀'s projection, which are zero on the boundary."""
    load = _load(problem, nodes)
    dx = fd.dx(degree=2 * nodes.space.finat_element.degree)
    projection = Galerkin(nodes.space, dx, fixed=True)
    values = projection.solve(load)
    projection.destroy()
    return values


def _load(problem: Problem, nodes: Nodes) -> np.ndarray:
    """(α₀, w) for each of the density's basis functions w."""
    mesh = nodes.points.mesh
    if problem.initial:  # it has no formula, but many parcels integrate it well
        cell = geometry.cell_widths(mesh) / nodes.space.finat_element.degree
        if isinstance(nodes, BoxNodes):  # stored runs know their start to the last digits
            cell = nodes.lattice.spacing
        count = int(np.clip(_PER_NODE * problem.support.area / cell.prod(), 1e4, 1e6))
        rows = scattered(nodes.comm, lambda: place(problem, count, cell))
        return Locator(mesh)(rows[:, :MASS]).spread(rows[:, MASS], nodes.space)
    degree = 20 if problem.dim == 2 else 6
    points = Points.of_rule(mesh, symmetric_rule(problem.dim, degree), degree)
    X = points.coordinates
    with together(nodes.comm):
        sampled = fill(fd.Function(points.space), problem.sample(X))
    return assembler(sampled * fd.TestFunction(nodes.space) * points.dx)()


def checked_values(problem: Problem, scaling: Scaling, comm: MPI.Comm, volumes: np.ndarray) -> Map:
    """The identity on a user's nodal values, which checks them again at each replay."""

    def checked(values: np.ndarray) -> np.ndarray:
        if not np.isfinite(norm(comm, values)):
            raise InputError("alpha0 holds a value that is not finite")
        mass = dot(comm, volumes, values) * scaling.scale**problem.dim
        problem.check_mass(mass, "scale alpha0 to match")
        return values

    return Map(checked, lambda seed, _: [seed], is_linear=True)
