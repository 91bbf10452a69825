"""pyadjoint's gradients of a user's loop, against central differences of fresh runs."""

import json

import firedrake as fd
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    checkpointable_mesh,
    continue_annotation,
    enable_disk_checkpointing,
    pause_annotation,
    set_working_tape,
)
from flows import BASINS, disc
from gradients import STEPS, Loop
from helpers import ROOT, python

import sglib
from sglib import fem
from sglib.fem.tape import isolation

pytestmark = [pytest.mark.filterwarnings("ignore:Numba"), pytest.mark.usefixtures("tape")]

SCHEDULES = {
    "revolve": lambda: Revolve(STEPS, 2),
    "single": SingleMemoryStorageSchedule,
    "mixed": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.RAM),
}


def assert_agreement(pairs):
    for name, (taped, fresh) in pairs.items():
        assert abs(fresh) > 1e-6, name
        assert taped == pytest.approx(fresh, rel=1e-9 if name == "replay" else 1e-5), name


@pytest.mark.parametrize(
    "loop",
    [
        ("disc", "neumann"),
        ("disc", "dirichlet", "averaged"),
        ("disc", "dirichlet", True, "argyris"),
        ("channel", "neumann", "averaged"),
        ("channel", "dirichlet"),
    ],
    ids=str,
)
def test_each_datum_has_its_true_gradient(loop):
    assert_agreement(Loop(*loop).report())


@pytest.mark.parametrize(
    "loop", [("disc", "dirichlet", "averaged"), ("channel", "neumann", "averaged")], ids=str
)
def test_so_it_has_on_two_ranks(loop):
    run = python(ROOT / "tests" / "fem" / "gradients.py", json.dumps(loop), ranks=2, check=True)
    assert_agreement(json.loads(run.stdout))


def figures(loop, schedule=None, tape=None):
    """The slopes, and after a replay elsewhere the value and the slopes."""
    reduced = loop.recorded(schedule, tape)
    first = loop.slopes(reduced)
    value = reduced(list(loop.moved(0.1, loop.data).values()))
    return [*first.values(), value, *loop.slopes(reduced).values()]


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("loop", [("disc", "neumann"), ("channel", "dirichlet")], ids=str)
def test_a_schedule_changes_no_gradient(loop, name):
    wanted = figures(Loop(*loop))
    assert figures(Loop(*loop), SCHEDULES[name]()) == pytest.approx(wanted, rel=1e-7)


def test_nor_does_one_on_the_disk(tape, tmp_path):
    wanted = figures(Loop("disc"))
    set_working_tape(tape)
    enable_disk_checkpointing(tmp_path)
    loop = Loop("disc", prepare=checkpointable_mesh)
    assert figures(loop, SingleDiskStorageSchedule(), tape) == pytest.approx(wanted, rel=1e-7)


def in_a_basin(mesh, height, eps):
    X = fd.SpatialCoordinate(mesh)
    alpha = height * fd.exp(-3 * fd.dot(X, X)) * (1 + X[0] / 2)
    z = fem.initial_state(fem.potential_space(mesh), 0.4 * fd.dot(X, X))
    F = fem.residual(z, alpha, eps, boundary=BASINS["ellipse"])
    fem.continuation(fem.solver(F, z), eps)
    return fd.assemble(alpha * fem.split(z)[0] ** 2 * fd.dx(degree=6))


def test_a_cold_start_in_a_basin_has_its_gradient():
    mesh = disc(1)

    def number(value):
        return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)

    height, eps = number(3.0), number(0.02)
    continue_annotation()
    reduced = ReducedFunctional(in_a_basin(mesh, height, eps), Control(eps))
    pause_annotation()
    ahead, behind = (in_a_basin(mesh, height, number(0.02 + h)) for h in (1e-6, -1e-6))
    assert reduced.derivative().dat.data_ro[0] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
    assert reduced(number(0.01)) == pytest.approx(in_a_basin(mesh, height, number(0.01)), rel=1e-9)


@pytest.mark.quick
def test_firedrakes_own_solve_is_refused_a_gradient_that_it_would_lose():
    mesh = disc(1)
    X = fd.SpatialCoordinate(mesh)
    g = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.dot(X, X) / 2)
    z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X) / 2)
    F = fem.residual(z, 1, 0.1, g, 2, boundary="dirichlet")
    continue_annotation()
    with pytest.raises(sglib.InputError, match=r"use fem\.solver"):
        fd.solve(F == 0, z, bcs=fem.conditions(F), solver_parameters=fem.PARAMETERS)


@pytest.mark.quick
@pytest.mark.parametrize("change", ["update", "reset"])
def test_a_pyadjoint_that_keeps_its_values_otherwise_is_refused(monkeypatch, change):
    def give(variable, value):
        variable.checkpoint = value

    isolation.require_known_pyadjoint()
    if change == "update":
        monkeypatch.setattr(Control, "update", lambda self, value: give(self.block_variable, value))
    else:
        monkeypatch.setattr(isolation._IsolatedTape, "reset_blocks", lambda self: None)
    with pytest.raises(sglib.InputError, match="could give sglib wrong gradients"):
        isolation.require_known_pyadjoint.__wrapped__()
