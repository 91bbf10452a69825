"""Meshes of a box: simplices that share each cube's main diagonal, as `Lattice` assumes."""

import itertools
import math
from functools import partial
from typing import Any, Literal

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..model.basins import Box
from .assembly import fill, for_the_tape, owned
from .lattice import Lattice
from .subdomains import Subdomains, rank_grid


def box_mesh(domain: Box, n: int | tuple[int, ...], comm: MPI.Comm) -> fd.MeshGeometry:
    vertices = Lattice(domain, n, 1)
    if domain.periodic:
        return for_the_tape(_periodic_mesh(vertices, comm))
    parameters = _by_subdomains(vertices, comm, "C" if domain.dim == 2 else "F")
    build = {2: partial(fd.TensorRectangleMesh, diagonal="right"), 3: fd.TensorBoxMesh}[domain.dim]
    return for_the_tape(build(*vertices.axes, distribution_parameters=parameters, comm=comm))


def _by_subdomains(vertices: Lattice, comm: MPI.Comm, order: Literal["C", "F"]) -> dict[str, Any]:
    """Give each rank the cells of its subdomain, so that most departure points stay where they are.

    `order` is that in which the mesh lists its cubes. Any other partition would do, but slower.
    """
    cells = vertices.cells
    dim = vertices.domain.dim
    subdomains = Subdomains(cells, rank_grid(cells, comm.size))
    if comm.size == 1 or not subdomains.sizes.all():
        return {}
    cubes = np.arange(0 if comm.rank else cells.prod())
    owners = subdomains.owner(np.array(np.unravel_index(cubes, cells.tolist(), order)))
    owners = np.repeat(owners, math.factorial(dim))
    lists = np.bincount(owners, minlength=comm.size), np.argsort(owners, kind="stable")
    return {"partition": tuple(numbers.astype(PETSc.IntType) for numbers in lists)}


def _periodic_mesh(vertices: Lattice, comm: MPI.Comm) -> fd.MeshGeometry:
    """Firedrake's own cannot join just some faces of a box of tetrahedra."""
    box = vertices.domain
    shape = vertices.distinct_shape
    corners = np.indices(vertices.cells.tolist()).reshape(box.dim, -1, 1, 1)
    orders = itertools.permutations(range(box.dim))
    walks = [np.tri(box.dim + 1, box.dim, -1, int)[:, order] for order in orders]
    steps = corners + np.moveaxis(np.array(walks), -1, 0)[:, None]
    cells = np.reshape(np.ravel_multi_index(tuple(steps), shape, mode="wrap"), (-1, box.dim + 1))
    points = box.lower + np.indices(shape).reshape(box.dim, -1).T * vertices.spacing
    given = slice(None if comm.rank == 0 else 0)
    cells = cells[given].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(box.dim, cells, points[given], comm=comm)
    joined = fd.Mesh(plex, distribution_parameters=_by_subdomains(vertices, comm, "C"), comm=comm)

    # A cell at the seam now reaches back across the whole box. Each cell gets its own coordinates.
    own = fd.Function(fd.VectorFunctionSpace(joined, "DG", 1, variant="equispaced"))
    X = owned(own.interpolate(joined.coordinates)).reshape(-1, box.dim + 1, box.dim)
    X += box.lengths * (X.max(axis=1, keepdims=True) - X > 1.5 * vertices.spacing)
    return fd.Mesh(fill(own, X.reshape(-1, box.dim)), comm=comm)


def row_space(rows: np.ndarray, comm: MPI.Comm) -> fd.FunctionSpace:
    """A space of tables like this one, split as `block_of` splits them, for the tape to hold."""
    split = {"partitioner_type": "simple", "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    mesh = fd.UnitIntervalMesh(comm.allreduce(len(rows)), split, reorder=False, comm=comm)
    return fd.VectorFunctionSpace(for_the_tape(mesh), "DG", 0, dim=rows.shape[1])
