"""A density, or the geopotential P, from NetCDF or another format that has CF's attributes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, quote
from .cf import Array, size, text, values_of
from .datasets import FILE_ATTRIBUTES
from .fields import axis_candidates, check_axes, fields_among, on_grid
from .layout import REMEDY, Layout, place
from .selection import selected, spelling
from .sources import Variables, format_of, opened

_HEIGHTS = {"gh", "hgt", "zg", "geopotential_height"}  # what archives call that field


def read_netcdf(path: Path, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """The increasing axes x, y and perhaps z, and the values on them."""
    with opened(path, layout.select or ()) as variables:
        field = _field(variables, layout)
        field = selected(field, layout.select)
        axes = _axes(field, layout)
        points, values = on_grid(field, axes, _points(field, axes), not layout.signed)
        if layout.missing is not None:
            values[np.isnan(values)] = layout.missing
        _check_values(points, values, layout)
        return points, values


def holds_weather(path: Path, variable: str | None) -> bool:
    """Whether a file has a field of a weather archive where P, which is an area, would be."""
    if format_of(path) in ("", "GRIB"):
        return format_of(path) == "GRIB"
    with opened(path) as variables:
        return any(map(_is_weather, _candidates(variables, Layout(variable, signed=True)).values()))


def _is_weather(field: Array) -> bool:
    names = {str(field.name).lower(), text(field, "long_name").replace(" ", "_")}
    has_weather_name = "geopotential" in text(field, "standard_name") or bool(names & _HEIGHTS)
    has_weather_unit = any(size(field, unit) for unit in ("m", "m^2/s^2", "Pa"))
    return has_weather_unit or (has_weather_name and not size(field, "m^2"))


def _candidates(variables: Variables, layout: Layout) -> Variables:
    """The variable that was asked for; else those with the usual name; else all the fields."""
    if layout.variable is not None:
        path = spelling(layout.variable, variables, "variable")
        return {path: variables[path]}
    usual = {
        path: variable
        for path, variable in variables.items()
        if str(variable.name).lower() in layout.names and variable.ndim >= 2
    }
    return usual or fields_among(variables)


def _field(variables: Variables, layout: Layout) -> Array:
    found = _candidates(variables, layout)
    if len(found) != 1:
        raise InputError(
            f"expected one variable named {layout.names[0]}, found {quote(list(found))}: "
            f"name it with {layout.table}.variable"
        )
    return next(iter(found.values()))


def _axes(field: Array, layout: Layout) -> list[Array]:
    """The coordinates that are x, y and perhaps z."""
    candidates = axis_candidates(field)
    if layout.axes:
        axes = [candidates[spelling(name, candidates, "axis")] for name in layout.axes]
    else:
        by_letter = {_declared_letter(axis): axis for axis in candidates.values()}
        by_letter |= {name.lower(): axis for name, axis in candidates.items()}
        if layout.in_slice and "z" in by_letter:
            by_letter.setdefault("y", by_letter["z"])
        letters = "xyz"[: field.ndim]
        axes = [by_letter[letter] for letter in letters if letter in by_letter]
    check_axes(field, axes, layout.table)
    return axes


def _declared_letter(axis: Array) -> str:
    """The axis that a coordinate's attributes declare. Angles are no lengths, so they have none."""
    if text(axis, "units").startswith("degree"):
        return ""
    standard = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}
    vertical = "z" if text(axis, "positive") in ("up", "down") else ""
    return text(axis, "axis") or standard.get(text(axis, "standard_name"), vertical)


def _points(field: Array, axes: Sequence[Array]) -> list[np.ndarray]:
    """The axes' values, counted upward, and with their lengths in the unit of the first."""
    x, y = axes[:2]
    is_ours = field.encoding[FILE_ATTRIBUTES].get("format") == "sglib physical"
    if is_ours and text(x, "units") and "problem_unit" not in x.attrs:
        raise InputError("its axes lack the problem's units: --resume writes the file anew")
    only_one_is_a_length = (size(x, "m") is None) != (size(y, "m") is None)
    y_is_vertical = "z" in (_declared_letter(y), str(y.name).lower())
    if only_one_is_a_length and text(x, "units") and text(y, "units") and not y_is_vertical:
        raise InputError(
            f"x is in {quote(text(x, 'units'))} and y in {quote(text(y, 'units'))}: "
            "give both one unit"
        )
    return [values_of(axis) * _factor(axis, x) for axis in axes]


def _factor(axis: Array, x: Array) -> float:
    """What takes an axis's values to the unit of `x`, and upward."""
    sign = -1 if text(axis, "positive") == "down" else 1
    if "problem_unit" in axis.attrs:  # sglib's own output, whose P is in the problem's units
        return sign / float(axis.attrs["problem_unit"])
    own = size(axis, "m")
    first = size(x, "m")
    return sign * own / first if own and first else sign


def _check_values(points: Sequence[np.ndarray], values: np.ndarray, layout: Layout) -> None:
    """A geopotential may have gaps, and a density may not, nor be negative."""
    bad = np.isinf(values) if layout.signed else ~np.isfinite(values) | (values < 0)
    if not bad.any():
        return
    index = tuple(np.argwhere(bad)[0])
    where = place(points, index)
    if np.isnan(values[index]):
        count = np.isnan(values).sum()
        raise InputError(f"alpha is missing or not finite ({count:,} in all) at {where}. {REMEDY}")
    fault = "infinite" if np.isinf(values[index]) else "negative"
    raise InputError(f"{layout.names[0]} is {fault} ({values[index]:g}) at {where}")
