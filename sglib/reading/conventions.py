"""What the CF conventions make of a NetCDF variable's numbers: packing, gaps, units and sign."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, quote

_PREFIXES = {"k": ("kilo", 1e3), "": ("", 1.0), "c": ("centi", 1e-2), "m": ("milli", 1e-3)}
_METRES = {
    name: size
    for symbol, (prefix, size) in _PREFIXES.items()
    for name in (f"{symbol}m", *(prefix + m for m in ("metre", "metres", "meter", "meters")))
}
_METRES |= dict.fromkeys(("ft", "foot", "feet"), 0.3048)
_METRES |= dict.fromkeys(("mi", "mile", "miles"), 1609.344)


def text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def numbers(variable: Any, exact_zeros: bool = False) -> np.ndarray:
    """The unpacked values, with NaN for those that are missing.

    netCDF4 would ignore a mark that is not of the data's own type, and take what it marks for data.
    With `exact_zeros`, a packed value within half a step of zero is zero.
    """
    variable.set_auto_maskandscale(False)
    stored = raw = np.asarray(variable[...])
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
    units = [text(line, "units") for line in lines]
    mixed = (units[0] in _METRES) != (units[1] in _METRES)
    if mixed and all(units[:2]) and not is_vertical(lines[1]):
        x, y = map(quote, units[:2])
        raise InputError(f"x is in {x} and y in {y}: give both one unit")
    found = []
    for line, unit in zip(lines, units, strict=True):
        factor = _METRES[unit] / _METRES[units[0]] if {unit, units[0]} <= set(_METRES) else 1.0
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
