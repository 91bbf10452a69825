"""What each of a field's axes is. CF's attributes decide, and names only where those are silent."""

import re
from collections.abc import Sequence

from ...errors import InputError, quote
from ..fields import axis_candidates, check_axes
from ..selection import spelling
from ..variable import Picks, Variable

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


def role_of(coordinate: Variable) -> str:
    """One of "longitude", "latitude", "rotated", "x", "y" and "level", or an empty text."""
    declared = _declared_role(coordinate)
    named = _matching(_NAMES, coordinate.name.lower())
    if declared in ("x", "y") and not coordinate.size("m"):  # `axis` says no more than which way
        return named if named in ("longitude", "latitude", "rotated") else declared
    if declared in _UNITS and (named == "rotated" or "rotated" in coordinate.text("long_name")):
        return "rotated"
    return declared or named


def _declared_role(coordinate: Variable) -> str:
    standard_name = coordinate.text("standard_name")
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    is_parametric = standard_name.startswith("atmosphere_") or coordinate.text("formula_terms")
    if is_parametric or coordinate.text("positive") or coordinate.size("Pa"):
        return "level"
    by_letter = {"x": "x", "y": "y", "z": "level"}.get(coordinate.text("axis"), "")
    return _matching(_UNITS, coordinate.text("units")) or by_letter


def _matching(patterns: dict[str, str], text: str) -> str:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, text)), "")


def is_degrees(axis: Variable) -> bool:
    """Whether an axis is a longitude or a latitude, in degrees."""
    unit = axis.text("units")
    in_degrees = re.fullmatch(r"|deg(rees?)?|°", unit) or _matching(_UNITS, unit)
    return role_of(axis) in _UNITS and bool(in_degrees)


def places_on_earth(field: Variable) -> list[Variable]:
    """The tables of longitude and latitude over two of the field's dimensions, if it has both."""
    tables = {
        role_of(other): other
        for other in field.neighbours.values()
        if len(other.dimensions) >= 2 and set(other.dimensions) <= set(field.dimensions)
    }
    return [tables["longitude"], tables["latitude"]] if set(_UNITS) <= set(tables) else []


def axes_of(
    field: Variable, picks: Picks, names: Sequence[str] | None, horizontal: int
) -> list[Variable]:
    """The field's `horizontal` axes in order, and then any levels. `names` are the user's."""
    candidates = axis_candidates(field, picks)
    _refuse_other_grids(field, list(candidates.values()))
    if names:
        axes = [candidates[spelling(name, candidates, "axis")] for name in names]
    else:
        axes = _found(list(candidates.values()), horizontal)
    check_axes(field, picks, axes, "initial")
    _check_horizontal(axes[:horizontal])
    for axis in axes[horizontal:]:
        if _declared_role(axis) not in ("level", ""):
            raise InputError(f"{axis} is horizontal, where the levels should be")
    return axes


def _found(candidates: list[Variable], horizontal: int) -> list[Variable]:
    # Of two with one role, that which is its dimension's own comes last, and so is taken.
    candidates.sort(key=lambda axis: axis.name in axis.dimensions)
    by_role = {role_of(axis): axis for axis in candidates}
    if horizontal == 1 and "y" in by_role:  # a slice's height
        by_role.setdefault("level", by_role["y"])
    on_earth = ["longitude", "latitude"][:horizontal]
    on_a_plane = ["x", "y"][:horizontal]
    has_lengths = all(role in by_role and by_role[role].size("m") for role in on_a_plane)
    roles = on_earth if "longitude" in by_role and not has_lengths else on_a_plane
    return [by_role[role] for role in [*roles, "level"] if role in by_role]


def _check_horizontal(axes: Sequence[Variable]) -> None:
    roles = [role_of(axis) for axis in axes]
    if all(map(is_degrees, axes)) and roles == ["longitude", "latitude"][: len(axes)]:
        return
    if not all(axis.size("m") for axis in axes):
        found = " and ".join(f"{axis} is in {quote(axis.text('units'))}" for axis in axes)
        raise InputError(f"the axes must be lengths, or longitude and then latitude, but {found}")
    for axis, letter in zip(axes, "xy", strict=False):
        if _declared_role(axis) not in (letter, ""):
            raise InputError(f"the attributes of {axis} say that it is not the axis {letter}")


def _refuse_other_grids(field: Variable, candidates: Sequence[Variable]) -> None:
    roles = {role_of(axis): axis for axis in candidates}
    mappings = (other.text("grid_mapping_name") for other in grid_mappings(field))
    kinds = [*mappings, field.text("GRIB_gridType")]
    if "rotated" in roles or any(kind.startswith("rotated") for kind in kinds):
        raise InputError(f"the grid of {field} has a rotated pole. {_REGRID}")
    along = {roles[role].dimensions for role in _UNITS if role in roles}
    if set(_UNITS) <= set(roles) and len(along) == 1:
        raise InputError(
            f"the grid of {field} is a list of points, such as a reduced Gaussian one. {_REGRID}"
        )
    lengths = [axis for axis in candidates if axis.size("m") and role_of(axis) != "level"]
    if places_on_earth(field) and len(lengths) < 2 and len(along) < 2:
        raise InputError(
            f"the grid of {field} is curvilinear: its longitudes and latitudes are tables, and "
            f"it has no axes of length. {_REGRID}"
        )


def grid_mappings(field: Variable) -> list[Variable]:
    """The variables that describe the field's map projection."""
    names = field.named_by("grid_mapping") or field.named_by("coordinates")
    others = (field.neighbours[name] for name in names if name in field.neighbours)
    marks = ("grid_mapping_name", "crs_wkt", "spatial_ref")
    return [other for other in others if any(map(other.text, marks))]
