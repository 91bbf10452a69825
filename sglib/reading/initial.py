"""A geopotential that is given by its values on a rectangular grid."""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.basins import Basin
from .axes import differences, one_period, repeated
from .gridded import read_grid
from .layout import Layout, place

_MARGIN = 20  # nodes beyond a seam: a spline forgets its end by a factor of 3.7 at each
_NOISE = 0.1  # the share of the curvature that draws a warning


class GriddedGeopotential:
    """A spline through the values. Its second derivatives are continuous, as the density needs."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, text: str = "a grid"):
        from scipy.interpolate import NdBSpline, make_interp_spline

        self.axes, self.values, self.text = axes, values, text
        knots, coefficients = [], _filled(axes, values)
        for axis, points in enumerate(axes):
            spline = make_interp_spline(points, coefficients, 3, axis=axis)
            knots.append(spline.t)
            coefficients = np.moveaxis(spline.c, 0, axis)
        self._spline = NdBSpline(tuple(knots), coefficients, 3)

    def __reduce__(self) -> tuple:
        return type(self), (self.axes, self.values, self.text)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._spline(points)

    def roughness(self) -> str:
        """A warning, if the values have too few digits for their second derivatives."""
        for axis, points in enumerate(self.axes):
            if len(points) < 8:
                continue
            rows = np.moveaxis(self.values, axis, 0)
            found = [d[np.isfinite(d)] for d in (differences(points, rows, k) for k in (2, 6))]
            if not found[1].size:
                continue
            # A median is not moved by a front. A spline's curvature has 6 σ / h² of a noise σ.
            bend, noise = 6**0.5 * np.median(found[0]), np.median(found[1]) / 0.67
            if 6 * noise > _NOISE * bend > 0:
                return (
                    f"the values in {self.text} scatter by about {noise:.2g}, which is "
                    f"{6 * noise / bend:.0%} of their curvature along {'xyz'[axis]}, and so of the "
                    "density: store more digits and do not pack them, or use a coarser grid"
                )
        return ""


def _filled(axes: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Continue the values over the gaps round a basin, with the least third differences."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    gaps, flat = np.isnan(values).ravel(), np.nan_to_num(values).ravel()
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
    points: np.ndarray, rows: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """Continue P − x²/2 round the seam of the first axis, if it is about as smooth there."""
    kept, closed = one_period(points, lower, upper)
    if not closed or len(kept) < 4:
        return points, rows
    x, periodic = points[kept], (rows.T - points**2 / 2).T[kept]
    across = np.append(x[-3:] - (upper - lower), x[:3]), periodic[[-3, -2, -1, 0, 1, 2]]
    seam, within = (np.nan_to_num(differences(a, b, 3)).max() for a, b in (across, (x, periodic)))
    if seam > 3 * within + 1e-4 * np.diff(x).min() ** 2:
        return points, rows
    images, places = repeated(x, lower, upper, _MARGIN)
    return images, (periodic[places].T + images**2 / 2).T


def read_geopotential(path: Path, basin: Basin, layout: Layout) -> GriddedGeopotential:
    """The grid must reach within a cell of the basin's walls, and have no gap inside them."""
    axes, values = read_grid(path, layout)
    if len(axes) != basin.dim:
        raise InputError(f"the grid is {len(axes)}-D but the basin is {basin.dim}-D")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    inside = basin.contains(basin.centroid + 1.001 * (points - basin.centroid))
    if (gaps := inside & np.isnan(values)).any():
        raise InputError(
            f"{path}: the geopotential is missing at {place(axes, np.argwhere(gaps)[0])}, inside "
            f"the basin ({gaps.sum():,} in all)"
        )
    for i in np.flatnonzero(basin.bounds.wraps).tolist():
        axes[i], rows = _wrapped(axes[i], np.moveaxis(values, i, 0), *basin.bounds.sides[i])
        values = np.moveaxis(rows, 0, i)
    for name, axis, (lower, upper) in zip("xyz", axes, basin.bounds.sides, strict=False):
        if len(axis) < 4:
            raise InputError(f"{path}: a geopotential needs at least four values of {name}")
        first, last = 1.001 * np.diff(axis)[[0, -1]]
        if axis[0] - first > lower or axis[-1] + last < upper:
            raise InputError(
                f"{path}: {name} runs from {axis[0]:g} to {axis[-1]:g}, which does not cover the "
                f"basin's {lower:g} to {upper:g}. Lengths count in the unit of x, and upward"
            )
    return GriddedGeopotential(axes, values, path.name)
