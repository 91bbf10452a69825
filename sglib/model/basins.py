"""The physical basin Ω, a convex set that ∇ψ must map onto."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..errors import InputError, finite, positive, quote

MAX_VERTICES = 128
STRAIGHT = 1e-3  # a dent of this share of a polygon's width is taken for rounding


def numbers(what: str, values: Any, count: int) -> tuple[float, ...]:
    """Return `values` as a tuple if it holds `count` finite numbers."""
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"{what} must be a list of {count} numbers, not {quote(values)}")
    return tuple(finite(f"each number in {what}", value) for value in values)


def pairs(what: str, values: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(values, list | tuple | np.ndarray):
        raise InputError(f"{what} must be a list of pairs, not {quote(values)}")
    return tuple(numbers(f"each pair of {what}", pair, 2) for pair in values)


@dataclass(frozen=True)
class Box:
    """A box with one (lower, upper) pair per axis. It is also the shape of the domain U.

    `periodic` names the axes whose two faces are joined.
    """

    sides: Any  # pairs of any kind, which are kept as tuples
    periodic: Sequence[str] = ()

    def __post_init__(self) -> None:
        sides = pairs("a box", self.sides)
        if len(sides) not in (2, 3):
            raise InputError(f"a box has 2 or 3 [lower, upper] pairs, not {len(sides)}")
        for lower, upper in sides:
            if not 1e-30 < upper - lower < 1e30:
                raise InputError(f"a box's side must be [lower, upper], not [{lower:g}, {upper:g}]")
        object.__setattr__(self, "sides", sides)
        names = [self.periodic] if isinstance(self.periodic, str) else self.periodic
        if not isinstance(names, list | tuple) or not all(name in ("x", "y") for name in names):
            raise InputError(f'periodic must list horizontal axes, as in ["x"], not {quote(names)}')
        object.__setattr__(self, "periodic", tuple(sorted(set(names))))

    # What periodicity means is said here. With walls all round these change nothing, so other code
    # need not ask which kind of box it has.

    @cached_property
    def wraps(self) -> np.ndarray:
        """Whether each axis is periodic."""
        return np.array([name in self.periodic for name in "xyz"[: self.dim]])

    @cached_property
    def walls(self) -> np.ndarray:
        """The lower and the upper wall of each axis. A periodic axis has them at infinity."""
        return np.where(self.wraps, [[-np.inf], [np.inf]], np.transpose(self.sides))

    @property
    def unjoined(self) -> "Box":
        """The same with walls all round."""
        return Box(self.sides)

    @property
    def laps(self) -> np.ndarray:
        """The shifts to the box itself and to its images on either side, one per row."""
        return self.lengths * list(product(*((0, -1, 1) if w else (0,) for w in self.wraps)))

    def resized(self, sides: Any) -> "Box":
        """A box with these periodic axes, and the given sides along the others."""
        return Box(np.where(self.wraps[:, None], self.sides, sides), self.periodic)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The points' images in the box, along its periodic axes."""
        if not self.periodic:
            return points
        return points - self.wraps * self.lengths * np.floor((points - self.lower) / self.lengths)

    def background(self, points: np.ndarray) -> np.ndarray:
        """½X² over the periodic axes. ψ less this is periodic, and is what is solved for."""
        return points**2 @ self.wraps / 2

    def background_gradient(self, points: np.ndarray) -> np.ndarray:
        return self.wraps * points

    @property
    def dim(self) -> int:
        return len(self.sides)

    @property
    def lower(self) -> np.ndarray:
        return np.array(self.sides)[:, 0]

    @property
    def upper(self) -> np.ndarray:
        return np.array(self.sides)[:, 1]

    @property
    def lengths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def area(self) -> float:
        """The area, or in 3-D the volume."""
        return float(self.lengths.prod())

    @property
    def centroid(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @property
    def bounds(self) -> "Box":
        return self

    def contains(self, points: np.ndarray) -> np.ndarray:
        slack = 1e-12 * self.lengths + self.rounding
        inside = np.abs(points - self.centroid) <= self.lengths / 2 + slack
        return (inside | self.wraps & np.isfinite(points)).all(axis=-1)

    @property
    def rounding(self) -> np.ndarray:
        """How far rounding error can move a point of the box, along each axis."""
        return 4 * np.spacing(np.abs(self.sides).max(axis=1))

    def moved(self, origin: np.ndarray, scale: float) -> "Box":
        """The same shape in the coordinates (x − origin) / scale."""
        return Box((np.array(self.sides) - origin[:, None]) / scale, self.periodic)

    def stretched(self, factors: np.ndarray) -> "Box":
        """The shape whose coordinates are these times as large."""
        return Box(np.array(self.sides) * factors[:, None], self.periodic)

    def outline(self) -> np.ndarray:
        """The closed horizontal boundary, for plots."""
        (left, right), (bottom, top) = self.sides[:2]
        return np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]]).T

    def grid(self, n: int) -> np.ndarray:
        """The centres of n cells per side, with shape (n, …, n, dim)."""
        axes = [lower + (upper - lower) * (np.arange(n) + 0.5) / n for lower, upper in self.sides]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def describe(self) -> dict[str, Any]:
        joined = {"periodic": list(self.periodic)} if self.periodic else {}
        return {"box": np.array(self.sides).tolist(), **joined}


@dataclass(frozen=True)
class Ellipse:
    """An ellipse with its axes along x and y."""

    centre: Sequence[float]
    semi_axes: Sequence[float]
    dim = 2

    def __post_init__(self) -> None:
        axes = tuple(positive("a semi-axis", a) for a in numbers("semi_axes", self.semi_axes, 2))
        object.__setattr__(self, "centre", numbers("centre", self.centre, 2))
        object.__setattr__(self, "semi_axes", axes)

    @property
    def area(self) -> float:
        return math.pi * math.prod(self.semi_axes)

    @property
    def centroid(self) -> np.ndarray:
        return np.array(self.centre)

    @property
    def bounds(self) -> Box:
        return Box([(c - a, c + a) for c, a in zip(self.centre, self.semi_axes, strict=True)])

    def contains(self, points: np.ndarray) -> np.ndarray:
        reach = self.semi_axes + self.bounds.rounding
        return (((points - self.centroid) / reach) ** 2).sum(axis=-1) <= 1 + 1e-12

    def moved(self, origin: np.ndarray, scale: float) -> "Ellipse":
        return Ellipse(list((self.centroid - origin) / scale), [a / scale for a in self.semi_axes])

    def stretched(self, factors: np.ndarray) -> "Ellipse":
        return Ellipse(self.centroid * factors, factors * self.semi_axes)

    def outline(self) -> np.ndarray:
        angle = np.linspace(0, 2 * np.pi, 200)
        return self.centroid + np.column_stack([np.cos(angle), np.sin(angle)]) * self.semi_axes

    def describe(self) -> dict[str, Any]:
        return {"ellipse": {"centre": list(self.centre), "semi_axes": list(self.semi_axes)}}


@dataclass(frozen=True)
class Polygon:
    """A convex polygon. Its vertices may run either way round, and may repeat the first."""

    vertices: Sequence[Sequence[float]]
    dim = 2

    def __post_init__(self) -> None:
        points = np.array(pairs("a polygon", self.vertices)).reshape(-1, 2)
        points = points[(points != np.roll(points, -1, axis=0)).any(axis=1)]
        if not 3 <= len(points) <= MAX_VERTICES:
            raise InputError(
                f"a polygon needs 3 to {MAX_VERTICES} distinct vertices, not {len(points)}"
            )
        if _triangles(points).sum() < 0:
            points = points[::-1]
        points = _without_straight_corners(points)
        edges = (np.roll(points, -1, axis=0) - points) @ [1, 1j]
        turns = np.angle(edges / np.roll(edges, 1))
        if turns.min() < -1e-9:
            corner = points[turns.argmin()].tolist()
            raise InputError(f"the basin must be convex, but the polygon turns inward at {corner}")
        if turns.max() > np.pi - 1e-9 or turns.sum() > 3 * np.pi:
            raise InputError("the basin must be convex, but the polygon is flat or crosses itself")
        object.__setattr__(self, "vertices", tuple(map(tuple, points[turns > 1e-9].tolist())))

    @property
    def area(self) -> float:
        return float(_triangles(np.array(self.vertices)).sum())

    @property
    def centroid(self) -> np.ndarray:
        points = np.array(self.vertices)
        arms = points - points[0]
        return points[0] + _triangles(points) @ (arms + np.roll(arms, -1, axis=0)) / (3 * self.area)

    @property
    def bounds(self) -> Box:
        return Box([(min(axis), max(axis)) for axis in zip(*self.vertices, strict=True)])

    @property
    def normals(self) -> np.ndarray:
        """The edges' outward unit normals."""
        edges = np.diff(self.outline(), axis=0)
        return edges[:, ::-1] * [1, -1] / np.linalg.norm(edges, axis=1, keepdims=True)

    def support(self, directions: np.ndarray) -> np.ndarray:
        """The greatest x·d over the polygon, for each direction d."""
        return (directions @ np.array(self.vertices).T).max(axis=-1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        slack = 1e-12 * math.sqrt(self.area) + self.bounds.rounding.sum()
        return (points @ self.normals.T <= self.support(self.normals) + slack).all(axis=-1)

    def moved(self, origin: np.ndarray, scale: float) -> "Polygon":
        return Polygon(((np.array(self.vertices) - origin) / scale).tolist())

    def stretched(self, factors: np.ndarray) -> "Polygon":
        return Polygon(factors * self.vertices)

    def outline(self) -> np.ndarray:
        return np.array([*self.vertices, self.vertices[0]])

    def describe(self) -> dict[str, Any]:
        return {"polygon": np.array(self.vertices).tolist()}


def _without_straight_corners(points: np.ndarray) -> np.ndarray:
    """Drop each vertex that is on the line between its neighbours, but for rounded digits."""
    while len(points) > 3:
        z = (points - points[0]) @ [1, 1j]
        chords = np.roll(z, -1) - np.roll(z, 1)
        if not chords.all():
            break
        local = (z - np.roll(z, 1)) / chords  # the chord runs from 0 to 1, with the inside above
        # The area over the diameter is about the polygon's width, however thin it is.
        width = _triangles(points).sum() / np.abs(z[:, None] - z).max()
        depth = local.imag * np.abs(chords)
        straight = (depth >= 0) & (depth <= STRAIGHT * width) & (np.abs(local.real - 0.5) < 0.5)
        if not straight.any():
            break
        points = np.delete(points, straight.argmax(), axis=0)
    return points


def _triangles(points: np.ndarray) -> np.ndarray:
    """The signed areas of the triangles that each edge makes with the first vertex."""
    a = points - points[0]
    b = np.roll(a, -1, axis=0)
    return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


Basin = Box | Ellipse | Polygon


def stretched(basin: Basin, factors: np.ndarray) -> Basin:
    """The basin with each coordinate multiplied by a factor, of either sign."""
    if isinstance(basin, Box):
        return Box(np.sort(factors[:, None] * basin.sides), basin.periodic)
    if isinstance(basin, Ellipse):
        return Ellipse(list(factors * basin.centre), list(np.abs(factors) * basin.semi_axes))
    return Polygon((factors * basin.vertices).tolist())


def described(description: dict[str, Any]) -> Any:
    """The basin or domain whose `describe` gave this."""
    if "box" in description:
        return Box(description["box"], description.get("periodic", ()))
    if "ellipse" in description:
        return Ellipse(**description["ellipse"])
    return Polygon(description["polygon"])
