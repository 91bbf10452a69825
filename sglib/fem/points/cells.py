"""Finding the cell at which a straight path ends, by walking along it.

A path leaves each cell by the facet whose barycentric coordinate is the first to reach zero. So the
cost is that of the cells crossed, a wall is met exactly, and no search tree is needed.

A rank borrows each cell of another rank that one of its paths enters, and keeps it. So it walks
its own paths to their ends, however far they go, and only the cells' values travel.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import InputError
from .. import geometry
from ..geometry import WALL
from ..kernels import compiled


class Ends(NamedTuple):
    """Where paths end. The first three have a row for each, and the rest for each of `walled`."""

    cells: np.ndarray  # among this rank's own cells, and then those that it has borrowed
    reference: np.ndarray  # the coordinates in the reference cell
    points: np.ndarray  # the coordinates, and last the share of the path that was gone
    walled: np.ndarray  # the paths that have met a wall
    normals: np.ndarray  # the unit normal of the first wall that each met
    slopes: np.ndarray  # the derivatives of their `points` in their shifts

    def pull_back(self, by_points: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the `points` back to the shifts."""
        by_shifts = -by_points[:, :-1]
        by_shifts[self.walled] = np.einsum("pi,pij->pj", by_points[self.walled], self.slopes)
        return by_shifts


@cache
def _walk(dim: int) -> Callable[..., int]:
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 9)
    return kind(("walk", compiled(Path(__file__).with_name("walk.c"), D=dim)))


class Cells:
    """The cells that this rank's paths have reached, on the mesh as it now lies."""

    def __init__(self, mesh: fd.MeshGeometry):
        self.comm = mesh.comm
        self.corners = geometry.corners(mesh)
        self.owned, _, self.dim = self.corners.shape
        self._firsts = np.cumsum([0, *self.comm.allgather(self.owned)])  # each rank's first cell
        self._borrowed = np.zeros(0, np.int64)  # their numbers
        self._lenders: PETSc.SF | None = None

        slopes = geometry.barycentric_gradients(self.corners)
        joins = geometry.joins(mesh)
        members = self.corners[:, :1], slopes, joins.laps
        self._table = np.concatenate(members, axis=1)  # a row is a Cell of walk.c
        self._numbers_across = joins.across
        self._rows_across = self._rows_of(joins.across)

    def slopes(self, cells: np.ndarray) -> np.ndarray:
        """The gradients of the reference coordinates, in each of these cells."""
        return self._table[cells, 2 : 2 + self.dim]

    def walk(
        self,
        cells: np.ndarray,
        points: np.ndarray,
        shifts: np.ndarray,
        sliding: bool = False,
        out: np.ndarray | None = None,
    ) -> Ends:
        """Follow the paths from `points`, which lie inside `cells`, towards `points - shifts`.

        A path stops at a wall. If it is `sliding`, its end is moved onto the wall instead, which on
        a box gives the nearest point. The ends' `points` go in `out`, if that is given.
        """
        rows, reference, ends, facets = self._straight(cells, points, shifts, out)
        walled = np.flatnonzero(facets >= 0)
        shifts = shifts[walled]
        normals = self._normals(rows[walled], facets[walled])
        first_normals = normals
        along_walls = np.tile(np.eye(self.dim), (len(walled), 1, 1))
        for _ in range(self.dim if sliding else 0):  # so many walls meet in a corner
            if not self.comm.allreduce(normals.any(), MPI.LOR):
                break
            overshoot = (1 - ends[walled, -1]) * np.vecdot(shifts, normals)
            shifts = shifts - overshoot[:, None] * normals
            along_walls -= normals[:, :, None] * (normals[:, None] @ along_walls)
            again = self._straight(cells[walled], points[walled], shifts)
            rows[walled], reference[walled], ends[walled], facets[walled] = again
            normals = self._normals(rows[walled], facets[walled])
        slopes = _slopes_at_a_wall(shifts, ends[walled, -1], normals) @ along_walls
        return Ends(rows, reference, ends, walled, first_normals, slopes)

    def _straight(
        self,
        cells: np.ndarray,
        points: np.ndarray,
        shifts: np.ndarray,
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What walk.c gives, once no rank's path waits for a cell."""
        count = len(points)
        rows = np.array(cells, np.int64)
        reference = np.empty((count, self.dim))
        ends = np.empty((count, self.dim + 1)) if out is None else out
        ends[:, :-1] = points
        facets = np.empty(count, np.int8)
        shifts = np.ascontiguousarray(shifts, float)
        todo = np.arange(count, dtype=np.int64)
        wanted = np.empty_like(todo)
        while True:
            mesh = self._table, self._rows_across
            arrays = todo, wanted, *mesh, shifts, rows, ends, reference, facets
            count = _walk(self.dim)(count, *(array.ctypes.data for array in arrays))
            counts = self.comm.allgather(count)
            if min(counts) < 0:
                raise InputError("a path crosses a million cells: lower the velocity or dt")
            if not any(counts):
                return rows, reference, ends, facets
            self._borrow(WALL - 1 - np.unique(wanted[:count]))

    def _normals(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The unit normals of these cells' facets. A facet of −1 has zeros."""
        gradients = self._table[cells, 1 + np.maximum(facets, 0)]
        return gradients * ((facets >= 0) / np.linalg.norm(gradients, axis=1))[:, None]

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """Extend an array with a row for each of this rank's own cells to the borrowed ones."""
        if self._lenders is None:
            return values
        own = np.ascontiguousarray(values)
        borrowed = np.empty((len(self._borrowed), *own.shape[1:]), own.dtype)
        row = MPI.BYTE.Create_contiguous(own.itemsize * int(np.prod(own.shape[1:]))).Commit()
        self._lenders.bcastBegin(row, own, borrowed, MPI.REPLACE)
        self._lenders.bcastEnd(row, own, borrowed, MPI.REPLACE)
        row.Free()
        return np.concatenate([own, borrowed])

    def send_back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: add the borrowed cells' rows to their owners'."""
        if self._lenders is None:
            return values
        own = values[: self.owned].copy()
        borrowed = values[self.owned :].copy()
        row = MPI.DOUBLE.Create_contiguous(int(np.prod(own.shape[1:]))).Commit()
        self._lenders.reduceBegin(row, borrowed, own, MPI.SUM)
        self._lenders.reduceEnd(row, borrowed, own, MPI.SUM)
        row.Free()
        return own

    def __len__(self) -> int:
        return len(self._table)

    def _borrow(self, numbers: np.ndarray) -> None:
        """All ranks call this together. Cells keep the rows that they have."""
        self._borrowed = np.append(self._borrowed, numbers)
        ranks = np.searchsorted(self._firsts, self._borrowed, side="right") - 1
        places = np.column_stack([ranks, self._borrowed - self._firsts[ranks]])
        if self._lenders is not None:
            self._lenders.destroy()
        self._lenders = PETSc.SF().create(self.comm)
        self._lenders.setGraph(self.owned, None, places.astype(PETSc.IntType))
        self._table = self.fetch(self._table[: self.owned])
        self._rows_across = self._rows_of(self.fetch(self._numbers_across))

    def _rows_of(self, numbers: np.ndarray) -> np.ndarray:
        """The rows of the cells with these numbers. One with none gets WALL − 1 − its number."""
        rows = numbers - self._firsts[self.comm.rank]
        foreign = (rows < 0) | (rows >= self.owned)
        known = {number: self.owned + k for k, number in enumerate(self._borrowed.tolist())}
        known[WALL] = WALL
        rows[foreign] = [known.get(n, WALL - 1 - n) for n in numbers[foreign].tolist()]
        return rows


def _slopes_at_a_wall(shifts: np.ndarray, shares: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The derivatives of paths' ends and shares in their shifts. A wall keeps share × n·shift."""
    across = np.vecdot(shifts, normals)
    of_shares = -(shares / np.where(across, across, 1))[:, None] * normals
    shortened = shares[:, None, None] * np.eye(shifts.shape[1])
    of_ends = -shortened - shifts[:, :, None] * of_shares[:, None]
    return np.concatenate([of_ends, of_shares[:, None]], axis=1)
