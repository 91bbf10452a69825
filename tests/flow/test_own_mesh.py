"""`Simulation` on a user's mesh, and with a user's term."""

import json
import shutil

import firedrake as fd
import numpy as np
import pytest
from firedrake import det, dx, tr
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import ROOT, assert_same_flow, one_core, python

import sglib
from sglib import analysis
from sglib.cli import main
from sglib.model.formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")

DISCS = {n: sglib.data_file(f"meshes/disc_{n}.msh") for n in (4, 8, 16)}
WAVE = "0.7 * (x^2 + y^2) + 0.05 * sin(2 * x + 0.3 - t) * cos(y)"
EXACT = sglib.Problem([(-1, 1)] * 2, 0.01, 0.2, exact=sglib.ExactSolution(WAVE, 2))
BASIN = sglib.Ellipse((0, 0), (0.6, 0.4))
BUMP = Formula("max(0, 1 - 4 * (x - 0.15)^2 - 3 * y^2)^2", "xy")
PATCH = sglib.Problem([(-1, 1)] * 2, 0.003, 0.5, BUMP, BASIN, normalise=True)


def shallow(s):
    """ψ itself enters, and the time, and α."""
    return (s.t - s.psi) / 4 * (det(s.sigma) + s.alpha) * s.w * dx


def test_a_sweep_of_gmsh_discs_with_a_term_has_the_elements_orders():
    base = {"case": EXACT, "term": shallow, "stationary": True}
    table = analysis.tabulate(sglib.sweep(base | {"mesh": DISCS[n]} for n in (8, 16)))
    rates = analysis.rates(table, "h", by="element").iloc[0]
    assert (rates[:3] > [2.7, 1.9, 0.9]).all(), rates
    assert (table.iloc[-1][analysis.NORMS[:3]] < [2e-6, 2e-4, 1e-2]).all()


def test_with_a_term_the_steps_keep_their_order():
    def error(steps):
        options = {"mesh": DISCS[8], "term": shallow, "degree": 3, "t_end": 2, "steps": steps}
        return sglib.Simulation(EXACT, **options).run().errors["alpha_l2"]

    coarse, fine = error(8), error(16)
    assert np.log2(coarse / fine) > 1.8
    assert fine < 2e-3


@pytest.mark.quick
@pytest.mark.parametrize("scale", [1, 1e5])
def test_a_term_is_in_the_users_coordinates(scale):
    """The term tilts the density, as another problem's own is tilted."""
    centre = 30 * scale
    basin = sglib.Ellipse((centre, 0), (0.6 * scale, 0.4 * scale))
    box = [(centre - scale, centre + scale), (-scale, scale)]

    def density(X):
        return BUMP((X - [centre, 0]) / scale)

    def tilted(X):
        return density(X) * (1 + (X[:, 0] - centre) / scale)

    def term(s):
        return -s.alpha * (s.X[0] - fd.Constant(centre)) / fd.Constant(scale) * s.w * dx

    def wind(alpha, **options):
        problem = sglib.Problem(box, 0.01 * scale**2, 1, alpha, basin, normalise=True)
        final = sglib.Simulation(problem, n=12, **options).solve_initial().final
        return (final.gradient([[centre + 0.3 * scale, 0.1 * scale]]) - [centre, 0]) / scale

    with_a_term = wind(density, term=term)
    assert (
        np.abs(with_a_term - wind(tilted)).max() < 0.15 * np.abs(with_a_term - wind(density)).max()
    )


@pytest.mark.quick
@pytest.mark.parametrize("options", [{}, {"transfer": "parcels", "parcels": 500}], ids=str)
def test_the_boxs_own_mesh_gives_the_boxs_flow(options):
    mesh = fd.RectangleMesh(8, 8, 1, 1, -1, -1, diagonal="right")
    options = options | {"steps": 3, "boundary": "natural"}
    ours = sglib.Simulation(PATCH, mesh=mesh, **options).run()
    box = sglib.Simulation(PATCH, n=8, **options).run()
    assert ours.psi.function_space().mesh() is mesh
    np.testing.assert_allclose(ours.diagnostics, box.diagnostics, atol=1e-8)
    assert analysis.distance(ours.final, box.final)["psi_l2"] < 1e-8
    assert analysis.distance(ours.final, box.final)["alpha_l2"] < 0.02
    points = [[0.1, 0.1], [-0.3, 0]]
    for name, values in box.physical_fields(points).items():
        if name in ("geostrophic_wind", "velocity"):
            np.testing.assert_allclose(ours.physical_fields(points)[name], values, atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"transfer": "parcels", "scheme": "rk4"}], ids=str)
def test_on_a_disc_the_centre_keeps_its_orbit_and_the_files_hold_the_flow(tmp_path, options):
    result = sglib.Simulation(
        PATCH, mesh=DISCS[8], steps=5, out=tmp_path, frames=1, **options
    ).run()
    centres = result.diagnostics[["centre_x", "centre_y"]].to_numpy()
    assert np.abs(centres[-1] - sglib.orbit(centres[0], BASIN.centroid, 0.5)).max() < 2e-3
    assert np.isnan(result.final.alpha([[0.95, 0.95]])).all()
    stored = sglib.load_result(tmp_path)
    assert max(analysis.distance(stored.final, result.final).values()) == 0
    assert {"summary.png", "physical.nc", "history.nc"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.parametrize(
    ("case", "accuracy"), [(EXACT, 2e-5), (PATCH, 2e-4)], ids=["exact", "basin"]
)
def test_only_the_steps_are_refined_and_the_estimate_says_so(case, accuracy):
    options = {"mesh": DISCS[4], "t_end": 1.5}
    result = sglib.Simulation(case, accuracy=accuracy, **options).run()
    assert result.summary()["accuracy_of"] == "the time steps alone"
    assert 0 < result.accuracy < accuracy
    assert result.parameters["settings"]["steps"] > 30
    assert result.parameters["settings"]["mesh"]["cells"] == fd.Mesh(str(DISCS[4])).num_cells()
    assert sglib.Simulation(case, **options | {"t_end": 0.05}).run().accuracy > 0


@pytest.mark.parametrize("options", [{}, {"transfer": "parcels", "parcels": 300}], ids=str)
def test_the_gradient_reaches_the_density_and_a_terms_own_control(tape, options):
    mesh = fd.Mesh(str(DISCS[4]))
    factor = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.3)

    def term(s):
        return factor * s.eps * tr(s.sigma) * s.w * dx

    run = sglib.Simulation(PATCH, eps=0.02, mesh=mesh, term=term, steps=3, **options)
    start = run.initial_density()
    x, y = fd.SpatialCoordinate(mesh)
    direction = fd.Function(run.density_space).interpolate(start * fd.sin(3 * x + y))

    def cost(alpha0):
        result = run.run(alpha0)
        return fd.assemble((1 + x * y) * (result.psi**2 + result.alpha**2) * dx(degree=6))

    def moved(h, k):
        factor.assign(0.3 + k)
        return cost(fd.Function(run.density_space).assign(start + h * direction))

    differences = [(moved(h, k) - moved(-h, -k)) / 2e-5 for h, k in ((1e-5, 0), (0, 1e-5))]
    factor.assign(0.3)
    continue_annotation()
    reduced = ReducedFunctional(cost(start), [Control(start), Control(factor)])
    pause_annotation()
    by_start, by_factor = reduced.derivative()
    slopes = fd.assemble(by_start(direction)), by_factor.dat.data_ro[0]
    assert slopes == pytest.approx(differences, rel=1e-4)


KILLED = """
import os, signal, sys
folder, last = sys.argv[1:3]
sys.path += [sys.argv.pop(), sys.argv.pop()]
del sys.argv[1:]
from test_own_mesh import *

def watch(level):
    if level.step == int(last):
        os.kill(os.getpid(), signal.SIGKILL)
    print("step", level.step, flush=True)

run = sglib.Simulation(EXACT, mesh=DISCS[4], term=shallow, steps=8, out=folder, resume=True)
run.run(callback=watch)
"""


@pytest.mark.parametrize(("first", "second"), [(1, 2), (2, 1)])
def test_a_run_that_is_killed_resumes_on_any_ranks_to_the_unbroken_one(tmp_path, first, second):
    paths = ROOT / "tests", ROOT / "tests" / "flow"
    assert python("-c", KILLED, tmp_path, 5, *paths, ranks=first).returncode
    resumed = python("-c", KILLED, tmp_path, -1, *paths, ranks=second, check=True)
    assert "step 4" in resumed.stdout and "step 3" not in resumed.stdout
    unbroken = sglib.Simulation(EXACT, mesh=DISCS[4], term=shallow, steps=8).run()
    stored = sglib.load_result(tmp_path)
    np.testing.assert_allclose(stored.diagnostics, unbroken.diagnostics, atol=1e-8)
    assert stored.errors == pytest.approx(unbroken.errors, rel=1e-5)


def test_a_run_resumes_only_with_its_own_mesh_and_term(tmp_path):
    def run(t_end, **options):
        options = {"mesh": DISCS[4], "term": shallow, "out": tmp_path, "resume": True} | options
        return sglib.Simulation(EXACT, t_end=t_end, steps=round(10 * t_end), **options).run()

    run(0.2)
    bent = fd.Mesh(str(DISCS[4]))
    bent.coordinates.dat.data[np.argmin(np.abs(bent.coordinates.dat.data).sum(axis=1))] += 0.01
    for change, cause in [
        ({"mesh": bent}, "its mesh is"),
        ({"term": None}, "its term is"),
        ({"term": lambda s: 1.001 * shallow(s)}, "its term's function differs"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            run(0.4, **change)
    assert run(0.4).t == 0.4


def test_parcels_on_two_ranks_of_a_disc_agree_with_one(tmp_path, monkeypatch):
    run = {"case": PATCH, "mesh": DISCS[4], "transfer": "parcels", "scheme": "rk4", "steps": 3}
    one = sglib.Simulation(PATCH, **{key: run[key] for key in list(run)[1:]}).run()
    with one_core():
        (two,) = sglib.sweep([run], ranks=2)
    np.testing.assert_allclose(two.diagnostics, one.diagnostics, atol=1e-8)
    assert max(analysis.distance(one.final, two.final).values()) < 0.05  # its fields are resampled
    np.testing.assert_allclose(two.final.parcels.X, one.final.parcels.X, atol=1e-8)


def test_a_periodic_mesh_gives_the_channels_flow():
    channel = sglib.Box([(0, 2), (-0.5, 0.5)], periodic=["x"])
    wave = Formula("(1 + cos(pi * x) * y / 2) * max(0, 1 - y^2)^2", "xy")
    problem = sglib.Problem([(0, 2), (-1.5, 1.5)], 0.05, 0.4, wave, channel, normalise=True)
    box = sglib.Simulation(problem, n=8, steps=3)
    ours = sglib.Simulation(problem, mesh=box.mesh, steps=3).run().diagnostics
    theirs = box.run().diagnostics
    np.testing.assert_allclose(
        ours.drop(columns="invariant"), theirs.drop(columns="invariant"), atol=1e-8
    )
    np.testing.assert_allclose(ours.invariant, theirs.invariant, rtol=0.02)


def test_in_three_dimensions_a_ball_and_a_strong_term_keep_the_exact_solution():
    psi = "0.6 * (x^2 + y^2 + z^2) + 0.03 * sin(x + y - t) * cos(z)"
    problem = sglib.Problem([(-1, 1)] * 3, 0.02, 0.1, exact=sglib.ExactSolution(psi, 3))
    on_a_ball = sglib.Simulation(problem, mesh=fd.UnitBallMesh(1), term=shallow, steps=1).run()
    assert on_a_ball.parameters["settings"]["linear_solver"] == "direct"
    plain = sglib.Simulation(problem, mesh=fd.UnitBallMesh(1), steps=1).run()
    assert on_a_ball.errors["psi_h1"] < min(5e-3, 1.2 * plain.errors["psi_h1"])
    strong = sglib.Simulation(problem, n=5, term=lambda s: 10 * tr(s.sigma) * s.w * dx, steps=1)
    plain = sglib.Simulation(problem, n=5, steps=1).run()
    assert strong.run().errors["psi_h1"] < min(5e-3, 1.2 * plain.errors["psi_h1"])


@pytest.mark.quick
def test_a_file_and_the_command_name_a_gmsh_file(tmp_path, capsys):
    shutil.copy(DISCS[4], tmp_path / "my disc.msh")
    text = f'eps = 0.01\nt_end = 0.2\ndomain.box = [[-1, 1], [-1, 1]]\nexact.psi = "{WAVE}"\n'
    (tmp_path / "box.toml").write_text(text + "solver = { n = 5, steps = 2 }")
    (tmp_path / "disc.toml").write_text(text + 'solver = { mesh = "my disc.msh", steps = 2 }')
    wanted = sglib.Simulation(EXACT, mesh=DISCS[4], steps=2).run()
    from_the_file = sglib.Simulation(sglib.load_problem(tmp_path / "disc.toml")).run()
    assert from_the_file.errors == pytest.approx(wanted.errors)
    assert main(["solve", str(tmp_path / "box.toml"), "--mesh", str(DISCS[4]), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["errors"] == pytest.approx(wanted.errors)
    on_the_box = sglib.Simulation(sglib.load_problem(tmp_path / "disc.toml"), n=5).run()
    assert_same_flow(on_the_box, sglib.Simulation(EXACT, n=5, steps=2).run())


@pytest.mark.quick
def test_what_cannot_work_is_refused(tmp_path):
    (tmp_path / "cut.msh").write_bytes(DISCS[4].read_bytes()[:900])
    elsewhere = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    disc = {"mesh": DISCS[4]}
    for problem, options, cause in [
        (PATCH, {"eps": 0, "term": shallow}, "eps = 0 has no mesh, so no term"),
        (PATCH, {"eps": 0} | disc, "eps = 0 has no mesh"),
        (EXACT, {"n": 4} | disc, "only one of them"),
        (EXACT, {"mesh": tmp_path / "none.msh"}, "no Gmsh file"),
        (EXACT, {"mesh": tmp_path / "cut.msh"}, "cannot be read as a Gmsh mesh"),
        (EXACT, {"mesh": 8}, "a Gmsh file or a Firedrake mesh"),
        (EXACT, {"mesh": fd.UnitSquareMesh(2, 2, quadrilateral=True)}, "triangles or tetrahedra"),
        (EXACT, {"mesh": fd.UnitCubeMesh(1, 1, 1)}, "3-D but the problem is 2-D"),
        (EXACT, {"linear_solver": "multigrid"} | disc, "a mesh of a box"),
        (PATCH, {"mesh": fd.UnitSquareMesh(4, 4)}, "of the density's mass is outside the mesh"),
        (EXACT, {"term": "psi * w * dx"}, "must be a Python function"),
        (EXACT, {"term": lambda s: s.psi * s.w}, "must give a form"),
        (EXACT, {"term": lambda s: s.psi * dx}, "linear in s.w"),
        (EXACT, {"term": lambda s: elsewhere[0] * s.w * dx(s.w.ufl_domain())}, "another mesh"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            sglib.Simulation(problem, steps=1, **options)
    with pytest.raises(sglib.InputError, match="must be a Gmsh file"):
        sglib.sweep([{"case": EXACT, "mesh": fd.UnitDiskMesh(1)}])
    with pytest.raises(sglib.InputError, match="needs a coarser mesh"):
        sglib.extrapolate(PATCH, [0.04, 0.02, 0.01], **disc)
