import numpy as np
import pytest
from helpers import drift, simulation

import sglib
from sglib import plots
from sglib.model.patch import EllipticalPatch
from sglib.results.lattice import Field, Lattice
from sglib.results.snapshot import Snapshot


@pytest.fixture(scope="module")
def ellipse():
    return sglib.sweep([{"case": "ellipse"}])[0]  # stored, so the notebook's run is this one


def test_the_ellipse_keeps_its_exact_shape_energy_and_mass(ellipse):
    patch = EllipticalPatch()
    gap = 4 * np.array(ellipse.summary()["covariance"]) - patch.shape(5.0)
    assert np.linalg.norm(gap) < 0.01 * np.linalg.norm(patch.shape(5.0))
    assert (ellipse.diagnostics.energy / patch.energy - 1).abs().max() < 0.005
    assert drift(ellipse, "mass") < 0.001
    assert not ellipse.warnings


def test_the_ellipses_physical_fields(ellipse):
    basin = ellipse.final.basin
    grid = basin.bounds.grid(50)
    x = grid[basin.contains(grid / np.sqrt(0.8))]
    ours, exact = ellipse.physical_fields(x, f=2.0), EllipticalPatch().fields(x, 5.0, f=2.0)
    for fields in (ours, exact):
        fields["pressure"] -= fields["pressure"].mean()
    for name, values in exact.items():
        assert np.linalg.norm(ours[name] - values) < 0.05 * np.linalg.norm(values), name


def test_the_grid_is_empty_outside_the_basin(ellipse):
    grid = ellipse.physical_grid(20)
    assert grid.pressure.notnull().mean() == pytest.approx(np.pi / 4, abs=0.02)
    assert grid.velocity.dims == ("x", "y", "component")
    with pytest.raises(sglib.InputError, match="outside the basin"):
        ellipse.physical_fields([[1.1, 0.7]])


def quadratic():
    lattice = Lattice(sglib.Box([(-2, 2)] * 3), 2, 2)
    A, X = np.array([[2, 0.3, 0.2], [0.3, 1, 0], [0.2, 0, 1.5]]), lattice.points
    values = [np.ones(len(X)), (X @ A * X).sum(axis=1) / 2, X @ A, np.tile(A, (len(X), 1, 1))]
    return A, Snapshot(0.0, sglib.Box([(-1, 1)] * 3), *(Field(lattice, v) for v in values))


@pytest.mark.quick
def test_a_quadratic_potential_in_3d_has_its_exact_transform():
    A, snapshot = quadratic()
    x = np.random.default_rng(0).uniform(-1, 1, (30, 3))
    fields, dual = sglib.physical_fields(snapshot, x, f=2, theta0=10, g=5), x @ np.linalg.inv(A)
    np.testing.assert_allclose(fields["geopotential"], (x * dual).sum(axis=1) / 2, atol=1e-10)
    np.testing.assert_allclose(fields["temperature"], -8 * dual[:, 2], atol=1e-9)
    np.testing.assert_allclose(fields["geostrophic_wind"][:, 1], 2 * (dual - x)[:, 0], atol=1e-9)
    assert "velocity" not in fields


@pytest.mark.quick
def test_a_box_with_a_side_on_an_axis():
    result = simulation("test3", n=24, steps=1, t_end=0.001).run()
    wind = result.physical_fields([[0.0, 0.0]])["geostrophic_wind"]
    np.testing.assert_allclose(wind, [[-3, 3]], atol=0.02)


@pytest.mark.parametrize("transfer", ["project", "parcels"])
def test_the_weather_map_has_no_false_wind_at_the_rim(transfer):
    result = simulation("ellipse", n=24, eps=0.005, transfer=transfer).solve_initial()
    shown, whole = (
        np.linalg.norm(result.physical_grid(72, in_fluid=in_fluid).geostrophic_wind, axis=-1)
        for in_fluid in (True, False)
    )
    exact = EllipticalPatch().fields(result.final.basin.outline(), 0.0)["geostrophic_wind"]
    top = np.linalg.norm(exact, axis=1).max()
    assert np.nanmax(whole) > 1.5 * top
    assert np.nanmax(shown) < 1.15 * top
    assert np.isfinite(shown).sum() == np.isfinite(whole).sum()
    axes = plots.panels(1, 1)[1][0]
    plots.weather_map(axes, result.final)
    assert axes.collections[0].zmax == pytest.approx(np.nanmax(shown), rel=0.03)
