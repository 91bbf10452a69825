"""The air at points of the basin, whether a snapshot has cells or fields on a mesh."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..model.problem import horizontal_axes
from ..model.scaling import Scaling
from . import legendre
from .cells import CellSnapshot
from .circulation import Velocity, circulation
from .snapshot import Snapshot

_SAMPLES = {2: (4_000, 40_000), 3: (8_000, 100_000)}  # of the velocity: the least and the most
_FEWEST = 8  # along an axis
_CIRCULATIONS: WeakKeyDictionary[Snapshot, Velocity] = WeakKeyDictionary()


def state_at(snapshot: Snapshot, x: np.ndarray, in_fluid: bool | None) -> tuple:
    """The label, P and α."""
    if isinstance(snapshot, CellSnapshot):
        return snapshot.state_at(x)
    return legendre.state_at(snapshot, x, _or_usual(snapshot, in_fluid))


def _or_usual(snapshot: Snapshot, in_fluid: bool | None) -> bool:
    return snapshot.basin is not None if in_fluid is None else in_fluid


def geostrophic_flow(snapshot: Snapshot, X: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The geostrophic wind of the labels X at the places x. Within a slice, the basic flow."""
    if snapshot.model != "slice":
        return legendre.dual_velocity(X, x, horizontal_axes(snapshot.model))
    return snapshot.shear * x[:, ::-1] * [1, 0] + _with_the_walls(snapshot, x)


def _with_the_walls(snapshot: Snapshot, x: np.ndarray) -> np.ndarray:
    return -snapshot.deformation * x * (np.arange(x.shape[1]) == 0)


def full_velocity(snapshot: Snapshot, x: np.ndarray, in_fluid: bool | None) -> np.ndarray | None:
    """None if the snapshot has no earlier level to tell it by."""
    if isinstance(snapshot, CellSnapshot):
        if snapshot.parcels.velocity is None:
            return None
    elif snapshot.gradient_rate is None:
        return None
    if snapshot.basin is None:
        return _estimate(snapshot, _or_usual(snapshot, in_fluid), x)
    if snapshot not in _CIRCULATIONS:
        estimate = partial(_estimate, snapshot, True)
        _CIRCULATIONS[snapshot] = circulation(snapshot.basin, estimate, _counts(snapshot))
    return _CIRCULATIONS[snapshot](x) + _with_the_walls(snapshot, x)


def _estimate(snapshot: Snapshot, in_fluid: bool, x: np.ndarray) -> np.ndarray:
    """The velocity relative to the walls, from the air near each point alone."""
    scaling = Scaling.around(snapshot.domain, snapshot.basin, snapshot.model)
    inner = snapshot.inward(scaling)
    y = inner.domain.wrapped(scaling.inverse.places(x))
    if isinstance(inner, CellSnapshot):
        velocity = inner.velocity_at(y)
    else:
        velocity = legendre.velocity_at(inner, y, in_fluid)
    return scaling.scale * velocity - _with_the_walls(snapshot, x)


def _counts(snapshot: Snapshot) -> np.ndarray:
    """A grid over the basin with about a cell for each parcel or node, shaped as those are."""
    assert snapshot.basin
    box = snapshot.basin.bounds
    if isinstance(snapshot, CellSnapshot):
        cells = snapshot.parcels
        total = len(cells.X)
        along = np.sqrt(box.lengths * np.where(box.wraps, box.lengths, 4 * cells.X.std(axis=0)))
        along = np.maximum(along, 1e-3 * box.lengths)
    else:
        total = snapshot.psi.lattice.size
        along = snapshot.psi.lattice.cells
    total = np.clip(total, *_SAMPLES[box.dim])
    counts = along * (total / along.prod()) ** (1 / box.dim)
    return np.rint(np.clip(counts, _FEWEST, total / _FEWEST ** (box.dim - 1))).astype(int)
