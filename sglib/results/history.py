"""`history.nc`: the physical fields at every frame, by the CF conventions."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.problem import horizontal_axes
from ..model.units import GRAVITY, Units, shown_axes
from ..version import __version__
from .physical import centres, even_counts, fields_on
from .snapshot import Snapshot
from .storage import atomic, check_stamp, stamp

if TYPE_CHECKING:
    import xarray

_PLANE, _LEVELS = {2: 4096, 3: 2048}, 11  # the grid's points
_SLICE = 120, 41
_EPOCH = "2000-01-01 00:00:00"
# Each variable's long name, and with units its standard one.
_NAMES = {
    "u": ("geostrophic wind along x", "geostrophic_eastward_wind"),
    "v": ("geostrophic wind along y", "geostrophic_northward_wind"),
    "u_full": ("full velocity along x", "eastward_wind"),
    "v_full": ("full velocity along y", "northward_wind"),
    "w": ("vertical velocity", "upward_air_velocity"),
    "geopotential": ("geopotential, or pressure over density, up to a constant", "geopotential"),
    "theta": ("potential temperature", "air_potential_temperature"),
}
_AXES = {
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
    "z": {"standard_name": "height", "positive": "up"},
    "time": {"standard_name": "time", "axis": "T", "calendar": "standard"},
}


def frame(snapshot: Snapshot, f: float) -> "xarray.Dataset":
    """One time's fields. The grid has the ground and the lid, and cells' centres along the rest."""
    import xarray

    assert snapshot.basin
    box, h, units = snapshot.basin.bounds, horizontal_axes(snapshot.model), snapshot.units
    *counts, levels = (*even_counts(box.lengths, _PLANE[box.dim]), _LEVELS) if h == 2 else _SLICE
    heights = [np.linspace(lower, upper, levels) for lower, upper in box.sides[h:]]
    grid = fields_on(snapshot, centres(box, counts) + heights, f, in_fluid=True)
    f, coordinates, variables = grid.attrs.get("f", f), _coordinates(grid, units, h), {}
    for name, values in _fields(grid, units, h).items():
        marks = {"long_name": _NAMES[name][0], "units": values.attrs["units"] if units else "1"}
        marks |= {"standard_name": _NAMES[name][1]} if units else {}
        variables[name] = [*reversed(coordinates)], values.to_numpy().T[None].astype("f4"), marks
    note = "The run starts on a nominal date."
    note += "" if units else " It has no units: read m as its unit of length, and s as 1/f's."
    about = {"Conventions": "CF-1.8", "title": "A semigeostrophic flow", "comment": note, "f": f}
    about |= {"history": f"sglib {__version__}"} | stamp("history")
    return xarray.Dataset(variables, coordinates, about)


def _fields(grid: "xarray.Dataset", units: Units | None, h: int) -> dict[str, Any]:
    dim, wind = grid.sizes["component"], grid["geostrophic_wind" if h == 2 else "cross_wind"]
    fields = {"u": wind[..., 0], "v": wind[..., 1]} if h == 2 else {"v": wind}
    full = grid.get("velocity", np.nan * grid.dual_point).assign_attrs(wind.attrs)
    fields |= {name: full[..., i] for i, name in enumerate([*["u_full", "v_full"][:h], "w"][:dim])}
    phi = grid.pressure - grid.pressure.mean()  # the model leaves its constant free
    if units:
        phi = phi + GRAVITY * (1e3 * grid["xyz"[h]] if dim > h else units.level)
    fields["geopotential"] = phi.assign_attrs(grid.pressure.attrs)
    if dim > h:
        in_kelvin = grid["temperature" if h == 2 else "potential_temperature"]
        fields["theta"] = in_kelvin if units else grid.dual_point[..., -1]
    return fields


def _coordinates(grid: "xarray.Dataset", units: Units | None, h: int) -> dict[str, tuple]:
    """From x to time. CF asks for a unit of length and of time even where the problem has none."""
    found: dict[str, tuple] = {}
    shown = shown_axes(units, grid.sizes["component"], h)
    for name, letter, axis in zip("xyz", [*"XY"[:h], "Z"], shown, strict=False):
        own = axis.name if axis.unit.startswith("degree") else letter.lower()
        marks = {"axis": letter, "long_name": axis.name, "units": axis.unit or "m"}
        found[own] = own, grid[name].values, marks | _AXES.get(own, {"standard_name": own})
    time = grid.attrs["day"] if units else grid.attrs["t"] / grid.attrs.get("f", 1)
    clock = {"units": f"{'days' if units else 'seconds'} since {_EPOCH}"} | _AXES["time"]
    return found | {"time": ("time", [time], clock)}


def append(path: Path, snapshot: Snapshot, f: float) -> None:
    """Put a frame after the file's earlier ones, with their f.

    It is written in place. A frame that a kill has torn comes after the last checkpoint, so the
    resumed run writes over it.
    """
    from netCDF4 import Dataset

    if snapshot.t == 0 or not path.exists():
        first = frame(snapshot, f)
        gaps: Any = {
            k: {"_FillValue": np.nan if k in first.data_vars else None} for k in first.variables
        }
        with atomic(path) as partial:
            first.to_netcdf(partial, format="NETCDF3_64BIT", unlimited_dims=["time"], encoding=gaps)
        return
    with Dataset(path) as file:
        check_stamp(vars(file), "history", path)
        new, times = frame(snapshot, abs(file.f)), file["time"][:].filled(np.inf)
        if file["v"].shape[1:] != new.v.shape[1:]:
            raise InputError(f"{path} has another grid")
    with Dataset(path, "a") as file:
        place = np.append(times < new.time.item() * (1 - 1e-9), False).argmin()
        for name in [*map(str, new.data_vars), "time"]:
            file[name][place] = new[name].values[0]
