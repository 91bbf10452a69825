import json
import pickle
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weather import ALONG, LAT, LON, METRES, F, G, N, field, problem_file, state

import sglib
from sglib.cli import main
from sglib.model.units import measure

pytestmark = pytest.mark.quick
CHANNEL = sglib.Box([(0, 60), (30, 60)], ["x"])


def first_wind(problem, lon, lat):
    """The given state's own u and v, in m/s."""
    x = np.column_stack([lon * np.cos(np.radians(problem.units.latitude)), lat])
    shift = (problem.initial.gradient(x) - x) * problem.units.wind
    return np.array([-shift[:, 1], shift[:, 0]])


def flow(file, parcels):
    problem = sglib.load_problem(file)
    result = sglib.Simulation(problem, parcels=parcels, steps=2).run()
    return result.physical_grid(8)


def assert_one_flow(ours, theirs):
    for name in {"pressure", "temperature"} & set(ours):
        a, b = (grid[name].values - grid[name].values.mean() for grid in (ours, theirs))
        assert np.linalg.norm(a - b) < 0.01 * np.linalg.norm(b), name


@pytest.mark.filterwarnings("error::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("axes", "height", "packed"),
    [("m", False, False), ("km", True, False), ("km", False, True), ("degrees", True, True)],
)
def test_one_state_gives_one_flow_however_it_is_written(tmp_path, axes, height, packed):
    plain = flow(problem_file(tmp_path, *field()), 1500)
    other = flow(problem_file(tmp_path, *field(axes, height=height), packed=packed), 1500)
    assert_one_flow(other, plain)


@pytest.mark.parametrize(("axes", "height"), [("degrees", False), ("km", True)])
def test_pressures_give_the_flow_that_heights_do(tmp_path, axes, height):
    plain = flow(problem_file(tmp_path, *field(levels="m")), 3000)
    other = flow(problem_file(tmp_path, *field(axes, "hPa", height)), 3000)
    assert_one_flow(other, plain)
    np.testing.assert_allclose(other.z, plain.z, atol=1e-3)


@pytest.mark.parametrize("levels", [None, "hPa"])
@pytest.mark.parametrize("axes", ["degrees", "km"])
def test_the_south_has_the_mirrored_flow(tmp_path, axes, levels):
    north = flow(problem_file(tmp_path, *field(axes, levels)), 1000)
    south = flow(problem_file(tmp_path, *field(axes, levels, south=True), latitude=-45), 1000)
    assert (np.diff(south.y) > 0).all()
    assert (south.f, north.f) == pytest.approx((-F, F))
    south = south.isel(y=slice(None, None, -1))
    np.testing.assert_allclose(south.y, -north.y)
    for name in ("geostrophic_wind", "velocity"):
        mirror = [1, -1, 1][: north.sizes["component"]]
        np.testing.assert_allclose(south[name].values * mirror, north[name], atol=1e-6)


def test_the_first_fields_converge_to_the_files_own_in_its_units():
    array, sides = field(levels="hPa")
    problem, errors = sglib.from_weather(array, sglib.Box(sides, ["x"]), latitude=45, N=N), []
    for parcels in (1000, 8000):
        grid = sglib.Simulation(problem, parcels=parcels).solve_initial().physical_grid(8)
        _, u, v, theta = state(*np.meshgrid(grid.x, grid.y, 1e3 * grid.z, indexing="ij"))
        lat = np.radians(grid.y.values)[:, None]
        u = u * np.sin(np.pi / 4) / np.sin(lat)  # on the sphere, with the local f
        v = v / np.sin(2 * lat)
        found = *np.moveaxis(grid.geostrophic_wind.values, -1, 0)[:2], grid.temperature.values
        errors.append(np.sqrt(((np.array(found) - [u, v, theta]) ** 2).mean(axis=(1, 2, 3))))
    assert (errors[1] < [0.5, 0.5, 0.15]).all()  # m/s and K, of about 15, 7 and 10
    assert (errors[1] < errors[0] / 2).all()


def test_a_slice_has_its_wind_and_its_temperature():
    array, sides = field(levels="m")
    basin = sglib.Box(sides[::2], ["x"])
    for latitude in (45, -45):
        problem = sglib.from_weather(
            array, basin, latitude=latitude, N=N, select={"lat": 45}, model="slice"
        )
        grid = sglib.Simulation(problem, parcels=3000).solve_initial().physical_grid(12)
        _, _, v, theta = state(grid.x.values[:, None], 45, 1e3 * grid.y.values)
        np.testing.assert_allclose(grid.cross_wind, np.sign(latitude) * v, atol=0.3)
        np.testing.assert_allclose(grid.potential_temperature, theta, atol=0.1)
    assert problem.units.time == pytest.approx(N * 300 / (G * 3e-6))


def globe(start, step=2.0, count=180):
    lon = (start + step * np.arange(count) + 180 * (start < 0)) % 360 - 180 * (start < 0)
    phi = state(lon, LAT[:, None], 5500)[0] + 500 * np.sin(np.radians(lon))
    return xr.DataArray(phi, {"latitude": LAT, "longitude": lon}, attrs={"units": "J kg-1"})


@pytest.mark.parametrize(
    ("array", "side"),
    [
        (globe(0), (-30, 40)),
        (globe(-180), (150, 210)),
        (globe(-180), (0, 360)),
        (globe(-180), (170, -170)),
        (globe(0), (340, 20)),
        (globe(0)[:, ::-1], (330, 400)),
        (globe(320, count=50), (-30, 40)),
        (globe(-220, count=50), (150, 210)),
        (
            xr.concat([globe(0), globe(0)[:, :1].assign_coords(longitude=[360])], "longitude"),
            (-9, 9),
        ),
    ],
)
def test_longitudes_cross_either_seam(array, side):
    problem = sglib.from_weather(array, [side, (55, 35)], latitude=45)
    lon = np.linspace(side[0], side[1] + 360 * (side[1] < side[0]), 41)[1:-1]
    _, u, v, _ = state(lon, 50, 5500)
    v += 500 * np.cos(np.radians(lon)) * np.pi / 180 / ALONG / F
    np.testing.assert_allclose(first_wind(problem, lon, 50 + 0 * lon), [u, v], atol=0.01)


def test_smoothing_is_a_gaussian_that_keeps_a_uniform_wind_to_the_wall():
    problem = sglib.from_weather(field()[0], CHANNEL, smooth="300 km", balance=False)
    k, m = 2 * np.pi / (60 * ALONG), np.pi / (30 * METRES)
    damped = state(LON, 45, 5500)[2] * np.exp(-(k**2 + m**2) * 3e5**2 / 2)
    np.testing.assert_allclose(first_wind(problem, LON, 45 + 0 * LON)[1], damped, atol=2e-3)
    assert first_wind(problem, LON, 30.1 + 0 * LON)[0].mean() == pytest.approx(16, rel=1e-6)


def series():
    times = pd.date_range("2020-02-09", periods=3, freq="6h")
    array = field(levels="hPa")[0].assign_coords(level=np.linspace(1000, 100, 10, dtype="f4"))
    return xr.concat([array * k for k in (1, 2, 3)], pd.Index(times, name="time")).assign_attrs(
        array.attrs
    )


@pytest.mark.parametrize(
    "time",
    [
        '"2020-02-09T06:00"',
        "2020-02-09T06:00:00",
        "2020-02-09T07:00:00+01:00",
        '"2020-02-09 06"',
        6,
    ],
)
def test_select_picks_a_time_and_a_level(tmp_path, time):
    more = f"select = {{ time = {time}, Level = 500 }}"
    read = sglib.load_problem(problem_file(tmp_path, series(), [[0, 60], [30, 60]], more))
    given = sglib.from_weather(series()[1, 5], CHANNEL, latitude=45, t_end="6 h")
    again = sglib.from_weather(
        series(), CHANNEL, latitude=45, select={"time": datetime(2020, 2, 9, 6), "level": 500}
    )
    assert read.fingerprint == given.fingerprint == again.fingerprint
    assert (read.eps, read.t_end, given.t_end) == pytest.approx((0, 21600 * F, 21600 * F))


def test_a_date_is_not_a_subtraction(tmp_path):
    array = series().assign_coords(time=pd.date_range("2020-10-12", periods=3, freq="1998h"))
    array.time.encoding["units"] = "hours since 2020-10-12"
    more = 'select = { time = "2020-10-12", level = "500" }'
    read = sglib.load_problem(problem_file(tmp_path, array, [[0, 60], [30, 60]], more))
    assert read.fingerprint == sglib.from_weather(array[0, 5], CHANNEL, latitude=45).fingerprint


def test_a_bump_that_is_unstable_is_named_with_its_place_and_its_cure():
    array = field()[0]
    array += 2500 * np.exp(-(((array.lon - 21) / 3) ** 2) - ((array.lat - 50) / 2) ** 2)
    problem = pickle.loads(pickle.dumps(sglib.from_weather(array, CHANNEL, latitude=45)))
    with pytest.warns(sglib.ResolutionWarning, match=r"unstable.* at 21°E, 50°N,") as caught:
        sglib.Simulation(problem, parcels=100)
    cure = float(str(caught[0].message).split("smooth = ")[1].split()[0])
    for smooth, stable in ((cure, True), (cure / 2, False)):
        P = sglib.from_weather(array, CHANNEL, latitude=45, smooth=smooth).initial
        assert (np.linalg.eigvalsh(P.hessian(P.points)).min() > 0) == stable != bool(P.instability)


def test_rough_air_and_air_that_is_upside_down_are_named():
    array = field()[0]
    array += np.random.default_rng(0).normal(0, 4, array.shape)
    rough = sglib.from_weather(array, CHANNEL, latitude=45).initial.instability
    assert all(words in rough for words in ("too rough", "°E, ", "would cure it"))
    array, sides = field(levels="m")
    array -= N**2 * array.level**2
    wrong = sglib.from_weather(array, sides, latitude=45, N=N).initial.instability
    assert all(words in wrong for words in ("100% of", "θ falls with height", "No smooth cures"))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda a: a.assign_attrs(units="K"), {}, "geopotential in m2 s-2 or a height"),
        (lambda a: a.assign_attrs(units="9**9**9"), {}, "geopotential in m2 s-2 or a height"),
        (lambda a: xr.DataArray(a.values, a.coords, a.dims), {}, "its attribute units is ''"),
        (lambda a: a.drop_attrs().rename(lon="x", lat="y").assign_attrs(a.attrs), {}, "be lengths"),
        (lambda a: a.where(a.lon != 30), {}, "missing at 30°E, 31°N"),
        (lambda a: a[..., :20], {}, "does not cover the basin's 0 to 60"),
        (lambda a: a.values, {}, "expected an xarray DataArray"),
        (lambda a: series(), {}, "initial.select can pick"),
        (lambda a: series(), {"select": {"level": 555}}, "no value 555, but '1000', '900'"),
        (lambda a: series(), {"select": {"time": "2021"}}, "but '2020-02-09T00:00'"),
        (lambda a: series(), {"select": {"lvl": 500}}, "did you mean 'level'"),
        (lambda a: field("km")[0], {"basin": None, "latitude": None}, "where on Earth"),
        (lambda a: a.assign_coords(lat=a.lat - 40), {"basin": None, "latitude": None}, "equator"),
        (lambda a: field(levels="m")[0], {}, "pick one value of 'level' by select"),
        (lambda a: field("km")[0], {"basin": [(3000, 10), (-9, 9)]}, "must be .lower, upper."),
        (None, {"basin": []}, "2 or 3"),
        (None, {"periodic": ["x"]}, "goes with a box's sides"),
        (None, {"latitude": -45}, "hemisphere, the south"),
        (None, {"latitude": 1}, "from the equator"),
        (None, {"f": 1e-4}, "either its latitude or its f"),
        (None, {"smooth": -1}, "smooth is a length"),
        (None, {"smooth": "3 days"}, "smooth must be"),
        (None, {"t_end": "2 km"}, "t_end must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, options, words):
    array = field()[0]
    with pytest.raises(sglib.InputError, match=words):
        sglib.from_weather(
            change(array) if change else array, **{"basin": CHANNEL, "latitude": 45} | options
        )


def low(folder, name, values, attrs, axes, top):
    xr.DataArray(values, axes, list(axes), name, attrs).to_netcdf(folder / "low.nc")
    sides = [[min(axis[1]).item(), max(axis[1]).item()] for axis in reversed(axes.values())]
    text = f"eps = 0\nt_end = 1\n{top}\n[basin]\nbox = {sides}\n"
    text = f'initial.file = "low.nc"\n{text}'
    (folder / "low.toml").write_text(text)
    return sglib.load_problem(folder / "low.toml")


AS_GIVEN = "initial.balance = false\n"
KM = np.linspace(-1000, 1000, 41)
ON_KM = {name: (name, KM, {"units": "km"}) for name in "yx"}


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("geopotential", {"units": "m2 s-2"}),
        ("P", {"units": "Pa"}),
        ("field", {"units": "dam"}),
        ("hgt", {}),
        ("z", {"standard_name": "geopotential"}),
    ],
)
def test_a_weather_field_is_never_taken_for_p(tmp_path, name, attrs):
    with pytest.raises(sglib.InputError, match=r"\[atmosphere\]|must be a geopotential in m2"):
        low(tmp_path, name, KM**2 + KM[:, None] ** 2, attrs, ON_KM, "")


def test_a_geopotential_gives_the_flow_of_its_p(tmp_path):
    squares = KM**2 + KM[:, None] ** 2
    phi = 54000 + 1e-3 * squares
    given = low(tmp_path, "P", squares / 2 + phi / 1e-8 / 1e6, {"units": "km2"}, ON_KM, "")
    read = low(tmp_path, "z", phi, {"units": "m2 s-2"}, ON_KM, AS_GIVEN + "atmosphere.f = 1e-4")
    np.testing.assert_allclose(read.initial.labels, given.initial.labels, atol=1e-6)


def test_a_height_on_degrees_has_its_wind(tmp_path):
    lon, lat = np.linspace(-10, 10, 21), np.linspace(60, 40, 21)
    axes = {"lat": ("lat", lat), "lon": ("lon", lon)}
    height = 5400 + (lon**2 + (lat[:, None] - 50) ** 2) / 2
    problem = low(tmp_path, "gh", height, {"units": "m"}, axes, AS_GIVEN)
    grid = sglib.Simulation(problem, parcels=2000).solve_initial().physical_grid(20)
    np.testing.assert_allclose(grid.geostrophic_wind.interp(x=5, y=50), [0, 6.14], atol=0.05)


@pytest.mark.parametrize("eps", [[], ["--eps", "0.02", "--n", "8"]], ids=["cells", "mesh"])
def test_the_command_takes_days_and_answers_in_them(tmp_path, capsys, monkeypatch, eps):
    monkeypatch.setattr("sys.argv", ["sglib"])
    file = problem_file(tmp_path, *field(), more='[solver]\ndt = "3 h"\nparcels = 2000')
    assert main(["solve", str(file), "--t-end", "0.25 days", "--json", *eps]) == 0
    summary, (_, u, v, _) = json.loads(capsys.readouterr().out), state(LON, LAT[:, None], 5500)
    assert summary["day"] == pytest.approx(0.25)
    assert summary["rms_v_m_s"] == pytest.approx(np.sqrt((u**2 + v**2).mean()), rel=0.03)
    assert main(["solve", "ellipse", "--t-end", "2 days"]) == 2
    assert "has no units" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "unit", "size"),
    [
        ("m² s⁻²", "m^2/s^2", 1),
        ("m^2/s^2", "J/kg", 1),
        ("gpdm", "m", 10),
        ("KM", "m", 1000),
        ("mb", "Pa", 100),
        ("millibars", "Pa", 100),
        ("36h", "s", 129_600),
        ("(m/s)^2", "m^2/s^2", 1),
        ("m2-s-2", "m^2/s^2", 1),
        ("m^{2} s^{-2}", "m^2/s^2", 1),
        ("meter ** 2 / second ** 2", "m^2/s^2", 1),
        ("gpdam", "m", 10),
        ("nmile", "m", 1852),
        ("kft", "m", 304.8),
        ("geopotential meters", "m", 1),
        ("m2.s-2", "m^2/s^2", 1),
        ("2 degC/day", "K/day", 2),
        ("1.6e-11 /m/s", "1/m/s", 1.6e-11),
        ("m^9^9^9^9", "m", None),
        ("km2", "m", None),
        ("__import__('os')", "m", None),
        ("degC/m", "m", None),
        ("nan", "m", None),
    ],
)
def test_units_are_read_as_archives_write_them(text, unit, size):
    assert measure(text, unit) == (size and pytest.approx(size))
