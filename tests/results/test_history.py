import signal

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, SLICE, SMALL, python, simulation
from weather import G, field, problem_file, state

import sglib
from sglib import plots


def history(folder):
    return xr.load_dataset(folder / "history.nc", decode_times=False)


def weather(folder, levels=None, south=False, **options):
    latitude = -45 if south else 45
    file = problem_file(folder, *field(levels=levels, south=south), latitude=latitude)
    options = {"parcels": 4000, "steps": 2, "out": folder / "out"} | options
    return sglib.Simulation(sglib.load_problem(file), **options).run(snapshots=["0 h"])


@pytest.mark.quick
@pytest.mark.parametrize("south", [False, True])
@pytest.mark.parametrize("levels", [None, "hPa"])
def test_it_starts_with_the_given_weather_in_its_units(tmp_path, levels, south):
    weather(tmp_path, levels, south)
    found = history(tmp_path / "out")
    np.testing.assert_allclose(found.time, [0, 0.125, 0.25])
    first, z = found.isel(time=0), 1e3 * found.z.values[:, None, None] if levels else 5500
    latitude = np.abs(found.latitude.values)[:, None]
    phi, u, v, theta = state(found.longitude.values, latitude, z)
    # From the plane at 45° to the sphere, with its local f and its shorter parallels.
    coriolis = np.sin(np.radians(latitude)) / np.sin(np.pi / 4)
    parallel = np.cos(np.radians(latitude)) / np.cos(np.pi / 4)
    u, v = u / coriolis, v / (coriolis * parallel)
    wanted = {"u": (u, 1), "v": (-v if south else v, 1), "geopotential": (phi, 30)}
    if levels:
        wanted |= {"theta": (theta, 0.3), "geopotential": (phi - (phi - G * z).mean(), 30)}
    for name, (values, ceiling) in wanted.items():
        assert np.sqrt(((first[name].values - values) ** 2).mean()) < ceiling, name
    assert np.corrcoef(first.v_full.values.ravel(), first.v.values.ravel())[0, 1] > 0.7
    last = found.isel(time=-1)
    assert np.corrcoef(last.v_full.values.ravel(), last.v.values.ravel())[0, 1] > 0.7


@pytest.mark.quick
@pytest.mark.parametrize("case", ["weather", "slice", "eady", "ellipse"])
def test_it_has_what_cf_asks_for(tmp_path, case):
    if case == "weather":
        weather(tmp_path, "hPa", parcels=500)
    else:
        options = {"eps": 0, "parcels": 200, "steps": 2, "t_end": 0.2, "out": tmp_path / "out"}
        sglib.Simulation(sglib.load_problem(SLICE if case == "slice" else case), **options).run()
    found = history(tmp_path / "out")
    order = "".join(found[name].axis for name in found.v.dims)
    assert order == {"weather": "TZYX", "ellipse": "TYX"}.get(case, "TZX")
    for name, variable in found.drop_vars(["plane", "across"], errors="ignore").variables.items():
        assert variable.attrs["units"]
        assert variable.dims == found.v.dims or (np.diff(variable) > 0).all(), name
    with xr.open_dataset(tmp_path / "out" / "physical.nc") as final:
        assert final.history
        axes = [final[name] for name in "xyz" if name in final.dims]
        assert all(axis.units and axis.standard_name for axis in axes)
        assert [axis.standard_name for axis in axes] == [
            found[name].standard_name for name in found.v.dims[:0:-1]
        ]
    assert xr.load_dataset(tmp_path / "out" / "history.nc").time.dtype.kind == "M"
    assert found.v.isnull().mean() == pytest.approx(
        1 - np.pi / 4 if case == "ellipse" else 0, abs=0.01
    )


@pytest.mark.quick
@pytest.mark.parametrize("levels", [None, "hPa"])
def test_a_run_starts_from_either_file_of_its_own(tmp_path, levels):
    result = weather(tmp_path, levels, south=True, parcels=8000)
    wind, basin = result.summary()["rms_v_m_s"], result.final.basin
    sides = [[0, 60], [-60, -30], [0, 9]][: basin.dim]
    problem = sglib.from_weather(
        tmp_path / "out" / "history.nc",
        sglib.Box(sides, ["x"]),
        latitude=-45,
        N=0.01,
        select={"time": 0.25},
    )
    (file := tmp_path / "p.toml").write_text(
        f'eps = 0\nt_end = 1\n[basin]\nbox = {np.array(basin.sides).tolist()}\nperiodic = ["x"]\n'
        '[initial]\nfile = "out/physical.nc"'
    )
    for P in (problem.initial, sglib.load_problem(file).initial):
        rms = np.sqrt(((P.labels - P.points)[:, :2] ** 2).sum(axis=1).mean())
        assert rms * problem.units.wind == pytest.approx(wind, rel=0.02)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_run_ends_with_the_unbroken_ones_history(tmp_path, ranks):
    given = f'{{"case": "{SLICE}", "steps": 4, "t_end": 0.4, "tolerance": 1e-12}}'
    script = ROOT / "tests" / "flow" / "interrupted_run.py"
    killed = python(script, tmp_path / "a", given, "write 3 checkpoint.npz")
    assert killed.returncode == -signal.SIGKILL
    python(script, tmp_path / "a", given, "never", ranks=ranks, check=True)
    python(script, tmp_path / "b", given, "never", check=True)
    assert history(tmp_path / "a").sizes["time"] == 5
    xr.testing.assert_allclose(history(tmp_path / "a"), history(tmp_path / "b"), atol=1e-5)


def test_going_on_adds_frames_with_the_same_f_and_a_damaged_file_costs_no_result(tmp_path):
    def run(steps, **options):
        changes = {"steps": steps, "t_end": steps / 10, "out": tmp_path, "resume": True}
        return simulation("ellipse", **SMALL | changes | options).run()

    run(2, f=2.0)
    result, found = run(3), history(tmp_path)
    np.testing.assert_allclose(found.time * found.f, [0, 0.1, 0.2, 0.3])
    point = found.isel(time=-1, x=30, y=20)
    wind = result.physical_fields([[point.x, point.y]], f=2.0)["geostrophic_wind"]
    np.testing.assert_allclose(wind, [[point.u, point.v]], rtol=1e-5)
    (tmp_path / "history.nc").write_text("notes")
    with pytest.warns(UserWarning, match="history.nc lacks frames"):
        run(4)
    assert (sglib.load_result(tmp_path).t, (tmp_path / "history.nc").read_text()) == (0.4, "notes")
    with pytest.warns(UserWarning, match="go to history.2.nc"):
        run(5)
    later = xr.load_dataset(tmp_path / "history.2.nc", decode_times=False)
    np.testing.assert_allclose(later.time, [0.4, 0.5])
    run(1, resume=False, overwrite=True)
    assert [path.name for path in tmp_path.glob("history*")] == ["history.nc"]


@pytest.mark.quick
@pytest.mark.parametrize("levels", [None, "hPa"])
def test_charts_have_units_labelled_isobars_and_one_scale(tmp_path, levels):
    result = weather(tmp_path, levels, south=True, out=None)
    *panels, bar = plots.charts([*result.snapshots, result.final]).axes
    assert [panel.get_title() for panel in panels] == ["day 0", "day 0.25"]
    assert bar.get_ylabel() == ("θ (K)" if levels else "wind speed (m/s)")
    assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("longitude (°E)", "latitude (°N)")
    assert panels[0].get_ylim() == pytest.approx((-60, -30), abs=1)
    for first, last in zip(panels[0].collections[:2], panels[1].collections[:2], strict=True):
        np.testing.assert_array_equal(first.levels, last.levels)
    labels = [float(text.get_text()) for text in panels[0].texts]
    z = 0 if levels else 5500
    phi = state(np.arange(60), np.linspace(30, 60)[:, None], z)[0]
    true = (phi - phi.mean()) * 1e3 / (287.05 * 300) if levels else phi / G
    assert (min(labels), max(labels)) == pytest.approx(
        (true.min(), true.max()), abs=np.ptp(true) / 5
    )


@pytest.mark.quick
def test_on_axes_of_length_both_files_have_a_map_and_read_back(tmp_path):
    array, sides = field("km")
    problem = sglib.from_weather(array, sides, periodic=["x"], latitude=45, t_end="1 h")
    sglib.Simulation(problem, parcels=2000, out=tmp_path / "out").run()
    history = xr.load_dataset(tmp_path / "out" / "history.nc")
    physical = xr.load_dataset(tmp_path / "out" / "physical.nc")
    assert (history.u.standard_name, history.v_full.standard_name) == ("x_wind", "y_wind")
    for dataset in (history, physical):
        plane = dataset[dataset.geopotential.grid_mapping]
        assert plane.latitude_of_projection_origin == pytest.approx(45)
    again = sglib.from_weather(history, sides, periodic=["x"], latitude=45, select={"time": 0})
    np.testing.assert_allclose(again.initial.labels, problem.initial.labels, atol=5)  # km, of 150
