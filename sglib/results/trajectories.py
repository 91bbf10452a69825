"""The parcels' paths, from a run's snapshots."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, quote
from ..model.problem import horizontal_axes
from ..model.units import shown_axes
from .snapshot import Parcels, Snapshot, require

if TYPE_CHECKING:
    import xarray


def trajectories(snapshots: Iterable[Snapshot]) -> "xarray.Dataset":
    """Follow each parcel through a run.

    All are in the problem's own units. With units there is a coordinate `day` too, and each
    component has the `unit` and the `scale` that show a place in km or degrees. A path that
    crosses the seam of a periodic basin jumps there.

    Parameters
    ----------
    snapshots
        The snapshots of one run on parcels, such as `result.snapshots`.

    Returns
    -------
    xarray.Dataset
        Each parcel's `place` and `label`, along `time`, `parcel` and `component`, and its `mass`.
    """
    import xarray

    if not isinstance(snapshots, Iterable):
        raise InputError(f"expected snapshots, such as result.snapshots, not {quote(snapshots)}")
    snapshots = list(snapshots)
    if not snapshots:
        raise InputError("there are no snapshots: give the run the times to keep, as snapshots=")
    levels = [_parcels_of(snapshot) for snapshot in snapshots]
    mass = levels[0].mass
    if not all(np.array_equal(level.mass, mass) for level in levels):
        raise InputError("the snapshots are not of one run: their parcels' masses differ")

    first = snapshots[0]
    dim = first.domain.dim
    times = np.array([snapshot.t for snapshot in snapshots])
    along = "time", "parcel", "component"
    variables = {
        "place": (along, [level.x for level in levels], {"long_name": "the place x"}),
        "label": (along, [level.X for level in levels], {"long_name": "the label X"}),
        "mass": ("parcel", mass),
    }
    coordinates = {"time": times, "parcel": np.arange(len(mass)), "component": list("xyz"[:dim])}
    dataset = xarray.Dataset(variables, coordinates)
    if first.units is None:
        return dataset
    axes = shown_axes(first.units, dim, horizontal_axes(first.model))
    return dataset.assign_coords(
        day=("time", times / first.units.day),
        unit=("component", [axis.unit for axis in axes]),
        scale=("component", [axis.scale for axis in axes]),
    )


def _parcels_of(snapshot: Snapshot) -> Parcels:
    require(Snapshot, snapshot)
    snapshot.require_whole()
    if snapshot.parcels is None:
        raise InputError("trajectories need parcels: run with eps = 0, or transfer 'parcels'")
    return snapshot.parcels
