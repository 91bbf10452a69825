"""Which variable is the geopotential, and whether its values can be those of the air."""

import math
import re

import numpy as np

from ...errors import InputError, quote
from ...model.units import GRAVITY
from ..fields import fields_among
from ..selection import spelling
from ..sources import Variables
from ..variable import Variable

_STANDARD_NAMES = re.compile(r"geopotential(_height)?(_anomaly)?|altitude|height")
_USUAL_NAMES = re.compile(r"(z|gh|ght|hgt|zg|phi|geopotential.*)_?\d*")
_GROUND = re.compile(r"terrain|orogra|topogra|elevation|ground|^surface|at (the )?surface")
_KEY = "initial.variable"
_TROPOPAUSE = 22_632.0  # pascals
_USUAL_PRESSURE = 50_000.0  # pascals
_WEATHER_HEIGHTS = (-1000.0, 50_000.0)  # metres


def field_among(variables: Variables, name: str | None) -> Variable:
    """The variable of that `name`; or else the only one that can be a geopotential or a height."""
    if name is not None:
        return _checked(variables[spelling(name, variables, "variable")])
    fields = fields_among(variables) or fields_among(variables, least_dimensions=1)
    if len(fields) == 1:
        (only,) = fields.values()
        _checked(only)
    possible = {path: field for path, field in fields.items() if _could_be(field)}
    if len(possible) > 1 and any(map(_is_declared, possible.values())):
        possible = {
            path: field
            for path, field in possible.items()
            if _is_declared(field) or _USUAL_NAMES.fullmatch(field.name.lower())
        }
    if len(possible) == 1:
        return next(iter(possible.values()))
    if possible:
        raise InputError(f"the field could be any of {_listed(possible)}: name it with {_KEY}")
    raise InputError(
        f"nothing says that any of {_listed(fields)} is the geopotential or the height of a "
        f"pressure surface. If one is, name it with {_KEY}"
    )


def _listed(fields: Variables) -> str:
    return f"[{', '.join(map(quote, list(fields)[:20]))}]"


def _checked(field: Variable) -> Variable:
    objection = _objection(field)
    if objection:
        raise InputError(objection)
    return field


def _objection(field: Variable) -> str:
    """What in its attributes rules a field out, if anything does."""
    standard_name = _standard_name(field)
    if standard_name and not _STANDARD_NAMES.fullmatch(standard_name):
        return (
            f"the standard_name of {field} is {quote(standard_name)}, so it is not the "
            "geopotential or the height of a pressure surface. If that is stale, correct it"
        )
    if not field.is_numeric or not (field.size("m") or field.size("m^2/s^2")):
        return (
            f"{field} must be a geopotential in m2 s-2 or a height in m, but its "
            f"attribute units is {quote(field.text('units'))}"
        )
    if field.text("GRIB_typeOfLevel") == "surface":
        return f"{field} is the height of the ground. Download the field on pressure levels"
    return ""


def _standard_name(field: Variable) -> str:
    return field.text("standard_name").removeprefix("unknown")  # cfgrib's word for none


def _description(field: Variable) -> str:
    return field.text("long_name") or field.text("description")


def _is_declared(field: Variable) -> bool:
    return "geopot" in _standard_name(field) or "geopot" in _description(field)


def _could_be(field: Variable) -> bool:
    """Whether a field that the user has not named may be taken."""
    description = _description(field)
    if _objection(field) or _GROUND.search(description):
        return False
    is_silent = description in ("", field.name.lower())
    return is_silent or _is_declared(field) or bool(_USUAL_NAMES.fullmatch(field.name.lower()))


def usual_height(pressure: float) -> float:
    """The height in m of a `pressure` in Pa in the standard atmosphere."""
    if pressure > _TROPOPAUSE:
        return 44_330 * (1 - (pressure / 101_325) ** 0.1903)
    return 11_000 + 6_342 * math.log(_TROPOPAUSE / pressure)


def fits(height: float, pressure: float) -> bool:
    """Whether that surface can have this mean `height` in m, in any season or region."""
    usual = usual_height(pressure)
    return abs(height - usual) <= 700 + 0.2 * abs(usual)


def unit_of(field: Variable, mean: float, pressure: float | None) -> tuple[float, list[str]]:
    """The field's unit in m²/s², and any warning about it.

    The field has that `mean` on the surface of this `pressure`, if that is known. Charts write dm
    for decametres, and SI for decimetres, so there the values decide.
    """
    if field.text("units") != "dm":
        return GRAVITY * (field.size("m") or 0) or field.size("m^2/s^2") or 0, []
    usual = usual_height(pressure or _USUAL_PRESSURE)
    readings = {"decametres": 10.0, "decimetres": 0.1}
    reading = min(readings, key=lambda name: abs(readings[name] * mean - usual))
    return GRAVITY * readings[reading], [
        f"the unit 'dm' of {field} was read as {reading}, which puts it at "
        f"{readings[reading] * mean:,.0f} m. To be sure, give it in 'm' or 'dam'"
    ]


def doubts(field: Variable, heights: np.ndarray, pressures: np.ndarray | None) -> list[str]:
    """A warning if the levels' mean `heights` in m do not suit their `pressures` in Pa."""
    if "anomaly" in _standard_name(field):
        return []
    remedy = (
        f"If its units, {quote(field.text('units'))}, are wrong then so is the wind: xarray keeps "
        "the old ones after arithmetic"
    )
    if pressures is None:
        lowest, highest = _WEATHER_HEIGHTS
        odd = heights[(heights < lowest) | (heights > highest)]
        return (
            [f"{field} lies at {odd[0]:,.0f} m, where no weather is. {remedy}"] if len(odd) else []
        )
    for height, pressure in zip(heights, pressures, strict=True):
        if pressure > 0 and not np.isnan(height) and not fits(height, pressure):
            return [
                f"{field} puts {pressure / 100:g} hPa at a height of {height:,.0f} m, but that "
                f"surface lies near {round(usual_height(pressure), -2):,.0f} m. {remedy}"
            ]
    return []
