"""Finding a field among a file's variables, and putting its values in order along its axes."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, quote
from .variable import Picks, Variable

MAX_NETCDF_BYTES = 2_000_000_000  # of the values that are selected, as they are stored
MAX_VALUES = 100_000_000


def fields_among(variables: dict[str, Variable], least_dimensions: int = 2) -> dict[str, Variable]:
    """The numeric variables with at least so many dimensions, less those that describe others."""
    metadata = {name for variable in variables.values() for name in variable.named_by()}
    return {
        path: variable
        for path, variable in variables.items()
        if variable.is_numeric
        and len(variable.dimensions) >= least_dimensions
        and variable.name not in (*metadata, *variable.dimensions)
    }


def axis_candidates(field: Variable, picks: Picks) -> dict[str, Variable]:
    """The coordinates that run along one of the dimensions that the `picks` leave, by name."""
    return {
        name: coordinate
        for name, coordinate in field.coordinates().items()
        if len(coordinate.dimensions) == 1 and coordinate.dimensions[0] not in picks
    }


def check_axes(field: Variable, picks: Picks, axes: Sequence[Variable], table: str) -> None:
    """Refuse `axes` that are not one for each dimension that is left.

    `table` is that of the problem file, whose keys the remedy names.
    """
    left = [dimension for dimension in field.dimensions if dimension not in picks]
    known = {axis.dimensions[0] for axis in axis_candidates(field, picks).values()}
    for dimension in left:
        if dimension not in known:
            raise InputError(f"the dimension {quote(dimension)} has no coordinate values")
    if len(axes) < 2 or sorted(axis.dimensions[0] for axis in axes) != sorted(left):
        raise InputError(
            f"the field's dimensions must be x, y and perhaps z, not {quote(tuple(left))}. "
            f"Name them in that order with {table}.axes. Any other must have one value, "
            f"which {table}.select can pick"
        )


def on_grid(
    field: Variable,
    picks: Picks,
    axes: Sequence[Variable],
    points: Sequence[np.ndarray],
    exact_zeros: bool = False,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The `points` of each of the `axes` in increasing order, and the field's values on them."""
    count = math.prod(map(len, points))
    limit = min(MAX_VALUES, MAX_NETCDF_BYTES // field.dtype.itemsize)
    if count > limit:
        raise InputError(f"{field} has {count:,} values; the limit is {limit:,}")
    increasing = [np.sort(line) for line in points]
    for axis, line in zip(axes, increasing, strict=True):
        if not np.isfinite(line).all() or (np.diff(line) <= 0).any():
            raise InputError(f"the axis {axis} has a duplicate or missing value")
    left = [dimension for dimension in field.dimensions if dimension not in picks]
    order = [left.index(axis.dimensions[0]) for axis in axes]
    values = field.numbers(picks, exact_zeros).transpose(order)
    return increasing, values[np.ix_(*map(np.argsort, points))]
