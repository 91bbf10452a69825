"""The physical basin Ω, a convex set that ∇ψ must map onto."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, finite, positive, quote

MAX_VERTICES = 128
STRAIGHT = 1e-3  # a dent of this share of a polygon's width is taken for rounding


def numbers(what: str, values: object, count: int) -> tuple[float, ...]:
    """Return `values` as a tuple if it holds `count` finite numbers."""
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"{what} must be a list of {count} numbers, not {quote(values)}")
    return tuple(finite(f"each number in {what}", value) for value in values)


def pairs(what: str, values: object) -> tuple[tuple[float, ...], ...]:
    if not isinstance(values, list | tuple | np.ndarray):
        raise InputError(f"{what} must be a list of pairs, not {quote(values)}")
    return tuple(numbers(f"each pair of {what}", pair, 2) for pair in values)


@dataclass(frozen=True)
class Box:
    """A rectangle or a cuboid. It is a basin, or the domain U in dual space.

    Parameters
    ----------
    sides
        A (lower, upper) pair for each of 2 or 3 axes.
    periodic
        The horizontal axes whose two faces are joined, as in ["x"]. By default none are.

    Raises
    ------
    InputError
        If a side is not a rising pair of finite numbers, or an axis is not "x" or "y".

    Examples
    --------
    >>> channel = Box([(-1, 1), (0, 0.5)], periodic=["x"])
    >>> channel.area, channel.wrapped(np.array([1.5, 0.25])).tolist()
    (1.0, [-0.5, 0.25])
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
        """The box with walls all round, and no periodic axis."""
        return Box(self.sides)

    @property
    def laps(self) -> np.ndarray:
        """The shifts to the box itself and to its images on either side, one per row."""
        return self.lengths * list(product(*((0, -1, 1) if w else (0,) for w in self.wraps)))

    def resized(self, sides: ArrayLike) -> "Box":
        """Change the sides that have walls, and keep the periodic ones.

        Parameters
        ----------
        sides
            A (lower, upper) pair for each axis.

        Returns
        -------
        Box
            The new box.
        """
        return Box(np.where(self.wraps[:, None], self.sides, sides), self.periodic)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Bring points into the box along its periodic axes, by whole periods.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            Their images.
        """
        if not self.periodic:
            return points
        return points - self.wraps * self.lengths * np.floor((points - self.lower) / self.lengths)

    def background(self, points: np.ndarray) -> np.ndarray:
        """Evaluate ½X² over the periodic axes. ψ less this is periodic, and is what is solved for.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            A value for each point.
        """
        return points**2 @ self.wraps / 2

    def background_gradient(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the gradient of `background`.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            A vector for each point.
        """
        return self.wraps * points

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.sides)

    @property
    def lower(self) -> np.ndarray:
        """The lower end of each side."""
        return np.array(self.sides)[:, 0]

    @property
    def upper(self) -> np.ndarray:
        """The upper end of each side."""
        return np.array(self.sides)[:, 1]

    @property
    def lengths(self) -> np.ndarray:
        """The length of each side."""
        return self.upper - self.lower

    @property
    def area(self) -> float:
        """The area, or in 3-D the volume."""
        return float(self.lengths.prod())

    @property
    def centroid(self) -> np.ndarray:
        """The centre of its area."""
        return (self.lower + self.upper) / 2

    @property
    def bounds(self) -> "Box":
        """The least box that holds it."""
        return self

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Say which points are inside, or on the boundary but for rounding.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            A truth value for each point.
        """
        slack = 1e-12 * self.lengths + self.rounding
        inside = np.abs(points - self.centroid) <= self.lengths / 2 + slack
        return (inside | self.wraps & np.isfinite(points)).all(axis=-1)

    @property
    def rounding(self) -> np.ndarray:
        """How far rounding error can move a point of the box, along each axis."""
        return 4 * np.spacing(np.abs(self.sides).max(axis=1))

    def moved(self, origin: np.ndarray, scale: float) -> "Box":
        """Express the shape in the coordinates (x − origin) / scale.

        Parameters
        ----------
        origin
            The new origin, in the old coordinates.
        scale
            The new unit of length, in the old one.

        Returns
        -------
        Box
            The shape in those coordinates.
        """
        return Box((np.array(self.sides) - origin[:, None]) / scale, self.periodic)

    def stretched(self, factors: np.ndarray) -> "Box":
        """Stretch the shape about the origin.

        Parameters
        ----------
        factors
            A positive factor for each axis.

        Returns
        -------
        Box
            The stretched shape.
        """
        return Box(np.array(self.sides) * factors[:, None], self.periodic)

    def outline(self) -> np.ndarray:
        """The closed horizontal boundary, for plots."""
        (left, right), (bottom, top) = self.sides[:2]
        return np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]]).T

    def grid(self, n: int) -> np.ndarray:
        """Lay a uniform grid over the box.

        Parameters
        ----------
        n
            The number of cells per side.

        Returns
        -------
        numpy.ndarray
            The cells' centres, with shape (n, …, n, dim).
        """
        axes = [lower + (upper - lower) * (np.arange(n) + 0.5) / n for lower, upper in self.sides]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def describe(self) -> dict[str, Any]:
        """The shape as plain data, for the record of a run."""
        joined = {"periodic": list(self.periodic)} if self.periodic else {}
        return {"box": np.array(self.sides).tolist(), **joined}


@dataclass(frozen=True)
class Ellipse:
    """An elliptical basin, with its axes along x and y.

    Parameters
    ----------
    centre
        Its x and y.
    semi_axes
        Half its width along x, and along y.

    Raises
    ------
    InputError
        Unless both are pairs of finite numbers, and the semi-axes are positive.
    """

    centre: Sequence[float]
    semi_axes: Sequence[float]
    dim = 2

    def __post_init__(self) -> None:
        axes = tuple(positive("a semi-axis", a) for a in numbers("semi_axes", self.semi_axes, 2))
        object.__setattr__(self, "centre", numbers("centre", self.centre, 2))
        object.__setattr__(self, "semi_axes", axes)

    @property
    def area(self) -> float:
        """The area that it encloses."""
        return math.pi * math.prod(self.semi_axes)

    @property
    def centroid(self) -> np.ndarray:
        """The centre of its area."""
        return np.array(self.centre)

    @property
    def bounds(self) -> Box:
        """The least box that holds it."""
        return Box([(c - a, c + a) for c, a in zip(self.centre, self.semi_axes, strict=True)])

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Say which points are inside, or on the boundary but for rounding.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            A truth value for each point.
        """
        reach = self.semi_axes + self.bounds.rounding
        return (((points - self.centroid) / reach) ** 2).sum(axis=-1) <= 1 + 1e-12

    def moved(self, origin: np.ndarray, scale: float) -> "Ellipse":
        """Express the shape in the coordinates (x − origin) / scale.

        Parameters
        ----------
        origin
            The new origin, in the old coordinates.
        scale
            The new unit of length, in the old one.

        Returns
        -------
        Ellipse
            The shape in those coordinates.
        """
        return Ellipse(list((self.centroid - origin) / scale), [a / scale for a in self.semi_axes])

    def stretched(self, factors: np.ndarray) -> "Ellipse":
        """Stretch the shape about the origin.

        Parameters
        ----------
        factors
            A positive factor for each axis.

        Returns
        -------
        Ellipse
            The stretched shape.
        """
        return Ellipse(self.centroid * factors, factors * self.semi_axes)

    def outline(self) -> np.ndarray:
        """The closed boundary as points, one per row, for plots."""
        angle = np.linspace(0, 2 * np.pi, 200)
        return self.centroid + np.column_stack([np.cos(angle), np.sin(angle)]) * self.semi_axes

    def describe(self) -> dict[str, Any]:
        """The shape as plain data, for the record of a run."""
        return {"ellipse": {"centre": list(self.centre), "semi_axes": list(self.semi_axes)}}


@dataclass(frozen=True)
class Polygon:
    """A basin that is a convex polygon.

    Parameters
    ----------
    vertices
        The x and y of 3 to 128 corners. They may run either way round, and may repeat the first.

    Raises
    ------
    InputError
        If the polygon is not convex, is flat, or crosses itself.
    """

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
        """The area that it encloses."""
        return float(_triangles(np.array(self.vertices)).sum())

    @property
    def centroid(self) -> np.ndarray:
        """The centre of its area."""
        points = np.array(self.vertices)
        arms = points - points[0]
        return points[0] + _triangles(points) @ (arms + np.roll(arms, -1, axis=0)) / (3 * self.area)

    @property
    def bounds(self) -> Box:
        """The least box that holds it."""
        return Box([(min(axis), max(axis)) for axis in zip(*self.vertices, strict=True)])

    @property
    def normals(self) -> np.ndarray:
        """The edges' outward unit normals."""
        edges = np.diff(self.outline(), axis=0)
        return edges[:, ::-1] * [1, -1] / np.linalg.norm(edges, axis=1, keepdims=True)

    def support(self, directions: np.ndarray) -> np.ndarray:
        """Evaluate the polygon's support function: the greatest x·d over it.

        Parameters
        ----------
        directions
            The vectors d, along the last axis.

        Returns
        -------
        numpy.ndarray
            A value for each direction.
        """
        return (directions @ np.array(self.vertices).T).max(axis=-1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Say which points are inside, or on the boundary but for rounding.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.

        Returns
        -------
        numpy.ndarray
            A truth value for each point.
        """
        slack = 1e-12 * math.sqrt(self.area) + self.bounds.rounding.sum()
        return (points @ self.normals.T <= self.support(self.normals) + slack).all(axis=-1)

    def moved(self, origin: np.ndarray, scale: float) -> "Polygon":
        """Express the shape in the coordinates (x − origin) / scale.

        Parameters
        ----------
        origin
            The new origin, in the old coordinates.
        scale
            The new unit of length, in the old one.

        Returns
        -------
        Polygon
            The shape in those coordinates.
        """
        return Polygon(((np.array(self.vertices) - origin) / scale).tolist())

    def stretched(self, factors: np.ndarray) -> "Polygon":
        """Stretch the shape about the origin.

        Parameters
        ----------
        factors
            A positive factor for each axis.

        Returns
        -------
        Polygon
            The stretched shape.
        """
        return Polygon(factors * self.vertices)

    def outline(self) -> np.ndarray:
        """The closed boundary as points, one per row, for plots."""
        return np.array([*self.vertices, self.vertices[0]])

    def describe(self) -> dict[str, Any]:
        """The shape as plain data, for the record of a run."""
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
