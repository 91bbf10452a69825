"""Densities given by their values on a rectangular grid, in a CSV or NetCDF file."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.basins import Box
from .axes import one_period, repeated
from .fields import MAX_VALUES
from .layout import REMEDY, Layout, place
from .netcdf import read_netcdf
from .sources import format_of
from .table import MAX_BYTES, NoHeader, read_columns
from .textfile import read_text


class GriddedDensity:
    """Values on increasing axes, interpolated linearly, and zero beyond the grid."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, text: str = "a grid"):
        from scipy.interpolate import RegularGridInterpolator

        self.axes = axes
        self.values = values
        self.text = text
        self._interpolate = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._interpolate(points)

    def round_the(self, basin: Box) -> "GriddedDensity":
        """The density, wrapped along each periodic axis that its grid does not span already."""
        axes = list(self.axes)
        values = self.values
        for axis in np.flatnonzero(basin.wraps).tolist():
            points = axes[axis]
            lower, upper = basin.sides[axis]
            if points[0] <= lower and upper <= points[-1]:
                continue
            kept, closed = one_period(points, lower, upper)
            points = points[kept]
            rows = np.moveaxis(values, axis, 0)[kept]
            if not closed:  # between its ends it is zero
                hair = 1e-6 * np.diff(axes[axis]).min()
                points = np.array([points[0] - hair, *points, points[-1] + hair])
                rows = np.array([0 * rows[0], *rows, 0 * rows[0]])
            axes[axis], places = repeated(points, lower, upper, 1)
            values = np.moveaxis(rows[places], 0, axis)
        return GriddedDensity(axes, values, self.text) if basin.periodic else self


def read_density(path: str | Path, layout: Layout | None = None) -> GriddedDensity:
    return GriddedDensity(*read_grid(Path(path), layout or Layout()), Path(path).name)


def read_grid(path: Path, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes and the values. A file is CSV unless its name or its content says otherwise."""
    is_csv = not format_of(path) and path.suffix.lower() not in (".nc", ".nc4", ".cdf", ".netcdf")
    if layout.select and is_csv:
        raise InputError(f"{path}: select is for a NetCDF file")
    axes, values = _read_csv(path, layout) if is_csv else read_netcdf(path, layout)
    for name, axis in zip("xyz", axes, strict=False):
        if len(axis) < 2:
            raise InputError(f"{path}: the grid needs at least two different values of {name}")
    return axes, values


def _axis(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct values, merging those that differ by rounding, and each entry's place."""
    distinct, places = np.unique(column, return_inverse=True)
    new = np.append(True, np.diff(distinct) > 1e-7 * np.ptp(distinct))
    return distinct[new], (np.cumsum(new) - 1)[places]


def _read_csv(path: Path, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    variable = (layout.variable or layout.names[0]).lower()
    if layout.signed and not layout.variable and variable not in read_text(path, MAX_BYTES).lower():
        variable = layout.names[1]
    names = [name.lower() for name in layout.axes or "xy"]
    if variable in names:
        raise InputError(f"{path}: the column {variable} cannot be both the density and an axis")
    optional = () if layout.axes or variable == "z" else ("z",)
    read = partial(read_columns, path, gaps=layout.gap is not None)
    try:
        columns, rows = read((*names, variable), optional)
    except NoHeader as error:
        if not (layout.in_slice and optional):
            raise
        try:
            columns, rows = read(("x", "z", variable), ())
        except NoHeader:
            raise error from None
    alpha = columns.pop(variable)
    if layout.gap is not None:
        alpha[np.isnan(alpha)] = layout.gap
    if alpha.min() < 0 and not layout.signed:
        first = np.argmax(alpha < 0)
        raise InputError(f"{path}: row {rows[first]}: alpha is negative ({alpha[first]:g})")

    axes, places = zip(*map(_axis, columns.values()), strict=True)
    shape = tuple(map(len, axes))
    # Scattered points also have a row for each value of each axis, and hardly any for the rest.
    if math.prod(shape) > min(MAX_VALUES, 20 * len(rows)):
        raise InputError(f"{path}: rows {rows[0]} to {rows[-1]} are scattered, not a grid")
    flat = np.asarray(np.ravel_multi_index(places, shape))
    order = np.argsort(flat, kind="stable")
    flat = flat[order]
    rows = rows[order]
    if (np.diff(flat) == 0).any():
        first = np.argmin(np.diff(flat))
        raise InputError(
            f"{path}: row {rows[first + 1]} is a duplicate of the point in row {rows[first]}, "
            f"{place(axes, np.unravel_index(flat[first], shape))}"
        )
    if len(flat) < math.prod(shape) and layout.gap is None:
        hole = int((flat == np.arange(len(flat))).sum())
        where = place(axes, np.unravel_index(hole, shape))
        raise InputError(
            f"{path}: the grid has a hole: no row for {where}, "
            f"next to row {rows[max(hole - 1, 0)]} ({math.prod(shape) - len(flat)} missing "
            f"in all). {REMEDY}"
        )
    values = np.full(math.prod(shape), layout.gap or 0.0, dtype=float)
    values[flat] = alpha[order]
    return list(axes), values.reshape(shape)
