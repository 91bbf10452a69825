"""The part of a file's grid that serves a basin. All here is in the file's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ...errors import InputError
from ...model.basins import Basin, Box, pairs
from ..cf import RANGES, Array, called, values_of
from ..fields import on_grid
from ..initial import check_cover, holes_in, wrapped
from .roles import is_degrees

_GAP = 2.5  # a step of more than so many of those round it is a gap in the grid


@dataclass(frozen=True)
class Grid:
    """A field's `values` on the increasing `points` of its `axes`. The first are `horizontal`."""

    axes: Sequence[Array]
    points: Sequence[np.ndarray]
    values: np.ndarray
    horizontal: int
    range_remedy: str  # what to do if the field's valid range has made gaps

    @classmethod
    def read(cls, field: Array, axes: Sequence[Array], horizontal: int) -> "Grid":
        """Read the values that the `picks` leave."""
        points = [values_of(axis) for axis in axes]
        if is_degrees(axes[0]):
            unwrapped = np.unwrap(points[0], period=360)  # a region may run 350, 0, 10
            if len(set(np.sign(np.diff(unwrapped)))) == 1:
                points[0] = unwrapped
        grid = cls(axes, *on_grid(field, axes, points), horizontal, _range_remedy(field))
        if grid.on_degrees and horizontal == 2 and np.abs(grid.points[1]).max() > 90 + 1e-6:
            raise InputError(f"the latitudes {called(axes[1])} go beyond the pole")
        infinite = np.argwhere(np.isinf(grid.values))
        if len(infinite):
            raise InputError(f"{called(field)} is infinite at {grid.node(infinite[0])}")
        return grid

    @property
    def on_degrees(self) -> bool:
        """Whether its horizontal axes are angles, and not lengths."""
        return is_degrees(self.axes[0])

    def place(self, point: Sequence[float]) -> str:
        """A point, for a message."""
        return ", ".join(self.along(axis, value) for axis, value in enumerate(point))

    def along(self, axis: int, value: float) -> str:
        """One coordinate of a point, for a message."""
        if self.on_degrees and axis < self.horizontal:
            angle = round(180 - (180 - value) % 360, 2)
            return f"{abs(angle):.5g}°{['EW', 'NS'][axis][int(angle < 0)]}"
        unit = self.axes[axis].attrs.get("units", "")
        return repr(f"{self.axes[axis].name} = {value:.7g} {unit}".strip())[1:-1]

    def node(self, index: Sequence[int]) -> str:
        """The place of a node, for a message."""
        return self.place([points[i] for points, i in zip(self.points, index, strict=True)])

    def box(self, sides: object, periodic: Sequence[str]) -> Box:
        """The basin that a user's `sides` mean, or with None the whole grid.

        Longitudes run east, as from 340 to 20. Latitudes and levels may go either way.
        """
        given = np.reshape(pairs("a box", self._extent() if sides is None else sides), (-1, 2))
        if self.on_degrees and len(given) and given[0, 1] < given[0, 0]:
            given[0, 1] += 360
        return Box([*given[:1], *np.sort(given[1:])], periodic)

    def over(self, basin: Basin) -> "Grid":
        """The grid, counted and wrapped as the basin is. Raises InputError if that lacks data."""
        if len(self.axes) > basin.dim:
            raise InputError(
                f"the basin is 2-D, so pick one value of {called(self.axes[-1])} by select"
            )
        sides = basin.bounds.sides
        grid = self._round_the_earth(sides[0]) if self.on_degrees else self
        for axis in range(self.horizontal):
            grid = grid._unbroken(axis, sides[axis])
        points, values = wrapped(basin, grid.points, grid.values, is_p=False)
        grid = replace(grid, points=points, values=values)
        check_cover(basin, points, list(map(called, self.axes)), is_p=False, show=self.along)
        holes = holes_in(basin, points, values)
        if len(holes):
            raise InputError(
                f"the geopotential is missing at {grid.node(holes[0])}, inside the basin "
                f"({len(holes):,} in all). Choose a basin clear of them, or a level above the "
                f"ground, or fill them{self.range_remedy}"
            )
        return grid

    def level_means(self, basin: Basin) -> np.ndarray:
        """The mean over the basin of each level's values. A 2-D field has one level."""
        plane = np.stack(np.meshgrid(*self.points[: self.horizontal], indexing="ij"), axis=-1)
        heights = np.broadcast_to(
            basin.centroid[self.horizontal :], (*plane.shape[:-1], basin.dim - self.horizontal)
        )
        inside = basin.contains(np.concatenate([plane, heights], axis=-1))
        rows = self.values[inside if inside.any() else ~inside]
        return np.ma.masked_invalid(rows.reshape(len(rows), -1)).mean(axis=0).filled(np.nan)

    def _taken(self, axis: int, places: np.ndarray, points: np.ndarray) -> "Grid":
        """The grid of the values at these `places` along one axis, put at these `points`."""
        changed = [*self.points[:axis], points, *self.points[axis + 1 :]]
        return replace(self, points=changed, values=self.values.take(places, axis))

    def _extent(self) -> list[np.ndarray]:
        """The first and the last point of each axis. The data must be all of a piece."""
        lines = list(self.points)
        if self.on_degrees:  # a region across the date line may be sorted as -180, …, 180
            lines[0] = _from_the_widest_gap(lines[0])
        for axis, points in enumerate(lines[: self.horizontal]):
            first, *others = _pieces(points)
            if others:
                ends = [self.along(axis, points[i]) for i in (first[-1], others[0][0])]
                raise InputError(f"there are no data from {' to '.join(ends)}: give a basin")
        return [points[[0, -1]] for points in lines]

    def _round_the_earth(self, side: Sequence[float]) -> "Grid":
        """Three laps of the longitudes, round those of the basin."""
        lower, upper = side
        if upper - lower > 360 + 1e-6:
            raise InputError(
                f"the basin spans {upper - lower:g} degrees, which is more than the Earth"
            )
        longitudes = self.points[0]
        step = np.diff(longitudes).min(initial=360)
        once = np.flatnonzero(longitudes < longitudes[0] + 360 - 1e-2 * step)
        laps = np.rint((np.mean(side) - longitudes.mean()) / 360) + np.array([[-1], [0], [1]])
        return self._taken(0, np.tile(once, 3), (longitudes[once] + 360 * laps).ravel())

    def _unbroken(self, axis: int, side: Sequence[float]) -> "Grid":
        """The grid's stretch between two gaps in an axis that has most of the basin's `side`."""
        points = self.points[axis]

        def overlap(piece: np.ndarray) -> float:
            return min(points[piece[-1]], side[1]) - max(points[piece[0]], side[0])

        best = max(_pieces(points), key=overlap)
        return self._taken(axis, best, points[best])


def _range_remedy(field: Array) -> str:
    return "".join(
        f". Values beyond the {name} of {called(field)}, {np.ravel(field.attrs[name]).tolist()}, "
        "count as missing: if that attribute is wrong, delete it, as with NCO's ncatted"
        for name in RANGES
        if name in field.attrs
    )


def _pieces(points: np.ndarray) -> list[np.ndarray]:
    """The places of the points, split at each gap. A grid that is stretched has none."""
    steps = np.diff(points)
    is_gap = steps > _GAP * median_filter(steps, size=5, mode="mirror")
    return np.split(np.arange(len(points)), np.flatnonzero(is_gap) + 1)


def _from_the_widest_gap(longitudes: np.ndarray) -> np.ndarray:
    steps = np.diff(longitudes)
    at_the_seam = longitudes[0] + 360 - longitudes[-1]
    if len(_pieces(longitudes)) == 1 or steps.max() <= at_the_seam:
        return longitudes
    turned = np.where(longitudes <= longitudes[steps.argmax()], longitudes + 360, longitudes)
    return np.unique(turned)
