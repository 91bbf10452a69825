"""The gradient at ε = 0, against central differences."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import EXAMPLES, ROOT, SLICE, python, stretched

import sglib

PROBLEMS = {
    "ellipse": lambda: sglib.load_problem("ellipse", t_end=1),
    "slice": lambda: sglib.load_problem(SLICE),
    "far slice": lambda: stretched(SLICE, 64, (3e3, -2e3)),
    "3-D": lambda: sglib.load_problem(EXAMPLES / "stratified.toml", t_end=0.6),
    "3-D channel": lambda: sglib.cyclone(days=0.2, strength=0.3),
}


def gradient_error(name, scheme="rk4"):
    """Of a functional of the last level and of an earlier one, in the labels and the masses."""
    problem = PROBLEMS[name]()
    simulation = sglib.Simulation(
        problem, eps=0, parcels=250, steps=3, scheme=scheme, tolerance=1e-14
    )
    rows, box = simulation.initial_parcels(), problem.basin.bounds

    def functional(rows):
        terms = []

        def add(level):
            if level.step in (1, 3):
                X, x = (
                    (a - fd.Constant(box.centroid)) / box.lengths[0]
                    for a in (level.labels, level.places)
                )
                terms.append(
                    fd.assemble(
                        level.masses
                        * (fd.sin(3 * x[0] + x[1]) + X[0] * x[len(x) - 1] + X[0] * X[1])
                        * fd.dx
                    )
                )

        simulation.run(rows, add)
        return terms[0] + 2 * terms[1]

    continue_annotation()
    reduced = ReducedFunctional(functional(rows), Control(rows))
    pause_annotation()
    gradient, comm, values = reduced.derivative().dat.data_ro, rows.comm, rows.dat.data_ro
    errors = []
    for columns in (slice(0, -2), slice(-2, -1)):
        direction = np.zeros_like(values)
        size = box.lengths[0] if columns.start == 0 else values[:, columns]
        direction[:, columns] = (
            size * np.random.default_rng(0).normal(size=values.shape)[:, columns]
        )
        ends = [rows.copy(deepcopy=True) for _ in "+-"]
        for end, h in zip(ends, (1e-6, -1e-6), strict=True):
            end.dat.data[:] += h * direction
        difference = (functional(ends[0]) - reduced(ends[1])) / 2e-6
        errors.append(abs(comm.allreduce(np.vdot(gradient, direction)) / difference - 1))
    return max(errors)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_the_gradient_is_a_central_difference(tape, name):
    assert gradient_error(name) < 1e-5


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("scheme", ["paper", "rk4"])
def test_it_is_so_under_a_schedule(tape, scheme):
    tape.enable_checkpointing(Revolve(3, 2))
    assert gradient_error("ellipse", scheme) < 1e-5


def test_it_is_so_on_two_ranks():
    script = "from test_adjoint import gradient_error; assert gradient_error('3-D') < 1e-5"
    path = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}:{ROOT / 'tests' / 'laguerre'}"}
    process = python("-c", script, ranks=2, env=path)
    assert process.returncode == 0, process.stderr


@pytest.mark.quick
def test_a_picture_of_a_recorded_run_is_refused_while_recording(tape):
    simulation = sglib.Simulation(sglib.load_problem(SLICE, eps=0), parcels=100)
    continue_annotation()
    result = simulation.run(simulation.initial_parcels())
    with pytest.raises(sglib.InputError, match="no derivative"):
        _ = result.alpha
    pause_annotation()
    assert fd.assemble(result.alpha * fd.dx) == pytest.approx(1, rel=0.01)


def kinetic(simulation, rows):
    result = simulation.run(rows)
    wind = result.labels - result.places
    return fd.assemble(result.masses * fd.dot(wind, wind) * (2 + result.places[0]) * fd.dx)


def small_patch(steps=3):
    problem = sglib.load_problem("ellipse", t_end=steps / 10)
    return sglib.Simulation(problem, eps=0, parcels=100, steps=steps, tolerance=1e-13)


def record(simulation, rows, control):
    continue_annotation()
    reduced = ReducedFunctional(kinetic(simulation, rows), Control(control))
    pause_annotation()
    return reduced


def slope_of_fresh_runs(simulation, rows, parcel):
    ends = [rows.copy(deepcopy=True) for _ in "+-"]
    ends[0].dat.data[parcel, 0] += 1e-6
    ends[1].dat.data[parcel, 0] -= 1e-6
    return (kinetic(simulation, ends[0]) - kinetic(simulation, ends[1])) / 2e-6


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("recorded", ["distinct", "first pair"])
def test_a_replay_shares_the_cells_that_a_fresh_run_does(tape, recorded):
    simulation = small_patch()
    starts = {name: simulation.initial_parcels() for name in ("first pair", "second", "distinct")}
    starts["first pair"].dat.data[1, :2] = starts["first pair"].dat.data[-1, :2]
    starts["second"].dat.data[2, :2] = starts["second"].dat.data[50, :2]
    reduced = record(simulation, starts[recorded], starts[recorded])
    for rows in starts.values():
        assert reduced(rows) == pytest.approx(kinetic(simulation, rows), rel=1e-9)
    slope = reduced.derivative().dat.data_ro[1, 0]
    assert slope == pytest.approx(slope_of_fresh_runs(simulation, starts["distinct"], 1), rel=1e-5)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning", "ignore::sglib.UnusedSettingWarning")
@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("change", ["optimise", "copy"])
def test_a_tape_that_is_optimised_or_copied_gives_the_gradient_or_refuses(tape, scheduled, change):
    simulation = small_patch(steps=8)
    rows = simulation.initial_parcels()
    wanted = slope_of_fresh_runs(simulation, rows, 1)
    if scheduled:
        tape.enable_checkpointing(Revolve(8, 3))
    reduced = record(simulation, rows, rows)
    if change == "optimise":
        reduced.optimize_tape()
    else:
        reduced.tape = tape.copy()
    if scheduled and change == "copy":
        with pytest.raises(sglib.InputError, match="replay it first"):
            reduced.derivative()
        reduced(rows)
    assert reduced.derivative().dat.data_ro[1, 0] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_eps_is_no_control_at_eps_0(tape):
    simulation = small_patch()
    reduced = record(simulation, None, simulation.eps)
    with pytest.raises(sglib.InputError, match="no derivative in eps"):
        reduced.derivative()
