"""Geometric multigrid on a mesh of a box, for PETSc's `PCMG`.

Each coarser level is a regular grid over the same box, with about half as many intervals along the
axes whose nodes lie closest. The grids need not be nested, since the coarse operators are Galerkin
products. So any n will do, and a thin box is coarsened across its thin side first.
"""

from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, kron

from ..parallel import extremes
from . import geometry
from .grid import Grid, Subdomains, multilinear, rank_grid, sparse

COARSEST = 1000  # the most nodes of a level that is factored
_EVEN = 1.5  # the most by which cells' widths may differ


def node_grid(mesh: fd.MeshGeometry, degree: int) -> Grid | None:
    """A grid as fine as the nodes of this degree, if the mesh is a box's and its cells are even."""
    lower, upper = geometry.bounds(mesh)
    lengths = upper - lower
    widths = np.ptp(geometry.corners(mesh), axis=1)
    least, greatest = np.transpose([extremes(mesh.comm, along) for along in widths.T])
    is_a_box = np.isclose(geometry.size(mesh) ** len(lengths) / lengths.prod(), 1)
    if not is_a_box or (greatest > _EVEN * least).any():
        return None
    cells = np.rint(lengths / greatest).astype(int)
    return Grid(lower, lengths, cells * degree, geometry.periodic_axes(mesh))


def coarser(grid: Grid) -> Iterator[Grid]:
    """The levels below this one, finest first."""
    while np.prod(grid.intervals + 1) > COARSEST:
        intervals = grid.intervals
        spacing = np.where(intervals > 2 + 2 * grid.wraps, grid.spacing, np.inf)
        halved = np.where(spacing < 1.5 * spacing.min(), (intervals + 1) // 2, intervals)
        grid = replace(grid, intervals=halved)
        yield grid


def attach_levels(pc: PETSc.PC, finest: Grid, nodes: np.ndarray, fields: int, fixed: bool) -> None:
    """Make this preconditioner a multigrid one, with the map to each level from the one below.

    Each of this rank's `nodes` has so many `fields`. The last may be `fixed` on the boundary.
    """
    comm = pc.comm.tompi4py()
    found = []
    ranks = rank_grid(finest.intervals, comm.size)
    for coarse in coarser(finest):
        subdomains = Subdomains(coarse.shape, ranks)
        free = _interpolation(nodes, coarse, subdomains, False)
        last = _interpolation(nodes, coarse, subdomains, True) if fixed else free
        is_last = np.diag(np.arange(fields) == fields - 1)
        others = csr_array(np.eye(fields) - is_last)
        rows = csr_array(kron(free, others) + kron(last, csr_array(is_last)))
        sizes = (rows.shape[0], None), (fields * subdomains.sizes[comm.rank], None)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        found.append(PETSc.Mat().createAIJ(sizes, fields, csr=csr, comm=pc.comm))
        nodes = coarse.lower + subdomains.items(comm.rank).T * coarse.spacing
    pc.setType("mg")
    pc.setMGLevels(len(found) + 1)
    for level, interpolation in enumerate(reversed(found), 1):
        pc.setMGInterpolation(level, interpolation)


def _interpolation(
    nodes: np.ndarray, coarse: Grid, subdomains: Subdomains, fixed: bool
) -> csr_array:
    """A row for each of the finer level's nodes, and a column for each of the coarse one's.

    Values that are `fixed` on the boundary are kept apart from the rest.
    """
    position = coarse.position(nodes)
    rows, steps, weights = multilinear(position)
    if fixed:
        weights = weights * (coarse.on_boundary(position)[rows] == coarse.on_boundary(steps))
    columns = subdomains.number(coarse.folded(steps))
    return sparse(rows, columns, weights, (len(nodes), subdomains.sizes.sum()))
