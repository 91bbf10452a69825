"""What each of a field's axes is. CF's attributes decide, and names only where those are silent."""

import re
from collections.abc import Sequence

from ...errors import InputError, quote
from ..cf import Array, called, is_grid_mapping, named_by, size, text
from ..fields import axis_candidates, check_axes
from ..selection import spelling

_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "grid_longitude": "rotated",
    "grid_latitude": "rotated",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "air_pressure": "level",
    "air_potential_temperature": "level",
    "altitude": "level",
    "height": "level",
    "model_level_number": "level",
}
_UNITS = {"longitude": r"degrees?[_ ]?e(ast)?", "latitude": r"degrees?[_ ]?n(orth)?"}
_NAMES = {
    "longitude": r"(nav_|x)?lon(g|gitude)?",
    "latitude": r"(nav_|x)?lat(itude)?",
    "rotated": r"rlon|rlat",
    "x": r"x",
    "y": r"y",
    "level": r"z|[a-z]?lev(el)?s?|\w+_level|height\w*|altitude|pressure|isobaric\w*|hybrid\w*"
    r"|sigma|eta|theta",
}
_REGRID = "Regrid it to longitudes and latitudes, as with cdo remapbil or xESMF"


def role_of(coordinate: Array) -> str:
    """One of "longitude", "latitude", "rotated", "x", "y" and "level", or an empty text."""
    declared = _declared_role(coordinate)
    named = _matching(_NAMES, str(coordinate.name).lower())
    if declared in ("x", "y") and not size(coordinate, "m"):  # `axis` says no more than which way
        return named if named in ("longitude", "latitude", "rotated") else declared
    if declared in _UNITS and (named == "rotated" or "rotated" in text(coordinate, "long_name")):
        return "rotated"
    return declared or named


def _declared_role(coordinate: Array) -> str:
    standard_name = text(coordinate, "standard_name")
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    is_parametric = standard_name.startswith("atmosphere_") or text(coordinate, "formula_terms")
    if is_parametric or text(coordinate, "positive") or size(coordinate, "Pa"):
        return "level"
    by_letter = {"x": "x", "y": "y", "z": "level"}.get(text(coordinate, "axis"), "")
    return _matching(_UNITS, text(coordinate, "units")) or by_letter


def _matching(patterns: dict[str, str], word: str) -> str:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, word)), "")


def is_degrees(axis: Array) -> bool:
    """Whether an axis is a longitude or a latitude, in degrees."""
    unit = text(axis, "units")
    in_degrees = re.fullmatch(r"|deg(rees?)?|°", unit) or _matching(_UNITS, unit)
    return role_of(axis) in _UNITS and bool(in_degrees)


def places_on_earth(field: Array) -> list[Array]:
    """The tables of longitude and latitude over two of the field's dimensions, if it has both."""
    tables = {role_of(other): other for other in field.coords.values() if other.ndim >= 2}
    return [tables["longitude"], tables["latitude"]] if set(_UNITS) <= set(tables) else []


def axes_of(field: Array, names: Sequence[str] | None, horizontal: int) -> list[Array]:
    """The field's `horizontal` axes in order, and then any levels. `names` are the user's."""
    candidates = axis_candidates(field)
    _refuse_other_grids(field, list(candidates.values()))
    if names:
        axes = [candidates[spelling(name, candidates, "axis")] for name in names]
    else:
        axes = _found(list(candidates.values()), horizontal)
    check_axes(field, axes, "initial")
    _check_horizontal(axes[:horizontal])
    for axis in axes[horizontal:]:
        if _declared_role(axis) not in ("level", ""):
            raise InputError(f"{called(axis)} is horizontal, where the levels should be")
    return axes


def _found(candidates: list[Array], horizontal: int) -> list[Array]:
    # Of two with one role, that which is its dimension's own comes last, and so is taken.
    candidates.sort(key=lambda axis: axis.name in axis.dims)
    by_role = {role_of(axis): axis for axis in candidates}
    if horizontal == 1 and "y" in by_role:  # a slice's height
        by_role.setdefault("level", by_role["y"])
    on_earth = ["longitude", "latitude"][:horizontal]
    on_a_plane = ["x", "y"][:horizontal]
    has_lengths = all(role in by_role and size(by_role[role], "m") for role in on_a_plane)
    roles = on_earth if "longitude" in by_role and not has_lengths else on_a_plane
    return [by_role[role] for role in [*roles, "level"] if role in by_role]


def _check_horizontal(axes: Sequence[Array]) -> None:
    roles = [role_of(axis) for axis in axes]
    if all(map(is_degrees, axes)) and roles == ["longitude", "latitude"][: len(axes)]:
        return
    if not all(size(axis, "m") for axis in axes):
        found = " and ".join(f"{called(axis)} is in {quote(text(axis, 'units'))}" for axis in axes)
        raise InputError(f"the axes must be lengths, or longitude and then latitude, but {found}")
    for axis, letter in zip(axes, "xy", strict=False):
        if _declared_role(axis) not in (letter, ""):
            raise InputError(
                f"the attributes of {called(axis)} say that it is not the axis {letter}"
            )


def _refuse_other_grids(field: Array, candidates: Sequence[Array]) -> None:
    roles = {role_of(axis): axis for axis in candidates}
    mappings = (text(other, "grid_mapping_name") for other in grid_mappings(field))
    kinds = [*mappings, text(field, "GRIB_gridType")]
    if "rotated" in roles or any(kind.startswith("rotated") for kind in kinds):
        raise InputError(f"the grid of {called(field)} has a rotated pole. {_REGRID}")
    along = {roles[role].dims for role in _UNITS if role in roles}
    if set(_UNITS) <= set(roles) and len(along) == 1:
        raise InputError(
            f"the grid of {called(field)} is a list of points, such as a reduced Gaussian one. "
            f"{_REGRID}"
        )
    lengths = [axis for axis in candidates if size(axis, "m") and role_of(axis) != "level"]
    if places_on_earth(field) and len(lengths) < 2 and len(along) < 2:
        raise InputError(
            f"the grid of {called(field)} is curvilinear: its longitudes and latitudes are "
            f"tables, and it has no axes of length. {_REGRID}"
        )


def grid_mappings(field: Array) -> list[Array]:
    """The variables that describe the field's map projection."""
    names = named_by(field, "grid_mapping") or field.coords
    others = (field[name] for name in names if name in field.coords)
    return list(filter(is_grid_mapping, others))
