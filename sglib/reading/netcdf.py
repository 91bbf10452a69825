"""A density, or the geopotential P, from NetCDF or another format that has CF's attributes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, quote
from .fields import axis_candidates, check_axes, fields_among, on_grid
from .layout import REMEDY, Layout, place
from .selection import picks_of, spelling
from .sources import Variables, opened
from .variable import Picks, Variable

_HEIGHTS = {"gh", "hgt", "zg", "geopotential_height"}  # what archives call that field


def read_netcdf(path: Path, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """The increasing axes x, y and perhaps z, and the values on them."""
    with opened(path) as variables:
        field = _field(variables, layout)
        if layout.signed:
            _refuse_weather(field)
        picks = picks_of(field, layout.select)
        axes = _axes(field, picks, layout)
        points, values = on_grid(field, picks, axes, _points(axes), exact_zeros=not layout.signed)
        if layout.missing is not None:
            values[np.isnan(values)] = layout.missing
        _check_values(points, values, layout)
        return points, values


def _field(variables: Variables, layout: Layout) -> Variable:
    """The variable that was asked for; else the one with the usual name; else the only field."""
    if layout.variable is not None:
        return variables[spelling(layout.variable, variables, "variable")]
    usual = [
        path
        for path, variable in variables.items()
        if variable.name.lower() in layout.names and len(variable.dimensions) >= 2
    ]
    found = usual or list(fields_among(variables))
    if len(found) != 1:
        raise InputError(
            f"expected one variable named {layout.names[0]}, found {quote(found)}: "
            f"name it with {layout.table}.variable"
        )
    return variables[found[0]]


def _refuse_weather(field: Variable) -> None:
    """P is an area. A field from a weather archive would give a wind that is absurd."""
    names = {field.name.lower(), field.text("long_name").replace(" ", "_")}
    has_weather_name = "geopotential" in field.text("standard_name") or names & _HEIGHTS
    if any(field.size(unit) for unit in ("m", "m^2/s^2", "Pa")):
        evidence = f"is in {quote(field.attributes['units'])}"
    elif has_weather_name and not field.size("m^2"):
        evidence = "has a weather field's name"
    else:
        return
    raise InputError(
        f"{field} {evidence}, so it is not P, which is an area. To start from a "
        "geopotential or a height, add the table [atmosphere] with the latitude, or with f"
    )


def _axes(field: Variable, picks: Picks, layout: Layout) -> list[Variable]:
    """The coordinates that are x, y and perhaps z."""
    candidates = axis_candidates(field, picks)
    if layout.axes:
        axes = [candidates[spelling(name, candidates, "axis")] for name in layout.axes]
    else:
        by_letter = {_declared_letter(axis): axis for axis in candidates.values()}
        by_letter |= {name.lower(): axis for name, axis in candidates.items()}
        if layout.in_slice and "z" in by_letter:
            by_letter.setdefault("y", by_letter["z"])
        letters = "xyz"[: len(field.dimensions) - len(picks)]
        axes = [by_letter[letter] for letter in letters if letter in by_letter]
    check_axes(field, picks, axes, layout.table)
    return axes


def _declared_letter(axis: Variable) -> str:
    """The axis that a coordinate's attributes declare. Angles are no lengths, so they have none."""
    if axis.text("units").startswith("degree"):
        return ""
    standard = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}
    vertical = "z" if axis.text("positive") in ("up", "down") else ""
    return axis.text("axis") or standard.get(axis.text("standard_name"), vertical)


def _points(axes: Sequence[Variable]) -> list[np.ndarray]:
    """The axes' values, counted upward, and with their lengths in the unit of the first."""
    x, y = axes[:2]
    only_one_is_a_length = (x.size("m") is None) != (y.size("m") is None)
    y_is_vertical = "z" in (_declared_letter(y), y.name.lower())
    if only_one_is_a_length and x.text("units") and y.text("units") and not y_is_vertical:
        raise InputError(
            f"x is in {quote(x.text('units'))} and y in {quote(y.text('units'))}: "
            "give both one unit"
        )
    return [axis.numbers() * _factor(axis, x) for axis in axes]


def _factor(axis: Variable, x: Variable) -> float:
    """What takes an axis's values to the unit of `x`, and upward."""
    sign = -1 if axis.text("positive") == "down" else 1
    if "problem_unit" in axis.attributes:  # sglib's own output, whose P is in the problem's units
        return sign / float(axis.attributes["problem_unit"])
    if axis.text("units") and axis.file_attributes.get("format") == "sglib physical":
        raise InputError("its axes lack the problem's units: --resume writes the file anew")
    own = axis.size("m")
    first = x.size("m")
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
