"""Finding a field among a file's variables, and putting its values in order along its axes."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, quote
from .cf import Array, called, is_numeric, named_by, values_of

MAX_NETCDF_BYTES = 2_000_000_000  # of the values that are selected, as they are stored
MAX_VALUES = 100_000_000


def fields_among(variables: dict[str, Array], least_dimensions: int = 2) -> dict[str, Array]:
    """The numeric variables with at least so many dimensions, less those that describe others."""
    metadata = {name for variable in variables.values() for name in named_by(variable)}
    return {
        path: variable
        for path, variable in variables.items()
        if is_numeric(variable)
        and variable.ndim >= least_dimensions
        and variable.name not in (*metadata, *variable.dims)
    }


def axis_candidates(field: Array) -> dict[str, Array]:
    """The coordinates that run along one of the field's dimensions, by name."""
    return {str(name): line for name, line in field.coords.items() if line.ndim == 1}


def check_axes(field: Array, axes: Sequence[Array], table: str) -> None:
    """Refuse `axes` that are not one for each dimension.

    `table` is that of the problem file, whose keys the remedy names.
    """
    known = {axis.dims[0] for axis in axis_candidates(field).values()}
    for dimension in field.dims:
        if dimension not in known:
            raise InputError(f"the dimension {quote(dimension)} has no coordinate values")
    if not 2 <= len(axes) == field.ndim or {axis.dims[0] for axis in axes} != set(field.dims):
        raise InputError(
            f"the field's dimensions must be x, y and perhaps z, not {quote(field.dims)}. "
            f"Name them in that order with {table}.axes. Any other must have one value, "
            f"which {table}.select can pick"
        )


def on_grid(
    field: Array, axes: Sequence[Array], points: Sequence[np.ndarray], is_density: bool = False
) -> tuple[list[np.ndarray], np.ndarray]:
    """The `points` of each of the `axes` in increasing order, and the field's values on them."""
    stored = np.dtype(field.encoding.get("dtype", field.dtype))
    limit = min(MAX_VALUES, MAX_NETCDF_BYTES // stored.itemsize)
    if field.size > limit:
        raise InputError(f"{called(field)} has {field.size:,} values; the limit is {limit:,}")
    increasing = [np.sort(line) for line in points]
    for axis, line in zip(axes, increasing, strict=True):
        if not np.isfinite(line).all() or (np.diff(line) <= 0).any():
            raise InputError(f"the axis {called(axis)} has a duplicate or missing value")
    order = [field.dims.index(axis.dims[0]) for axis in axes]
    values = values_of(field, is_density).transpose(order)
    return increasing, values[np.ix_(*map(np.argsort, points))]
