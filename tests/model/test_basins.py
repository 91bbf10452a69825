import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from sglib import Box, Ellipse, InputError, Polygon

pytestmark = pytest.mark.quick


@given(st.integers(0, 10**6), st.booleans())
def test_a_hull_is_a_basin_in_either_direction(seed, reverse):
    points = np.random.default_rng(seed).normal(size=(12, 2))
    hull = ConvexHull(points)
    basin = Polygon(points[hull.vertices[:: -1 if reverse else 1]])
    assert basin.area == pytest.approx(hull.volume)
    assert basin.contains(points).all()
    grid = basin.bounds.grid(150)
    np.testing.assert_allclose(grid[basin.contains(grid)].mean(axis=0), basin.centroid, atol=0.01)


def test_repeated_and_straight_vertices_are_dropped():
    assert len(Polygon([(0, 0), (1, 0), (2, 0), (0, 2), (0, 0)]).vertices) == 3


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Polygon([(0, 0), (2, 0), (1, 0.5), (2, 2), (0, 2)]), r"inward at \[1.0, 0.5\]"),
        (lambda: Polygon([(np.cos(a), np.sin(a)) for a in np.arange(5) * 0.8 * np.pi]), "crosses"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "convex"),
        (lambda: Polygon([(0, 0), (1, 1)]), "3 to"),
        (lambda: Box([(1, 0), (0, 1)]), "lower, upper"),
        (lambda: Box([(0, 1), (0, np.nan)]), "finite"),
        (lambda: Ellipse((0, 0), (1, -1)), "positive"),
    ],
)
def test_bad_shapes(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


@given(st.integers(0, 10**6))
def test_rounded_points_on_an_edge_are_no_dent(seed):
    random = np.random.default_rng(seed)
    corners = np.array([(-1, -1), (2, -1), (-1, 1)]) + random.uniform(-0.3, 0.3, (3, 2))
    points = np.linspace(corners, np.roll(corners, -1, axis=0), 3, endpoint=False)
    scale, origin = 10 ** random.uniform(-8, 8), 10 ** random.uniform(0, 7)
    basin = Polygon(scale * (origin + points.transpose(1, 0, 2).reshape(-1, 2).round(6)))
    assert basin.area / scale**2 == pytest.approx(Polygon(corners).area, rel=1e-5)
    np.testing.assert_allclose(basin.centroid / scale - origin, corners.mean(axis=0), atol=1e-5)
    assert basin.contains(np.array(basin.vertices)).all()


def test_a_real_dent_in_a_thin_basin_is_refused():
    with pytest.raises(InputError, match="turns inward"):
        Polygon([(0, 0), (1e6, 0), (1e6, 1), (5e5, 0.9), (0, 1)])
