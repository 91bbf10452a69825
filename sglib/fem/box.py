"""Meshes of a box: simplices round each cube's main diagonal, in a subdomain for each rank."""

import itertools
import math
from functools import partial
from typing import Any, Literal

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .grid import Grid, Subdomains, rank_grid
from .kernels import for_the_tape
from .values import fill, owned


def box_mesh(vertices: Grid, comm: MPI.Comm) -> fd.MeshGeometry:
    if vertices.wraps.any():
        return for_the_tape(_periodic_mesh(vertices, comm))
    dim = len(vertices.lower)
    axes = map(np.linspace, vertices.lower, vertices.lower + vertices.lengths, vertices.shape)
    parameters = _by_subdomains(vertices.intervals, comm, "C" if dim == 2 else "F")
    build = {2: partial(fd.TensorRectangleMesh, diagonal="right"), 3: fd.TensorBoxMesh}[dim]
    return for_the_tape(build(*axes, distribution_parameters=parameters, comm=comm))


def _by_subdomains(cells: np.ndarray, comm: MPI.Comm, order: Literal["C", "F"]) -> dict[str, Any]:
    """Give each rank the cells of its subdomain, so that most departure points stay where they are.

    `order` is that in which the mesh lists its cubes. Any other partition would do, but slower.
    """
    dim = len(cells)
    subdomains = Subdomains(cells, rank_grid(cells, comm.size))
    if comm.size == 1 or not subdomains.sizes.all():
        return {}
    cubes = np.arange(0 if comm.rank else cells.prod())
    owners = subdomains.owner(np.array(np.unravel_index(cubes, cells.tolist(), order)))
    owners = np.repeat(owners, math.factorial(dim))
    lists = np.bincount(owners, minlength=comm.size), np.argsort(owners, kind="stable")
    return {"partition": tuple(numbers.astype(PETSc.IntType) for numbers in lists)}


def _periodic_mesh(vertices: Grid, comm: MPI.Comm) -> fd.MeshGeometry:
    """Firedrake's own cannot join just some faces of a box of tetrahedra."""
    dim = len(vertices.lower)
    shape = vertices.shape.tolist()
    corners = np.indices(vertices.intervals.tolist()).reshape(dim, -1, 1, 1)
    orders = itertools.permutations(range(dim))
    walks = [np.tri(dim + 1, dim, -1, int)[:, order] for order in orders]
    steps = corners + np.moveaxis(np.array(walks), -1, 0)[:, None]
    cells = np.reshape(np.ravel_multi_index(tuple(steps), shape, mode="wrap"), (-1, dim + 1))
    points = vertices.lower + np.indices(shape).reshape(dim, -1).T * vertices.spacing
    given = slice(None if comm.rank == 0 else 0)
    cells = cells[given].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(dim, cells, points[given], comm=comm)
    parameters = _by_subdomains(vertices.intervals, comm, "C")
    joined = fd.Mesh(plex, distribution_parameters=parameters, comm=comm)

    # A cell at the seam now reaches back across the whole box. Each cell gets its own coordinates.
    own = fd.Function(fd.VectorFunctionSpace(joined, "DG", 1, variant="equispaced"))
    X = owned(own.interpolate(joined.coordinates)).reshape(-1, dim + 1, dim)
    X += vertices.lengths * (X.max(axis=1, keepdims=True) - X > 1.5 * vertices.spacing)
    return fd.Mesh(fill(own, X.reshape(-1, dim)), comm=comm)
