"""What the CF conventions make of a NetCDF variable's numbers: packing, gaps, units and sign."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, quote
from ..model.units import measure
from .layout import HEIGHTS

_ANGLES = {"x": ("degrees?_?e(ast)?", "lon(gitude)?"), "y": ("degrees?_?n(orth)?", "lat(itude)?")}


def text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def size(variable: Any, unit: str) -> float | None:
    """The variable's own unit in this one, or None if it has no such unit."""
    return measure(str(variable.units), unit) if text(variable, "units") else None


def numbers(variable: Any, exact_zeros: bool = False, index: Any = ...) -> np.ndarray:
    """The unpacked values, with NaN for those that are missing.

    netCDF4 would ignore a mark that is not of the data's own type, and take what it marks for data.
    With `exact_zeros`, a packed value within half a step of zero is zero.
    """
    variable.set_auto_maskandscale(False)
    stored = raw = np.asarray(variable[index])
    if raw.dtype.kind == "i" and text(variable, "_Unsigned") == "true":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    step = float(getattr(variable, "scale_factor", 1))
    offset = float(getattr(variable, "add_offset", 0))
    values, whole = raw.astype(float) * step + offset, raw.dtype.kind != "f"

    def mark(name: str, default: Any) -> np.ndarray:
        """An attribute as the stored numbers have it. Whole numbers compare with any float."""
        value = np.ravel(getattr(variable, name, default))
        if whole and value.dtype == stored.dtype.newbyteorder("="):
            return value.view(raw.dtype.newbyteorder("="))
        kind = float if whole else raw.dtype
        with np.errstate(over="ignore"):
            return value if value.dtype.kind in "iu" else value.astype(kind)

    missing = np.isin(raw, mark("_FillValue", _default_fill(variable)))
    for value in mark("missing_value", []):
        unpacked = whole and value % 1 != 0  # no stored number can equal it
        missing |= np.abs(values - value) <= abs(step) / 2 if unpacked else raw == value
    low, high = mark("valid_range", [-np.inf, np.inf])
    (low,), (high,) = mark("valid_min", low), mark("valid_max", high)
    invalid = (raw < low) | (raw > high)
    # CF puts the range in packed units. One of floats is often in the field's: take what fits.
    floats = [bound for bound in (low, high) if bound.dtype.kind == "f" and np.isfinite(bound)]
    if whole and floats and (step, offset) != (1, 0):
        beyond = (values < low - abs(step) / 2) | (values > high + abs(step) / 2)
        if any(bound % 1 for bound in floats) or beyond.sum() <= invalid.sum():
            invalid = beyond
    if exact_zeros and whole and hasattr(variable, "add_offset"):
        values[np.abs(values) <= abs(step) / 2] = 0
    return np.where(missing | invalid, np.nan, values)


def _default_fill(variable: Any) -> np.ndarray:
    """What unwritten values hold. Bytes have no value to spare for that."""
    from netCDF4 import default_fillvals

    kind = np.dtype(variable.dtype).newbyteorder("=")
    return np.array([default_fillvals[kind.str[1:]]] * (kind.itemsize > 1), kind)


def coordinates(lines: Sequence[Any]) -> list[np.ndarray]:
    """The axes' values, counted upward, and with their lengths in the unit of the first."""
    units, metres = [text(line, "units") for line in lines], [size(line, "m") for line in lines]
    mixed = (metres[0] is None) != (metres[1] is None)
    if mixed and all(units[:2]) and not is_vertical(lines[1]):
        x, y = map(quote, units[:2])
        raise InputError(f"x is in {x} and y in {y}: give both one unit")
    found = []
    for line, unit, length in zip(lines, units, metres, strict=True):
        factor = length / metres[0] if length and metres[0] else 1.0
        if hasattr(line, "problem_unit"):  # sglib's own output, whose P is in the problem's units
            factor = 1 / float(line.problem_unit)
        elif unit and text(line.group(), "format") == "sglib physical":
            raise InputError("its axes lack the problem's units: --resume writes the file anew")
        found.append(numbers(line) * (-factor if text(line, "positive") == "down" else factor))
    return found


def declared_axis(line: Any) -> str:
    """The axis that a coordinate's attributes declare. Angles are no lengths, so they have none."""
    if text(line, "units").startswith("degree"):
        return ""
    standard = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}
    vertical = "z" if text(line, "positive") in ("up", "down") else ""
    return text(line, "axis") or standard.get(text(line, "standard_name"), vertical)


def is_vertical(line: Any) -> bool:
    return "z" in (declared_axis(line), line.name.lower())


def angle(line: Any) -> str:
    """It is "x" for a longitude, "y" for a latitude, and otherwise empty."""
    unit = text(line, "units").replace(" ", "_")
    for axis, (units, names) in _ANGLES.items():
        named = re.fullmatch(names, text(line, "standard_name") or line.name.lower())
        if re.fullmatch(units, unit) or (named and unit in ("", "degree", "degrees")):
            return axis
    return ""


def weather_axis(line: Any) -> str:
    """As `declared_axis`, for a field that may lie on degrees and on pressures."""
    level = size(line, "Pa") or line.name.lower() in ("level", "lev", "height", "altitude")
    return angle(line) or declared_axis(line) or "z" * bool(level)


def refuse_weather(variable: Any) -> None:
    """P is an area. A field from a weather archive would give a wind that is absurd."""
    names = variable.name.lower(), text(variable, "long_name").replace(" ", "_")
    named = "geopotential" in text(variable, "standard_name") or set(names) & set(HEIGHTS)
    other = any(size(variable, unit) for unit in ("m", "m^2/s^2", "Pa"))
    if other or (named and not size(variable, "m^2")):
        sign = f"is in {quote(variable.units)}" if other else "has a weather field's name"
        raise InputError(
            f"{quote(variable.name)} {sign}, so it is not P, which is an area. To start from a "
            "geopotential or a height, add the table [atmosphere] with the latitude, or with f"
        )
