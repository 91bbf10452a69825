"""Whole runs at ε = 0, against exact flows and beside the other features."""

import json
import signal
import warnings
from contextlib import nullcontext
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, SLICE, frame_arrays, one_core, python, stretched
from kelvin import speed_error

import sglib
from sglib import analysis, plots
from sglib.cli import main
from sglib.laguerre import newton


def run(problem, snapshots=(), **options):
    problem = problem if isinstance(problem, sglib.Problem) else sglib.load_problem(problem)
    return sglib.Simulation(problem, eps=0, **options).run(snapshots=snapshots)


def patch_error(parcels, steps):
    shape = 4 * np.array(run("ellipse", parcels=parcels, steps=steps).summary()["covariance"])
    exact = sglib.EllipticalPatch().shape(5.0)
    return np.linalg.norm(shape - exact) / np.linalg.norm(exact)


def assert_same(a, b, tolerance):
    for name in ("X", "x", "psi", "mass"):
        gap = getattr(a.final.parcels, name) - getattr(b.final.parcels, name)
        assert np.abs(gap).max() <= tolerance, name
    np.testing.assert_allclose(a.diagnostics, b.diagnostics, rtol=tolerance, atol=tolerance)


@pytest.mark.quick
def test_the_patchs_error_falls_as_the_cells_area():
    coarse, fine = patch_error(500, 30), patch_error(2000, 30)
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(1, abs=0.15)
    assert fine < 2e-4


def test_the_patch_is_right_to_five_digits():
    assert patch_error(16_000, 40) < 2e-5


@pytest.mark.quick
def test_the_last_moves_curvature_saves_diagrams_and_leaves_the_flow(monkeypatch):
    def solve():
        patch = sglib.elliptical_patch((1.0, 0.7), (1.3, 0.8))
        simulation = sglib.Simulation(patch, eps=0, parcels=300, steps=10)
        return simulation.run(), simulation.stepper.flow.potential.weights.diagrams

    guided, few = solve()
    monkeypatch.setattr(newton._Curvature, "learn", lambda *_: None)
    plain, many = solve()
    assert few < 0.85 * many
    assert_same(guided, plain, 1e-3)


def test_the_eady_wave_peaks_as_it_should_and_keeps_its_invariant_for_25_days():
    problem = sglib.eady_slice(days=25)
    result = run(problem, parcels=2000, steps=250)
    table, units = result.diagnostics, problem.units
    day, peak = analysis.peaks(table.t / units.day, table.rms_v * units.wind).iloc[0]
    assert (day, peak) == pytest.approx((7.57, 47.66), rel=3e-3)
    assert np.ptp(table.invariant) < 1e-4 * table.mass[0] * table.rms_v.max() ** 2 / 2
    assert result.warnings == []


def test_the_kelvin_wave_has_its_speed():
    coarse, fine = (abs(speed_error(0, parcels=count)) for count in (2500, 20_000))
    assert fine < min(5e-3, coarse / 2)


@pytest.mark.quick
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["front", "patch", "stratified", "triangle"])
def test_each_example_keeps_its_orbit_and_its_invariant(name):
    problem = sglib.load_problem(EXAMPLES / f"{name}.toml", t_end=1)
    # The patch's tolerance is for its mesh.
    told = pytest.warns(sglib.UnusedSettingWarning, match="tolerance")
    with told if name == "patch" else nullcontext():
        table = run(problem, parcels=1500 * (problem.dim - 1) ** 2, steps=10).diagnostics
    centre = table[["centre_x", "centre_y"]].to_numpy()
    exact = sglib.orbit(centre[0], problem.basin.centroid, table.t)
    np.testing.assert_allclose(centre, exact, atol=2e-5)
    assert np.ptp(table.invariant) < 1e-4 * table.mass[0] * table.rms_v[0] ** 2 / 2
    assert table.invariant[0] == pytest.approx(table.energy[0], abs=0.01 * table.mass[0])


@pytest.mark.quick
@pytest.mark.parametrize(
    "basin",
    [
        sglib.Ellipse((5, 1), (2, 1)),
        sglib.Polygon([(0, 0), (3, 0), (1, 2)]),
        sglib.Box([(0, 40), (0, 1)], ["x", "y"]),
        sglib.Box([(0, 3), (0, 2), (0, 0.1)], ["y"]),
    ],
    ids=["ellipse", "triangle", "torus", "thin"],
)
def test_air_at_rest_stays_so(basin):
    problem = sglib.Problem(None, 0, 1, basin=basin, geopotential=lambda x: (x**2).sum(axis=1) / 2)
    result = run(problem, parcels=1000, steps=4)
    assert result.diagnostics.rms_v.max() < 0.03 * (basin.area / 1000) ** (1 / basin.dim)
    assert result.warnings == []


@pytest.mark.quick
def test_the_fields_are_smooth_and_converge():
    exact, errors = sglib.EllipticalPatch(), []
    x = sglib.Box([(-1.2, 1.2), (-0.8, 0.8)]).grid(30).reshape(-1, 2)
    x = x[sglib.Ellipse((0, 0), (1.2, 0.8)).contains(x)]
    for parcels in (500, 8000):
        found = run("ellipse", parcels=parcels, steps=10, t_end=0.5).physical_fields(x)
        gaps = {name: found[name] - field for name, field in exact.fields(x, 0.5).items()}
        errors.append(
            [gaps["pressure"].std(), gaps["geostrophic_wind"].std(), gaps["velocity"].std()]
        )
    coarse, fine = np.array(errors)
    assert (fine < [5e-5, 1e-3, 1e-3]).all()
    assert (fine < coarse / 2).all()


@pytest.mark.quick
def test_a_front_stays_sharp():
    """P has a kink at x = 0, where the wind jumps by 1. A cell is 0.045 wide."""
    basin = sglib.Box([(-1, 1), (-1, 1)])
    problem = sglib.Problem(
        None, 0, 1, basin=basin, geopotential=lambda x: ((x**2).sum(axis=1) + abs(x[:, 0])) / 2
    )
    start = sglib.Simulation(problem, parcels=2000).solve_initial()
    x = np.stack(np.meshgrid([-0.5, -0.03, 0.03, 0.5], np.linspace(-1, 1, 21)), -1).reshape(-1, 2)
    wind = start.physical_fields(x)["geostrophic_wind"]
    np.testing.assert_allclose(wind, np.outer(np.sign(x[:, 0]), [0, 0.5]), atol=0.02)


@pytest.mark.parametrize(("scale", "origin"), [(1e6, (0, 0)), (1e-4, (0, 0)), (64, (3e5, -2e4))])
def test_the_flow_is_the_same_in_any_units(scale, origin):
    """Far from the origin, the differences of P that give the labels keep only six digits."""
    options = {"parcels": 300, "tolerance": 1e-10}
    plain, other = (run(p, **options).final for p in (SLICE, stretched(SLICE, scale, origin)))
    shift = np.array([origin[0], 0])
    np.testing.assert_allclose((other.parcels.X - origin) / scale, plain.parcels.X, atol=1e-5)
    np.testing.assert_allclose((other.parcels.x - shift) / scale, plain.parcels.x, atol=1e-5)
    x = plain.basin.grid(7).reshape(-1, 2)
    ours, theirs = sglib.physical_fields(plain, x), sglib.physical_fields(other, shift + scale * x)
    for name in ("cross_wind", "velocity"):
        np.testing.assert_allclose(theirs[name] / scale, ours[name], atol=1e-4)


@pytest.mark.quick
def test_no_mesh_is_built_until_a_function_is_asked_for(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(fd.MeshGeometry, "__init__", lambda *_: pytest.fail("a mesh was built"))
        result = run("ellipse", parcels=2000, steps=2, t_end=0.2, out=tmp_path, frames=1)
    area, (X, Y) = np.pi * 1.2 * 0.8, fd.SpatialCoordinate(result.psi.function_space().mesh())
    assert fd.assemble(result.alpha * fd.dx) == pytest.approx(area, rel=1e-3)
    wind = fd.as_vector([X, Y]) - fd.grad(result.psi)
    energy = fd.assemble(result.alpha * fd.dot(wind, wind) / 2 * fd.dx)
    assert energy == pytest.approx(sglib.EllipticalPatch().energy, rel=0.03)
    np.testing.assert_allclose(result.places.dat.data_ro, result.final.parcels.x, atol=1e-14)


@pytest.mark.quick
@pytest.mark.parametrize("case", [SLICE, EXAMPLES / "stratified.toml"], ids=["slice", "3-D"])
def test_a_stored_run_opens_whole(tmp_path, case):
    result = run(case, [0.2], parcels=300, steps=2, t_end=0.4, out=tmp_path)
    stored = sglib.load_result(tmp_path)
    assert_same(stored, result, 0)
    assert stored.physical_grid(5).identical(result.physical_grid(5))
    assert (stored.snapshots[0].t, stored.final.domain) == (0.2, result.final.domain)
    places = frame_arrays(tmp_path / "frames" / "flow_00000002.vtp")["place"].reshape(-1, 3)
    np.testing.assert_array_equal(places[:, :2], result.final.parcels.x[:, :2])
    assert (tmp_path / "summary.png").exists()
    assert_same(
        run(case, parcels=300, steps=3, t_end=0.6, out=tmp_path, resume=True),
        run(case, parcels=300, steps=3, t_end=0.6),
        2e-3,
    )


@pytest.mark.quick
def test_the_picture_of_the_cells_gives_each_its_area():
    final = run(SLICE, parcels=100, tolerance=1e-8).final
    owners = final.owners(final.basin.grid(400).reshape(-1, 2))
    np.testing.assert_allclose(np.bincount(owners) / 400**2, final.parcels.mass, rtol=0.04)
    _, (axes,) = plots.panels(1, 1)
    plots.cell_map(axes, final)
    assert set(np.unique(axes.images[0].get_array().data)) == set(final.parcels.X[:, 1])


@pytest.mark.parametrize("case", [SLICE, EXAMPLES / "stratified.toml"], ids=["slice", "3-D"])
def test_five_kills_resume_on_one_rank_and_on_two(tmp_path, case):
    options = {"eps": 0, "parcels": 400, "steps": 8, "t_end": 0.8, "tolerance": 1e-12}
    script, given = ROOT / "tests" / "flow" / "interrupted_run.py", options | {"case": str(case)}
    moments = ["step 0", "write 2 checkpoint.npz", "step 5", "write 1 flow_00000006.vtp"]
    for moment, start in zip([*moments, "write 1 result.npz"], (0, 0, 0, 4, 4), strict=True):
        process = python(
            script, tmp_path, json.dumps(given), moment, ranks=1 + (moment == "step 5")
        )
        assert process.returncode in (-signal.SIGKILL, 128 + signal.SIGKILL), process.stderr
        assert process.stdout.split()[0] == str(start)
    python(script, tmp_path, json.dumps(given), "never", ranks=2, check=True)
    assert_same(
        sglib.load_result(tmp_path),
        sglib.Simulation(sglib.load_problem(case), **options).run(),
        1e-8,
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sweep_mixes_cells_and_meshes(tmp_path, monkeypatch, ranks):
    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path))
    cells = {"eps": 0, "parcels": 300, "tolerance": 1e-12}
    with one_core():
        results = sglib.sweep([{"case": SLICE, **cells}, {"case": SLICE}], ranks=ranks)
    assert_same(results[0], run(SLICE, parcels=300, tolerance=1e-12), 1e-9)
    assert list(analysis.tabulate(results).element) == ["cells", "mixed2"]
    mesh = results[1].final.parcels  # its places come of the stored gradient
    rms = np.sqrt(np.average((mesh.X - mesh.x)[:, 0] ** 2, weights=mesh.mass))
    assert rms == pytest.approx(results[1].diagnostics.rms_v.iloc[-1], rel=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 8}, "no mesh, so no n"),
        ({"formulation": "argyris"}, "no formulation"),
        ({"degree": 3}, "no degree"),
        ({"density_degree": 1}, "no density_degree"),
        ({"linear_solver": "direct"}, "no linear_solver"),
        ({"transfer": "project"}, "only the transfer 'parcels'"),
        ({"scheme": "second-order"}, "no 'second-order'"),
        ({"viscosity": 0.1}, "no viscosity"),
        ({"parcels": 10**9}, "parcels must be"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(options, words):
    with pytest.raises(sglib.InputError, match=words):
        run("ellipse", **options)


@pytest.mark.quick
def test_what_needs_a_mesh_or_a_basin_is_refused():
    with pytest.raises(sglib.InputError, match="no basin"):
        sglib.load_problem("vortex", eps=0)
    simulation = sglib.Simulation(sglib.load_problem(SLICE, eps=0), parcels=100)
    for ask in (simulation.initial_density, lambda: simulation.mesh):
        with pytest.raises(sglib.InputError, match="no mesh"):
            ask()
    rows = simulation.initial_parcels()
    rows.dat.data[0, 2] = 0
    with pytest.raises(sglib.InputError, match="positive mass"):
        simulation.run(rows)
    simulation.eps.assign(0.01)
    with pytest.raises(sglib.InputError, match="make another"):
        simulation.run()


@pytest.mark.quick
def test_a_file_may_say_eps_0_and_still_have_a_mesh(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["sglib"])
    (file := tmp_path / "a.toml").write_text(SLICE.read_text().replace("eps = 0.005", "eps = 0"))
    assert main(["solve", str(file), "--parcels", "300", "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)["rms_v"] == run(SLICE, parcels=300).summary()["rms_v"]
    )


@pytest.mark.quick
def test_long_steps_and_few_parcels_draw_their_warnings():
    jet = replace(
        sglib.load_problem(SLICE),
        geopotential=lambda x: (x**2).sum(axis=1) / 2 + 1e-3 * np.cos(8 * np.pi * x[:, 0]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sglib.ResolutionWarning)
        long, few = run("ellipse", parcels=500, steps=2), run(jet, parcels=64)
    assert any("puts its own error at" in message for message in long.warnings)
    assert any("first solve's wind is off" in message for message in few.warnings)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("far", [1e3, 3e6])
def test_far_labels_share_a_cell_only_with_their_like(far):
    simulation = sglib.Simulation(sglib.load_problem("ellipse"), eps=0, parcels=2000)
    rows = simulation.initial_parcels()
    rows.dat.data[:2, :2] = [[far, 0], [far * (1 + 1e-12), 0]]
    places = simulation.solve_initial(rows).final.parcels.x
    assert len(np.unique(places, axis=0)) == len(places) - 1
    assert places[0, 0] == places[1, 0] == places[:, 0].max()
