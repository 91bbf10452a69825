"""An initial state that is given in the basin: the air at x has the label X = ∇P(x)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, point_text
from .basins import Basin, Box

if TYPE_CHECKING:
    from scipy.interpolate import NdBSpline

_STEP = 1e-3  # of the differences, over the basin's length along their axis
_MEAN = 0.02  # the mean wind across a periodic axis that is let pass, over the rms about it
_CALM = 1e-5  # and over the basin's least side
_SEAM = 1e-2  # how far ∇P may be from periodic, over its departure from x


class SeamError(InputError):
    """∇P − x is not periodic along an `axis`. Its greatest `jump` is at the `point`."""

    axis: int
    jump: float
    point: np.ndarray


def spline(axes: Sequence[np.ndarray], values: np.ndarray) -> "NdBSpline":
    """The cubic spline through values on a grid. An axis with too few points has a lower degree."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    lines = []
    for axis, points in enumerate(axes):
        lines.append(make_interp_spline(points, values, min(3, len(points) - 1), axis=axis))
        values = np.moveaxis(lines[-1].c, 0, axis)
    return NdBSpline(tuple(line.t for line in lines), values, tuple(line.k for line in lines))


class Geopotential:
    """The initial P on a basin, with its labels ∇P.

    `function` maps points of the basin, one per row, to P. It is differenced, so any will do.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], basin: Basin):
        self.function = function
        self.basin = basin
        self.box = basin.bounds
        self._steps = np.diag(_STEP * self.box.lengths)
        grid = self.box.grid(96 if basin.dim == 2 else 24).reshape(-1, basin.dim)
        self.points = grid[self.holds(grid)]  # all over the basin
        self.labels = self.gradient(self.points)
        for axis in np.flatnonzero(self.box.wraps).tolist():
            self._check_periodic(axis)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self.function(x), dtype=float)
        if values.shape != x.shape[:1]:
            raise InputError("the geopotential must give one value for each row of its points")
        finite = np.isfinite(values)
        if not finite.all():
            where = point_text(x[finite.argmin()])
            value = values[finite.argmin()]
            raise InputError(f"the geopotential is {value:g} at {where}; it must be finite")
        return values

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each point is so far inside the basin that the differences stay there too."""
        unjoined = self.box.unjoined if self.box.periodic else self.basin
        return unjoined.contains(self.basin.centroid + 1.01 * (x - self.basin.centroid))

    def gradient(self, x: np.ndarray, fineness: float = 1) -> np.ndarray:
        def slope(step: np.ndarray) -> np.ndarray:
            near, far = (self(x + k * step) - self(x - k * step) for k in (0.5, 1))
            return (8 * near - far) / (6 * step.sum())

        return np.column_stack([slope(step) for step in self._steps / fineness])

    def hessian(self, x: np.ndarray) -> np.ndarray:
        def entry(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            twist = self(x + a + b) - self(x + a - b) - self(x - a + b) + self(x - a - b)
            return twist / (4 * a.sum() * b.sum())

        found = np.empty((len(x), x.shape[1], x.shape[1]))
        halves = self._steps / 2
        for i, j in zip(*np.triu_indices(x.shape[1]), strict=True):
            found[:, i, j] = found[:, j, i] = entry(halves[i], halves[j])
        return found

    def _jumps(self, axis: int, fineness: float) -> np.ndarray:
        """Measure the jump in ∇P − x across a periodic axis's seam.

        On each side of the seam, three points inside give ∇P − x at it.
        """
        step = self._steps[axis] / fineness
        ends = []
        for side, inward in zip(self.box.sides[axis], (step, -step), strict=True):
            near = (np.where(step, side, self.points[::7]) + k * inward for k in (1, 2, 3))
            a, b, c = (self.gradient(x, fineness) - x for x in near)
            ends.append(3 * (a - b) + c)
        return np.abs(ends[0] - ends[1]).max(axis=1)

    def _check_periodic(self, axis: int) -> None:
        # Long steps miss a fine grid's detail, and short ones lose digits far from the origin.
        gaps = np.minimum(self._jumps(axis, 1), self._jumps(axis, 50))
        name = "xyz"[axis]
        x = np.where(self._steps[axis], self.box.upper, self.points[::7])
        size = np.ptp((self.labels - self.points)[:, axis]) + 1e-3 * self.box.lengths[axis]
        if gaps.max() > _SEAM * size:
            error = SeamError(
                f"the basin is periodic in {name}, so P − {name}²/2 must be too, but its gradient "
                f"jumps by {gaps.max():.3g} at {point_text(x[gaps.argmax()])}"
            )
            error.axis = axis
            error.jump = gaps.max()
            error.point = x[gaps.argmax()]
            raise error

    @cached_property
    def support(self) -> Box:
        """A box round the labels."""
        lower = self.labels.min(axis=0)
        upper = self.labels.max(axis=0)
        flat = upper - lower <= 1e-9 * self.box.lengths
        if flat.any():
            raise InputError(f"the geopotential has no curvature along {'xyz'[flat.argmax()]}")
        pad = (upper - lower) / (96 if self.box.dim == 2 else 24)
        return Box(np.column_stack([lower - pad, upper + pad]))

    @property
    def stretch(self) -> np.ndarray:
        """How much wider the labels are than the basin, along each axis."""
        return np.where(self.box.wraps, 1, self.support.lengths / self.box.lengths)

    @cached_property
    def instability(self) -> str:
        """Where P is not convex, as a warning, or nothing. A function may know that better."""
        own = getattr(self.function, "instability", "")
        if own:
            return own
        # Measured in the basin's lengths and the labels', every axis counts alike.
        scale = np.sqrt(self.box.lengths / self.support.lengths)
        least = np.linalg.eigvalsh(self.hessian(self.points) * np.outer(scale, scale))[:, 0]
        if least.min() > -1e-4:
            return ""
        bad = self.points[least <= -1e-4]
        ends = zip("xyz", bad.min(0), bad.max(0), strict=False)
        ranges = (f"{a:.3g} ≤ {name} ≤ {b:.3g}" for name, a, b in ends)
        return (
            f"the geopotential is not convex in {len(bad) / len(self.points):.1%} of the basin, "
            f"within {', '.join(ranges)}, so the state is unstable there. The first solve "
            "rearranges the air into a stable one"
        )

    @property
    def flaw(self) -> str:
        """Why no flow can start with this wind, if none can."""
        shift = self.labels - self.points
        mean = np.linalg.norm(shift[:, self.box.wraps].mean(axis=0))
        least = _MEAN * np.sqrt(shift[:, self.box.wraps].var(axis=0).sum())
        if mean <= least + _CALM * self.box.lengths.min():
            return self.instability
        return self.instability or (
            "P has a mean wind across the periodic axis, which no periodic flow can. The run "
            "starts without it: take it out"
        )
