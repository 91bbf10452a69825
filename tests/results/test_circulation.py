"""The full velocity has no divergence and crosses no wall, and noise that spoils it is told of."""

import re

import numpy as np
import pint
import pytest

import sglib
from sglib import plots
from sglib.results.circulation import circulation

BASINS = {
    "box": sglib.Box([(-1, 2), (0, 0.5)]),
    "channel": sglib.Box([(-1, 2), (0, 0.5)], periodic=["x"]),
    "3-D": sglib.Box([(-1, 2), (0, 1), (3, 3.2)], periodic=["y"]),
    "ellipse": sglib.Ellipse((0.1, 0), (1.2, 0.8)),
    "triangle": sglib.Polygon([(-1, -0.6), (1.2, -0.5), (-0.2, 1.1)]),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", BASINS)
def test_any_estimate_gives_a_flow_that_stays_in_its_basin(name):
    basin = BASINS[name]
    box = basin.bounds
    random = np.random.default_rng(0)
    waves = random.integers(1, 3, (box.dim, box.dim)) * 2 * np.pi / box.lengths[:, None]
    flow = circulation(basin, lambda x: np.sin(x @ waves + 1) * box.lengths, np.full(box.dim, 32))

    x = box.grid(7).reshape(-1, box.dim)
    x = basin.centroid + 0.8 * (x[basin.contains(x)] - basin.centroid)
    slopes = [
        (flow(x + step) - flow(x - step))[:, i] / 2e-6
        for i, step in enumerate(1e-6 * np.eye(box.dim))
    ]
    assert np.abs(np.sum(slopes, axis=0)).max() < 1e-6 * np.abs(slopes).max()

    if isinstance(basin, sglib.Box):
        for axis in np.flatnonzero(~box.wraps):
            for side in box.sides[axis]:
                wall = np.where(np.arange(box.dim) == axis, side, x)
                np.testing.assert_allclose(flow(wall)[:, axis], 0, atol=1e-12)
    elif name == "ellipse":
        wall = basin.outline()
        normals = (wall - basin.centroid) / np.square(basin.semi_axes)
        np.testing.assert_allclose((flow(wall) * normals).sum(axis=1), 0, atol=1e-12)
    else:
        corners = basin.outline()
        wall = 0.3 * corners[1:] + 0.7 * corners[:-1]
        np.testing.assert_allclose((flow(wall) * basin.normals).sum(axis=1), 0, atol=1e-9)


@pytest.mark.quick
def test_a_flow_that_does_so_already_is_kept():
    def cells(x):
        a, b = np.pi * ((x - [-1, 0]) / [3, 0.5]).T
        return np.column_stack([3 * np.sin(a) * np.cos(b), -0.5 * np.cos(a) * np.sin(b)])

    def turning(x):
        return (x - [0.1, 0])[:, ::-1] * [-1.2 / 0.8, 0.8 / 1.2]

    for name, exact, ceiling in ("box", cells, 1e-4), ("ellipse", turning, 1e-9):
        basin = BASINS[name]
        x = basin.bounds.grid(9).reshape(-1, 2)
        x = x[basin.contains(x)]
        found = circulation(basin, exact, np.array([32, 32]))(x)
        np.testing.assert_allclose(found, exact(x), atol=ceiling)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_the_cyclone_has_no_w_at_the_ground_or_the_lid_and_has_its_maps():
    run = sglib.Simulation(sglib.cyclone(days=0.25), eps=0, parcels=4000, steps=3)
    result = run.run(snapshots=[0, "3 h", "6 h"])
    box = result.final.basin
    x = box.grid(12)[:, :, 0].reshape(-1, 3)
    ground, middle, lid = (
        result.physical_fields(x * [1, 1, 0] + [0, 0, z])["velocity"][:, 2].std()
        for z in np.linspace(*box.sides[2], 3)
    )
    assert max(ground, lid) < 1e-9 * middle

    _, axes = plots.panels(1, 3)
    plots.vorticity_map(axes[0], result.final)
    plots.ageostrophic_map(axes[1], result.final)
    plots.trajectory_map(axes[2], result.snapshots, count=5)
    assert axes[0].collections[0].colorbar.ax.get_ylabel() == "potential vorticity (PVU)"
    assert "m/s" in axes[1].artists[0].text.get_text()
    assert len(axes[2].lines) == 5


def test_eadys_potential_vorticity_stays_uniform():
    result = sglib.Simulation(sglib.eady_slice(days=6), parcels=2000).run()
    uniform = 1e-4 * 7.5e-4 / (1e5 / 287.05 / 300) * 1e6  # f ∂θ/∂z over ρ, in PVU
    vorticity = result.physical_grid(40).potential_vorticity
    np.testing.assert_allclose(vorticity, uniform, rtol=0.02)
    unit = pint.Unit(re.sub(r"(-?\d)", r"**\1", vorticity.units))  # as MetPy reads it
    assert (1 * unit).m_as("K m**2 / kg / s") == pytest.approx(1e-6)
    _, (axes,) = plots.panels(1, 1)
    plots.circulation_map(axes, result.final)
    assert sum("m/s" in text.get_text() for text in axes.texts) == 2
