"""The surface that a field lies on. Only on one of pressure is φ's slope the geostrophic wind."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError, quote
from ...model.units import KAPPA, SURFACE, TOP
from ..variable import Picks, Variable
from .field import fits
from .roles import role_of

_TERRAIN = re.compile(r"hybrid|sigma|sleve|model.level|\beta\b|above.?ground")
_LEVEL_KINDS = re.compile(r"|isobaric.*|heightabovesea")  # of GRIB's, those that will do
_MOST_MODEL_LEVELS = 140
_REMEDY = "Interpolate it to pressure levels, as with cdo ml2pl or MetPy's log_interpolate_1d"


def level_of(field: Variable, picks: Picks, vertical: Sequence[Variable]) -> Variable | None:
    """The coordinate that says which surfaces the field lies on, if it has one.

    `vertical` has the field's axis of levels, or is empty. Raises InputError unless the surfaces
    can be those of pressure or of pseudo-height.
    """
    selected = [
        coordinate
        for coordinate in field.coordinates().values()
        if role_of(coordinate) == "level" and set(coordinate.dimensions) <= set(picks)
    ]
    levels = [*vertical, *selected]
    for level in levels:
        if "atmosphere_" in level.text("standard_name") or level.text("formula_terms"):
            raise _follows_the_terrain(field, level)
    for level in vertical or selected:
        if level.size("Pa") and not _is_terrain(level):
            return level
    kind = field.text("GRIB_typeOfLevel")
    if not levels and not _LEVEL_KINDS.fullmatch(kind):
        raise InputError(f"{field} lies on levels of the kind {quote(kind)}. {_REMEDY}")
    if not levels:
        return None
    level = levels[0]
    if _is_terrain(level):
        raise _follows_the_terrain(field, level)
    if level.text("units") and not level.size("m"):
        raise _unknown(level)
    return level


def _is_terrain(level: Variable) -> bool:
    words = (level.name.lower(), level.text("standard_name"), level.text("long_name"))
    return any(map(_TERRAIN.search, words))


def _follows_the_terrain(field: Variable, level: Variable) -> InputError:
    return InputError(
        f"the levels {level} follow the terrain, so the slope of {field} along them is not the "
        f"wind's. {_REMEDY}"
    )


def _unknown(level: Variable) -> InputError:
    return InputError(
        f"the levels {level} must be heights or positive pressures, but their attribute units is "
        f"{quote(level.text('units'))}. If they are such, give that attribute. Otherwise: {_REMEDY}"
    )


def pressures_of(level: Variable | None, values: np.ndarray) -> np.ndarray | None:
    """A level's `values` in Pa, or None if they are no pressures."""
    pascals = level and level.size("Pa")
    return pascals * values if pascals else None


def unitless_pressure(level: Variable, value: float, height: float) -> float:
    """The pressure in Pa of a level with no unit, on which the field has this mean `height`.

    A small value may be a model level's number, so it counts only if the height bears it out.
    """
    pressure = value * (100 if value < 2000 else 1)
    if value > _MOST_MODEL_LEVELS or (value > 1 and fits(height, pressure)):
        return pressure
    raise _unknown(level)


def pseudo_heights(level: Variable, values: np.ndarray) -> np.ndarray:
    """A level's `values` in metres. A pressure has the pseudo-height of Hoskins and Bretherton."""
    pressures = pressures_of(level, values)
    if pressures is not None and pressures.min() >= 0:
        return TOP * (1 - (pressures / SURFACE) ** KAPPA)
    metres = level.size("m")
    if not metres:
        raise _unknown(level)
    return values * (-metres if level.text("positive") == "down" else metres)
