"""An initial state that is given in the basin: the air at x has the label X = ∇P(x)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..errors import InputError, point_text
from .basins import Basin, Box

_STEP = 1e-3  # of the differences, over the basin's length along their axis
_SEAM = 1e-2  # how far ∇P may be from periodic, over its departure from x


class Geopotential:
    """`function` maps points of the basin, one per row, to P. It is differenced, so any will do."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], basin: Basin):
        self.function, self.basin, self.box = function, basin, basin.bounds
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
        if not (finite := np.isfinite(values)).all():
            where, value = point_text(x[finite.argmin()]), values[finite.argmin()]
            raise InputError(f"the geopotential is {value:g} at {where}; it must be finite")
        return values

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each point is so far inside the basin that the differences stay there too."""
        unjoined = self.box.unjoined if self.box.periodic else self.basin
        return unjoined.contains(self.basin.centroid + 1.01 * (x - self.basin.centroid))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        def slope(step: np.ndarray) -> np.ndarray:
            near, far = (self(x + k * step) - self(x - k * step) for k in (0.5, 1))
            return (8 * near - far) / (6 * step.sum())

        return np.column_stack([slope(step) for step in self._steps])

    def hessian(self, x: np.ndarray) -> np.ndarray:
        def entry(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            twist = self(x + a + b) - self(x + a - b) - self(x - a + b) + self(x - a - b)
            return twist / (4 * a.sum() * b.sum())

        found, halves = np.empty((len(x), x.shape[1], x.shape[1])), self._steps / 2
        for i, j in zip(*np.triu_indices(x.shape[1]), strict=True):
            found[:, i, j] = found[:, j, i] = entry(halves[i], halves[j])
        return found

    def _check_periodic(self, axis: int) -> None:
        """On each side of the seam, three points inside give ∇P − x at it."""
        step, ends = self._steps[axis], []
        for side, inward in zip(self.box.sides[axis], (step, -step), strict=True):
            x = np.where(step, side, self.points[::7])
            a, b, c = (self.gradient(x + k * inward) - (x + k * inward) for k in (1, 2, 3))
            ends.append(3 * (a - b) + c)
        gaps, name = np.abs(ends[0] - ends[1]).max(axis=1), "xyz"[axis]
        size = np.ptp((self.labels - self.points)[:, axis]) + 1e-3 * self.box.lengths[axis]
        if gaps.max() > _SEAM * size:
            raise InputError(
                f"the basin is periodic in {name}, so P − {name}²/2 must be too, but its gradient "
                f"jumps by {gaps.max():.3g} at {point_text(x[gaps.argmax()])}"
            )

    @cached_property
    def support(self) -> Box:
        """A box round the labels."""
        lower, upper = self.labels.min(axis=0), self.labels.max(axis=0)
        if (flat := upper - lower <= 1e-9 * self.box.lengths).any():
            raise InputError(f"the geopotential has no curvature along {'xyz'[flat.argmax()]}")
        pad = (upper - lower) / (96 if self.box.dim == 2 else 24)
        return Box(np.column_stack([lower - pad, upper + pad]))

    @property
    def stretch(self) -> np.ndarray:
        """How much wider the labels are than the basin, along each axis."""
        return np.where(self.box.wraps, 1, self.support.lengths / self.box.lengths)

    @cached_property
    def instability(self) -> str:
        """Where P is not convex, as a warning, or nothing."""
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
