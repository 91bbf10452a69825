"""The potential vorticity of parcels that are given by their labels alone."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from .newton import Weights

_NOISE = 0.04  # the share of it that may be left as the labels' own scatter
_PASSES = 12, 400  # the least, which the cells at a wall need, and the most


def stretching(weights: Weights) -> np.ndarray:
    """det ∂X/∂x at each cell of a solve on one rank.

    Across each facet the labels differ by ΔX and the places by Δx. With the Laplacian's weights,
    ∂X/∂x is the sum of ΔX ΔXᵀ over that of ΔX Δxᵀ. That is exact for a linear map, and has no bias
    however the labels were drawn. Random labels leave noise in it. So both sums are averaged over
    the neighbouring cells, in as many passes as the noise needs.
    """
    box = weights.box
    X = box.wrapped(weights.diagram.X)
    x = weights.places + box.background_gradient(X)
    count, dim = X.shape
    starts, columns, values = weights.diagram.laplacian(MPI.COMM_SELF)
    own = np.repeat(np.arange(count), np.diff(starts))
    laps = box.wraps * box.lengths * np.rint((X[columns] - X[own]) / box.lengths)
    labels_apart, places_apart = (a[columns] - a[own] - laps for a in (X, x))
    weighted = np.abs(values)[:, None] * labels_apart
    sums = np.zeros((count, 2, dim, dim))
    np.add.at(sums[:, 0], own, weighted[:, :, None] * labels_apart[:, None])
    np.add.at(sums[:, 1], own, weighted[:, :, None] * places_apart[:, None])

    ring = csr_array((np.ones_like(values), columns, starts), (count, count))
    neighbours = np.maximum(ring.sum(axis=1), 1)[:, None]

    def averaged(passes: int) -> np.ndarray:
        field = sums.reshape(count, -1)
        for _ in range(passes):
            field = ring @ field / neighbours
        field = field.reshape(sums.shape)
        # Cells in a row say nothing of the stretch across it.
        ridge = 1e-9 * np.einsum("pkii->pk", field)[..., None, None] * np.eye(dim)
        top, bottom = np.abs(np.linalg.det(field + ridge)).T
        return np.divide(top, bottom, out=np.ones(count), where=top * bottom > 0)

    # The noise falls as the root of the cells averaged, which in a plane grow with the passes.
    noise = 2 * np.median(np.abs(averaged(0) / averaged(4) - 1))
    return averaged(int(np.clip((noise / _NOISE) ** 2, *_PASSES)))
