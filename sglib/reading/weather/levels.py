"""The surface that a field lies on. Only on one of pressure is φ's slope the geostrophic wind."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError, quote
from ...model.units import KAPPA, SURFACE, TOP
from ..cf import Array, called, size, text
from ..selection import hits_of
from .roles import role_of

_TERRAIN = re.compile(r"hybrid|sigma|sleve|model.level|\beta\b|above.?(the.)?(ground|surface)")
_MOST_MODEL_LEVELS = 140
_MOST_HECTOPASCALS = 2000  # a greater number with no unit is in pascals
_TROPOPAUSE = 22_632.0  # pascals
REMEDY = "Interpolate it to pressure levels, as with cdo ml2pl or MetPy's log_interpolate_1d"


def usual_height(pressure: float) -> float:
    """The height in m of a `pressure` in Pa in the standard atmosphere."""
    if pressure > _TROPOPAUSE:
        return 44_330 * (1 - (pressure / 101_325) ** 0.1903)
    return 11_000 + 6_342 * math.log(_TROPOPAUSE / pressure)


def fits(height: float, pressure: float) -> bool:
    """Whether that surface can have this mean `height` in m, in any season or region."""
    usual = usual_height(pressure)
    return abs(height - usual) <= 700 + 0.2 * abs(usual)


def with_level_named(field: Array, select: Mapping[str, Any] | None) -> dict[str, Any]:
    """`select`, with its key `level` as the field's own name for its pressures, and in hPa.

    Where the field's coordinate has that very name, a number in its own unit comes first.
    """
    select = dict(select or {})
    key = next((key for key in select if str(key).lower() == "level"), None)
    if key is None:
        return select
    wanted = select[key]
    with suppress(InputError):
        hits_of(field, {key: wanted})
        return select
    levels = [line for line in field.coords.values() if line.ndim <= 1 and role_of(line) == "level"]
    levels = [line for line in levels if size(line, "Pa")] or [
        line for line in levels if not text(line, "units")
    ]
    levels = [line for line in levels if line.name in field.dims] or levels
    if len(levels) != 1:
        return select
    if size(levels[0], "Pa"):
        with suppress(ValueError):
            wanted = f"{_in_pascals(float(str(wanted))) / 100:.10g} hPa"
    del select[key]
    return select | {str(levels[0].name): wanted}


def _in_pascals(number: float) -> float:
    return number * (100 if number < _MOST_HECTOPASCALS else 1)


def level_of(field: Array, vertical: Sequence[Array]) -> Array | None:
    """The coordinate that says which surfaces the field lies on, if it has one.

    `vertical` has the field's axis of levels, or is empty. Raises InputError unless the surfaces
    can be those of pressure or of pseudo-height.
    """
    selected = [
        coordinate
        for coordinate in field.coords.values()
        if role_of(coordinate) == "level" and not coordinate.ndim
    ]
    levels = [*vertical, *selected]
    for level in levels:
        if "atmosphere_" in text(level, "standard_name") or text(level, "formula_terms"):
            raise _follows_the_terrain(field, level)
    for level in vertical or selected:
        if size(level, "Pa") and not _is_terrain(level):
            return level
    if not levels:
        return None
    level = levels[0]
    if _is_terrain(level):
        raise _follows_the_terrain(field, level)
    if text(level, "units") and not size(level, "m"):
        raise _unknown(level)
    return level


def _is_terrain(level: Array) -> bool:
    words = (str(level.name).lower(), text(level, "standard_name"), text(level, "long_name"))
    return any(map(_TERRAIN.search, words))


def _follows_the_terrain(field: Array, level: Array) -> InputError:
    return InputError(
        f"the levels {called(level)} follow the terrain, so the slope of {called(field)} along "
        f"them is not the wind's. {REMEDY}"
    )


def _unknown(level: Array) -> InputError:
    return InputError(
        f"the levels {called(level)} must be heights or positive pressures, but their attribute "
        "units is "
        f"{quote(text(level, 'units'))}. If they are such, give that attribute. Otherwise: {REMEDY}"
    )


def pressures_of(level: Array | None, values: np.ndarray) -> np.ndarray | None:
    """A level's `values` in Pa, or None if they are no pressures."""
    pascals = None if level is None else size(level, "Pa")
    return pascals * values if pascals else None


def unitless_pressure(level: Array, value: float, height: float) -> float:
    """The pressure in Pa of a level with no unit, on which the field has this mean `height`.

    A small value may be a model level's number, so it counts only if the height bears it out.
    """
    pressure = _in_pascals(value)
    if value > _MOST_MODEL_LEVELS or (value > 1 and fits(height, pressure)):
        return pressure
    raise _unknown(level)


def pseudo_heights(level: Array, values: np.ndarray) -> np.ndarray:
    """A level's `values` in metres. A pressure has the pseudo-height of Hoskins and Bretherton."""
    pressures = pressures_of(level, values)
    if pressures is not None and pressures.min() >= 0:
        return TOP * (1 - (pressures / SURFACE) ** KAPPA)
    metres = size(level, "m")
    if not metres:
        raise _unknown(level)
    return values * (-metres if text(level, "positive") == "down" else metres)
