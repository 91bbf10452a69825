"""Densities given by their values on a rectangular grid, in a CSV or NetCDF file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, quote
from .table import read_columns
from .textfile import check_file

MAX_NETCDF_BYTES = 2_000_000_000
MAX_VALUES = 100_000_000


class GriddedDensity:
    """Values on increasing axes, interpolated linearly, and zero beyond the grid."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, text: str = "a grid"):
        from scipy.interpolate import RegularGridInterpolator

        self.axes, self.values, self.text = axes, values, text
        self._interpolate = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._interpolate(points)


def read_density(path: str | Path) -> GriddedDensity:
    """Read a gridded density. A file named *.nc, *.nc4 or *.cdf is NetCDF, and any other CSV."""
    path = Path(path)
    netcdf = path.suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf")
    axes, values = _read_netcdf(path) if netcdf else _read_csv(path)
    for name, axis in zip("xyz", axes, strict=False):
        if len(axis) < 2:
            raise InputError(f"{path}: the grid needs at least two different values of {name}")
    return GriddedDensity(axes, values, path.name)


def _place(axes: Sequence[np.ndarray], index: Sequence[Any]) -> str:
    return ", ".join(f"{n} = {axis[i]:g}" for n, axis, i in zip("xyz", axes, index, strict=False))


def _axis(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct values, merging those that differ by rounding, and each entry's place."""
    distinct, places = np.unique(column, return_inverse=True)
    new = np.append(True, np.diff(distinct) > 1e-7 * np.ptp(distinct))
    return distinct[new], (np.cumsum(new) - 1)[places]


def _read_csv(path: Path) -> tuple[Sequence[np.ndarray], np.ndarray]:
    columns, rows = read_columns(path, ("x", "y", "alpha"), ("z",))
    alpha = columns.pop("alpha")
    if alpha.min() < 0:
        first = np.argmax(alpha < 0)
        raise InputError(f"{path}: row {rows[first]}: alpha is negative ({alpha[first]:g})")

    axes, places = zip(*map(_axis, columns.values()), strict=True)
    shape = tuple(map(len, axes))
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{path}: rows {rows[0]} to {rows[-1]} are scattered, not a grid")
    flat = np.asarray(np.ravel_multi_index(places, shape))
    order = np.argsort(flat, kind="stable")
    flat, rows = flat[order], rows[order]
    if (np.diff(flat) == 0).any():
        first = np.argmin(np.diff(flat))
        raise InputError(
            f"{path}: row {rows[first + 1]} is a duplicate of the point in row {rows[first]}, "
            f"{_place(axes, np.unravel_index(flat[first], shape))}"
        )
    if len(flat) < math.prod(shape):
        hole = int((flat == np.arange(len(flat))).sum())
        where = _place(axes, np.unravel_index(hole, shape))
        raise InputError(
            f"{path}: the grid has a hole: no row for {where}, "
            f"next to row {rows[max(hole - 1, 0)]} ({math.prod(shape) - len(flat)} missing in all)"
        )
    return axes, alpha[order].reshape(shape)


def _read_netcdf(path: Path) -> tuple[Sequence[np.ndarray], np.ndarray]:
    check_file(path, MAX_NETCDF_BYTES)
    import xarray

    try:
        with xarray.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            array = _density_variable(dataset)
            axes = [array[name].to_numpy().astype(float) for name in array.dims]
            values = array.to_numpy().astype(float)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"{path}: not a NetCDF file that can be read: {quote(error)}") from error

    for name, axis in zip("xyz", axes, strict=False):
        if not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
            raise InputError(f"{path}: the axis {name} has a duplicate or missing value")
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        index = tuple(np.argwhere(bad)[0])
        cause = "negative" if values[index] < 0 else "missing or not finite"
        raise InputError(f"{path}: alpha is {cause} ({values[index]:g}) at {_place(axes, index)}")
    return axes, values


def _density_variable(dataset: Any) -> Any:
    """The variable named alpha, or else the only one, on increasing axes in the order x, y, z."""
    names = list(dataset.data_vars)
    found = [name for name in names if name.lower() == "alpha"] or names
    if len(found) != 1:
        raise InputError(f"expected one variable named alpha, found {quote(names)}")
    array = dataset[found[0]].squeeze(drop=True)
    dims = sorted(array.dims, key=str.lower)
    if [dim.lower() for dim in dims] not in (["x", "y"], ["x", "y", "z"]):
        raise InputError(f"alpha's dimensions must be x, y and perhaps z, not {quote(array.dims)}")
    if array.size > MAX_VALUES:
        raise InputError(f"alpha has {array.size:,} values; the limit is {MAX_VALUES:,}")
    for dim in dims:
        if dim not in array.coords:
            raise InputError(f"the dimension {dim} has no coordinate values")
    return array.load().transpose(*dims).sortby(dims)
