"""Which variable is the geopotential, and whether its values can be those of the air."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, quote
from ...model.units import GRAVITY
from ..cf import Array, called, is_numeric, size, text
from ..fields import fields_among
from ..selection import hits_of, spelling
from ..sources import Variables
from .levels import REMEDY, fits, usual_height, with_level_named

_HEIGHT = re.compile(r"geopot|height|altitude")  # a standard name must have one of these
_CF_NAMES = ("geopotential", "geopotential_height")
_USUAL_NAMES = re.compile(r"(z|gh|ght|hgt|zg|phi|geopotential.*)_?\d*|h_?\d+")
_PRESSURE = re.compile(r"pressure|isobar|hpa|\d ?mb")
_OTHER_SURFACE = re.compile(
    r"\b(surface|sfc|ground|terrain|orog\w*|topog\w*|elevation|tropopause|max(imum)? ?wind"
    r"|isotherm\w*|freezing|cloud\w*|boundary layer|pbl\w*|potential vorticity|isentropic)\b"
)
_LEVEL_KINDS = re.compile(r"|isobaric.*|heightabovesea")  # of GRIB's, those that will do
_KEY = "initial.variable"
_USUAL_PRESSURE = 50_000.0  # pascals
_WEATHER_HEIGHTS = (-1000.0, 50_000.0)  # metres


def field_among(
    variables: Variables, name: str | None, select: Mapping[str, Any] | None = None
) -> Array:
    """The variable of that `name`; or else the only height that has the values of `select`."""
    if name is not None:
        return _checked(variables[spelling(name, variables, "variable")])
    fields = fields_among(variables) or fields_among(variables, least_dimensions=1)
    possible = {path: field for path, field in fields.items() if _could_be(field)}
    for is_sure in (_has_cf_name, _is_declared):
        if any(map(is_sure, possible.values())):
            possible = {
                path: field
                for path, field in possible.items()
                if is_sure(field) or _has_usual_name(field)
            }
    possible = {path: field for path, field in possible.items() if _has(field, select)} or possible
    if len(possible) == 1:
        return next(iter(possible.values()))
    if possible:
        raise InputError(f"the field could be any of {_listed(possible)}: name it with {_KEY}")
    for field in fields.values():
        if len(fields) == 1 or _is_declared(field):
            _checked(field)
    raise InputError(
        f"nothing says that any of {_listed(fields)} is the geopotential or the height of a "
        f"pressure surface. If one is, name it with {_KEY}"
    )


def _has(field: Array, select: Mapping[str, Any] | None) -> bool:
    try:
        hits_of(field, with_level_named(field, select))
    except InputError:
        return False
    return True


def _listed(fields: Variables) -> str:
    return f"[{', '.join(map(quote, list(fields)[:20]))}]"


def _checked(field: Array) -> Array:
    objection = _objection(field)
    if objection:
        raise InputError(objection)
    return field


def _objection(field: Array) -> str:
    """What in its name or its attributes rules a field out, if anything does."""
    standard_name = _standard_name(field)
    if standard_name and not _HEIGHT.search(standard_name):
        return _is_another(field, "standard_name", standard_name)
    if not is_numeric(field) or not (size(field, "m") or size(field, "m^2/s^2")):
        return (
            f"{called(field)} must be a geopotential in m2 s-2 or a height in m, but its "
            f"attribute units is {quote(text(field, 'units'))}"
        )
    pressures = [line for line in field.coords.values() if line.ndim <= 1 and size(line, "Pa")]
    if any(line.name in field.dims for line in pressures):
        return ""
    for what, words in _labels(field).items():
        if _names_another_surface(words):
            return _is_another(field, what, words)
    kind = text(field, "GRIB_typeOfLevel")
    if not pressures and not _LEVEL_KINDS.fullmatch(kind):
        return f"{called(field)} lies on levels of the kind {quote(kind)}. {REMEDY}"
    return ""


def _is_another(field: Array, what: str, words: str) -> str:
    return (
        f"{called(field)} is not the geopotential or the height of a pressure surface, since its "
        f"{what} is {quote(words)}. Give the field on pressure levels, or correct its {what}"
    )


def _labels(field: Array) -> dict[str, str]:
    """The name and the attributes that may say which surface the field lies on."""
    names = ["standard_name", "long_name", "description"]
    names += [str(name) for name in field.attrs if "level" in str(name).lower()]
    return {"name": str(field.name)} | {name: text(field, name) for name in names}


def _names_another_surface(label: str) -> bool:
    words = label.lower().replace("_", " ")
    if _PRESSURE.search(words):  # as in "isobaric surface"
        words = words.replace("surface", "")
    return bool(_OTHER_SURFACE.search(words))


def _standard_name(field: Array) -> str:
    return text(field, "standard_name").removeprefix("unknown")  # cfgrib's word for none


def _description(field: Array) -> str:
    return text(field, "long_name") or text(field, "description")


def _has_cf_name(field: Array) -> bool:
    return _standard_name(field) in _CF_NAMES


def _is_declared(field: Array) -> bool:
    return "geopot" in _standard_name(field) or "geopot" in _description(field)


def _has_usual_name(field: Array) -> bool:
    return bool(_USUAL_NAMES.fullmatch(str(field.name).lower()))


def _could_be(field: Array) -> bool:
    """Whether a field that the user has not named may be taken."""
    labels = {_description(field), _standard_name(field)}
    is_silent = labels <= {"", str(field.name).lower(), "height", "altitude"}
    return not _objection(field) and (is_silent or _is_declared(field) or _has_usual_name(field))


def unit_of(field: Array, mean: float, pressure: float | None) -> tuple[float, list[str]]:
    """The field's unit in m²/s², and any warning about it.

    The field has that `mean` on the surface of this `pressure`, if that is known. Charts write dm
    for decametres, and SI for decimetres, so there the values decide.
    """
    if text(field, "units") != "dm":
        return GRAVITY * (size(field, "m") or 0) or size(field, "m^2/s^2") or 0, []
    usual = usual_height(pressure or _USUAL_PRESSURE)
    readings = {"decametres": 10.0, "decimetres": 0.1}
    reading = min(readings, key=lambda name: abs(readings[name] * mean - usual))
    return GRAVITY * readings[reading], [
        f"the unit 'dm' of {called(field)} was read as {reading}, which puts it at "
        f"{readings[reading] * mean:,.0f} m. To be sure, give it in 'm' or 'dam'"
    ]


def doubts(field: Array, heights: np.ndarray, pressures: np.ndarray | None) -> list[str]:
    """A warning if the levels' mean `heights` in m do not suit their `pressures` in Pa."""
    if "anomaly" in _standard_name(field):
        return []
    remedy = (
        f"If its units, {quote(text(field, 'units'))}, are wrong then so is the wind: xarray keeps "
        "the old ones after arithmetic"
    )
    if pressures is None:
        lowest, highest = _WEATHER_HEIGHTS
        odd = heights[(heights < lowest) | (heights > highest)]
        return (
            [f"{called(field)} lies at {odd[0]:,.0f} m, where no weather is. {remedy}"]
            if len(odd)
            else []
        )
    for height, pressure in zip(heights, pressures, strict=True):
        if pressure > 0 and not np.isnan(height) and not fits(height, pressure):
            return [
                f"{called(field)} puts {pressure / 100:g} hPa at a height of {height:,.0f} m, but "
                f"that surface lies near {round(usual_height(pressure), -2):,.0f} m. {remedy}"
            ]
    return []
