"""Finding points that may be anywhere in a convex mesh, on any rank.

Every rank knows a grid of bins over the mesh, and which rank has the cell nearest to each bin. A
point is sent to that rank, and walks from that cell's middle. So a rank borrows only cells that
lie beside its own, however far the points travel.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ...parallel import Route
from .. import geometry
from ..geometry import Space
from .cells import Cells
from .polynomials import Polynomials, lagrange_polynomials

_MOST_BINS = 2**18


class Locator:
    """Finds points in the mesh as it now lies. One outside it is moved onto the boundary."""

    def __init__(self, mesh: fd.MeshGeometry):
        comm = mesh.comm
        self.cells = Cells(mesh)
        self._lower, upper = geometry.bounds(mesh)
        self._lengths = upper - self._lower
        self._wraps = geometry.periodic_axes(mesh)
        self._middles = self.cells.corners.mean(axis=1)
        self._counts = self._bins_along_the_axes(mesh)
        centres = np.indices(self._counts.tolist()).reshape(len(upper), -1).T + 0.5
        tree = KDTree(self._in_bins(self._middles), balanced_tree=False)
        distances, self._seeds = tree.query(centres)
        least = distances.copy()
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        self._owners = np.where(distances == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, self._owners, MPI.MIN)
        self._polynomials: dict[Space, Polynomials] = {}

    def _bins_along_the_axes(self, mesh: fd.MeshGeometry) -> np.ndarray:
        """Bins have the cells' average shape, and half their width."""
        counts = 2 * self._lengths / geometry.cell_widths(mesh)
        counts *= min(_MOST_BINS / counts.prod(), 1) ** (1 / len(counts))
        return np.maximum(np.rint(counts), 1).astype(int)

    def _in_bins(self, points: np.ndarray) -> np.ndarray:
        return (points - self._lower) * (self._counts / self._lengths)

    def __call__(self, points: np.ndarray) -> "Located":
        """Find this rank's points, one per row. All ranks call this together."""
        if self._wraps.any():
            laps = np.floor((points - self._lower) / self._lengths)
            points = points - laps * (self._lengths * self._wraps)
        steps = np.clip(self._in_bins(points), 0, self._counts - 1).astype(int)
        bins = np.asarray(np.ravel_multi_index(tuple(steps.T), self._counts))
        route = Route(self.cells.comm, self._owners[bins])
        seeds = self._seeds[route.send(bins)]
        starts = self._middles.take(seeds, axis=0)
        return Located(self, route, seeds, starts, starts - route.send(points))

    def polynomials(self, space: Space) -> Polynomials:
        if space not in self._polynomials:
            self._polynomials[space] = lagrange_polynomials(space)
        return self._polynomials[space]


class Located:
    """Reads Lagrange Functions at points that have been found. Arrays have a row for each point."""

    def __init__(
        self,
        locator: Locator,
        route: Route,
        cells: np.ndarray,
        starts: np.ndarray,
        shifts: np.ndarray,
    ):
        self._locator = locator
        self._route = route
        self._ends = locator.cells.walk(cells, starts, shifts, sliding=True)
        self._where = locator.cells, self._ends

    @property
    def outside(self) -> np.ndarray:
        """Whether each point is outside the mesh."""
        walled = np.zeros(len(self._ends.cells), bool)
        walled[self._ends.walled] = True
        return self._route.reply(walled)

    def values(self, function: fd.Function) -> np.ndarray:
        polynomials = self._locator.polynomials(function.function_space())
        values = self._route.reply(polynomials.values(function, *self._where))
        return values.reshape(len(values), *function.ufl_shape)

    def slopes(self, function: fd.Function) -> np.ndarray:
        """The derivatives of `values` in the points, along a new last axis."""
        polynomials = self._locator.polynomials(function.function_space())
        gradients = polynomials.gradients(function, *self._where)
        gradients[self._ends.walled] @= -self._ends.slopes[:, :-1]
        gradients = self._route.reply(gradients)
        return gradients.reshape(len(gradients), *function.ufl_shape, gradients.shape[-1])

    def spread(self, weights: np.ndarray, space: Space) -> np.ndarray:
        """The transpose of `values`, for the Functions of this space."""
        weights = self._route.send(weights.reshape(len(weights), space.value_size))
        return self._locator.polynomials(space).spread(weights, space, *self._where)
