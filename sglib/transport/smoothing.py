"""Parcels as a smooth density at the nodes of a lattice."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from ..numerics.lattice import Lattice


class Smoothing:
    """Spreads each point's mass by a quadratic B-spline, then blurs it out to the given width.

    The result is not negative, and has a continuous derivative in the points.
    """

    def __init__(self, lattice: Lattice, points: np.ndarray, width: float):
        self.lattice, wraps = lattice, lattice.domain.wraps
        self._blur = np.sqrt(np.maximum((width / lattice.spacing) ** 2 - 1 / 4, 0))
        position = ((points - lattice.domain.lower) / lattice.spacing).T
        nearest = np.rint(position).astype(int)
        s, last = position - nearest, np.array(lattice.shape)[:, None] - 1
        # Each has three entries, for the nodes about the nearest, of a row for each axis.
        self._nodes = nearest + np.array([-1, 0, 1])[:, None, None]
        self._nodes = np.where(wraps[:, None], self._nodes % last, np.clip(self._nodes, 0, last))
        self._weights = np.array([(0.5 - s) ** 2 / 2, 0.75 - s**2, (0.5 + s) ** 2 / 2])
        self._slopes = np.array([s - 0.5, -2 * s, s + 0.5]) / lattice.spacing[:, None]

    def _stencil(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        axes = range(self.lattice.domain.dim)
        for picks in itertools.product(range(3), repeat=len(axes)):
            node = np.ravel_multi_index(tuple(self._nodes[picks, axes]), self.lattice.shape)
            yield node, self._weights[picks, axes], self._slopes[picks, axes]

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        """It is its own transpose."""
        grid, distinct = (
            np.zeros(self.lattice.shape),
            tuple(map(slice, self.lattice.distinct_shape)),
        )
        ends = ["wrap" if wraps else "reflect" for wraps in self.lattice.domain.wraps]
        grid[distinct] = gaussian_filter(
            values.reshape(grid.shape)[distinct], self._blur, mode=ends
        )
        return grid.ravel()

    def __call__(self, mass: np.ndarray) -> np.ndarray:
        """The mass at each node, in lattice order. A node that repeats another has none."""
        whole = np.zeros(self.lattice.size)
        for node, weights, _ in self._stencil():
            whole += np.bincount(node, mass * weights.prod(axis=0), len(whole))
        return self._blurred(whole)

    def adjoint(self, seed: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to the points and to their masses."""
        seed, dim = self._blurred(seed), self.lattice.domain.dim
        by_points, by_mass = np.zeros((len(mass), dim)), np.zeros(len(mass))
        for node, weights, slopes in self._stencil():
            by_mass += seed[node] * weights.prod(axis=0)
            for axis in range(dim):
                others = np.delete(weights, axis, axis=0).prod(axis=0)
                by_points[:, axis] += mass * seed[node] * slopes[axis] * others
        return by_points, by_mass
