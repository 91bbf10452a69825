"""The full velocity, made from a local estimate to have no divergence and to cross no wall.

It is first estimated on a grid: from the nearest cells' centroids, or on a mesh as ∂∇ψ/∂t + D²ψ X′.
In a box that field is mirrored in the walls, and projected mode by mode. In an ellipse or a polygon
it is fitted with a streamfunction that vanishes on the wall.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline, NdBSpline
from scipy.sparse.linalg import spsolve

from ..model.basins import Basin, Box, Ellipse, Polygon

Velocity = Callable[[np.ndarray], np.ndarray]  # at points of the basin, one per row

_SPLINE = BSpline.basis_element(np.arange(-3, 2), extrapolate=False)
_SPLINE_SAMPLES = 2  # to each knot's interval, along each axis


def circulation(basin: Basin, estimate: Velocity, counts: np.ndarray) -> Velocity:
    """The `estimate` is read at the centres of so many cells along each axis."""
    box = basin.bounds
    points = (
        box.lower + (np.moveaxis(np.indices(counts.tolist()), 0, -1) + 0.5) * box.lengths / counts
    )
    if isinstance(basin, Box):
        return _Projection(box, estimate(points.reshape(-1, box.dim)).reshape(points.shape))
    inside = points[basin.contains(points)]
    return _Streamfunction(basin, inside, estimate(inside), counts // _SPLINE_SAMPLES)


class _Projection:
    """The part of a flow in a box that has no divergence, and crosses no wall.

    In a box. The field is mirrored in each wall, and each Fourier mode loses its divergence.

    Each component is then a spline that is cubic along its own axis and quadratic along the others,
    which keeps the divergence zero between the grid's points too.
    """

    def __init__(self, box: Box, values: np.ndarray):
        self._box = box
        counts = values.shape[:-1]
        self._cell = box.lengths / counts
        for axis in np.flatnonzero(~box.wraps).tolist():
            signs = np.where(np.arange(box.dim) == axis, -1, 1)
            values = np.concatenate([values, signs * np.flip(values, axis)], axis)
        axes = tuple(range(box.dim))
        modes = fft.fftn(values, axes=axes)
        along = [fft.fftfreq(count) for count in values.shape[:-1]]
        turns = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1)  # in a cell
        modes[(turns == -0.5).any(axis=-1)] = 0  # the shortest wave has no direction
        k = turns * self._cell.min() / self._cell
        squares = np.maximum((k**2).sum(axis=-1, keepdims=True), 1e-30)
        modes -= k * (k * modes).sum(axis=-1, keepdims=True) / squares

        # A spline of degree p damps a mode by sinc^(p + 1), and a cubic's knots are at the faces.
        damping = np.sinc(turns) * (np.sinc(turns) ** 3).prod(axis=-1, keepdims=True)
        coefficients = fft.ifftn(modes * np.exp(-1j * np.pi * turns) / damping, axes=axes).real
        self._splines = [_spline(coefficients[..., axis], counts, axis) for axis in axes]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        position = (self._box.wrapped(points) - self._box.lower) / self._cell
        return np.column_stack([spline(position) for spline in self._splines])


def _spline(coefficients: np.ndarray, counts: tuple[int, ...], cubic: int) -> NdBSpline:
    """The part over so many cells, of a spline whose coefficients repeat. One axis is `cubic`."""
    degrees = [3 if axis == cubic else 2 for axis in range(len(counts))]
    knots = []
    for axis, (count, degree) in enumerate(zip(counts, degrees, strict=True)):
        coefficients = coefficients.take(range(-1, count + degree - 1), axis, mode="wrap")
        knots.append(np.arange(-degree, count + degree + 1.0))
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))


class _Streamfunction:
    """The streamfunction of a flow that crosses no wall.

    In an ellipse or a polygon. It is a cubic spline, times a function that the wall zeroes.
    """

    def __init__(self, basin: Basin, points: np.ndarray, values: np.ndarray, counts: np.ndarray):
        self._basin = basin
        self._counts = np.maximum(counts, 1)
        matrix = self._matrix(points)
        normal = matrix.T @ matrix
        # Splines that the basin hardly meets are held to their neighbours.
        steps = [sparse.eye(n + 2, n + 3) - sparse.eye(n + 2, n + 3, 1) for n in self._counts]
        roughness = sparse.kronsum(*(step.T @ step for step in reversed(steps)))
        normal += 1e-6 * normal.diagonal().mean() * roughness
        self._coefficients = spsolve(normal.tocsc(), matrix.T @ values.T.ravel())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (self._matrix(points) @ self._coefficients).reshape(2, -1).T

    def _matrix(self, points: np.ndarray) -> sparse.csr_array:
        """The map from the coefficients to the flow at the points: first every u, then every v."""
        box = self._basin.bounds
        cell = box.lengths / self._counts
        position = (points - box.lower) / cell
        first = np.clip(position.astype(int), 0, self._counts - 1)
        numbers = first[..., None] + np.arange(4)  # by point, axis, and spline that is not zero
        offsets = position[..., None] - numbers
        values = np.nan_to_num(_SPLINE(offsets))
        slopes = np.nan_to_num(_SPLINE(offsets, nu=1)) / cell[:, None]

        wall, wall_slopes = _wall_function(self._basin, points)
        along_x = wall * slopes[:, 0] + wall_slopes[:, [0]] * values[:, 0]
        along_y = wall * slopes[:, 1] + wall_slopes[:, [1]] * values[:, 1]
        u = -values[:, 0, :, None] * along_y[:, None]
        v = along_x[:, :, None] * values[:, 1, None]
        columns = numbers[:, 0, :, None] * (self._counts[1] + 3) + numbers[:, 1, None]
        starts = 16 * np.arange(2 * len(points) + 1)
        entries = np.ravel([u, v]), np.ravel([columns, columns]), starts
        return sparse.csr_array(entries, (2 * len(points), (self._counts + 3).prod()))


def _wall_function(basin: Basin, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function that rises from zero on the wall, as a column, and its gradient."""
    if isinstance(basin, Ellipse):
        arms = (points - basin.centroid) / basin.semi_axes
        return 1 - (arms**2).sum(axis=1, keepdims=True), -2 * arms / basin.semi_axes
    assert isinstance(basin, Polygon)
    normals = basin.normals
    distances = basin.support(normals) - points @ normals.T
    nearness = 1 / np.maximum(distances, 1e-12 * basin.bounds.lengths.max())
    mean = 1 / nearness.sum(axis=1, keepdims=True)  # harmonic, and so smooth but at the corners
    return mean, -((mean * nearness) ** 2) @ normals
