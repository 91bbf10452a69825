"""A weather run with no switches: its balance, its β, its latitude and its winds on the sphere."""

import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from test_archives import projected
from test_balance import BETA, CHANNEL, harmonic, height, jet, wave
from weather import METRES, F, G

import sglib

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:.*crosses the basin's walls")]


def f_at(latitude):
    return 2 * 7.292115e-5 * np.sin(np.radians(latitude))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_file_that_names_only_its_field_and_basin_has_every_switch_on(tmp_path, sign):
    field = height(lambda x, y: jet(x, y) + harmonic(x, y))
    field = field.assign_coords(lat=sign * field.lat)
    field.to_netcdf(tmp_path / "a.nc")
    sides = [[0, 60], [30 * sign, 60 * sign]]
    text = f't_end = "1 day"\ninitial.file = "a.nc"\nbasin = {{ box = {sides}, periodic = ["x"] }}'
    (tmp_path / "a.toml").write_text(text)
    problem = sglib.load_problem(tmp_path / "a.toml")
    keys = {"periodic": ["x"], "latitude": 45 * sign, "balance": True, "beta": True}
    assert problem.describe() == sglib.from_weather(tmp_path / "a.nc", sides, **keys).describe()
    assert problem.terms.strengths == pytest.approx({"beta": BETA * METRES / F})

    (tmp_path / "a.toml").write_text(text + "\nforcing.beta = 0.01")
    assert sglib.load_problem(tmp_path / "a.toml").terms.strengths == {"beta": 0.01}


def test_a_switch_is_off_where_it_cannot_apply():
    field = height(lambda x, y: np.cos(2 * np.pi / (30 * METRES) * y) + 0 * x)
    problem = sglib.from_weather(field, CHANNEL.sides, periodic=["x", "y"])
    assert (problem.balance, problem.forcing) == (None, None)
    assert sglib.from_weather(projected("polar_stereographic")[0]).forcing is None


def test_a_jet_through_a_closed_box_needs_a_choice():
    problem = sglib.from_weather(height(jet), [(5, 50), (35, 55)])
    with pytest.raises(sglib.InputError, match="stop [5-9].% .*periodic.*balance = false"):
        sglib.Simulation(problem)
    chosen = sglib.from_weather(height(jet), [(5, 50), (35, 55)], balance=True)
    assert sglib.Simulation(chosen, parcels=3000).solve_initial().summary()["balance"]


def test_beta_never_turns_the_air_against_its_wind():
    field = height(lambda x, y: -y / 4e4 + 0 * x, lat=np.arange(10.0, 81, 2))
    wide = {"basin": [(0, 60), (15, 75)], "periodic": ["x"], "t_end": "1 h"}
    with pytest.raises(sglib.InputError, match="against its wind"):
        sglib.Simulation(sglib.from_weather(field, latitude=30, **wide))
    grid = sglib.Simulation(sglib.from_weather(field, **wide), parcels=1500).run().physical_grid(12)
    east = grid.isel(component=0).mean("x")
    np.testing.assert_allclose(east.geostrophic_wind, G / 4e4 / f_at(east.y), rtol=0.03)
    np.testing.assert_allclose(east.velocity, east.geostrophic_wind, rtol=0.03)


@pytest.mark.parametrize("beta", [True, False])
def test_the_winds_are_those_on_the_sphere_in_a_grid_and_in_the_files(tmp_path, beta):
    field = height(lambda x, y: jet(x, y) + wave(x, y))
    problem = sglib.from_weather(field, CHANNEL, beta=beta, t_end="1 h")
    sglib.Simulation(problem, parcels=6000, steps=1, out=tmp_path, frames=1).run(snapshots=[0])
    grid = sglib.physical_grid(sglib.load_result(tmp_path).snapshots[0], 16)
    history = xr.load_dataset(tmp_path / "history.nc").isel(time=0)
    history = history.interp(longitude=grid.x, latitude=grid.y).transpose("x", "y")

    fine = field.interp(lon=np.arange(0, 58.5, 0.1), lat=np.arange(30, 60, 0.1), method="cubic")
    slope = G / METRES / f_at(fine.lat)
    u = -slope * fine.differentiate("lat")
    v = slope * fine.differentiate("lon") / np.cos(np.radians(fine.lat))
    true = np.stack([one.interp(lon=grid.x, lat=grid.y).transpose("x", "y") for one in (u, v)], -1)
    for found in (grid.geostrophic_wind.values, np.stack([history.u, history.v], -1)):
        errors = np.linalg.norm(found - true, axis=(0, 1)) / np.linalg.norm(true, axis=(0, 1))
        assert (errors < 0.03).all()
    np.testing.assert_allclose(grid.velocity, grid.geostrophic_wind + grid.ageostrophic_wind)
    assert np.linalg.norm(grid.ageostrophic_wind) < 0.1 * np.linalg.norm(true)


@pytest.mark.parametrize("kind", ["mercator", "polar_stereographic", "lambert_conformal_conic"])
def test_on_a_map_the_wind_has_the_local_scale_and_f(kind):
    dataset, tables, _ = projected(kind)
    problem = sglib.from_weather(dataset, balance=False)
    grid = sglib.Simulation(problem, parcels=3000).solve_initial().physical_grid(10)
    latitudes = dataset.assign(tables).lat.interp(x=grid.x, y=grid.y).transpose("x", "y")
    speed = np.linalg.norm(grid.geostrophic_wind, axis=-1)
    np.testing.assert_allclose(speed, G * 15 / METRES / f_at(latitudes), rtol=0.01)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("periodic", [["x"], []])
def test_a_run_that_began_with_no_switch_on_resumes_so(tmp_path, periodic):
    field = height(lambda x, y: jet(x, y) + harmonic(x, y), np.arange(-6, 66, 1.5))

    def run(t_end, steps, out=None, resume=False, **switches):
        problem = sglib.from_weather(field, CHANNEL.sides, periodic=periodic, **switches)
        keys = {"t_end": t_end, "steps": steps, "out": out, "resume": resume}
        return sglib.Simulation(problem, parcels=300, **keys).run()

    run("1 h", 1, tmp_path, balance=False, beta=False)
    resumed = run("2 h", 2, tmp_path, resume=True)
    whole = run("2 h", 2, balance=False, beta=False)
    assert resumed.parameters["problem"] == whole.parameters["problem"]
    np.testing.assert_allclose(resumed.final.parcels.X, whole.final.parcels.X, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_released_history_is_not_mixed_with_the_spheres_winds(tmp_path):
    from netCDF4 import Dataset

    shutil.copytree(ROOT / "tests/stored/4/weather", tmp_path / "a")
    problem = sglib.load_problem(tmp_path / "a/problem.toml")
    sglib.Simulation(problem, out=tmp_path / "b", frames=3).run()
    with Dataset(tmp_path / "b/history.nc", "a") as file:
        file.format_version = 2
    with pytest.warns(UserWarning, match="history.2.nc.*winds of the model's plane"):
        sglib.Simulation(problem, t_end="8 h", out=tmp_path / "b", resume=True).run()
    assert xr.load_dataset(tmp_path / "b/history.nc").sizes["time"] == 4
