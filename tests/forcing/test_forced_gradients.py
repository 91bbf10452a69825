"""Gradients of forced runs, against central differences of fresh ones."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from forced import wave

import sglib
from sglib import Forcing, Simulation
from sglib.model.formula import COMPLEX_FUNCTIONS, FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning", "ignore:Numba")

STEPS = 3
HEATING = "max(0, X - x + 0.02) * cos(y + t) + Y * sin(pi * x) / 5"
MESH = {"transfer": "parcels", "n": 4}


def functional(run, start):
    result = run.run(start)
    if run.problem.eps:
        X = fd.SpatialCoordinate(run.mesh)
        weight = fd.cos(np.pi * X[0] + 0.5) + X[len(X) - 1]
        return fd.assemble(weight * (result.psi + result.alpha**2) * fd.dx(degree=4))
    X, x = result.labels, result.places
    last = len(X) - 1
    terms = (X - x)[0] ** 2 + X[last] * x[last] * fd.cos(x[0]) + X[last] ** 2
    return fd.assemble(result.masses * terms * fd.dx)


@pytest.mark.parametrize(
    ("problem", "settings", "schedule"),
    [
        pytest.param(("slice", Forcing(HEATING, "1 + y", 0.5)), {}, False, marks=pytest.mark.quick),
        (("slice", Forcing(0.1, 0, 0)), {"scheme": "paper"}, True),
        (("3-D", Forcing("Z * x * cos(pi * x)", 0.4, beta=0.5)), {}, True),
        (("slice", Forcing(HEATING, 0.4), 0.02), MESH | {"scheme": "second-order"}, False),
        (("3-D", Forcing("z / 9", 0.4, beta=0.5), 0.05), MESH | {"scheme": "rk4", "n": 3}, False),
    ],
)
def test_the_start_and_each_strength_have_their_gradients(problem, settings, schedule, tape):
    problem = wave(*problem, t_end=0.6)
    if problem.eps:  # a box that grows would make a replay differ from a fresh run
        problem = problem.changed(grows=False)
    run = Simulation(problem, parcels=150, steps=STEPS, tolerance=1e-12, **settings)
    start = run.initial_parcels()
    controls = [start, *run.strengths.values()]
    direction = fd.Function(start.function_space())
    direction.dat.data[:, :-2] = np.cos(np.pi * start.dat.data_ro[:, [0]] + 1) / 20
    directions = [direction, *(fd.Function(c.function_space(), val=1.0) for c in controls[1:])]

    if schedule:
        tape.enable_checkpointing(Revolve(STEPS, 2))
    continue_annotation()
    reduced = ReducedFunctional(functional(run, start), [Control(c) for c in controls])
    pause_annotation()
    gradients = reduced.derivative()

    for control, along, gradient in zip(controls, directions, gradients, strict=True):
        values = []
        for step in 1e-6, -2e-6, 1e-6:
            control.assign(control + step * along)
            values.append(functional(run, start))
        slope = np.vdot(gradient.dat.data_ro, along.dat.data_ro)
        assert abs(slope) > 1e-6
        assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5), control.name()

    elsewhere = [
        fd.Function(c.function_space()).assign(c + 0.05 * d)
        for c, d in zip(controls, directions, strict=True)
    ]
    replayed = reduced(elsewhere)
    for control, value in zip(controls, elsewhere, strict=True):
        control.assign(value)
    assert replayed == pytest.approx(functional(run, start), rel=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_of_a_formula_carries_its_derivative(name):
    count = 2 if name in ("atan2", "hypot", "min", "max") else 1
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (count, 20))
    if name in ("sqrt", "log", "ln", "log10"):
        points = np.abs(points)
    move = np.array([[1], [0.3]])[:count]
    function = FUNCTIONS[name]
    difference = (function(*(points + 1e-7 * move)) - function(*(points - 1e-7 * move))) / 2e-7
    found = COMPLEX_FUNCTIONS[name](*(points + 1e-30j * move))
    np.testing.assert_allclose(found.real, function(*points), rtol=1e-14)
    np.testing.assert_allclose(np.imag(found) / 1e-30, difference, rtol=1e-5, atol=1e-8)


@pytest.mark.quick
@pytest.mark.parametrize("forcing", [lambda X, x, t: x - X, Forcing(friction=lambda X, x, t: 1)])
def test_a_function_is_refused_on_a_tape(forcing, tape):
    run = Simulation(wave("plane", forcing), parcels=50)
    continue_annotation()
    with pytest.raises(sglib.InputError, match="no known derivative"):
        run.run()
