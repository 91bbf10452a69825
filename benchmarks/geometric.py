"""sglib's peer: the semi-discrete geometric method, on the flows that the two are compared on."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from laguerre import Cells, Shape, march
from pysdot.domain_types import ConvexPolyhedraAssembly

import sglib

J = np.array([[0.0, -1.0], [1.0, 0.0]])
WALL = 2**64 - 1  # pysdot's default is -1, which NumPy 2 will not cast


def polygon(axes: np.ndarray, count: int) -> Shape:
    """A polygon with the ellipse's area, as a function of the frame."""
    angle = 2 * np.pi * (np.arange(count) + 0.5) / count
    ray = np.column_stack([np.cos(angle), np.sin(angle)])
    apothem = np.sqrt(np.pi / (count * np.tan(np.pi / count)))

    def build(frame: np.ndarray) -> Any:
        normal = ray / axes @ np.linalg.inv(frame)
        sides = np.hstack([apothem * ray * axes @ frame, normal / np.hypot(*normal.T)[:, None]])
        domain = ConvexPolyhedraAssembly()
        domain.add_convex_polyhedron(sides, cut_id=WALL)
        return domain

    return build


def ellipse(
    basin_axes: Sequence[float],
    patch_axes: Sequence[float],
    particles: int,
    steps: int,
    scheme: str = "rk4",
    tol: float = 0.03,
    lloyd: int = 0,
    sides: int = 32,
) -> np.ndarray:
    """Σ(5) of an elliptical patch. `tol` is the greatest relative error of a cell's area."""
    basin = np.array(basin_axes)
    patch = np.array(patch_axes)
    n = particles

    # A sunflower lattice, relaxed by equal-area Lloyd steps where the map is the identity.
    middle = np.sqrt(basin * patch)
    k = np.arange(n) + 0.5
    spiral = np.sqrt(k / n) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    z = np.column_stack([spiral.real, spiral.imag]) * middle
    if lloyd:
        mass = np.pi * middle.prod() / n
        zeros = np.zeros(n)
        relaxing = Cells(polygon(middle, sides), mass, z, zeros, lambda _: zeros, 1e-3)
        for _ in range(lloyd):
            z = relaxing.move_to(z)
    z = (z - z.mean(axis=0)) / middle  # now give them the patch's exact mean and covariance
    values, vectors = np.linalg.eigh(4 * z.T @ z / n)
    z = z @ vectors @ np.diag(values**-0.5) @ vectors.T * patch

    def safe_weights(seeds: np.ndarray) -> np.ndarray:
        """The weights of a linear map that takes all the seeds into the basin."""
        return (1 - 0.99 / np.hypot(*(seeds / basin).T).max()) * (seeds**2).sum(axis=1)

    mass = np.pi * basin.prod() / n
    weights = z**2 @ (1 - basin / patch)
    cells = Cells(polygon(basin, sides), mass, z, weights, safe_weights, tol)
    *_, z = march(lambda z: (z - cells.move_to(z)) @ J.T, z, 5 / steps, steps, scheme)
    return 4 * np.cov(z.T, bias=True)


def eady(problem: sglib.Problem, particles: int, steps: int, tol: float = 0.03) -> Iterator[float]:
    """`rms_v` at each time level of a slice on [−1, 1]."""
    assert problem.initial
    depth = problem.initial.box.lengths[1]

    # A staggered lattice with cells of one area, as near to regular hexagons as may be.
    columns = round(np.sqrt(particles * np.sqrt(3) / depth))
    rows = round(particles / columns)
    area = 2 * depth
    column, row = (index.ravel() for index in np.meshgrid(np.arange(columns), np.arange(rows)))
    x = -1 + 2 * (column + 0.25 + 0.5 * (row % 2)) / columns
    start = problem.initial.gradient(np.column_stack([x, depth * ((row + 0.5) / rows - 0.5)]))

    def safe_weights(seeds: np.ndarray) -> np.ndarray:
        """The weights of a map that squeezes all the seeds vertically into the slice."""
        return (1 - min(1, 0.495 * depth / np.abs(seeds[:, 1]).max())) * seeds[:, 1] ** 2

    def strip(frame: np.ndarray) -> Any:
        domain = ConvexPolyhedraAssembly()
        domain.add_box(frame @ [-3, -depth / 2], frame @ [3, depth / 2], cut_id=WALL)
        return domain

    cells = Cells(strip, area / len(x), start, safe_weights(start), safe_weights, tol, period=2.0)

    def velocity(z: np.ndarray) -> np.ndarray:
        c = cells.move_to(z)
        return np.column_stack([c[:, 1], z[:, 0] - c[:, 0]])

    for z in march(velocity, start, problem.t_end / steps, steps, "rk4"):
        yield np.sqrt(np.mean((z - cells.centroids)[:, 0] ** 2))


def box(problem: sglib.Problem, start: Any, steps: int, tol: float = 0.03) -> float:
    """`rms_v` at the end of a flow in a closed 3-D box, from the parcels `start` of sglib's."""
    assert problem.basin
    sides = problem.basin.bounds
    X = start.X

    def basin(frame: np.ndarray) -> Any:
        domain = ConvexPolyhedraAssembly()
        domain.add_box(frame @ sides.lower, frame @ sides.upper, cut_id=WALL)
        return domain

    def safe_weights(seeds: np.ndarray) -> np.ndarray:
        """The box is centred on the origin."""
        return (1 - 0.99 / np.abs(seeds / sides.upper).max()) * (seeds**2).sum(axis=1)

    weights = (X**2).sum(axis=1) - 2 * start.psi
    cells = Cells(basin, start.mass, X, weights, safe_weights, tol)
    turn = np.pad(J.T, (0, 1))
    *_, z = march(lambda z: (z - cells.move_to(z)) @ turn, X, problem.t_end / steps, steps, "rk4")
    return np.sqrt(np.average(((z - cells.centroids)[:, :2] ** 2).sum(axis=1), weights=start.mass))
