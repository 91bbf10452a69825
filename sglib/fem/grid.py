"""A regular grid over a box, cut into one subdomain for each rank.

Multigrid's coarse levels are such grids, and so is the lattice that a run's results lie on. A node
is given by its steps along the axes, as a column, and arithmetic gives its owner.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from sympy import factorint

from ..parallel import Route

_ON_A_NODE = 1e-6  # of an interval


@dataclass(frozen=True, eq=False)
class Grid:
    """A box from `lower` on, with so many `intervals` along each axis. Some axes may wrap."""

    lower: np.ndarray
    lengths: np.ndarray
    intervals: np.ndarray
    wraps: np.ndarray

    @cached_property
    def shape(self) -> np.ndarray:
        """The number of distinct nodes along each axis."""
        return self.intervals + 1 - self.wraps

    @cached_property
    def spacing(self) -> np.ndarray:
        return self.lengths / self.intervals

    def position(self, points: np.ndarray) -> np.ndarray:
        """The points as columns, in intervals. One that is on a node is there exactly."""
        position = ((points - self.lower) / self.spacing).T
        nearest = np.rint(position)
        return np.where(np.abs(position - nearest) < _ON_A_NODE, nearest, position)

    def on_boundary(self, position: np.ndarray) -> np.ndarray:
        """Whether each of those is on a wall."""
        return (position % self.intervals[:, None] == 0)[~self.wraps].any(axis=0)

    def folded(self, steps: np.ndarray) -> np.ndarray:
        """Nodes beyond the grid as its own: mirrored in a wall, or repeated along a period."""
        counts = self.shape[:, None]
        doubled = steps % (2 * counts)
        mirrored = np.minimum(doubled, 2 * counts - 1 - doubled)
        return np.where(self.wraps[:, None], steps % counts, mirrored)


def multilinear(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Multilinear interpolation at these positions, as entries: a point, a node and a weight."""
    below = np.floor(position).astype(int)
    rest = position - below
    entries = []
    for corner in itertools.product((0, 1), repeat=len(position)):
        above = np.array(corner)[:, None]
        weight = np.where(above, rest, 1 - rest).prod(axis=0)
        points = np.flatnonzero(weight)
        entries.append((points, below[:, points] + above, weight[points]))
    points, nodes, weights = (np.hstack(parts) for parts in zip(*entries, strict=True))
    return points, nodes, weights


def sparse(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple) -> csr_array:
    """The matrix with these entries, less any that are zero."""
    matrix = csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def rank_grid(cells: np.ndarray, ranks: int) -> np.ndarray:
    """How many subdomains to cut along each axis, for them to be as near to cubes as may be."""
    grid = np.ones(len(cells), dtype=int)
    for factor in factorint(ranks, multiple=True)[::-1]:
        grid[np.argmax(cells / grid)] *= factor
    return grid


class Subdomains:
    """An item is given by its steps along the axes, as one column. A subdomain may be empty."""

    def __init__(self, counts: np.ndarray, grid: np.ndarray):
        self.grid = tuple(grid.tolist())
        self.edges = [count * np.arange(g + 1) // g for count, g in zip(counts, grid, strict=True)]
        self.sizes = np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0).ravel()

    def bounds(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps of this rank's first item, and those just past its last."""
        places = np.unravel_index(rank, self.grid)
        first, past = np.array([e[p : p + 2] for e, p in zip(self.edges, places, strict=True)]).T
        return first, past

    def items(self, rank: int) -> np.ndarray:
        first, past = self.bounds(rank)
        return np.indices((past - first).tolist()).reshape(len(first), -1) + first[:, None]

    def _places(self, steps: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.edges, steps, strict=True)
        return [np.searchsorted(edges[1:-1], along, side="right") for edges, along in pairs]

    def owner(self, steps: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(self._places(steps)), self.grid))

    def within(self, steps: np.ndarray) -> np.ndarray:
        """Each item's place among its owner's `items`."""
        index = np.zeros(steps.shape[1], dtype=int)
        for edges, place, along in zip(self.edges, self._places(steps), steps, strict=True):
            index = index * np.diff(edges)[place] + along - edges[place]
        return index

    def number(self, steps: np.ndarray) -> np.ndarray:
        """Each item's place among all ranks' `items`."""
        return (np.cumsum(self.sizes) - self.sizes)[self.owner(steps)] + self.within(steps)


class Exchange:
    """Links a rank's own list of nodes, at `steps`, to an array that the `subdomains` share out."""

    def __init__(self, comm: MPI.Comm, subdomains: Subdomains, steps: np.ndarray):
        self._route = Route(comm, subdomains.owner(steps))
        self._places = self._route.send(subdomains.within(steps))
        self._size = subdomains.sizes[comm.rank]

    def fetch(self, shared: np.ndarray) -> np.ndarray:
        """The row of each node that is listed, from this rank's part of the `shared` array."""
        return self._route.reply(shared[self._places])

    def add(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: the shared array, with the sum of each node's rows."""
        shared = np.zeros((self._size, *rows.shape[1:]))
        np.add.at(shared, self._places, self._route.send(rows))
        return shared
