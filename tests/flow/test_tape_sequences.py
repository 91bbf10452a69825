"""Random sequences of recordings, replays and derivatives, each against a fresh run."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from helpers import simulation

import sglib

pytestmark = pytest.mark.usefixtures("tape")

STEPS, EPS, POINTS = 3, 0.01, (1.0, 1.15, 0.9)


@cache
def vortex():
    run = simulation("vortex", n=3, steps=STEPS, scheme="second-order")
    return run, run.initial_density()


def number(value):
    return fd.Function(vortex()[0].eps.function_space(), val=value)


def inputs(kind, m, alpha0):
    """Compute the run's inputs from the control m, which is a number."""
    run, base = vortex()
    if kind == "linear":
        alpha0.interpolate(m * base)
    elif kind == "chain":  # each link is nonlinear, and `assign` leaves a pointer on the tape
        copy = number(0).assign(m)
        middle = fd.Function(run.density_space).interpolate(copy**2 * base)
        alpha0.interpolate(middle**2 / base)
    elif kind == "in place":
        alpha0.interpolate(m * base)
        alpha0.assign(alpha0 + 0.5 * base)
    else:
        run.eps.assign(EPS * m * m)


def cost(m, alpha0):
    result = vortex()[0].run(alpha0=alpha0)
    return fd.assemble((result.alpha**2 * result.psi + m**3 * alpha0**2 / 1000) * fd.dx(degree=4))


def density():
    return vortex()[1].copy(deepcopy=True)


@cache
def fresh(kind, point):
    """The value and the slope, with no tape. It comes before any recording."""

    def at(value):
        m, alpha0 = number(value), density()
        vortex()[0].eps.assign(EPS)
        inputs(kind, m, alpha0)
        return cost(m, alpha0)

    return at(point), (at(point + 1e-4) - at(point - 1e-4)) / 2e-4


def slope(reduced):
    return reduced.derivative().dat.data_ro[0]


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.quick] * (s < 4)) for s in range(40)]
)
def test_any_sequence_gives_what_fresh_runs_do(seed):
    random, kind = np.random.default_rng(seed), ("linear", "chain", "eps", "in place")[seed % 4]
    known = {point: fresh(kind, point) for point in POINTS}
    run, m, alpha0 = vortex()[0], number(POINTS[0]), density()
    run.eps.assign(EPS)
    tapes = [Tape() for _ in range(random.integers(1, 3))]
    if scheduled := len(tapes) == 2 and random.random() < 0.4:
        tapes[1].enable_checkpointing(Revolve(STEPS, 2))
    control = Control(m) if random.random() < 0.5 else None
    where, made_on = {}, None  # each functional's point, and the tape that made the inputs
    done, swept = [], set()

    for _ in range(12):
        action = random.choice(["record", "run", "move", "replay", "replay", "slope", "slope"])
        action, tape = action if where else "record", tapes[random.integers(len(tapes))]
        done.append((str(action), tapes.index(tape)))
        if action == "move":  # off the tape
            m.assign(random.choice(POINTS))
            made_on = None
        elif action in ("record", "run"):
            if scheduled and tape is tapes[1] and tape.get_blocks():  # a schedule has one run
                continue
            set_working_tape(tape)
            continue_annotation()
            if action == "record" or not where:
                inputs(kind, m, alpha0)
                made_on = tape
            value = cost(m, alpha0)
            pause_annotation()
            if made_on is tape:  # otherwise its inputs are constants of this tape
                assert value == pytest.approx(known[float(m)][0], rel=1e-8), done
                where[ReducedFunctional(value, control or Control(m))] = float(m)
        else:
            reduced = list(where)[random.integers(len(where))]
            if action == "replay":
                point = random.choice(POINTS)
                assert reduced(number(point)) == pytest.approx(known[point][0], rel=1e-8), done
                swept.discard(reduced)
                where |= {other: point for other in where if other.tape is reduced.tape}
            else:
                if scheduled and reduced.tape is tapes[1]:  # a schedule has one sweep a replay
                    if reduced in swept:
                        reduced(number(where[reduced]))
                    swept.add(reduced)
                assert slope(reduced) == pytest.approx(known[where[reduced]][1], rel=1e-5), done


def record(functional, control):
    continue_annotation()
    reduced = ReducedFunctional(functional(), Control(control))
    pause_annotation()
    return reduced


def test_two_runs_on_one_tape_each_keep_their_eps():
    (run, base), m = vortex(), number(1.0)

    def both(m):
        total = 0.0
        for eps in (EPS, 3 * EPS):
            run.eps.assign(eps, annotate=False)
            total += cost(m, fd.Function(run.density_space).interpolate(m * base))
        return total

    assert record(lambda: both(m), m)(number(1.1)) == pytest.approx(both(number(1.1)), rel=1e-8)


def test_one_tapes_result_is_a_constant_of_another():
    wanted, (run, base), m, results = fresh("linear", 1.15), vortex(), number(1.0), []
    run.eps.assign(EPS)

    def first():
        alpha0 = fd.Function(run.density_space).interpolate(m * base)
        results.append(result := run.run(alpha0=alpha0))
        terms = result.alpha**2 * result.psi + m**3 * alpha0**2 / 1000
        return fd.assemble(terms * fd.dx(degree=4))

    one = record(first, m)
    one(number(1.15))
    set_working_tape(Tape())
    other = record(lambda: cost(m, results[0].alpha), m)
    assert other(number(0.9)) == pytest.approx(cost(number(0.9), results[0].alpha), rel=1e-8)
    assert slope(one) == pytest.approx(wanted[1], rel=1e-5)


def test_an_interpolation_in_place_keeps_the_value_before_it():
    m = number(1.0)

    def functional(m):
        alpha0 = density()
        first = cost(m, alpha0)
        return first + cost(m, alpha0.interpolate(m * alpha0**2 / 2))

    assert record(lambda: functional(m), m)(number(1.1)) == pytest.approx(functional(number(1.1)))


def test_a_new_functional_of_a_replayed_run_needs_a_replay():
    (run, base), m, results = vortex(), number(1.0), []

    def mass():
        results.append(run.run(alpha0=fd.Function(run.density_space).interpolate(m * base)))
        return fd.assemble(results[0].alpha * fd.dx)

    record(mass, m)(number(1.1))
    late = record(lambda: fd.assemble(results[0].alpha ** 2 * fd.dx), m)
    with pytest.raises(sglib.InputError, match="replay the functional before"):
        late.derivative()
    central = (late(number(1.0001)) - late(number(0.9999))) / 2e-4
    late(m)
    assert slope(late) == pytest.approx(central, rel=1e-5)
