"""Runs with no settings: their errors, their estimates, and what they work with."""

import json
import pickle
from dataclasses import replace
from itertools import combinations

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import survey
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import python

import sglib
from sglib import Box, Ellipse, Forcing, Problem, Simulation
from sglib.cli import main
from sglib.flow import refinement, rung
from sglib.flow.estimate import estimate

pytestmark = pytest.mark.filterwarnings("error::sglib.ResolutionWarning")
WAVE = """t_end = 3
basin = { box = [[0, 2], [-1, 1]], periodic = ["x"] }
initial.geopotential = "(x^2 + y^2)/2 + 0.02 * cos(pi*x) * cos(pi*y/2)"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    return tmp_path / "wave.toml"


@pytest.fixture
def wave(file):
    return sglib.load_problem(file)


def rest(x):
    return (x**2).sum(axis=1) / 2


def bump(X):
    return np.exp(-3 * ((X - [0.4, 0]) ** 2).sum(axis=1))


def gap(ours, true):
    return np.linalg.norm(ours - true) / np.linalg.norm(true)


def same_parcels(a, b, tolerance):
    np.testing.assert_allclose(a.diagnostics.t, b.diagnostics.t)
    np.testing.assert_allclose(a.final.parcels.X, b.final.parcels.X, atol=tolerance)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(10))
def test_three_runs_tell_the_last_ones_error_whether_it_is_smooth_or_noise(seed):
    random = np.random.default_rng(seed)
    order, smooth = random.uniform(0.7, 1.5), random.random()
    spacings = np.cumprod(1 / random.uniform(1.5, 3, 3))
    shared, *own = random.normal(size=(4, 20_000))
    errors = spacings[:, None] ** order * (smooth * shared + (1 - smooth) * np.array(own))
    found = estimate(spacings, [np.linalg.norm(a - b) for a, b in combinations(errors, 2)])
    assert 1 < found.error / np.linalg.norm(errors[-1]) < 1.8
    assert found.order == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("accuracy", [pytest.param(None, marks=pytest.mark.quick), 0.02, 0.008])
def test_the_patchs_error_is_within_the_estimate_and_that_within_the_accuracy(accuracy):
    exact = sglib.EllipticalPatch((1.2, 0.8), (0.9, 1.1))
    problem = sglib.elliptical_patch((1.2, 0.8), (0.9, 1.1)).changed(eps=0, t_end=3)
    result = Simulation(problem, accuracy=accuracy).run()
    x = problem.basin.bounds.grid(60).reshape(-1, 2)
    x = x[problem.basin.contains(x)]
    name = "geostrophic_wind"
    error = gap(result.physical_fields(x)[name], exact.fields(x, 3)[name])
    assert error < 1.2 * result.accuracy
    assert result.accuracy <= (accuracy or 0.05)


def test_a_small_feature_that_coarse_runs_all_miss_is_found():
    def low(x):
        return 2e-3 * np.exp(-((x - [0.3, 0.1]) ** 2).sum(axis=1) / 0.15**2)

    problem = Problem(t_end=0.2, basin=Box([(-1, 1)] * 2), geopotential=lambda x: rest(x) - low(x))
    result = Simulation(problem).run()
    x = problem.basin.grid(100).reshape(-1, 2)
    steady = 2 * (x - [0.3, 0.1]) / 0.15**2 * low(x)[:, None]
    assert gap(result.physical_fields(x)["dual_point"] - x, steady) < 0.05


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 6, 7])
def test_a_few_of_the_surveys_flows(seed):
    problem = survey.draw(seed)
    result, _ = survey.timed(problem)
    assert survey.error_against(survey.reference(problem, result))(result) < 0.05


@pytest.mark.quick
def test_what_is_given_is_kept_unless_an_accuracy_is_too(wave):
    for given in {"parcels": 400}, {"steps": 6}:
        result = Simulation(wave, **given).run()
        assert result.accuracy is None
        assert result.parameters["settings"].items() >= given.items()
    refined = Simulation(wave, parcels=400, steps=3, accuracy=0.05).run()
    assert refined.accuracy <= 0.05
    assert refined.parameters["settings"]["parcels"] > 400


@pytest.mark.quick
def test_a_basin_needs_no_eps_and_no_domain():
    problem = Problem(t_end=0.2, density=bump, basin=Ellipse((0, 0), (1.2, 0.8)), normalise=True)
    assert problem.eps == 0 == sglib.load_problem("eady").eps == sglib.cyclone().eps
    assert Simulation(problem, eps=0.01).settings.transfer == "parcels"
    with pytest.raises(sglib.InputError, match="no basin needs a positive eps"):
        Problem(Box([(-2, 2)] * 2), t_end=1, density=bump)
    with pytest.raises(sglib.InputError, match="5% is 0.05"):
        Simulation(problem, accuracy=5)


@pytest.mark.quick
def test_air_at_rest_is_not_refined_for_ever():
    result = Simulation(Problem(t_end=5, basin=Box([(-1, 1)] * 2), geopotential=rest)).run()
    assert result.parameters["settings"]["parcels"] == 1000
    np.testing.assert_allclose(result.physical_grid(20).potential_vorticity, 1, atol=0.02)


@pytest.mark.quick
def test_only_the_run_that_is_returned_is_seen_and_it_lands_on_its_times(wave, tmp_path):
    seen = []
    run = Simulation(wave, out=tmp_path / "out", frames=3)
    result = run.run(callback=lambda level: seen.append(level.t), snapshots=[0.37])
    assert seen == result.diagnostics.t.tolist()
    assert {0.37, 1, 2, 3} <= set(seen)
    assert [snapshot.t for snapshot in result.snapshots] == [0.37]
    assert len(pd.read_csv(tmp_path / "out" / "diagnostics.csv")) == len(seen)
    stored = sglib.load_result(tmp_path / "out")
    assert stored.accuracy == result.accuracy == result.summary()["accuracy"] <= 0.05
    assert "estimated error" in sglib.plots.summary(stored).get_suptitle()


def test_the_command_gives_the_estimate(file, tmp_path, capsys):
    assert (
        main(["solve", str(file), "--accuracy", "0.04", "--json", "--out", str(tmp_path / "a")])
        == 0
    )
    found = json.loads(capsys.readouterr().out)["accuracy"]
    assert 0 < found <= 0.04
    assert json.loads((tmp_path / "a" / "run.json").read_text())["accuracy"] == found


def test_an_accuracy_out_of_reach_is_refused_with_the_run_so_far(monkeypatch, tmp_path):
    monkeypatch.setitem(refinement.MOST_UNKNOWNS, 2, 3000)
    with pytest.raises(sglib.AccuracyError, match="only until.*Ask for t_end") as caught:
        Simulation(sglib.eady_slice(days=25), accuracy=0.08, out=tmp_path, frames=2).run()
    refusal = caught.value
    assert 0 < refusal.t == refusal.result.t < 25 * 8.64
    assert refusal.result.accuracy <= 0.08
    assert sglib.load_result(tmp_path).t == refusal.t
    assert pickle.loads(pickle.dumps(refusal)).t == refusal.t


@pytest.mark.parametrize("where", ["a rung", "the last run"])
def test_a_run_that_is_stopped_anywhere_resumes_to_the_unbroken_one(wave, tmp_path, where):
    def run(folder, **more):
        return Simulation(wave, accuracy=0.03, out=tmp_path / folder, frames=3, **more)

    unbroken = run("a").run()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        if where == "a rung":
            patch.setattr(rung.Rung, "fields", lambda *_: 1 / 0)
        run("b").run(callback=lambda level: 1 / (level.t < 2.1))
    resumed = run("b", resume=True).run()
    assert resumed.accuracy == unbroken.accuracy
    same_parcels(resumed, unbroken, 1e-4)


def test_two_ranks_give_one_ranks_flow(file, tmp_path):
    for ranks in 1, 2:
        arguments = "solve", file, "--frames", 2, "--out", tmp_path / str(ranks)
        process = python("-m", "sglib", *arguments, ranks=ranks)
        assert process.returncode == 0, process.stderr
    one, two = (sglib.load_result(tmp_path / name) for name in "12")
    assert two.accuracy == pytest.approx(one.accuracy, rel=1e-3)
    same_parcels(one, two, 1e-5)


def test_a_sweep_refines_and_keeps_the_estimate(file):
    runs = [{"case": str(file), "accuracy": accuracy} for accuracy in (0.1, 0.03)]
    rough, fine = sglib.sweep(runs)
    assert fine.accuracy <= 0.03 < rough.accuracy <= 0.1


@pytest.mark.parametrize("eps", [0, 0.01])
def test_a_default_runs_gradient_is_that_of_its_replays(tape, eps):
    basin = Ellipse((0, 0), (1.2, 0.8))
    problem = Problem(None, eps, 1, bump, basin, normalise=True, forcing=Forcing(friction=0.3))
    simulation = Simulation(problem)
    continue_annotation()
    result = simulation.run()
    friction = simulation.strengths["friction"]
    J = fd.assemble((result.psi if eps else result.labels[0]) ** 2 * fd.dx)
    reduced = ReducedFunctional(J, Control(friction))
    pause_annotation()
    slope = float(reduced.derivative(apply_riesz=False).dat.data_ro[0])
    above, below = (reduced(friction.copy(True).assign(0.3 + h)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_the_problems_own_parcels_keep_the_estimate_and_changed_ones_have_none(wave):
    simulation = Simulation(wave)
    parcels = simulation.initial_parcels()
    assert simulation.run(parcels).accuracy <= 0.05
    parcels.dat.data[:, 1] += 0.01
    assert simulation.run(parcels).accuracy is None


def test_stiff_friction_stops_the_wind_and_its_work_is_the_energy_lost():
    basin = Ellipse((0, 0), (1.2, 0.8))
    problem = Problem(None, 0, 0.2, bump, basin, normalise=True, forcing=Forcing(friction=50))
    table = Simulation(problem, parcels=1000).run().diagnostics
    assert table.rms_v.is_monotonic_decreasing
    assert table.work.iloc[-1] == pytest.approx(table.energy.iloc[-1] - table.energy[0], rel=0.01)


@pytest.mark.quick
def test_the_velocity_is_right_at_the_start_and_after_long_steps():
    exact = sglib.EllipticalPatch((1.2, 0.8), (0.9, 1.1))
    problem = sglib.elliptical_patch((1.2, 0.8), (0.9, 1.1)).changed(eps=0, t_end=2)
    result = Simulation(problem, parcels=4000).run(snapshots=[0])
    assert len(result.diagnostics) < 10
    x = replace(problem.basin, semi_axes=(0.8, 0.5)).bounds.grid(9).reshape(-1, 2)
    for snapshot in result.snapshots[0], result.final:
        ours = sglib.physical_fields(snapshot, x)["velocity"]
        assert gap(ours, exact.fields(x, snapshot.t)["velocity"]) < 0.03


@pytest.mark.quick
def test_the_steps_follow_labels_that_crowd_together_and_turn_fast():
    problem = Problem(t_end=1, basin=Ellipse((0, 0), (1, 1)), geopotential=lambda x: rest(x) / 20)
    x = np.random.default_rng(0).uniform(-0.55, 0.55, (200, 2))
    velocity = Simulation(problem).run().physical_fields(x)["velocity"]
    assert gap(velocity, -19 * x[:, ::-1] * [-1, 1]) < 0.01


@pytest.mark.quick
def test_labels_drawn_at_random_have_their_densitys_potential_vorticity():
    random = np.random.default_rng(0)
    drawn = 1.5 * np.sqrt(random.random(4000)) * np.exp(2j * np.pi * random.random(4000))
    labels = np.column_stack([drawn.real, drawn.imag])
    problem = Problem(t_end=1, basin=Ellipse((0, 0), (1, 1)), labels=labels)
    vorticity = 1 / Simulation(problem).solve_initial().final.parcels.alpha
    np.testing.assert_allclose(np.quantile(vorticity, [0.1, 0.5, 0.9]), 2.25, rtol=0.1)


def test_a_sweep_keeps_what_is_known_of_a_run_that_is_refused(file):
    runs = [{"case": str(file), "accuracy": accuracy} for accuracy in (0.1, 1e-7)]
    with pytest.raises(sglib.ConvergenceError, match="the flow is known to 1e-05%") as caught:
        sglib.sweep(runs)
    assert caught.value.results[0].accuracy <= 0.1
    assert caught.value.failures[1].result.t == 0


def test_another_simulations_start_is_refused_and_not_ignored(wave):
    parcels = Simulation(wave, parcels=300).initial_parcels()
    with pytest.raises(sglib.InputError):
        Simulation(wave).run(parcels)


def test_a_first_solve_does_not_fix_the_resolution_of_a_later_run():
    def run():
        return sglib.Simulation(sglib.load_problem("vortex", t_end=1), accuracy=0.005)

    wanted = run().run()
    simulation = run()
    first = simulation.solve_initial()
    assert simulation.mesh is first.alpha.function_space().mesh()
    assert simulation.field(first.alpha).values.max() == first.final.alpha.values.max()
    assert simulation.run().accuracy == pytest.approx(wanted.accuracy, rel=1e-3)
    assert first.accuracy != pytest.approx(wanted.accuracy, rel=0.1)
    simulation = run()
    simulation.solve_initial()
    result = simulation.run(simulation.initial_density())
    assert result.accuracy == pytest.approx(wanted.accuracy, rel=1e-3)
