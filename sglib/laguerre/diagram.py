"""The cells of given labels and weights, certified.

Cell i is where Xᵢ·x − ψᵢ is greatest. It is cut only by its last neighbours and theirs. A cell that
misses a rival is too large, so the volumes sum to the basin's only if every cell is right. Cells
are cut again, with an ever wider search, until they do.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..parallel import block_of, joined
from .kernel import NO_ROOM, Kernel, structure

_EXCESS = 1e-12  # cells that exceed the basin's volume by this share of it are cut again
_ROUNDING = 1e-9  # the share that is allowed after every cell has had a whole search
_BLOCK = 32  # labels
_ROWS = 512  # as in cells.c
_ROUNDS = 3  # of cutting doubtful cells by their neighbours
_SEARCHES = 9  # the rounds that follow, which search all the labels


class Uncertified(ArithmeticError):
    """The cells do not fill the basin."""


class Diagram:
    """The Laguerre cells of the labels `X` and the weights `u`.

    `u` is ψ less the box's `background`. Every rank has all the cells, and cuts its share.

    `near` is a diagram of the same parcels, whose neighbours are tried first. With `covariances`,
    `respond` is exact for the moments too.
    """

    def __init__(
        self,
        kernel: Kernel,
        comm: MPI.Comm,
        X: np.ndarray,
        u: np.ndarray,
        near: "Diagram | None" = None,
        covariances: bool = False,
    ):
        self.kernel = kernel
        self.comm = comm
        n, dim = X.shape
        self.X = np.ascontiguousarray(X)
        self.u = np.array(u)
        self._cells = np.zeros((n, 1 + 2 * dim))
        self._start, self._count = np.zeros((2, n), np.intc)
        self._used = 0
        self._rivals = np.zeros(0, np.intc)
        self._facets = np.zeros((0, 1 + 2 * dim + covariances * dim**2))
        self._unshared: list[tuple] = []
        self._facets_each = 7 if dim == 2 else 18  # a few more than a cell has on average
        self._slack = 256 + _ROWS * kernel.threads  # each thread may leave some of its rows unused
        rows_each = self._facets_each + (4 * dim if near is None else 2)
        self._make_room(n * rows_each + 4 * self._slack * comm.size)
        if near is None:
            self._list_nearest()
        self._cut(np.arange(n, dtype=np.intc), near or self)
        self._certify()

    @property
    def volumes(self) -> np.ndarray:
        """Each cell's volume."""
        return self._cells[:, 0]

    @property
    def moments(self) -> np.ndarray:
        """Each cell's ∫y, with y as in cells.c."""
        return self._cells[:, 1 : 1 + self.kernel.dim]

    @property
    def squares(self) -> np.ndarray:
        """Each cell's ∫y², along each axis."""
        return self._cells[:, 1 + self.kernel.dim :]

    def _make_room(self, room: int) -> None:
        """Make room for so many facets in all."""

        def enlarged(rows: np.ndarray) -> np.ndarray:
            larger = np.empty((room, *rows.shape[1:]), rows.dtype)
            larger[: self._used] = rows[: self._used]
            return larger

        self._rivals = enlarged(self._rivals)
        self._facets = enlarged(self._facets)
        arrays = self.X, self.u, self._cells, self._facets, self._start, self._count, self._rivals
        self._c = structure(len(self.X), self._facets.shape[1], *arrays)

    @cached_property
    def _tree(self) -> KDTree:
        """A k-d tree of the labels, stretched so that they have about the basin's shape."""
        box = self.kernel.box
        X = box.wrapped(self.X)
        stretch = np.where(box.wraps, 1, np.ptp(X, axis=0) / box.lengths + 1e-9)
        return KDTree(X / np.sqrt(stretch), _BLOCK // 4, balanced_tree=False)

    def _list_nearest(self) -> None:
        n, dim = self.X.shape
        count = min(4 * dim - 1, n)
        nearest = self._tree.query(block_of(self.comm, self._tree.data), range(1, count + 1))[1]
        self._used = n * count
        self._rivals[: self._used] = joined(self.comm, nearest).ravel()
        self._start[:] = count * np.arange(n)
        self._count[:] = count

    def _blocks(self) -> tuple[np.ndarray, ...]:
        """The structure `Blocks`, and the arrays that it points to."""
        members = np.pad(self._tree.indices, (0, -len(self.X) % _BLOCK), "edge").astype(np.intc)
        X = self.kernel.box.wrapped(self.X)[members].reshape(-1, _BLOCK, self.kernel.dim)
        u = self.u[members].reshape(-1, _BLOCK, 1)
        low = X.min(axis=1)
        high = X.max(axis=1)
        arms = X - X.mean(axis=1, keepdims=True)
        gram = arms.mT @ arms
        gram += (1e-9 * np.trace(gram.T)[:, None, None] + 1e-30) * np.eye(self.kernel.dim)
        slope = np.linalg.solve(gram, arms.mT @ (u - u.mean(axis=1, keepdims=True)))
        under = (u - (X - (low + high)[:, None] / 2) @ slope).min(axis=1)
        bounds = np.hstack([(low + high) / 2, (high - low) / 2, slope[..., 0], under - 1e-12])
        return structure(len(bounds), _BLOCK, members, bounds), members, bounds

    def _cut(
        self,
        which: np.ndarray,
        near: "Diagram",
        hints: np.ndarray | None = None,
        search: bool = False,
    ) -> None:
        comm = self.comm
        blocks, *_kept = self._blocks() if search else (None,)
        own = block_of(comm, which)
        share = self._facets_each * len(which) // comm.size + self._slack
        cells = np.empty((len(own), self._cells.shape[1]))
        firsts, counts = np.empty((2, len(own)), np.intc)
        while True:  # each rank writes its facets to its own share of the free rows
            starts = self._used + share * np.arange(comm.size + 1)
            if starts[-1] > len(self._rivals):
                self._make_room(starts[-1] + len(self._rivals) // 2)
            progress = structure(0, starts[comm.rank], starts[comm.rank + 1])
            given = self._c, near._c, blocks, len(own), own, hints, cells, firsts, counts, progress
            failure = self.kernel.on_threads(len(own), "measure", self.kernel.basin, *given)
            _, next_row, _ = progress
            made = joined(comm, np.array([failure or next_row - starts[comm.rank]]))
            if made.min() != NO_ROOM:
                break
            share *= 2
        if made.min() < 0:
            raise Uncertified("a cell has tens of thousands of neighbours")
        if comm.size > 1:
            comm.Allgatherv(MPI.IN_PLACE, (self._rivals, (made, starts[:-1])))
            self._unshared.append((made, starts[:-1]))
        self._start[which] = joined(comm, firsts)
        self._cells[which] = joined(comm, cells)
        self._count[which] = joined(comm, counts)
        self._used = starts[-2] + made[-1]
        if len(which) < len(self.X):
            self._share()

    def _share(self) -> None:
        """Give every rank all the facets. Until cells are cut again, each needs only its own."""
        width = self._facets.shape[1]
        while self._unshared:
            made, starts = self._unshared.pop()
            self.comm.Allgatherv(MPI.IN_PLACE, (self._facets, (made * width, starts * width)))

    def _certify(self) -> None:
        n = len(self.X)
        volume = self.kernel.volume
        for attempt in range(_ROUNDS + _SEARCHES):
            if abs(self.volumes.sum() / volume - 1) <= _EXCESS:
                return
            self._share()
            hints = np.full(n, -1, np.intc)
            self.kernel("doubt", self._c, hints)
            doubtful = np.flatnonzero(hints >= 0).astype(np.intc)
            if not len(doubtful):
                break
            self._cut(doubtful, self, hints, search=attempt >= _ROUNDS)
        if abs(self.volumes.sum() / volume - 1) > _EXCESS:
            self._cut(np.arange(n, dtype=np.intc), self, search=True)
        excess = self.volumes.sum() / volume - 1
        if not abs(excess) <= _ROUNDING:
            raise Uncertified(f"the cells miss the basin's volume by {excess:.2g} of it")

    def revive(self, which: np.ndarray, volumes: np.ndarray, search: bool = False) -> None:
        """Lower these cells' u until they have about such volumes. The others can only shrink."""
        which = which.astype(np.intc)
        blocks, *_kept = self._blocks() if search else (None,)
        self.kernel("revive", self.kernel.basin, self._c, blocks, len(which), which, volumes)
        self._cut(which, self, search=search)
        self._certify()

    def respond(self, dX: np.ndarray | None, du: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in the volumes and the moments, to first order."""
        own = block_of(self.comm, np.arange(len(du), dtype=np.intc))
        change = np.empty((len(own), 1 + self.kernel.dim))
        given = [a if a is None else np.ascontiguousarray(a) for a in (dX, du)]
        self.kernel("respond", self._c, len(own), own, *given, change)
        change = joined(self.comm, change)
        return change[:, 0], change[:, 1:]

    def hessians(self, places: np.ndarray) -> np.ndarray:
        """∂x/∂X at each cell, fitted to these `places` of its neighbours and of theirs."""
        own = block_of(self.comm, np.arange(len(places), dtype=np.intc))
        dim = self.kernel.dim
        sums = np.empty((len(own), 2, dim, dim))
        self.kernel("neighbours", self.kernel.basin, self._c, len(own), own, places, sums)
        starts, columns, values = self.laplacian(self.comm)
        ring = csr_array((np.ones_like(values), columns, starts), (len(own), len(places)))
        pooled = ring @ joined(self.comm, sums).reshape(len(places), -1)
        gram, products = np.moveaxis(pooled.reshape(sums.shape), 1, 0)
        # Neighbours that lie in a line say nothing of the slope across it.
        ridge = 1e-9 * np.trace(gram.T)[:, None, None] + 1e-100
        slopes = np.linalg.solve(gram + ridge * np.eye(dim), products)
        return joined(self.comm, (slopes + slopes.mT) / 2)

    def laplacian(self, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's block of the rows of −∂volumes/∂u in CSR form, among all ranks or alone."""
        if comm.size == 1:
            self._share()
        own = block_of(comm, np.arange(len(self.X), dtype=np.intc))
        room = self._count[own].sum() + len(own)
        csr = np.empty(len(own) + 1, np.intc), np.empty(room, np.intc), np.empty(room)
        size = self.kernel("laplacian", self._c, len(own), own, *csr)
        return csr[0], csr[1][:size], csr[2][:size]
