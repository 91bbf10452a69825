"""Turning a density into parcels that keep its moments.

The density's support is cut into bins. Each bin gets 2^dim parcels with its own mass, centre and
covariance, which for a uniform bin are Gauss's points. So the whole has these moments right however
rough the density is, and its higher ones to fourth order in the bins' size.

A parcel is a row: its position, its mass, and its volume, which is the mass over the α it carries.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..parallel import block_of, joined, together
from .basins import Box
from .geopotential import Geopotential
from .problem import Density, Problem

MASS = -2  # the column of a parcel's row that has its mass
VOLUME = -1  # and that which has its volume in dual space
_FAINT = 1e-7  # a bin with less than this share of the fullest one's mass gets no parcels
_ROUGH = 1e-3  # a cell whose rules differ by this share of a parcel's mass is split
_LEVELS = 4  # of that splitting
_MOST_CELLS = 12_000  # that it may make
_LATTICE_RULE = 101, (1, 39, 29)  # a rank-1 rule's size and generator


def _corners(values: Sequence[float], dim: int) -> np.ndarray:
    return np.array(list(itertools.product(values, repeat=dim)))


def _bins(box: Box, count: float, shape: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the size of about `count` bins, shaped like the box or like `shape`."""
    shares = np.ones(box.dim) if shape is None else box.lengths / shape
    along = np.maximum(np.rint(shares * (count / shares.prod()) ** (1 / box.dim)), 1).astype(int)
    # Bins that repeat with a periodic mesh's cells do not beat with them, and force no long wave.
    cells = np.maximum(np.rint(shares), 1)
    along = np.where(box.wraps, np.maximum(np.rint(along / cells), 1) * cells, along).astype(int)
    size = box.lengths / along
    return box.lower + (np.indices(along).reshape(box.dim, -1).T + 0.5) * size, size


def gauss_parcels(box: Box, count: int) -> np.ndarray:
    """About `count` parcels of a density of 1 over the whole box, at a Gauss rule's points."""
    centres, size = _bins(box, count / 2**box.dim)
    points = centres[:, None] + size * _corners([-(12**-0.5), 12**-0.5], box.dim)
    weight = size.prod() / 2**box.dim
    return np.pad(points.reshape(-1, box.dim), [(0, 0), (0, 2)], constant_values=weight)


def place(problem: Problem, count: int, cell: np.ndarray | None = None) -> np.ndarray:
    """About `count` parcels for the problem's initial state, with its mass as it is given.

    A geopotential's are placed in the basin, spaced alike in the mesh's `cell`, and then labelled.
    """
    P = problem.initial
    if P is None:
        return _place(*_source(problem, cell), problem.mass, count)
    return labelled(P, _place(*_source(problem, cell), P.basin.area, count))


def labelled(P: Geopotential, rows: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
    """Parcels that were placed in the basin, with their labels and their volumes in dual space."""
    x = rows[:, :-2]
    with together(comm):
        stretch = np.abs(np.linalg.det(P.hessian(block_of(comm, x))))
    stretch = joined(comm, stretch)
    volume = rows[:, -1] * np.maximum(stretch, 1e-3 * stretch.mean())
    return np.column_stack([P.gradient(x), rows[:, -2], volume])


def spacing(problem: Problem, count: int, cell: np.ndarray | None = None) -> np.ndarray:
    """About how far apart `place` puts the parcels' labels, along each axis."""
    size = _filled_bins(*_source(problem, cell), count)[1] / 2
    P = problem.initial
    return size if P is None else size * P.stretch


def _source(problem: Problem, cell: np.ndarray | None) -> tuple[Density, Box, np.ndarray | None]:
    """The density that is cut into bins, a box round it, and the bins' shape."""
    P = problem.initial
    if P is None:
        return problem.sample, problem.support, None
    return lambda x: 1.0 * P.basin.contains(x), P.box, None if cell is None else cell / P.stretch


def _filled_bins(
    density: Density, box: Box, shape: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The bins of which enough hold any mass for `count` parcels."""
    dim = box.dim
    grid = box.grid(64 if dim == 2 else 24).reshape(-1, dim)
    values = density(grid)
    held = grid[values > _FAINT * values.max()]
    wanted = count / 2**dim
    # The share of the bins that have any mass, which at an edge is more than that of the box.
    size = _bins(box, min(wanted, len(grid) / 2**dim))[1]
    filled = len(np.unique((held - box.lower) // size @ [1, 1e2, 1e4][:dim]))
    return _bins(box, wanted / max(filled * size.prod() / box.area, 0.01), shape)


def _place(
    density: Density, box: Box, shape: np.ndarray | None, whole: float, count: int
) -> np.ndarray:
    """Lay out about `count` parcels. `whole` is about the density's mass."""
    dim = box.dim
    centres, size = _filled_bins(density, box, shape, count)

    # Of each bin: the integrals of α (1, y) (1, y)ᵀ, with y measured from its centre, and of α².
    moments = np.zeros((len(centres), dim + 1, dim + 1))
    squares = np.zeros(len(centres))
    tolerance = _ROUGH * whole / count
    for bins, cells, offsets, alpha, weights in _rules(density, centres, size, tolerance):
        arms = np.column_stack([np.ones(len(offsets)), offsets / size])
        local = (alpha * weights) @ (arms[:, :, None] * arms[:, None]).reshape(len(arms), -1)
        shift = np.tile(np.eye(dim + 1), (len(bins), 1, 1))
        shift[:, 1:, 0] = (cells - centres[bins]) / size
        np.add.at(moments, bins, shift @ local.reshape(shift.shape) @ shift.transpose(0, 2, 1))
        np.add.at(squares, bins, alpha**2 @ weights)

    kept = moments[:, 0, 0] > _FAINT * moments[:, 0, 0].max()
    mass = moments[kept, 0, 0]
    mean = moments[kept, 0, 1:] / mass[:, None]
    second = moments[kept, 1:, 1:] / mass[:, None, None]
    variances, axes = np.linalg.eigh(second - mean[:, :, None] * mean[:, None])
    root = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.transpose(0, 2, 1)
    X = centres[kept, None] + size * (mean[:, None] + _corners([-1, 1], dim) @ root)
    carried = np.repeat(np.column_stack([mass, mass**2 / squares[kept]]) / 2**dim, 2**dim, axis=0)
    return np.hstack([X.reshape(-1, dim), carried])


def _rules(
    density: Density, centres: np.ndarray, size: np.ndarray, tolerance: float
) -> Iterator[tuple[np.ndarray, ...]]:
    """Integrate the density over bins, and split the cells in which it is rough.

    It gives batches of equal cells: their bins, their centres, the rule's offsets, the density at
    those, and the rule's weights.
    """
    dim = len(size)
    bins = np.arange(len(centres))

    def at(offsets: np.ndarray) -> np.ndarray:
        return density((centres[:, None] + offsets).reshape(-1, dim)).reshape(-1, len(offsets))

    # Simpson's rule has the corners, so it sees a jump that only clips a cell.
    nodes = _corners([-0.5, 0, 0.5], dim) * (1 - 1e-9)
    simpson, trapezoid = (_corners(w, dim).prod(axis=1) for w in ([1, 4, 1], [1.5, 3, 1.5]))
    for level in range(_LEVELS + 1):
        alpha = at(size * nodes)
        volume = size.prod() / 6**dim
        rough = np.abs(alpha @ (simpson - trapezoid)) * volume > tolerance / 2**level
        yield bins[~rough], centres[~rough], size * nodes, alpha[~rough], simpson * volume
        bins = bins[rough]
        centres = centres[rough]
        if not 0 < len(bins) * 2**dim <= _MOST_CELLS or level == _LEVELS:
            break
        centres = (centres[:, None] + size * _corners([-0.25, 0.25], dim)).reshape(-1, dim)
        bins = np.repeat(bins, 2**dim)
        size = size / 2

    # No two points of this rule share a coordinate, so it places a jump along an axis well too.
    count, generator = _LATTICE_RULE
    offsets = size * ((np.outer(range(count), generator[:dim]) + count // 2) % count - count // 2)
    if len(bins):
        weights = np.full(count, size.prod() / count)
        yield bins, centres, offsets / count, at(offsets / count), weights
