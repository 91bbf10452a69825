"""Parcels as a smooth density at a mesh's nodes.

Each parcel's mass is spread over a regular grid by a quadratic B-spline, and then blurred out to a
given width. The result is not negative, and has a continuous derivative in the parcels' labels. A
box's nodes are the grid's own. Those of any other mesh interpolate it.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

from ...fem.grid import Exchange, Grid, Subdomains, multilinear, rank_grid, sparse


class Smoothing:
    """The blur has this `width` along each axis. Each rank works on a window round its `nodes`."""

    def __init__(self, comm: MPI.Comm, grid: Grid, nodes: np.ndarray, width: np.ndarray):
        self._comm = comm
        self._grid = grid
        self._shares = Subdomains(grid.shape, rank_grid(grid.intervals, comm.size))
        self._blur = np.sqrt(np.maximum((width / grid.spacing) ** 2 - 1 / 4, 0))
        margins = (4 * self._blur + 0.5).astype(int)  # scipy's radius
        rows, steps, weights = multilinear(grid.position(nodes))
        past = steps.max(axis=1, initial=0) + 1 + margins
        first = np.minimum(steps.min(axis=1, initial=grid.shape.max()) - margins, past - 1)
        self._shape = tuple((past - first).tolist())
        window = np.indices(self._shape).reshape(len(first), -1) + first[:, None]
        self._window = Exchange(comm, self._shares, grid.folded(window))
        columns = np.asarray(np.ravel_multi_index(tuple(steps - first[:, None]), self._shape))
        self._to_nodes = sparse(rows, columns, weights, (len(nodes), window.shape[1]))

    def _stencil(self, points: np.ndarray) -> Iterator[tuple[Exchange, np.ndarray, np.ndarray]]:
        """Each of the nodes about a point, with the spline's factors and their slopes there."""
        grid = self._grid
        position = ((points - grid.lower) / grid.spacing).T
        nearest = np.rint(position).astype(int)
        s = position - nearest
        factors = np.array([(0.5 - s) ** 2 / 2, 0.75 - s**2, (0.5 + s) ** 2 / 2])
        slopes = np.array([s - 0.5, -2 * s, s + 0.5]) / grid.spacing[:, None]
        steps = np.array([grid.folded(nearest + offset) for offset in (-1, 0, 1)])
        axes = range(len(s))
        for picks in itertools.product(range(3), repeat=len(axes)):
            nodes = Exchange(self._comm, self._shares, steps[picks, axes])
            yield nodes, factors[picks, axes], slopes[picks, axes]

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        """Blur the window with a Gaussian. This map is its own transpose."""
        return gaussian_filter(values.reshape(self._shape), self._blur, mode="constant").ravel()

    def __call__(self, points: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The values at this rank's nodes, which are in proportion to the density."""
        spread = sum(nodes.add(mass * own.prod(axis=0)) for nodes, own, _ in self._stencil(points))
        return self._to_nodes @ self._blurred(self._window.fetch(np.asarray(spread)))

    def adjoint(
        self, seed: np.ndarray, points: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to the points and to their masses."""
        by_spread = self._window.add(self._blurred(seed @ self._to_nodes))
        by_points = np.zeros_like(points)
        by_mass = np.zeros(len(mass))
        for nodes, factors, slopes in self._stencil(points):
            at_nodes = nodes.fetch(by_spread)
            by_mass += at_nodes * factors.prod(axis=0)
            for axis, slope in enumerate(slopes):
                others = np.delete(factors, axis, axis=0).prod(axis=0)
                by_points[:, axis] += mass * at_nodes * slope * others
        return by_points, by_mass
