"""The scale factor of a map projection, without which a projected grid's wind is wrong.

It is measured from the nodes' longitudes and latitudes, whether the file has those or pyproj finds
them from its grid mapping.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, quote
from ...model.basins import Basin
from ...model.units import EARTH_RADIUS, OWN_PLANE
from ..cf import Array, called, named_by, size, text, values_of
from ..extras import extra
from ..fields import on_grid
from .grid import Grid
from .roles import grid_mappings, places_on_earth

_DISTORTION = 0.03  # how far a map that passes for conformal may be from it
_TURN = 5.0  # degrees: how far y may point from the north, where that matters
_REMEDY = "Regrid it to longitudes and latitudes"


@dataclass(frozen=True)
class Map:
    """A conformal map, at the grid's nodes in the basin."""

    x: np.ndarray  # in the file's unit
    y: np.ndarray
    latitudes: np.ndarray
    scales: np.ndarray  # a length on the map, over that on the Earth
    points_north: bool  # whether its axis y does

    def scale_at(self, latitude: float) -> float:
        """The scale factor on that parallel, or on the nearest that the basin reaches."""
        return self._at(latitude, self.scales)

    def y_at(self, latitude: float) -> float:
        """The mean of the map's y along a latitude."""
        return self._at(latitude, self.y)

    def _at(self, latitude: float, values: np.ndarray) -> float:
        degree = min(4, len(np.unique(self.latitudes.round(3))) - 1)
        fit = np.polynomial.Polynomial.fit(self.latitudes, values, degree)
        return float(fit(np.clip(latitude, self.latitudes.min(), self.latitudes.max())))


def map_of(field: Array, grid: Grid, basin: Basin) -> Map:
    """The map of a projected field, whose `grid` is as it was read."""
    if grid.horizontal == 1:
        raise InputError(
            f"{called(field)} lies on a map projection, whose scale factor a slice cannot apply. "
            "Give it an axis of true distances, and no grid_mapping"
        )
    lengths = [size(axis, "m") or 0 for axis in grid.axes[:2]]
    x, y = np.meshgrid(*grid.points[:2], indexing="ij")
    angles = _angles(field, grid, lengths[0] * x, lengths[1] * y)
    _refuse_degrees(basin, x, y, *angles)
    longitudes, latitudes = np.radians(angles)
    round_the_axis = np.cos(latitudes) * np.exp(1j * longitudes)
    places = EARTH_RADIUS * np.stack([round_the_axis.real, round_the_axis.imag, np.sin(latitudes)])
    along_x, along_y = (
        np.gradient(places, length * points, axis=axis, edge_order=2)
        for axis, (length, points) in enumerate(zip(lengths, grid.points, strict=False), 1)
    )
    rest = [np.full(x.shape, middle) for middle in basin.centroid[2:]]
    inside = basin.contains(np.stack([x, y, *rest], axis=-1))
    inside = inside if inside.sum() > 1 else np.ones_like(inside)

    # On a conformal map, a step along y is one along x that is turned to the left.
    turned = np.cross(places / EARTH_RADIUS, along_x, axis=0)
    stretch = np.linalg.norm(along_y, axis=0)
    distortion = (np.linalg.norm(turned - along_y, axis=0) / stretch)[inside].max()
    if not distortion <= _DISTORTION:
        raise InputError(
            f"the map of {called(field)} is not conformal: in the basin it distorts shapes by up "
            f"to {distortion:.0%}, so no one scale factor gives its wind. {_REMEDY}"
        )
    northward = along_y[2] / (stretch * np.cos(latitudes))
    points_north = bool(northward[inside].min() >= np.cos(np.radians(_TURN)))
    return Map(x[inside], y[inside], angles[1][inside], 1 / stretch[inside], points_north)


def _refuse_degrees(
    basin: Basin, x: np.ndarray, y: np.ndarray, longitudes: np.ndarray, latitudes: np.ndarray
) -> None:
    """Refuse a basin whose sides, taken for degrees, hold a part of the map: so they were meant."""
    (west, east), (south, north) = basin.bounds.sides[:2]
    within = (
        ((longitudes - west) % 360 <= east - west) & (south <= latitudes) & (latitudes <= north)
    )
    is_on_the_map = latitudes.min() - 1 <= south and north <= latitudes.max() + 1
    if within.any() and is_on_the_map and east - west <= 360:
        box = [[math.ceil(one[within].min()), math.floor(one[within].max())] for one in (x, y)]
        raise InputError(
            "the field lies on a map, so the basin counts in the unit of the map's x and y, and "
            f"not in degrees. The box {box} holds about those degrees"
        )


def is_projected(field: Array) -> bool:
    """Whether a field on axes of length says that they are a map's."""
    if any(text(mapping, "comment") == OWN_PLANE.lower() for mapping in grid_mappings(field)):
        return grid_mappings(field)[0].attrs["scale_factor_at_projection_origin"] != 1
    return bool(named_by(field, "grid_mapping") or grid_mappings(field) or places_on_earth(field))


def _angles(field: Array, grid: Grid, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The longitudes and the latitudes of the nodes, which are at x and y in metres."""
    tables = places_on_earth(field)
    if tables:
        points = [values_of(axis) for axis in grid.axes[:2]]
        return [on_grid(table, grid.axes[:2], points)[1] for table in tables]
    mappings = grid_mappings(field)
    if not mappings:
        raise InputError(
            f"{called(field)} names the grid_mapping {quote(text(field, 'grid_mapping'))}, which "
            "is not "
            "with it. Give the whole Dataset or its file, or open that with decode_coords='all'"
        )
    return _unprojected(mappings[0], size(grid.axes[0], "m") or 0, x, y)


def _unprojected(mapping: Array, unit: float, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    pyproj = extra("pyproj", "a map projection")
    attributes = dict(mapping.attrs)
    for name in {"false_easting", "false_northing"} & set(attributes):  # CF has the axes' unit
        attributes[name] = unit * float(attributes[name])
    is_conic = attributes.get("grid_mapping_name") == "lambert_conformal_conic"
    if is_conic and {"standard_parallel", "latitude_of_projection_origin"} <= set(attributes):
        # With one standard parallel, pyproj would take that for the origin's latitude too.
        attributes["standard_parallel"] = np.resize(attributes["standard_parallel"], 2)
    try:
        system = pyproj.CRS.from_cf(attributes)
        if not system.is_projected:
            raise ValueError("it is no projection")
        metres = system.axis_info[0].unit_conversion_factor
        inverse = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    except (pyproj.exceptions.ProjError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the grid mapping {called(mapping)} is not understood ({quote(error)}). {_REMEDY}"
        ) from error
    return list(inverse.transform(x / metres, y / metres))
