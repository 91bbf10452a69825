"""The first parcels, laid out so that their cells are round and alike.

A cell's centroid stands in for its parcel's place, so the error goes as the cells' own spread.
"""

import numpy as np
from mpi4py import MPI
from scipy.linalg import sqrtm
from scipy.spatial import KDTree

from ..model.geopotential import Geopotential
from ..model.placement import MASS, VOLUME, labelled, place
from ..model.problem import Problem
from .diagram import Diagram
from .kernel import Kernel

_LLOYD = 2  # steps
_LAYERS = 0.4  # the fewest along a thin axis, over those of a cube with as many parcels
_LIGHT = 0.05  # if a bin's parcel is lighter than this share of the mean, the bins are evened
_FINER = 12  # from so many times as many parcels
_FAINT = 1e-6  # of its peak: a density ends below this


def in_basin(
    P: Geopotential, count: int, kernel: Kernel, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of parcels on a staggered lattice, and their places.

    Lloyd's steps move each to its cell's centroid, so that air at rest starts with no wind.
    """
    box = kernel.box
    dim = kernel.dim
    count = round(count * box.area / kernel.volume)
    # Rows of a hexagonal lattice lie closer than its columns, and layers of a centred cubic too.
    along = box.lengths * np.sqrt(P.stretch) * ([1, 2 / 3**0.5] if dim == 2 else [1, 1, 2])
    least = _LAYERS * count ** (1 / dim)
    for _ in range(20):
        along = np.maximum(along * (count / along.prod()) ** (1 / dim), least)
    along = np.maximum(np.rint(along), 1).astype(int)
    along[-1] += along[-1] % 2 * box.wraps[-1]
    steps = np.indices(along).reshape(dim, -1).T + 0.5
    steps[:, :-1] += (steps[:, -1:] % 2 - 1) / 2
    x = box.lower + steps * box.lengths / along
    x = x[kernel.shape.contains(x)]
    diagram = None
    for _ in range(_LLOYD):
        diagram = Diagram(kernel, comm, x, (x**2).sum(1) / 2 - box.background(x), diagram)
        x = box.wrapped(diagram.moments / diagram.volumes[:, None] + box.background_gradient(x))
    assert diagram
    return labelled(P, np.column_stack([x, diagram.volumes, diagram.volumes]), comm), x


def in_dual_space(problem: Problem, count: int) -> np.ndarray:
    """The rows of a density's parcels: on a sunflower's spiral, if it is one hump in a plane.

    That has no sliver at the density's edge, and no direction of its own. It is spaced as α^(−1/4),
    which suits centroids best, and is then given the exact centre and covariance.
    """
    bins = place(problem, count)
    if problem.dim == 3 or problem.domain.periodic:
        return _evened(problem, count, bins)
    centre, root = _moments(bins[:, :2], bins[:, 2])
    rays = min(8 * round(count**0.5), 640)
    reach = 1.15 * np.linalg.norm(np.linalg.solve(root, (bins[:, :2] - centre).T), axis=0).max()

    def at(radius: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (reach * radius * np.exp(2j * np.pi * turns)).ravel()
        X = centre + np.column_stack([z.real, z.imag]) @ root
        alpha = np.zeros(len(X))
        inside = problem.domain.contains(X)
        alpha[inside] = problem.sample(X[inside])
        return X, alpha

    middles = (np.arange(rays) + 0.5) / rays
    ends = np.linspace(0, 1, rays + 1)
    alpha = at(middles**0.5, middles[:, None])[1].reshape(rays, rays)  # in rings of one area
    held = alpha > _FAINT * alpha.max()
    if not held[:, 0].all() or (np.diff(held.astype(int)) > 0).any():
        return _evened(problem, count, bins)
    outward = np.pad(np.cumsum(np.sqrt(alpha) * held, axis=1), [(0, 0), (1, 0)])
    around = np.append(0, np.cumsum(outward[:, -1]))
    golden = np.arange(count) * (3 - 5**0.5) / 2 % 1
    shares = (np.arange(count) + 0.5) / count
    turns = np.interp(golden * around[-1], around, ends)
    ray = np.minimum((turns * rays).astype(int), rays - 1)
    squares = np.interp(
        around[ray] + shares * outward[ray, -1],
        (around[:-1, None] + outward).ravel(),
        np.tile(ends, rays),
    )
    X, alpha = at(np.sqrt(squares), turns)
    X = X[alpha > 0]
    alpha = alpha[alpha > 0]
    mass = np.sqrt(alpha) * bins[:, 2].sum() / np.sqrt(alpha).sum()
    whitened = (X - centre) @ np.linalg.inv(root)
    offset, spread = _moments(whitened, mass)
    X = centre + (whitened - offset) @ np.linalg.solve(spread, root)
    # Neighbours are kept together in memory.
    return np.column_stack([X, mass, mass / alpha])[KDTree(X, balanced_tree=False).indices]


def _evened(problem: Problem, count: int, bins: np.ndarray) -> np.ndarray:
    """Equal bins waste parcels where the density is faint, and give those slivers for cells.

    So far finer parcels are halved into groups, of the sizes that suit centroids best. Each group
    becomes one parcel, and the whole is given the exact covariance.
    """
    mass = bins[:, MASS]
    dim = problem.dim
    if mass.min() > _LIGHT * mass.mean():
        return bins
    fine = place(problem, _FINER * count)
    X = fine[:, :MASS]
    mass = fine[:, MASS]
    volume = fine[:, VOLUME]
    weight = volume * (mass / volume) ** (dim / (dim + 2))
    assert problem.basin
    box = problem.basin.bounds
    arms = X * np.sqrt(np.where(box.wraps, 1, box.lengths / np.ptp(X, axis=0)))
    group = np.zeros(len(X), int)
    quota = np.array([count])

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.column_stack([np.bincount(group, weights * v) for v in values.T])
        return sums / np.bincount(group, weights)[:, None]

    while quota.max() > 1:
        spreads = means((arms - means(arms, weight)[group]) ** 2, weight)
        order = np.lexsort([arms[np.arange(len(X)), spreads.argmax(axis=1)[group]], group])
        totals = np.bincount(group, weight)
        below = np.empty(len(X))
        below[order] = np.cumsum(weight[order]) - weight[order] / 2
        upper = below >= (np.cumsum(totals) - totals * (1 - quota // 2 / quota))[group]
        halves, group = np.unique(2 * group + (upper | (quota[group] == 1)), return_inverse=True)
        quota = np.maximum((quota[halves // 2] + halves % 2) // 2, 1)
    for _ in range(_LLOYD):
        nearest = KDTree(means(arms, mass), balanced_tree=False).query(arms)[1]
        group = np.unique(nearest, return_inverse=True)[1]
    labels = means(X, mass)
    masses = np.bincount(group, mass)
    centre, root = _moments(X, mass)
    spread = _moments(labels, masses)[1]
    if not box.periodic:
        labels = centre + (labels - centre) @ np.linalg.solve(spread, root)
    return np.column_stack([labels, masses, masses / means((mass / volume)[:, None], mass)[:, 0]])


def _moments(X: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre, and the root of the covariance."""
    return mass @ X / mass.sum(), sqrtm(np.cov(X.T, aweights=mass, bias=True))
