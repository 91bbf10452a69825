"""Parcels as a smooth density at the nodes of a lattice."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from ..numerics.exchange import Locator, Partition


class Smoothing:
    """Spreads each point's mass by a quadratic B-spline, then blurs it out to each axis's width.

    The result is not negative, and has a continuous derivative in the points. Each rank works on
    its subdomain and a margin round it.
    """

    def __init__(self, partition: Partition, points: np.ndarray, width: np.ndarray | float):
        subdomain = partition.subdomain
        self._locator = Locator(partition, points)
        self._blur = np.sqrt(np.maximum((width / subdomain.spacing) ** 2 - 1 / 4, 0))
        margins = (4 * self._blur + 0.5).astype(int) + 1  # scipy's radius, and the spline's
        self._window = partition.window(tuple(margins.tolist()))
        self._shape = tuple(subdomain.shape + 2 * margins)
        position = subdomain.degree * subdomain.position(self._locator.received)
        nearest = np.rint(position).astype(int)
        s = position - nearest
        # Each has three entries, for the nodes about the nearest, of a row for each axis.
        self._nodes = nearest + margins[:, None] + np.array([-1, 0, 1])[:, None, None]
        self._weights = np.array([(0.5 - s) ** 2 / 2, 0.75 - s**2, (0.5 + s) ** 2 / 2])
        self._slopes = np.array([s - 0.5, -2 * s, s + 0.5]) / subdomain.spacing[:, None]

    def _stencil(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        axes = range(len(self._shape))
        for picks in itertools.product(range(3), repeat=len(axes)):
            node = np.ravel_multi_index(tuple(self._nodes[picks, axes]), self._shape)
            yield node, self._weights[picks, axes], self._slopes[picks, axes]

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        """Blur the values with a Gaussian. This map is its own transpose."""
        return gaussian_filter(values.reshape(self._shape), self._blur, mode="constant").ravel()

    def __call__(self, mass: np.ndarray) -> np.ndarray:
        """The mass at each node that this rank owns."""
        mass = self._locator.send(mass)
        window = np.zeros(np.prod(self._shape))
        for node, weights, _ in self._stencil():
            window += np.bincount(node, mass * weights.prod(axis=0), len(window))
        return self._window.add(self._blurred(window))

    def adjoint(self, seed: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative back to the points and to their masses."""
        seed = self._blurred(self._window.fetch(seed))
        dim = len(self._shape)
        mass = self._locator.send(mass)
        by_points = np.zeros((len(mass), dim))
        by_mass = np.zeros(len(mass))
        for node, weights, slopes in self._stencil():
            by_mass += seed[node] * weights.prod(axis=0)
            for axis in range(dim):
                others = np.delete(weights, axis, axis=0).prod(axis=0)
                by_points[:, axis] += mass * seed[node] * slopes[axis] * others
        return self._locator.reply(by_points), self._locator.reply(by_mass)
