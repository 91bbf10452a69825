"""A start whose walls are streamlines, and Rossby waves."""

import warnings

import forecast
import numpy as np
import pytest
import xarray as xr
from weather import ALONG, LAT, LON, METRES, F, G, N, Z, problem_file

import sglib
from sglib.cli import main

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::sglib.ResolutionWarning")]
CHANNEL = sglib.Box([(0, 60), (30, 60)], ["x"])
K, L = 2 * np.pi / (60 * ALONG), np.pi / (30 * METRES)
BETA = F / 6.371e6


def height(function, lon=LON, lat=LAT):
    """The field of a function of x and y, which are in metres from 0°E, 45°N."""
    x, y = np.meshgrid(lon * ALONG, (np.abs(lat) - 45) * METRES)
    return xr.DataArray(5500 + function(x, y), {"lat": lat, "lon": lon}, None, "gh", {"units": "m"})


def jet(x, y):
    return -150 * np.tanh(y / 8e5)


def wave(x, y):
    return 40 * np.cos(K * x) * np.cos(L * y)


def harmonic(x, y):
    return 30 * np.sin(K * x + 1) * np.exp(K * (y - 1.5e6)) + 4 * np.cos(2 * K * x) * np.exp(
        -2 * K * (y + 1.5e6)
    )


def start(problem):
    """Places in metres all over the basin, and the height there less its mean."""
    points, units = problem.initial.points, problem.units
    phi = problem.initial(points) - (points[:, :2] ** 2).sum(axis=1) / 2
    x, y = (points[:, :2] - [0, 45]).T * METRES
    return x, y, (phi - phi.mean()) * units.wind**2 / G


def test_in_a_channel_just_the_harmonic_part_goes():
    field = height(lambda x, y: jet(x, y) + wave(x, y) + harmonic(x, y), lat=np.arange(26, 65, 0.7))
    problem = sglib.from_weather(field, CHANNEL, latitude=45, balance=True)
    x, y, found = start(problem)
    assert np.ptp(found - jet(x, y) - wave(x, y)) < 0.02
    assert problem.balance["height_m"] == pytest.approx(harmonic(x, y).std(), rel=0.1)
    with pytest.warns(sglib.ResolutionWarning, match="crosses the basin's walls.*balance = true"):
        assert sglib.from_weather(field, CHANNEL, balance=False).balance is None


def test_a_channel_may_run_north():
    axes = {"y": LON * ALONG, "x": (LAT - 45) * METRES}
    values = height(lambda x, y: wave(x, y) + harmonic(x, y)).values.T
    axes = {name: (name, points, {"units": "m"}) for name, points in axes.items()}
    field = xr.DataArray(values, axes, attrs={"units": "m"})
    sides = [(-15 * METRES, 15 * METRES), (0, 60 * ALONG)]
    problem = sglib.from_weather(field, sides, periodic=["y"], latitude=45, balance=True)
    x = problem.initial.points
    found = (problem.initial(x) - (x**2).sum(axis=1) / 2) * problem.units.wind**2 / G
    assert np.ptp(found - wave(x[:, 1], x[:, 0])) < 0.05


def triangle(x, y):
    east, north = x / ALONG, y / METRES + 45
    return (east - 5) * (north - 32) * (1 - (east - 5) / 50 - (north - 32) / 26) / 2


CLOSED = {
    "box": (sglib.Box([(0, 30), (30, 60)]), lambda x, y: 40 * np.sin(K * x) * np.cos(L * y)),
    "ellipse": (
        sglib.Ellipse((30, 45), (25, 12)),
        lambda x, y: 50 * ((x / ALONG - 30) ** 2 / 25**2 + (y / METRES / 12) ** 2),
    ),
    "polygon": (sglib.Polygon([(5, 32), (55, 32), (5, 58)]), triangle),
}


@pytest.mark.parametrize("kind", CLOSED)
def test_in_a_closed_basin_likewise(kind):
    basin, balanced = CLOSED[kind]
    field = height(lambda x, y: balanced(x, y) + harmonic(x, y) - 1e-4 * y, np.arange(-3, 60.0))
    x, y, found = start(sglib.from_weather(field, basin, latitude=45, balance=True))
    assert np.ptp(found - balanced(x, y)) < 0.1


@pytest.mark.parametrize("periodic", [["x"], []])
def test_each_level_is_balanced_and_the_air_stays_stable(periodic):
    def eddy(x, y):
        return 40 * np.sin(K * x) * np.cos(L * y)

    def problem(crossing):
        levels = [
            z
            + N**2 * z**2 / 2 / G
            - 5500
            + height(
                lambda x, y, z=z: eddy(x, y) + crossing * z / 9000 * harmonic(x, y),
                np.arange(-6, 66, 1.5),
            )
            for z in Z
        ]
        field = xr.concat(levels, xr.Variable("z", Z, {"units": "m"})).assign_attrs(units="m")
        sides = [(0, 60), (30, 60), (0, 9000)]
        return sglib.from_weather(
            field, sides, periodic=periodic, latitude=45, N=N, balance=bool(crossing)
        )

    found, exact = problem(1).initial, problem(0).initial
    winds = (found.labels - exact.labels)[:, :2] * F * METRES
    assert np.abs(winds).max() < 0.02
    assert found.instability == ""


def changes(problem, parcels):
    """The rms change of height, every three hours."""
    times = np.linspace(0, problem.t_end, 5)
    result = sglib.Simulation(problem, parcels=parcels).run(snapshots=times)
    x = problem.basin.grid(16).reshape(-1, 2)
    first, *later = (sglib.physical_fields(s, x)["pressure"] for s in result.snapshots)
    return [np.std(phi - first) * problem.units.wind**2 / G for phi in later]


def test_balance_stops_the_sloshing_and_leaves_a_jet_alone():
    field = height(lambda x, y: jet(x, y) + harmonic(x, y))
    options = {"latitude": 45, "t_end": "12 h"}
    with pytest.warns(sglib.ResolutionWarning, match="false waves"):
        assert max(changes(sglib.from_weather(field, CHANNEL, balance=False, **options), 1000)) > 10
    balanced = sglib.from_weather(field, CHANNEL, **options)
    assert max(changes(balanced, 1000)) < 1  # of the jet's 110 m
    assert set(
        sglib.from_weather(height(jet), CHANNEL, balance=True, **options).balance.values()
    ) == {0}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rossby_wave_goes_west_at_its_speed(sign):
    field = height(lambda x, y: wave(x, y) / 2, lat=sign * LAT)
    sides = [(0, 60), (30 * sign, 60 * sign)]
    problem = sglib.from_weather(field, sides, periodic=["x"], latitude=45 * sign, beta=True)
    result = sglib.Simulation(problem, parcels=5000, steps=12).run(snapshots=[0])
    phases = []
    for snapshot in (result.snapshots[0], result.final):
        grid = sglib.physical_grid(snapshot, 24)
        mode = np.exp(1j * K * ALONG * grid.x) * np.cos(L * METRES * (abs(grid.y) - 45))
        phases.append(np.angle((grid.pressure * mode).sum().item()))
    speed = (phases[1] - phases[0]) / K / 86_400
    assert speed == pytest.approx(-BETA / (K**2 + L**2), rel=0.05)


def test_a_file_has_both_keys_and_its_summary_says_what_changed(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["sglib"])
    field = height(lambda x, y: jet(x, y) + harmonic(x, y))
    file = problem_file(
        tmp_path, field, [[0, 60], [30, 60]], 'balance = true\n[forcing]\nfriction = "5 days"'
    )
    file.write_text(file.read_text().replace("N =", "beta = true\nN ="))
    strengths = sglib.load_problem(file).terms.strengths
    assert strengths == pytest.approx({"beta": BETA * METRES / F, "friction": 1 / (F * 432_000)})

    command = [
        "solve",
        str(file),
        "--parcels",
        "600",
        "--out",
        str(tmp_path / "out"),
        "--frames",
        "1",
    ]
    assert main(command) == 0
    assert "balance      height_m 9." in capsys.readouterr().out
    assert main([*command, "--resume", "--t-end", "7 h"]) == 0
    assert sglib.load_result(tmp_path / "out").summary()["balance"]["share_of_wind"] > 0.1
    file.write_text(file.read_text().replace("balance = true", "balance = false"))
    with pytest.warns(sglib.ResolutionWarning), pytest.raises(sglib.InputError, match="different"):
        sglib.Simulation(
            sglib.load_problem(file), parcels=600, t_end="8 h", out=tmp_path / "out", resume=True
        ).run()
    file.write_text(file.read_text() + "\nbeta = 1")
    with (
        pytest.warns(sglib.ResolutionWarning),
        pytest.raises(sglib.InputError, match="gives it too"),
    ):
        sglib.load_problem(file)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"balance": "yes"}, "true or false"),
        ({"beta": 1.6e-11}, "true or false"),
        ({"balance": True, "periodic": ["x", "y"]}, "walls"),
        ({"beta": True, "periodic": ["x", "y"]}, "not periodic"),
        ({"beta": True, "latitude": None, "f": 1.0}, "an f that the Earth has"),
    ],
)
def test_what_cannot_be_used_is_refused(options, words):
    field = height(lambda x, y: np.cos(2 * L * y) + 0 * x)
    with pytest.raises(sglib.InputError, match=words):
        sglib.from_weather(field, CHANNEL.sides, **{"latitude": 45, "periodic": ["x"]} | options)


def test_a_mean_wind_across_the_seam_is_named_at_eps_0():
    def geopotential(x):
        return (x**2).sum(axis=1) / 2 + 0.03 * x[:, 0] + 0.02 * np.cos(np.pi * x[:, 1])

    basin = sglib.Box([(-1, 1), (-1, 1)], ["x"])
    problem = sglib.Problem(None, 0, 0.1, geopotential=geopotential, basin=basin)
    with pytest.warns(sglib.ResolutionWarning, match="mean wind across the periodic axis"):
        sglib.Simulation(problem, parcels=1000).solve_initial()


def test_the_forecast_of_an_exact_rossby_wave_beats_persistence_only_with_beta(tmp_path):
    warnings.simplefilter("ignore", sglib.ResolutionWarning)  # so few parcels weaken the wave
    lon, lat = np.arange(0.0, 360, 3), np.arange(-81.0, 82, 3)
    plane = np.radians(forecast.PLANE)
    k, across = 5 / np.cos(plane), np.pi / np.radians(54)  # per radius of the Earth
    turn = 2 * 7.292115e-5 * np.cos(plane) * k / (k**2 + across**2) * 86_400
    shape = 30 * np.cos(across * np.radians(np.abs(lat) - 48))[:, None]
    values = [5500 + shape * np.cos(5 * np.radians(lon) + day * turn) for day in (0, 1)]
    axes = {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]"), "lat": lat, "lon": lon}
    xr.DataArray(values, axes, name="gh", attrs={"units": "m"}).to_netcdf(tmp_path / "a.nc")
    table = forecast.scores(tmp_path / "a.nc", parcels=2500)
    assert len(table) == 2
    assert (table["balance alone"] > 0.8 * table["persistence"]).all()
    assert (table["default"] < 0.4 * table["persistence"]).all()
