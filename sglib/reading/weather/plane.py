"""Laying a weather field on the model's plane, in the model's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...model.basins import Basin, Box, stretched
from ...model.units import DEGREE, GRAVITY, POLAR_F, Units, fitted_on_the_map
from ..cf import called, size
from .air import Weather
from .atmosphere import LEAST_LATITUDE, Atmosphere
from .grid import Grid
from .levels import pseudo_heights
from .maps import Map


@dataclass(frozen=True)
class Plane:
    """The plane that touches the Earth, for a `basin` on a file's `grid` and any `map` of that."""

    grid: Grid
    basin: Basin
    atmosphere: Atmosphere
    map: Map | None

    def settled(self) -> "Plane":
        """The plane, with the latitude and the `beta` that suit it where the user gave none."""
        air = self.atmosphere
        if air.latitude is None and air.f is None:
            air = replace(air, latitude=self._middle())
        if air.beta is None:
            has_north = self.grid.horizontal == 2 and (not self.map or self.map.points_north)
            has_walls = "y" not in self.basin.bounds.periodic
            air = replace(air, beta=has_north and has_walls and abs(air.coriolis) < POLAR_F)
        return replace(self, atmosphere=air)

    def _middle(self) -> float:
        if not self._latitudes:
            raise InputError(
                "its axes do not say where on Earth it lies: give the latitude, or f, which in a "
                "problem file go in the table [atmosphere]"
            )
        south, north = self._latitudes
        if south * north < 0 or abs(south + north) / 2 < LEAST_LATITUDE:
            raise InputError(
                f"the basin's latitudes run from {south:.4g} to {north:.4g}, and the model needs "
                "the Earth's rotation: give a basin in one hemisphere, away from the equator"
            )
        return float(south + north) / 2

    def weather(self, unit: float, name: str) -> Weather:
        """The grid's values, which count in `unit` m²/s², as the weather of the source `name`."""
        grid = self.grid
        units = self._units()
        factors = self._factors(units)
        basin = self.basin
        axes = list(grid.points)
        phi = unit * grid.values
        if len(axes) > grid.horizontal:
            *sides, levels = basin.bounds.sides
            walls = np.sort(pseudo_heights(grid.axes[-1], np.array(levels)))
            basin = Box([*sides, walls], basin.bounds.periodic)
            axes[-1] = pseudo_heights(grid.axes[-1], axes[-1])
            factors = np.append(factors, 1 / units.height)
            phi -= GRAVITY * axes[-1]
        else:
            units = replace(units, level=unit * grid.level_means(basin).item() / GRAVITY)
            phi -= GRAVITY * units.level
        axes = [factor * axis for factor, axis in zip(factors, axes, strict=True)]
        beta = self.atmosphere.beta_in(units) if self.atmosphere.beta else None
        basin = stretched(basin, factors)
        return Weather(grid, axes, phi / units.wind**2, basin, units, name, beta)

    def doubts(self) -> list[str]:
        """Warnings, where the basin's size or place is not likely to be what was meant."""
        found = []
        latitudes = self._latitudes
        if latitudes and not latitudes[0] - 1 <= self._latitude <= latitudes[1] + 1:
            found.append(
                f"the plane touches the Earth at a latitude of {self._latitude:g}°, outside the "
                f"basin's {latitudes[0]:.4g}° to {latitudes[1]:.4g}°. So its f and its wind are "
                "true nowhere in the basin"
            )
        width = self.basin.bounds.lengths[0] * self._metres[0]
        if width > 1.5 * 360 * DEGREE:
            found.append(
                f"the basin is {width / 1e3:.3g} km wide, which is more than the Earth. "
                f"See that the units of {called(self.grid.axes[0])} are right"
            )
        return found

    @property
    def _metres(self) -> list[float]:
        """The unit of each horizontal axis."""
        return [size(axis, "m") or DEGREE for axis in self.grid.axes[: self.grid.horizontal]]

    @property
    def _latitudes(self) -> Sequence[float]:
        """The basin's least and greatest, or nothing if those are not known."""
        if self.map:
            return self.map.latitudes.min(), self.map.latitudes.max()
        knows = self.grid.on_degrees and self.grid.horizontal == 2
        return self.basin.bounds.sides[1] if knows else ()

    @property
    def _latitude(self) -> float:
        """The latitude at which the plane touches the Earth."""
        latitudes = self._latitudes
        if self.atmosphere.latitude is None and not latitudes:
            raise InputError("a slice on longitudes needs the latitude, in place of f")
        sign = np.sign(self.atmosphere.coriolis)
        if any(sign * latitude < 0 for latitude in latitudes):
            raise InputError(
                f"the basin's latitudes, {latitudes[0]:.4g} to {latitudes[1]:.4g}, must all be in "
                f"the atmosphere's hemisphere, the {'north' if sign > 0 else 'south'}. In the "
                "south, the latitude and f are negative"
            )
        return float(self.atmosphere.latitude or np.mean(latitudes))

    def _units(self) -> Units:
        scale = self.map.scale_at(self._latitude) if self.map else 1.0
        length = self._metres[0] / scale
        units = self.atmosphere.units(length, self.grid.horizontal)
        if self.grid.on_degrees:
            return replace(units, latitude=self._latitude)
        units = replace(units, map_scale=scale)
        if self.map:
            places = np.column_stack([self.map.x, self.map.y]) * self._factors(units)
            f = POLAR_F * np.sin(np.radians(self.map.latitudes))
            slowing = f / self.atmosphere.coriolis * scale / self.map.scales
            units = replace(units, on_the_map=fitted_on_the_map(places, slowing))
        if not self.atmosphere.beta or self.grid.horizontal == 1:
            return units
        if self.map and not self.map.points_north:
            raise InputError(
                "beta needs an axis y that points north, and this map's does not. "
                "Regrid the field to longitudes and latitudes"
            )
        y = self.map.y_at(self._latitude) if self.map else self.basin.centroid[1]
        return replace(units, y0=float(y * self._factors(units)[1]))

    def _factors(self, units: Units) -> np.ndarray:
        """What takes each horizontal axis to the model's."""
        factors = np.array(self._metres) / self._metres[0]
        factors[1:] *= units.poleward
        if self.grid.on_degrees:
            factors[0] = math.cos(math.radians(self._latitude))
        return factors
