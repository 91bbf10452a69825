"""A geopotential that is given by its values on a rectangular grid."""

from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.basins import Basin
from ..model.geopotential import spline
from .axes import differences, one_period, repeated
from .gridded import read_grid
from .layout import Layout, place

_MARGIN = 20  # nodes beyond a seam: a spline forgets its end by a factor of 3.7 at each
_NOISE = 0.1  # the share of the curvature that draws a warning


class Scatter(NamedTuple):
    """Noise in a grid's values, which spoils their curvature."""

    axis: int  # along which it does so
    size: float
    share: float  # of the curvature
    node: list[int]  # where it is worst


class GriddedGeopotential:
    """A spline through the values. Its second derivatives are continuous, as the density needs."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, text: str = "a grid"):
        self.axes = axes
        self.values = values
        self.text = text
        self.spline = spline(axes, filled(axes, values))

    def __reduce__(self) -> tuple:
        return type(self), (self.axes, self.values, self.text)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.spline(points)

    def scatter(self) -> Scatter | None:
        """The values' noise, if it spoils their curvature."""
        for axis, points in enumerate(self.axes):
            if len(points) < 8:
                continue
            second, sixth = (differences(points, self.values.swapaxes(axis, 0), k) for k in (2, 6))
            if np.isnan(sixth).all():
                continue
            # A median is not moved by a front. A spline's curvature has 6 σ / h² of a noise σ.
            bend = 6**0.5 * np.nanmedian(second)
            noise = np.nanmedian(sixth) / 0.67
            if 6 * noise > _NOISE * bend > 0:
                sixth = sixth.swapaxes(axis, 0)
                worst = np.argwhere(sixth == np.nanmax(sixth))[0].tolist()
                worst[axis] += 3
                return Scatter(axis, noise, 6 * noise / bend, worst)
        return None

    def roughness(self) -> str:
        """A warning, if the values have too few digits for their second derivatives."""
        found = self.scatter()
        if not found:
            return ""
        axis, noise, share, _ = found
        return (
            f"the values in {self.text} scatter by about {noise:.2g}, which is "
            f"{share:.0%} of their curvature along {'xyz'[axis]}, and so of the "
            "density: store more digits and do not pack them, or use a coarser grid"
        )


def filled(axes: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Continue the values over the gaps round a basin, with the least third differences."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    gaps = np.isnan(values).ravel()
    flat = np.nan_to_num(values).ravel()
    if not gaps.any():
        return values
    parts = []
    for axis, points in enumerate(axes):
        factors = [sparse.eye_array(len(a), format="csr") for a in axes]
        for order in (1, 2, 3):
            spans = points[order:] - points[:-order]
            widths = sparse.diags_array(np.ptp(points) / len(points) / spans)
            factors[axis] = (widths @ (factors[axis][1:] - factors[axis][:-1])).tocsr()
        parts.append(reduce(sparse.kron, factors))
    differences = sparse.vstack(parts).tocsc()
    free = differences[:, gaps]
    flat[gaps] = spsolve((free.T @ free).tocsc(), -free.T @ (differences @ flat))
    return flat.reshape(values.shape)


def _wrapped(
    points: np.ndarray, rows: np.ndarray, side: Sequence[float], is_p: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Continue the field, or P − x²/2, round the first axis's seam, if it is as smooth there."""
    lower, upper = side
    kept, closed = one_period(points, lower, upper)
    if not closed or len(kept) < 4:
        return points, rows
    x = points[kept]
    periodic = (rows.T - is_p * points**2 / 2).T[kept]
    across = np.append(x[-3:] - (upper - lower), x[:3]), periodic[[-3, -2, -1, 0, 1, 2]]
    seam, within = (np.nan_to_num(differences(a, b, 3)).max() for a, b in (across, (x, periodic)))
    if seam > 3 * within + is_p * 1e-4 * np.diff(x).min() ** 2:
        return points, rows
    # A weather field may yet be smoothed, over any part of the period.
    images, places = repeated(x, lower, upper, _MARGIN if is_p else max(_MARGIN, len(x) // 2))
    return images, (periodic[places].T + is_p * images**2 / 2).T


def read_geopotential(path: Path, basin: Basin, layout: Layout) -> GriddedGeopotential:
    """P from a file, whose grid must reach within a cell of the basin's walls, with no gap."""
    axes, values = read_grid(path, layout)
    try:
        axes, values = wrapped(basin, axes, values, is_p=True)
        check_cover(basin, axes, "xyz", is_p=True)
        holes = holes_in(basin, axes, values)
        if len(holes):
            raise InputError(
                f"the geopotential is missing at {place(axes, holes[0])}, inside the basin "
                f"({len(holes):,} in all)"
            )
        return GriddedGeopotential(axes, values, path.name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def wrapped(
    basin: Basin, axes: Sequence[np.ndarray], values: np.ndarray, is_p: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The grid, continued round the basin's periodic axes. If it `is_p`, P − x²/2 repeats."""
    if len(axes) != basin.dim:
        raise InputError(f"the grid is {len(axes)}-D but the basin is {basin.dim}-D")
    axes = list(axes)
    for i in np.flatnonzero(basin.bounds.wraps).tolist():
        axes[i], rows = _wrapped(axes[i], np.moveaxis(values, i, 0), basin.bounds.sides[i], is_p)
        values = np.moveaxis(rows, 0, i)
    return axes, values


def holes_in(basin: Basin, axes: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """The indices of the missing values that are inside the basin, and in its first period."""
    holes = np.argwhere(np.isnan(values))
    points = np.column_stack([axis[index] for axis, index in zip(axes, holes.T, strict=True)])
    box = basin.bounds
    laps = np.floor((points - box.lower) / box.lengths + 1e-9)
    is_image = (box.wraps & (laps != 0)).any(axis=1)
    return holes[basin.contains(basin.centroid + 1.001 * (points - basin.centroid)) & ~is_image]


def check_cover(
    basin: Basin,
    axes: Sequence[np.ndarray],
    names: Sequence[str],
    is_p: bool,
    show: Callable[[int, float], str] = lambda axis, value: f"{value:g}",
) -> None:
    """Refuse `axes` that have too few points, or end more than a cell short of the walls.

    The message has their `names`, and what `show` makes of an axis's number and a value along it.
    """
    least, in_words = (4, "four") if is_p else (3, "three")  # an archive may keep three levels
    remedy = "Lengths count in the unit of x, and upward" if is_p else "Use the file's units"
    for i, (name, axis) in enumerate(zip(names, axes, strict=False)):
        lower, upper = basin.bounds.sides[i]
        if len(axis) < least:
            raise InputError(f"a geopotential needs at least {in_words} values of {name}")
        first, last = 1.001 * np.diff(axis)[[0, -1]]
        if axis[0] - first > lower or axis[-1] + last < upper:
            raise InputError(
                f"{name} runs from {show(i, axis[0])} to {show(i, axis[-1])}, which does not "
                f"cover the basin's {lower:g} to {upper:g}. {remedy}"
            )
