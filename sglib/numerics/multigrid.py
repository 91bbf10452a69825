"""Geometric multigrid on a lattice, for PETSc's `PCMG`.

Each coarser level is a regular grid over the same box, with about half as many intervals along the
axes whose nodes lie closest. The grids need not be nested, since the coarse operators are Galerkin
products. So any n will do, and a thin box is coarsened across its thin side first.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, kron

from .lattice import Lattice
from .spaces import Nodes
from .subdomains import Subdomains, rank_grid

COARSEST = 1000  # the most nodes of a level that is factored


def coarser(lattice: Lattice) -> Iterator[Lattice]:
    """The levels below this one, finest first."""
    box = lattice.domain
    while lattice.size > COARSEST:
        intervals = lattice.cells * lattice.degree
        spacing = np.where(intervals > 2 + 2 * box.wraps, lattice.spacing, np.inf)
        halved = np.where(spacing < 1.5 * spacing.min(), (intervals + 1) // 2, intervals)
        lattice = Lattice(box, tuple(halved.tolist()), 1)
        yield lattice


def attach_levels(pc: PETSc.PC, nodes: Nodes, fields: int, fixed: bool) -> None:
    """Make this preconditioner a multigrid one, with the map to each level from the one below.

    Each node has so many `fields`. The last may be `fixed` on the boundary.
    """
    fine = nodes.lattice
    comm = nodes.comm
    found = []
    steps = nodes.steps
    grid = rank_grid(fine.cells, comm.size)
    for coarse in coarser(fine):
        subdomains = Subdomains(np.array(coarse.distinct_shape), grid)
        free = _multilinear(steps, fine, coarse, subdomains, False)
        last = _multilinear(steps, fine, coarse, subdomains, True) if fixed else free
        is_last = np.diag(np.arange(fields) == fields - 1)
        others = csr_array(np.eye(fields) - is_last)
        rows = csr_array(kron(free, others) + kron(last, csr_array(is_last)))
        sizes = (rows.shape[0], None), (fields * subdomains.sizes[comm.rank], None)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        found.append(PETSc.Mat().createAIJ(sizes, fields, csr=csr, comm=comm))
        fine = coarse
        steps = subdomains.items(comm.rank)
    pc.setType("mg")
    pc.setMGLevels(len(found) + 1)
    for level, interpolation in enumerate(reversed(found), 1):
        pc.setMGInterpolation(level, interpolation)


def _multilinear(
    steps: np.ndarray, fine: Lattice, coarse: Lattice, subdomains: Subdomains, fixed: bool
) -> csr_array:
    """A row for each of these nodes of the fine lattice, and a column for each of the coarse one.

    Values that are `fixed` on the boundary are kept apart from the rest.
    """
    intervals = (fine.cells * fine.degree)[:, None]
    below, rest = np.divmod(steps * coarse.cells[:, None], intervals)
    columns = []
    weights = []
    for corner in itertools.product((0, 1), repeat=len(steps)):
        above = np.array(corner)[:, None]
        source = (below + above) % np.array(coarse.distinct_shape)[:, None]
        weight = np.where(above, rest / intervals, 1 - rest / intervals).prod(axis=0)
        alike = not fixed or fine.on_boundary(steps) == coarse.on_boundary(source)
        weights.append(weight * alike)
        columns.append(subdomains.number(source))
    rows = np.tile(np.arange(steps.shape[1]), len(columns))
    entries = np.concatenate(weights), (rows, np.concatenate(columns))
    matrix = csr_array(entries, shape=(steps.shape[1], subdomains.sizes.sum()))
    matrix.eliminate_zeros()
    return matrix
