"""Ways of using the tape. Each gives the gradient of fresh runs, or is refused."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    HRevolve,
    MixedCheckpointSchedule,
    MultistageCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    enable_disk_checkpointing,
    pause_annotation,
    set_working_tape,
)
from helpers import ORBITING, SLICE, SMALL, simulation

import sglib

pytestmark = pytest.mark.filterwarnings("ignore:Numba")

STEPS = 4
SETTINGS = {"n": 4, "steps": STEPS, "scheme": "second-order"}
IN_MEMORY = {
    "none": lambda: None,
    "revolve": lambda: Revolve(STEPS, 2),
    "revolve, too long": lambda: Revolve(STEPS + 2, 2),
    "single": SingleMemoryStorageSchedule,
    "multistage": lambda: MultistageCheckpointSchedule(STEPS, 2, 0),
    "mixed": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.RAM),
}
ON_DISK = {
    "single on disk": SingleDiskStorageSchedule,
    "mixed on disk": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.DISK),
    "hierarchical": lambda: HRevolve(STEPS, 1, 2, wd=0, rd=0),
}


def square(*fields):
    return sum(fd.assemble(fd.inner(field, field) * fd.dx(degree=4)) for field in fields)


def final(run, alpha0):
    result = run.run(alpha0=alpha0)
    return square(result.alpha, result.psi, result.sigma) + square(alpha0) / 10


def kept(run, alpha0):
    """Levels that are used only after the run."""
    levels = []
    run.run(alpha0=alpha0, callback=lambda level: levels.extend([level.alpha, level.psi]))
    return square(*levels)


def running(run, alpha0):
    """A product over the steps, and a Function of the user's that each step overwrites."""
    last, product = fd.Function(run.density_space), [1.0]

    def look(level):
        product[0] = product[0] * (1 + square(level.alpha - last / 2) / 4)
        last.assign(level.alpha)

    run.run(alpha0=alpha0, callback=look)
    return product[0]


@pytest.fixture(scope="module")
def run():
    return simulation("vortex", **SETTINGS)


@pytest.fixture(autouse=True)
def fresh(run, tape):
    yield
    run.eps.assign(0.01, annotate=False)


def scaled(function, factor):
    return fd.Function(function.function_space()).assign(factor * function)


def real(run, value):
    return fd.Function(run.eps.function_space(), val=value)


def record(functional, run, alpha0, controls, schedule=None, tape=None):
    tape = Tape() if tape is None else tape
    set_working_tape(tape)
    if schedule:
        tape.enable_checkpointing(schedule)
    continue_annotation()
    reduced = ReducedFunctional(functional(run, alpha0), [Control(c) for c in controls])
    pause_annotation()
    return reduced


def truth(functional, run, factor, eps, cache={}):  # noqa: B006
    """From fresh runs: the value at factor · α₀, and its slopes in the factor and in ε."""
    if (key := (functional, factor, eps)) not in cache:
        before = float(run.eps)
        run.eps.assign(0.01)
        alpha0 = run.initial_density()

        def at(factor, eps):
            run.eps.assign(eps)
            return functional(run, scaled(alpha0, factor))

        # Longer differences may take a departure point across an edge, where α has a kink.
        by_factor = (at(factor + 1e-6, eps) - at(factor - 1e-6, eps)) / 2e-6
        by_eps = (at(factor, eps + 1e-7) - at(factor, eps - 1e-7)) / 2e-7
        cache[key] = at(factor, eps), by_factor, by_eps
        run.eps.assign(before)
    return cache[key]


def slopes(reduced, direction):
    by_alpha, *by_eps = reduced.derivative()
    return fd.assemble(by_alpha(direction)), *(g.dat.data_ro[0] for g in by_eps)


def assert_true_gradients(functional, run, schedule, recorded_on=None):
    points = [(1.0, 0.01), (1.1, 0.02), (0.9, 0.01)]
    known = [truth(functional, run, *point) for point in points]
    with set_working_tape(Tape()) as tape:
        run = recorded_on() if recorded_on else run
        alpha0 = run.initial_density()
        reduced = record(functional, run, alpha0, [alpha0, run.eps], schedule, tape)
        assert slopes(reduced, alpha0) == pytest.approx(known[0][1:], rel=1e-5)
        for (factor, eps), wanted in zip(points[1:], known[1:], strict=True):
            value = reduced([scaled(alpha0, factor), real(run, eps)])
            assert (value, *slopes(reduced, alpha0)) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("functional", [final, kept, running])
@pytest.mark.parametrize("schedule", IN_MEMORY)
def test_every_schedule_in_memory(run, functional, schedule):
    assert_true_gradients(functional, run, IN_MEMORY[schedule]())


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("functional", [final, kept, running])
@pytest.mark.parametrize("schedule", ON_DISK)
def test_every_schedule_on_disk(run, functional, schedule, local, tmp_path):
    def on_disk():
        options = {"checkpoint_comm": fd.COMM_SELF, "checkpoint_dir": tmp_path} if local else {}
        enable_disk_checkpointing(tmp_path, **options)
        return simulation("vortex", **SETTINGS)

    assert_true_gradients(functional, run, ON_DISK[schedule](), on_disk)


def test_the_disk_must_be_enabled_first(run, tape, tmp_path):
    enable_disk_checkpointing(tmp_path)
    with pytest.raises(sglib.InputError, match="before you make the Simulation"):
        record(final, run, run.initial_density(), [run.eps], tape=tape)


@pytest.mark.parametrize("schedule", ["none", "revolve"])
def test_tapes_do_not_see_each_others_replays(run, schedule):
    wanted, elsewhere = truth(kept, run, 1.0, 0.01), truth(kept, run, 1.1, 0.02)
    alpha0 = run.initial_density()
    before = record(kept, run, alpha0, [alpha0], IN_MEMORY[schedule]())
    both = record(kept, run, alpha0, [alpha0, run.eps], IN_MEMORY[schedule]())
    both([scaled(alpha0, 1.1), real(run, 0.02)])
    assert (before([alpha0]), *slopes(before, alpha0)) == pytest.approx(wanted[:2], rel=1e-5)

    both([scaled(alpha0, 1.1), real(run, 0.02)])
    after = record(kept, run, alpha0, [alpha0], IN_MEMORY[schedule]())
    assert slopes(after, alpha0) == pytest.approx(wanted[1:2], rel=1e-5)
    assert after([alpha0]) == pytest.approx(wanted[0])
    assert slopes(both, alpha0) == pytest.approx(elsewhere[1:], rel=1e-5)


@pytest.mark.parametrize("schedule", ["none", "revolve"])
def test_a_tape_keeps_its_eps_until_it_is_told_another(run, schedule):
    first, second = truth(kept, run, 1.1, 0.02), truth(kept, run, 0.9, 0.01)
    alpha0 = run.initial_density()
    record(kept, run, alpha0, [alpha0])
    run.eps.assign(0.02)
    reduced = record(kept, run, alpha0, [alpha0], IN_MEMORY[schedule]())
    run.eps.assign(0.5)
    value = reduced([scaled(alpha0, 1.1)])
    assert (value, *slopes(reduced, alpha0)) == pytest.approx(first[:2], rel=1e-5)
    Control(run.eps).update(real(run, 0.01))
    assert reduced([scaled(alpha0, 0.9)]) == pytest.approx(second[0])


@pytest.mark.quick
def test_a_replay_checks_what_a_fresh_run_checks():
    run = simulation("ellipse", **SMALL)
    alpha0 = run.initial_density()
    reduced = record(final, run, alpha0, [alpha0, run.eps])
    value, wanted = float(reduced.functional), slopes(reduced, alpha0)
    for factor, eps, cause in [
        (1, -0.8, "eps must be positive"),
        (1, np.nan, "eps must be a finite number"),
        (np.nan, 0.01, "not finite"),
        (1.5, 0.01, "differs from the basin's area"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            reduced([scaled(alpha0, factor), real(run, eps)])
        with pytest.raises(sglib.InputError, match="the last replay failed"):
            reduced.derivative()
    assert reduced([alpha0, real(run, 0.01)]) == pytest.approx(value)
    assert slopes(reduced, alpha0) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.quick
def test_a_level_that_has_passed_is_refused(run):
    levels = []
    result = run.run(callback=levels.append)
    assert fd.errornorm(result.alpha, levels[-1].alpha) < 1e-14
    assert levels[1].t == 0.125
    for name in ("alpha", "psi", "sigma"):
        with pytest.raises(sglib.InputError, match="moved on from the level at t = 0.125"):
            getattr(levels[1], name)


@pytest.mark.parametrize("case", [SLICE, ORBITING], ids=["periodic", "growing"])
def test_parcels_go_to_the_disk_too(tmp_path, case):
    slopes = []
    for on_disk in (False, True):
        with set_working_tape(Tape()) as tape:
            if on_disk:
                enable_disk_checkpointing(dirname=tmp_path)
                tape.enable_checkpointing(SingleDiskStorageSchedule())
            run = simulation(case)
            continue_annotation()
            reduced = ReducedFunctional(square(run.run().alpha), Control(run.eps))
            pause_annotation()
            slopes.append(reduced.derivative().dat.data_ro[0])
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-6)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_replay_that_leaves_the_recorded_box_is_refused():
    run = simulation(ORBITING)
    rows = run.initial_parcels()
    reduced = record(lambda run, rows: square(run.run(rows).psi), run, rows, [rows])
    near, far = rows.copy(deepcopy=True), rows.copy(deepcopy=True)
    near.dat.data[:, 0] += 1e-3
    far.dat.data[:, 0] += 0.5 * run.problem.domain.lengths[0]
    assert reduced(near) == pytest.approx(square(run.run(near).psi), rel=1e-7)
    with pytest.raises(sglib.InputError, match="leaves the box that was recorded"):
        reduced(far)
