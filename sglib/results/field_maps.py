"""Maps of the potential vorticity, the ageostrophic wind and the parcels' paths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..model.problem import horizontal_axes
from ..model.units import shown_axes
from .physical import centres, even_counts, fields_on
from .section import circulation_map, label_of
from .snapshot import Snapshot, require
from .trajectories import trajectories

if TYPE_CHECKING:
    import xarray

_POINTS = 10_000
_ARROWS = 300


def _plane(snapshot: Snapshot, height: float, points: int) -> "xarray.Dataset":
    """The fields on a slice, or on a level at this share of the depth, with a row for each y."""
    require(Snapshot, snapshot)
    if snapshot.basin is None:
        raise InputError("this map needs a flow in a basin")
    box = snapshot.basin.bounds
    lengths = np.ones(2) if snapshot.model == "slice" else box.lengths
    level = [np.array([lower + height * (upper - lower)]) for lower, upper in box.sides[2:]]
    grid = fields_on(snapshot, centres(box, even_counts(lengths, points)) + level, in_fluid=True)
    return grid.squeeze().transpose(..., "y", "x")


def _label_axes(axes: Axes, snapshot: Snapshot) -> None:
    h = horizontal_axes(snapshot.model)
    x, y = shown_axes(snapshot.units, 2, h)
    axes.set(xlabel=x.label, ylabel=y.label, aspect="auto" if h == 1 else abs(x.scale / y.scale))


def vorticity_map(axes: Axes, snapshot: Snapshot, height: float = 0.5, **style: Any) -> None:
    """Draw the potential vorticity.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        A flow in a basin.
    height
        In 3-D, the level as a share of the depth, 0.5 by default.
    **style
        Keywords for matplotlib's `pcolormesh`.

    Raises
    ------
    InputError
        If the flow has no basin.
    """
    vorticity = _plane(snapshot, height, _POINTS).potential_vorticity
    low, high = np.nanquantile(vorticity, [0.01, 0.99])
    margin = max(0.05 * abs(low + high) - (high - low) / 2, 0)  # a uniform one must look uniform
    if "norm" not in style:
        style = {"vmin": low - margin, "vmax": high + margin} | style
    style.setdefault("cmap", "magma_r")
    shading = axes.pcolormesh(vorticity.x, vorticity.y, vorticity, **style)
    axes.figure.colorbar(shading, ax=axes, label=label_of(vorticity, "potential vorticity"))
    _label_axes(axes, snapshot)


def ageostrophic_map(axes: Axes, snapshot: Snapshot, height: float = 0.5) -> None:
    """Draw the ageostrophic wind as arrows with a key, and in 3-D over the vertical wind.

    A slice gets its `circulation_map`.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        A flow in a basin.
    height
        In 3-D, the level as a share of the depth, 0.5 by default.

    Raises
    ------
    InputError
        If the flow has no basin, or the snapshot has no earlier step.
    """
    grid = _plane(snapshot, height, _ARROWS)
    if "ageostrophic_wind" not in grid:
        raise InputError("the ageostrophic wind needs an earlier step: take a later snapshot")
    if snapshot.model == "slice":
        return circulation_map(axes, snapshot)
    if snapshot.domain.dim == 3:
        w = _plane(snapshot, height, _POINTS).velocity.sel(component="z")
        most = float(abs(w).max())
        shading = axes.pcolormesh(w.x, w.y, w, cmap="RdBu_r", vmin=-most, vmax=most)
        axes.figure.colorbar(shading, ax=axes, label=label_of(w, "vertical wind"), shrink=0.7)
    u, v = grid.ageostrophic_wind.values[:2]
    speed = float(f"{np.nanquantile(np.hypot(u, v), 0.95):.1g}") or 1.0
    arrows = axes.quiver(grid.x, grid.y, u, v, scale=speed * grid.sizes["x"], pivot="middle")
    axes.quiverkey(
        arrows, 0.08, 1.04, speed, f"{speed:g}" + " m/s" * bool(snapshot.units), labelpos="E"
    )
    return _label_axes(axes, snapshot)


def trajectory_map(
    axes: Axes, snapshots: Sequence[Snapshot], count: int = 60, **style: Any
) -> None:
    """Draw the paths of some parcels, with a dot where each ends. In 3-D they are seen from above.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshots
        A run on parcels, at several times.
    count
        How many parcels to follow, 60 by default.
    **style
        Keywords for matplotlib's `plot`.
    """
    paths = trajectories(snapshots).place
    first = snapshots[0]
    assert first.basin
    some = np.random.default_rng(0).permutation(paths.sizes["parcel"])[:count]
    box = first.basin.bounds
    x = box.wrapped(paths.values[:, some])[..., :2]
    crosses = (box.wraps[:2] * np.abs(np.diff(x, axis=0)) > box.lengths[:2] / 2).any(axis=-1)
    scales = [axis.scale for axis in shown_axes(first.units, 2, horizontal_axes(first.model))]
    usual: dict[str, Any] = {"color": "0.25", "linewidth": 0.8, "marker": "o", "markersize": 3}
    for path, jumps in zip(np.swapaxes(x * scales, 0, 1), crosses.T, strict=True):
        broken = np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0)
        axes.plot(*broken.T, markevery=[-1], **usual | style)
    _label_axes(axes, first)
