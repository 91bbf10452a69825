from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import xarray
from helpers import SLICE, drift, simulation, stretched

import sglib
from sglib import analysis

DAY = 1.728


def channel(b, amplitude, days, top=0.75):
    """The Eady problem with half-depth b, in a box that is tall enough for its first days."""
    problem = sglib.eady_slice(depth=4e4 * b, amplitude=amplitude, days=days)
    return replace(problem, eps=1e-4, domain=sglib.Box([(-1, 1), (-top, top)]))


def growth(table):
    return np.polyfit(table.t, np.log(table.rms_v), 1)[0]


@pytest.mark.quick
def test_the_constants_give_the_published_scales():
    problem = sglib.load_problem("eady")
    assert problem.units.day == pytest.approx(DAY)
    assert (problem.units.wind, problem.units.temperature) == pytest.approx((100, 15))
    assert problem.basin.upper[1] == pytest.approx(0.2556212)
    assert sglib.EadyWave(0.2556212).growth_rate * DAY == pytest.approx(0.535363, abs=1e-6)


@pytest.mark.parametrize("b", [0.12, 0.2, 0.2556212, 0.33])
def test_a_small_wave_grows_at_the_linear_rate(b):
    result = sglib.Simulation(channel(b, -2, 3), n=(6, 16), steps=10, parcels=2000).run()
    assert growth(result.diagnostics) == pytest.approx(sglib.EadyWave(b).growth_rate, rel=0.02)


def test_a_stable_wave_travels_at_the_linear_speed():
    b, phases = 0.4686, []

    def phase(level):
        x = sglib.Box([(-1, 1), (-0.9 * b, 0.9 * b)]).grid(16).reshape(-1, 2)
        wind = sglib.physical_fields(level.snapshot(), x)["cross_wind"]
        phases.append(np.angle(wind @ np.exp(-1j * np.pi * x[:, 0])))

    result = sglib.Simulation(channel(b, -0.1, 3), n=(6, 16), steps=12).run(callback=phase)
    speed = np.polyfit(result.diagnostics.t, np.unwrap(phases), 1)[0] / np.pi
    assert abs(speed) == pytest.approx(sglib.EadyWave(b).speed, rel=0.03)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_the_first_peak_is_the_splines_and_in_the_limit_the_geometric_methods():
    """34.9 and 43.8 m/s are from a separate code on cubic splines, and 47.6 from the peer."""
    problem = channel(0.2556212, -7.5, 8, top=2.75)
    settings = {"n": (8, 22), "steps": 24, "parcels": 2000, "tolerance": 1e-4}
    limit = sglib.extrapolate(problem, [1e-3, 3e-4, 1e-4], **settings)
    first, _, last, zero = (
        analysis.peaks(found.diagnostics.t / DAY, 100 * found.diagnostics.rms_v).iloc[0]
        for found in (*limit.runs, limit)
    )
    assert [first.height, last.height, zero.height] == pytest.approx([34.9, 43.8, 47.6], rel=0.02)
    assert zero.t == pytest.approx(7.57, abs=0.15)
    assert limit.powers.used["rms_v"] == 0.5
    assert growth(limit.runs[-1].diagnostics[6:13]) * DAY == pytest.approx(0.535363, rel=0.01)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("name", ["argyris", "mixed3"])
def test_newton_gets_through_the_front_at_a_very_small_eps(name):
    options = {"n": (8, 16), "steps": 25, "parcels": 1000, "eps": 3e-5, "tolerance": 1e-4}
    result = simulation(channel(0.2556212, -7.5, 6, top=1.75), name, **options).run()
    assert result.summary()["rms_v_m_s"] == pytest.approx(33, rel=0.05)


@pytest.mark.parametrize("transfer", ["parcels", "project"])
@pytest.mark.parametrize(("shift", "tolerance"), [(0.37, 3e-3), (-11.9, 3e-3), (2, 1e-8)])
def test_a_shifted_flow_is_the_shifted_result(transfer, shift, tolerance):
    problem, move = sglib.load_problem(SLICE), np.array([shift, 0])
    shifted = replace(
        problem, geopotential=lambda x: problem.geopotential(x - move) + shift * x[:, 0]
    )
    a, b = (
        simulation(p, "argyris", n=(8, 16), transfer=transfer).run() for p in (problem, shifted)
    )
    share = tolerance * (4 if transfer == "project" else 1)
    x = sglib.Box([(-1, 1), (-0.15, 0.15)]).grid(9).reshape(-1, 2)
    for name in ("cross_wind", "potential_temperature", "velocity"):
        np.testing.assert_allclose(
            b.physical_fields(x + move)[name], a.physical_fields(x)[name], atol=tolerance
        )
    for name in ("rms_v", "energy", "invariant"):
        np.testing.assert_allclose(b.diagnostics[name], a.diagnostics[name], rtol=share)


def test_a_slice_is_the_same_in_any_units_and_place():
    scale, origin = 1e6, np.array([3e6, 5e7])
    a, b = (simulation(p).run() for p in (SLICE, stretched(SLICE, scale, origin)))
    x = np.array([[0.9, 0.1], [-0.3, -0.2]])
    mine, theirs = a.physical_fields(x), b.physical_fields(scale * x + [origin[0], 0])
    np.testing.assert_allclose(
        (theirs["dual_point"] - origin) / scale, mine["dual_point"], atol=1e-5
    )
    np.testing.assert_allclose(theirs["velocity"] / scale, mine["velocity"], atol=1e-5)
    for name in ("energy", "invariant"):
        np.testing.assert_allclose(b.diagnostics[name] / scale**4, a.diagnostics[name], rtol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("transfer", ["parcels", "project", "bounded"])
def test_the_steady_shear_has_its_exact_fields(transfer):
    problem = replace(
        sglib.load_problem(SLICE, eps=2e-4), geopotential=lambda x: (x**2).sum(axis=1) / 2
    )
    run = simulation(problem, n=(4, 40), transfer=transfer)
    result = run.run()
    x = np.array([[-1, 0.1], [0.4, -0.15], [5.2, 0]])
    fields = result.physical_fields(x)
    np.testing.assert_allclose(fields["dual_point"], x, atol=4e-3)
    np.testing.assert_allclose(fields["velocity"], x[:, ::-1] * [1, 0], atol=4e-3)
    assert np.ptp(fields["geopotential"] - (x**2).sum(axis=1) / 2) < 1e-3
    energy = -1 / 48  # −∫y²
    assert result.summary()["energy"] == pytest.approx(energy, rel=0.05)
    assert result.summary()["invariant"] == pytest.approx(energy, rel=0.08)
    X, Y = fd.SpatialCoordinate(run.mesh)
    assert fd.assemble(result.alpha * (result.psi.dx(0) - X) ** 2 * fd.dx) < 1e-5
    assert fd.assemble(result.alpha * result.sigma[0, 0] * fd.dx) == pytest.approx(1, rel=1e-2)


def test_a_channel_in_three_dimensions_keeps_its_thermal_wind():
    def wave(x):
        return (
            (x**2).sum(axis=1) / 2
            - 0.2 * x[:, 1] * x[:, 2]
            + 0.01 * np.cos(np.pi * x[:, 0]) * (1 - x[:, 1] ** 2)
        )

    basin = sglib.Box([(-1, 1), (-1, 1), (0, 1)], periodic=["x"])
    problem = sglib.Problem(None, 0.004, 0.6, basin=basin, geopotential=wave)
    result = simulation(problem, n=(4, 6, 6), steps=3, transfer="parcels", scheme="rk4").run()
    wind = result.physical_grid(8).geostrophic_wind.sel(component="x").mean("x")
    np.testing.assert_allclose(wind[2:-2, 2:-2], np.tile(0.2 * wind.z[2:-2], (4, 1)), atol=0.02)
    assert np.ptp(result.diagnostics.invariant) < 3e-4
    assert result.summary()["centre"][0] is None


def test_a_basin_that_is_periodic_both_ways_keeps_a_wave_standing():
    basin = sglib.Box([(0, 2), (0, 1)], periodic=["x", "y"])
    problem = sglib.Problem(basin, 1e-3, 1.0, lambda X: 1 + 0.3 * np.cos(np.pi * X[:, 0]), basin)
    for transfer in ("project", "parcels"):
        result = simulation(problem, n=(12, 3), steps=4, transfer=transfer).run()
        size = 0.3 / np.pi / (1 + 1e-3 * np.pi**2)  # ψ″ = α, but for ε
        assert result.summary()["rms_v"] == pytest.approx(size / 2**0.5, rel=2e-3)
        assert drift(result, "energy") < 1e-4


def test_eady_writes_its_results_in_days_and_si_units(tmp_path):
    run = sglib.Simulation(
        channel(0.2556212, -7.5, 0.5), n=(6, 12), steps=2, out=tmp_path, eps=5e-4
    )
    summary = run.run().summary()
    assert (summary["day"], summary["rms_v_m_s"]) == pytest.approx((0.5, 100 * summary["rms_v"]))
    stored = sglib.load_result(tmp_path)
    assert stored.summary()["day"] == summary["day"]
    with xarray.open_dataset(tmp_path / "physical.nc") as grid:
        assert grid.across == 0  # the slice's place on its map
        wind = grid.cross_wind.drop_vars("across")
        xarray.testing.assert_allclose(wind, stored.physical_grid().cross_wind.T)
        assert (grid.x.units, grid.x.max(), grid.y.axis) == ("km", pytest.approx(990), "Z")
        assert np.sqrt((grid.cross_wind**2).mean()) == pytest.approx(summary["rms_v_m_s"], rel=0.05)
        middle = grid.mean("x").sel(y=slice(-3, 3))
        # N² θ₀/g is 0.75 K a kilometre, and the shear is 1 m/s a kilometre.
        np.testing.assert_allclose(middle.potential_temperature, 300 + 0.75 * middle.y, atol=0.1)
        np.testing.assert_allclose(middle.velocity.sel(component="x"), middle.y, atol=0.15)
