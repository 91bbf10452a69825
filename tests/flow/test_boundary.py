from dataclasses import replace

import numpy as np
import pytest
from helpers import EXAMPLES, drift, simulation
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

import sglib
from sglib.model.cases import elliptical_patch, orbit
from sglib.model.formula import Formula

BUMP = Formula("max(0, 1 - (x - 0.5)^2 - y^2)^2", "xy")
BASINS = {
    "box": sglib.Box([(0, 2), (-0.5, 0.5)]),
    "ellipse": sglib.Ellipse((0.3, -0.2), (1.5, 0.5)),
    "sliver": sglib.Polygon([(-2, -0.2), (2, -0.3), (1.5, 0.5)]),
    "hexagon": sglib.Polygon([(np.cos(a), np.sin(a)) for a in 0.1 + np.arange(6) * np.pi / 3]),
}


def flow(basin, eps=1e-3):
    return sglib.Problem([(-2.5, 2.5)] * 2, eps, 1.0, BUMP, basin, normalise=True)


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        *((shape, "mixed2") for shape in BASINS),
        ("box", "argyris"),
        ("ellipse", "argyris"),
        ("hexagon", "argyris"),
    ],
)
def test_the_gradient_fills_the_basin_from_a_cold_start(shape, name):
    basin = BASINS[shape]
    final = simulation(flow(basin), name, n=32).solve_initial().final
    image = final.gradient.values
    assert ConvexHull(image).volume == pytest.approx(basin.area, rel=0.1)
    weights = final.alpha(final.psi.lattice.points)
    # ε lets ∇ψ overshoot a little, so measure how far the fluid gets beyond the wall.
    corners = basin.outline()
    wall = np.linspace(corners[:-1], corners[1:], 1000).reshape(-1, 2)
    beyond = image[(weights > 0.01 * weights.max()) & ~basin.contains(image)]
    assert cdist(beyond, wall).min(axis=1).max(initial=0) < 0.01 * np.sqrt(basin.area)
    np.testing.assert_allclose(weights @ image / weights.sum(), basin.centroid, atol=0.01)


def test_a_patch_in_a_disc_turns_at_the_exact_rate():
    problem = elliptical_patch(basin=(1, 1), patch=(1.5, 0.9))
    history = simulation(problem, n=24, steps=40, t_end=2, eps=1e-3).run().diagnostics
    angle = (
        np.unwrap(
            np.arctan2(2 * history.covariance_xy, history.covariance_xx - history.covariance_yy)
        )
        / 2
    )
    assert angle[-1] / 2 == pytest.approx(1 - 1 / 2.4, rel=0.02)


def test_the_centre_of_mass_circles_a_triangles_centroid():
    result = simulation(EXAMPLES / "triangle.toml", transfer="project", n=20).run()
    centre, centroid = (
        result.diagnostics[["centre_x", "centre_y"]].to_numpy(),
        result.final.basin.centroid,
    )
    miss = np.linalg.norm(centre - orbit(centre[0], centroid, result.diagnostics.t), axis=1)
    assert miss.max() < 0.01 * np.linalg.norm(centre[0] - centroid)


def test_a_3d_basin_keeps_the_orbit_the_height_and_the_mass():
    problem = sglib.load_problem(EXAMPLES / "stratified.toml", t_end=0.4)
    problem = replace(problem, basin=sglib.Box([(-0.5, 1.1), (-0.8, 0.8), (0, 1)]))
    result = simulation(problem, n=6, steps=4).run()
    exact = [*orbit([0, 0], problem.basin.centroid, 0.4), 0]
    np.testing.assert_allclose(result.summary()["centre"], exact, atol=3e-3)
    assert drift(result, "mass") < 2e-3


@pytest.mark.quick
def test_a_density_that_leaves_its_box_is_told_of():
    far = sglib.Box([(-2.5, -1.5), (-0.5, 0.5)])
    with pytest.warns(sglib.ResolutionWarning, match="the mass has changed.*enlarge the domain"):
        result = simulation(flow(far, eps=0.02), n=12, steps=10).run()
    assert len(result.warnings) == 1


@pytest.mark.quick
def test_a_density_that_the_mesh_cannot_see_is_refused():
    needle = replace(
        flow(BASINS["box"]), density=Formula("max(0, 0.01^2 - (x - 0.3)^2 - (y - 0.7)^2)", "xy")
    )
    with pytest.raises(sglib.InputError, match="raise n"):
        simulation(needle, n=4).run()
