import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    taylor_test,
)
from helpers import EXAMPLES, ORBITING, SLICE, assert_same_flow, simulation, stretched

import sglib
from sglib import analysis
from sglib.fem.points.cells import Ends


class Experiment:
    """A functional of α and ψ, recorded once, and a direction in which to move α₀."""

    def __init__(self, case, name="mixed2", **options):
        self.run = simulation(case, name, **{"n": 6, "steps": 4} | options)
        self.alpha0 = self.run.initial_density()
        x, y, *_ = fd.SpatialCoordinate(self.run.mesh)
        self.direction = fd.Function(self.run.density_space)
        self.direction.interpolate(fd.sin(3 * x + y + 1) * fd.exp(-(x**2) - y**2))

    def record(self, alpha0):
        continue_annotation()
        self.value = self.functional(alpha0)
        self.reduced = ReducedFunctional(self.value, [Control(self.alpha0), Control(self.run.eps)])
        pause_annotation()
        by_alpha, by_eps = self.reduced.derivative()
        self.slope = fd.assemble(by_alpha(self.direction)) if alpha0 else None
        self.by_eps = by_eps.dat.data_ro[0]
        return self

    def functional(self, alpha0):
        result = self.run.run(alpha0=alpha0)
        x, y, *_ = fd.SpatialCoordinate(self.run.mesh)
        return fd.assemble((1 + x + x * y) * (result.alpha**2 + result.psi**2) * fd.dx(degree=6))

    def moved(self, h):
        return self.alpha0.copy(deepcopy=True).assign(self.alpha0 + float(h) * self.direction)

    def assert_gradient(self):
        """Every value here is from a fresh run."""
        sizes = 4e-3 / 2.0 ** np.arange(3)
        remainders = [
            abs(self.functional(self.moved(h)) - self.value - h * self.slope) for h in sizes
        ]
        central = (self.functional(self.moved(1e-4)) - self.functional(self.moved(-1e-4))) / 2e-4
        assert analysis.rate(sizes, remainders) >= 1.95
        assert self.slope == pytest.approx(central, rel=1e-4)

    def assert_eps_gradient(self, alpha0):
        eps, values = float(self.run.eps), []
        for factor in (1.0001, 0.9999):
            self.run.eps.assign(factor * eps)
            values.append(self.functional(alpha0))
        self.run.eps.assign(eps)
        assert self.by_eps == pytest.approx((values[0] - values[1]) / (0.0002 * eps), rel=1e-4)


FRONT = {"case": EXAMPLES / "front.toml", "transfer": "project", "n": 10, "t_end": 0.6, "eps": 0.03}


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"case": "vortex", "name": name, "scheme": scheme}
            for name in ("mixed2", "argyris")
            for scheme in ("paper", "second-order")
        ),
        {"case": "vortex", "quadrature_degree": 12},
        {"case": "test2", "scheme": "paper"},
        {"case": "test2", "scheme": "second-order", "viscosity": 0.01},
        {"case": "test1", "transfer": "interpolate"},
        {"case": "vortex3d", "n": 3, "steps": 2, "scheme": "second-order"},
        FRONT,
        FRONT | {"transfer": "parcels", "scheme": "paper"},
        FRONT | {"transfer": "parcels", "name": "mixed3"},
        FRONT | {"transfer": "parcels", "scheme": "rk4", "name": "argyris", "boundary": "natural"},
        {"case": ORBITING},
        {"case": SLICE, "name": "argyris"},
        {"case": SLICE, "transfer": "project", "n": (5, 9)},
        {
            "case": EXAMPLES / "stratified.toml",
            "n": 3,
            "steps": 2,
            "t_end": 0.4,
            "eps": 0.05,
            "transfer": "parcels",
        },
        {"case": "test2", "boundary": "dirichlet"},
        {"case": "test1", "name": "argyris", "boundary": "dirichlet", "scheme": "second-order"},
        {"case": "vortex3d", "n": 3, "steps": 2, "boundary": "dirichlet"},
        # These two are large enough for multigrid.
        {"case": "vortex3d", "n": 5, "steps": 1, "t_end": 0.1, "boundary": "dirichlet"},
        {"case": EXAMPLES / "stratified.toml", "n": 5, "steps": 2, "t_end": 0.2},
    ],
    ids=lambda options: "-".join(str(value).split("/")[-1] for value in options.values()),
)
def test_gradients_against_fresh_runs(tape, options):
    experiment = Experiment(**options)
    experiment.record(experiment.alpha0).assert_gradient()
    experiment.assert_eps_gradient(experiment.alpha0)


@pytest.mark.quick
def test_eps_also_moves_a_manufactured_initial_density(tape):
    Experiment("vortex").record(None).assert_eps_gradient(None)


@pytest.mark.parametrize("schedule", [None, Revolve(8, 2)], ids=type)
def test_the_gradient_goes_through_a_box_that_grows(tape, schedule):
    if schedule:
        tape.enable_checkpointing(schedule)
    experiment = Experiment(ORBITING, steps=8).record(None)
    assert experiment.run.mesh != experiment.run.density_space.mesh()
    experiment.assert_eps_gradient(None)


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_parcels_themselves_can_be_the_control(tape, scale):
    experiment = Experiment(stretched(SLICE, scale), "argyris")
    experiment.alpha0 = experiment.run.initial_parcels()
    experiment.direction = experiment.alpha0.copy(deepcopy=True)
    rows = experiment.direction.dat.data
    rows[:, :2] = scale * np.sin(np.pi / scale * rows[:, :2] + 1)
    rows[:, 2:] *= [1, 0]
    assert_same_flow(
        experiment.run.run(alpha0=experiment.alpha0), experiment.run.run(), 1e-8 * scale**4
    )
    experiment.record(experiment.alpha0).assert_gradient()


def test_the_gradient_is_wrong_without_the_departure_points(tape, monkeypatch):
    monkeypatch.setattr(Ends, "pull_back", lambda self, seed: 0 * seed[:, :-1])
    experiment = Experiment("vortex")
    experiment.record(experiment.alpha0)
    with pytest.raises(AssertionError):
        experiment.assert_gradient()


@pytest.mark.parametrize("schedule", [None, Revolve(7, 2), SingleMemoryStorageSchedule()], ids=type)
def test_replays_trace_anew_under_any_schedule(tape, schedule):
    if schedule:
        tape.enable_checkpointing(schedule)
    experiment = Experiment("vortex", steps=7, scheme="second-order")
    experiment.record(experiment.alpha0).assert_gradient()

    experiment.alpha0 = far = experiment.moved(0.1)
    experiment.value = experiment.reduced([far, experiment.run.eps])
    experiment.slope = fd.assemble(experiment.reduced.derivative()[0](experiment.direction))
    assert experiment.value == pytest.approx(experiment.functional(far), rel=1e-9)
    experiment.assert_gradient()


@pytest.mark.quick
def test_pyadjoints_own_taylor_test(tape):
    experiment = Experiment("vortex")
    continue_annotation()
    reduced = ReducedFunctional(
        experiment.functional(experiment.alpha0), Control(experiment.alpha0)
    )
    pause_annotation()
    assert taylor_test(reduced, experiment.alpha0, experiment.direction) >= 1.95
    with pytest.raises(NotImplementedError, match="no tangent linear model or Hessian"):
        reduced.hessian(experiment.direction)


@pytest.mark.quick
def test_bounded_refuses_to_be_differentiated(tape):
    experiment = Experiment("vortex", transfer="bounded")
    with pytest.raises(sglib.InputError, match="no derivative"):
        experiment.record(experiment.alpha0)
