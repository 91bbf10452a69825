"""Inverting x = ∇ψ(X), over the whole box or over the fluid alone."""

import numpy as np
from scipy.spatial import KDTree

from ..model.problem import horizontal_axes
from .lattice import Field
from .snapshot import Snapshot

_THIN = 0.005  # the share of the mass, where α is least, that does not count as fluid


def _least_fluid(alpha: np.ndarray, mass: np.ndarray) -> float:
    """The α below which there is next to no mass, or nothing but ripples."""
    order = np.argsort(alpha)
    # Ripples hold as much mass above zero as below it, and are as high.
    spare = _THIN * mass.sum() - mass[mass < 0].sum()
    level = alpha[order][np.argmax(np.cumsum(mass[order]) > spare)]
    return max(level / 2, min(level, -1.5 * alpha.min()))


def _fluid(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """Points all over the fluid, and for each the least α that still counts as fluid near it."""
    parcels = snapshot.parcels
    if parcels:
        X = parcels.X[parcels.alpha >= _least_fluid(parcels.alpha, parcels.mass)]
        X = np.clip(X, snapshot.domain.lower, snapshot.domain.upper)
        return X, 0.75 * snapshot.alpha(X)
    X, alpha = _known_nodes(snapshot.alpha)
    least = _least_fluid(alpha, alpha)
    X = X[alpha >= least]
    return X, np.full(len(X), least)


def _known_nodes(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The nodes at which a scalar field can be read, and its values there."""
    known = field.known
    if not known.all():  # a node is read in a cell, whose other nodes must be known too
        known = ~np.isnan(field(field.lattice.points))
    return field.lattice.points[known], field.values[known]


def dual_velocity(X: np.ndarray, x: np.ndarray, horizontal: int) -> np.ndarray:
    """J(X − x), with no vertical part. A slice's X has one horizontal axis."""
    return np.column_stack([x[:, 1] - X[:, 1] * (horizontal - 1), X[:, 0] - x[:, 0], 0 * x[:, 2:]])


def state_at(snapshot: Snapshot, x: np.ndarray, in_fluid: bool) -> tuple:
    """The label, P and α, at points of the basin."""
    snapshot = snapshot.tiled()
    X = dual_points(snapshot, x, in_fluid)
    return X, (X * x).sum(axis=1) - snapshot.psi(X), _fluid_density(snapshot, X)


def _fluid_density(snapshot: Snapshot, X: np.ndarray) -> np.ndarray:
    """α at these labels, or beyond the fluid that of its edge. Parcels have their own exactly."""
    parcels = snapshot.parcels
    if parcels:
        return 1 / _carried(snapshot, 1 / np.where(parcels.alpha > 0, parcels.alpha, 1), X)
    _, alpha = _known_nodes(snapshot.alpha)
    return np.maximum(snapshot.alpha(X), _least_fluid(alpha, alpha))


def _carried(snapshot: Snapshot, values: np.ndarray, X: np.ndarray) -> np.ndarray:
    """A mean of the parcels' `values`, over those that are nearest to each of these labels."""
    assert snapshot.parcels
    fluid = snapshot.parcels.alpha > 0
    cell = snapshot.psi.lattice.spacing
    tree = KDTree(snapshot.parcels.X[fluid] / cell, balanced_tree=False)
    distances, near = tree.query(X / cell, range(1, 2 ** X.shape[1] + 2))
    weights = 1 - distances / (distances[:, -1:] * (1 + 1e-6) + 1e-100)
    return np.einsum("pk,pk...->p...", weights / weights.sum(1)[:, None], values[fluid][near])


def velocity_at(snapshot: Snapshot, x: np.ndarray, in_fluid: bool) -> np.ndarray:
    """The rate of the place of the air at these points, by the chain rule."""
    snapshot = snapshot.tiled()
    assert snapshot.gradient_rate
    X = dual_points(snapshot, x, in_fluid)
    v = snapshot.shear * dual_velocity(X, x, horizontal_axes(snapshot.model))
    if snapshot.parcels and snapshot.parcels.force is not None:
        v += _carried(snapshot, snapshot.parcels.force, X)
    return snapshot.gradient_rate(X) + np.einsum("pij,pj->pi", snapshot.hessian(X), v)


def dual_points(snapshot: Snapshot, x: np.ndarray, in_fluid: bool = False) -> np.ndarray:
    """The X that maximises X·x − ψ(X) for each x, so that ∇ψ(X) = x.

    ε keeps the fluid a little short of the basin's wall, so the X of a point at the rim is in empty
    dual space. With `in_fluid` it stops at the fluid's edge, as it does when ε = 0.
    """
    snapshot.require_whole()
    box = snapshot.domain
    nodes, least = _fluid(snapshot) if in_fluid else (_known_nodes(snapshot.psi)[0], None)
    # The best node is the nearest one once each is lifted to this height.
    lift = 2 * snapshot.psi(nodes) - (nodes**2).sum(axis=1)
    # Firedrake's kernels make the process flush tiny numbers to zero. A balanced tree then recurses
    # for ever on points that share the coordinate 0.
    tree = KDTree(np.column_stack([nodes, np.sqrt(lift - lift.min())]), balanced_tree=False)
    best = tree.query(np.column_stack([x, np.zeros(len(x))]))[1]
    X = nodes[best]
    cell = snapshot.psi.lattice.spacing
    nearest = KDTree(nodes[: len(nodes) * in_fluid] / cell, balanced_tree=False)
    floor = 1e-6 * np.nanmax(np.abs(snapshot.hessian.values))
    gap = x - snapshot.gradient(X)

    def move(step: np.ndarray) -> np.ndarray:
        """Take each step that helps and stays in the fluid, and say which did."""
        trial = np.clip(X + step, box.lower, box.upper)
        trial_gap = x - snapshot.gradient(trial)
        better = (trial_gap**2).sum(axis=1) < (gap**2).sum(axis=1)
        if least is not None:
            alpha = snapshot.alpha(trial)
            doubtful = better & (alpha < least[best])  # it may only have come to thinner fluid
            better[doubtful] = alpha[doubtful] >= least[nearest.query(trial[doubtful] / cell)[1]]
        X[better] = trial[better]
        gap[better] = trial_gap[better]
        return better

    # At the rim a step across the fluid's edge is cut short, and would keep X from moving along
    # it. In a long basin that is far. So each axis first takes whole steps of its own.
    for axis in [*range(box.dim)] * (2 if in_fluid else 0):
        curvature = np.maximum(snapshot.hessian(X)[:, axis, axis], floor)
        move(np.outer(gap[:, axis] / curvature, np.arange(box.dim) == axis))

    # Newton's method then refines it, in steps of at most a node's spacing.
    reach = np.full(len(x), cell.max())
    for _ in range(20):
        curvatures, axes = np.linalg.eigh(snapshot.hessian(X))
        along = np.einsum("pij,pi->pj", axes, gap) / np.maximum(curvatures, floor)
        step = np.einsum("pij,pj->pi", axes, along)
        length = np.linalg.norm(step, axis=1)
        better = move(step * (reach / np.maximum(length, reach))[:, None])
        reach[~better] = np.maximum(np.minimum(reach, length)[~better] / 2, 1e-300)
    return X
