"""`history.nc`: the physical fields at every frame, by the CF conventions."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.basins import Box
from ..model.forcing import closing
from ..model.problem import horizontal_axes
from ..model.units import GRAVITY, Units, shown_axes
from ..version import __version__
from .physical import (
    AXIS_MARKS,
    VORTICITY_NAMES,
    centres,
    even_counts,
    fields_on,
    with_grid_mapping,
)
from .records import RecordFile
from .snapshot import Snapshot
from .sphere import has_local_winds
from .storage import atomic, check_stamp, stamp

if TYPE_CHECKING:
    import xarray

FILE = "history.nc"
LATER_FILES = "history.[0-9]*.nc"
_PLANE = {2: 4096, 3: 2048}  # the grid's points on a level
_LEVELS = 11
_SLICE = 120, 41
_EPOCH = "2000-01-01 00:00:00"
# Each variable's long name, and with units its standard one.
_NAMES = {
    "u": ("geostrophic wind along x", "geostrophic_eastward_wind"),
    "v": ("geostrophic wind along y", "geostrophic_northward_wind"),
    "u_full": ("full velocity along x", "eastward_wind"),
    "v_full": ("full velocity along y", "northward_wind"),
    "u_ageostrophic": ("ageostrophic wind along x", None),  # CF has no name for it
    "v_ageostrophic": ("ageostrophic wind along y", None),
    "potential_vorticity": ("potential vorticity", None),  # its own depends on its units
    "w": ("vertical velocity", "upward_air_velocity"),
    "geopotential": ("geopotential, or pressure over density, up to a constant", "geopotential"),
    "theta": ("potential temperature", "air_potential_temperature"),
}
# On a plane, the wind is along the grid's axes, which need not point east and north.
_ALONG_THE_GRID = {"u": "x_wind", "v": "y_wind", "u_full": "x_wind", "v_full": "y_wind"}
_TIME = {"standard_name": "time", "axis": "T", "calendar": "standard"}


def frame(snapshot: Snapshot, f: float, span: Sequence[float]) -> "xarray.Dataset":
    """One time's fields. The grid has the ground and the lid, and cells' centres along the rest.

    It covers this `span` of x, since a slice's walls may move.
    """
    import xarray

    assert snapshot.basin
    box = Box([span, *snapshot.basin.bounds.sides[1:]])
    h = horizontal_axes(snapshot.model)
    units = snapshot.units
    *counts, levels = (*even_counts(box.lengths, _PLANE[box.dim]), _LEVELS) if h == 2 else _SLICE
    heights = [np.linspace(lower, upper, levels) for lower, upper in box.sides[h:]]
    grid = fields_on(snapshot, centres(box, counts) + heights, f, in_fluid=True)
    f = grid.attrs.get("f", f)
    coordinates = _coordinates(grid, units, h)
    variables = {}
    for name, values in _fields(grid, units, h).items():
        marks = {"long_name": _NAMES[name][0], "units": values.attrs["units"] if units else "1"}
        standard = (
            VORTICITY_NAMES.get(marks["units"])
            if name == "potential_vorticity"
            else _NAMES[name][1]
        )
        if "x" in coordinates:
            standard = _ALONG_THE_GRID.get(name, standard)
        marks |= {"standard_name": standard} if units and standard else {}
        variables[name] = [*reversed(coordinates)], values.to_numpy().T[None].astype("f4"), marks
    note = "The run starts on a nominal date."
    note += "" if units else " It has no units: read m as its unit of length, and s as 1/f's."
    about = {"Conventions": "CF-1.8", "title": "A semigeostrophic flow", "comment": note, "f": f}
    about |= {"x_span": list(span)} if snapshot.deformation else {}
    about |= {"history": f"sglib {__version__}"} | stamp("history")
    return with_grid_mapping(xarray.Dataset(variables, coordinates, about), units)


def _fields(grid: "xarray.Dataset", units: Units | None, h: int) -> dict[str, Any]:
    dim = grid.sizes["component"]
    wind = grid["geostrophic_wind" if h == 2 else "cross_wind"]
    fields = {"u": wind[..., 0], "v": wind[..., 1]} if h == 2 else {"v": wind}
    full = grid.get("velocity", np.nan * grid.dual_point).assign_attrs(wind.attrs)
    fields |= {name: full[..., i] for i, name in enumerate([*["u_full", "v_full"][:h], "w"][:dim])}
    rest = grid.get("ageostrophic_wind", full).assign_attrs(wind.attrs)
    fields |= {f"{name}_ageostrophic": rest[..., i] for i, name in enumerate("uv"[:h])}
    fields["potential_vorticity"] = grid.potential_vorticity
    phi = grid.pressure - grid.pressure.mean()  # the model leaves its constant free
    if units:
        phi = phi + GRAVITY * (1e3 * grid["xyz"[h]] if dim > h else units.level)
    fields["geopotential"] = phi.assign_attrs(grid.pressure.attrs)
    if dim > h:
        in_kelvin = grid["temperature" if h == 2 else "potential_temperature"]
        fields["theta"] = in_kelvin if units else grid.dual_point[..., -1]
    return fields


def _coordinates(grid: "xarray.Dataset", units: Units | None, h: int) -> dict[str, tuple]:
    """The file's coordinates, from x to time.

    CF asks for a unit of length and of time even where the problem has none.
    """
    found: dict[str, tuple] = {}
    shown = shown_axes(units, grid.sizes["component"], h)
    for name, letter, axis in zip("xyz", [*"XY"[:h], "Z"], shown, strict=False):
        own = axis.name if axis.unit.startswith("degree") else letter.lower()
        marks = {"axis": letter, "long_name": axis.name, "units": axis.unit or "m"}
        found[own] = own, grid[name].values, marks | AXIS_MARKS[own]
    time = grid.attrs["day"] if units else grid.attrs["t"] / grid.attrs.get("f", 1)
    clock = {"units": f"{'days' if units else 'seconds'} since {_EPOCH}"} | _TIME
    return found | {"time": ("time", [time], clock)}


def _span(snapshot: Snapshot, times: Sequence[float]) -> list[float]:
    """The least and the greatest x that the basin has at these times."""
    assert snapshot.basin
    widths = [closing(t - snapshot.t, snapshot.deformation)[1][0] for t in times]
    walls = np.outer(widths, snapshot.basin.bounds.sides[0])
    return [walls.min(), walls.max()]


def _shows(span: Sequence[float], snapshot: Snapshot) -> bool:
    """Whether a grid over this span of x holds the basin, and has a few points in it."""
    left, right = _span(snapshot, [snapshot.t])
    spacing = (span[1] - span[0]) / _SLICE[0]
    return span[0] - spacing < left and right < span[1] + spacing and right - left > 3 * spacing


class History:
    """The frames in a run's `folder`. A new file has the Coriolis parameter `f`.

    Its grid holds the basin up to `t_end`.
    """

    def __init__(self, folder: Path, f: float, t_end: float):
        self.t_end = t_end
        self.path = folder / FILE
        self.f = f

    def mend(self) -> None:
        """Before a run goes on, drop the frames that a broken copy has cut short or left as zeros.

        A file that cannot take more frames is left as it is, and they go to another beside it.
        """
        while self.path.exists():
            try:
                file = self._open()
            except InputError as error:
                self._move_on(error)
                continue
            times = file.numbers("time")
            # A frame of zeros has the time 0, since that is its last value to be written.
            true = [place for place, time in enumerate(times) if place == 0 or time > 0]
            if len(true) < file.counted:
                warnings.warn(
                    f"{self.path} was damaged, and has lost {file.counted - len(true)} of its "
                    f"{file.counted} frames. The others are kept. Only a new run brings them back",
                    stacklevel=2,
                )
                file.keep(true)
            return

    def append(self, snapshot: Snapshot) -> None:
        """Add the frame of this `snapshot` with the file's f, unless the file has come so far.

        It is on the disk when this returns. Raises OSError if it cannot be written.
        """
        if not self.path.exists():
            if snapshot.t > 0 and self.path.name == FILE:
                message = f"{self.path} is missing, so a new one begins at t = {snapshot.t:g}"
                warnings.warn(message, stacklevel=2)
            span = _span(snapshot, [snapshot.t, self.t_end])
            if not _shows(span, snapshot):
                span = _span(snapshot, [snapshot.t])
            self._begin(frame(snapshot, self.f, span))
            return
        file = self._open()
        span = file.attributes.get("x_span", _span(snapshot, [0]))
        fits = _shows(span, snapshot)
        new = frame(
            snapshot, abs(file.attributes["f"]), span if fits else _span(snapshot, [snapshot.t])
        )
        values = {str(name): v.values[0] for name, v in new.variables.items() if "time" in v.dims}
        shapes = {name: variable.shape for name, variable in file.variables.items()}
        # A file of format 1 goes on with the fields that it has.
        wanted = values.keys() if file.attributes["format_version"] > 1 else values.keys() & shapes
        if (file.numbers("time") >= values["time"] * (1 - 1e-9)).any():
            return
        if shapes != {name: values[name].shape for name in wanted} or not fits:
            fault = "has other fields, or another grid"
        elif file.attributes["format_version"] < 3 and has_local_winds(snapshot):
            fault = "has the winds of the model's plane, and later frames have the sphere's"
        else:
            file.append(values)
            return
        self._move_on(InputError(f"{self.path} {fault}"))
        self.mend()
        self.append(snapshot)

    def _begin(self, first: "xarray.Dataset") -> None:
        from netCDF4 import Dataset
        from xarray.backends import NetCDF4DataStore

        gaps: Any = {
            name: {"_FillValue": np.nan if variable.ndim > 1 else None}
            for name, variable in first.variables.items()
        }
        # It is made in memory, since the library may crash after a write to the disk has failed.
        image = Dataset(FILE, "w", format="NETCDF3_64BIT_OFFSET", memory=1)
        first.dump_to_store(NetCDF4DataStore(image), encoding=gaps, unlimited_dims=["time"])
        content = image.close()
        with atomic(self.path) as partial:
            partial.write_bytes(content)

    def _open(self) -> RecordFile:
        file = RecordFile(self.path)
        check_stamp(file.attributes, "history", self.path)
        if "time" not in file.variables or "f" not in file.attributes:
            raise InputError(f"{self.path} lacks its times or its f")
        return file

    def _move_on(self, why: InputError) -> None:
        """Go on in the next file: history.2.nc after history.nc, and so on."""
        name = self.path.name
        number = 1 if name == FILE else int(name.split(".")[1])
        self.path = self.path.with_name(LATER_FILES.replace("[0-9]*", str(number + 1)))
        warnings.warn(f"{name} lacks frames, which go to {self.path.name}: {why}", stacklevel=3)
