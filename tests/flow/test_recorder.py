import errno
import json
import os
import signal

import pytest
from helpers import ORBITING, ROOT, SLICE, SMALL, assert_same_flow, python, simulation

import sglib
from sglib.results import storage

# Each moment of a kill, and the step that the run which it kills must start from.
MOMENTS = {
    "step 0": 0,
    "write 2 checkpoint.npz": 0,
    "step 5": 0,
    "write 1 flow_00000006.vti": 4,
    "write 1 result.npz": 4,
}


@pytest.mark.parametrize(
    ("case", "formulation", "scheme"),
    [
        *(("vortex", f, s) for f in ("mixed", "argyris") for s in ("paper", "second-order")),
        (str(ORBITING), "mixed", "second-order"),
        (str(ORBITING), "argyris", "rk4"),
        (str(SLICE), "argyris", "rk4"),
    ],
    ids=lambda value: value.split("/")[-1],
)
def test_a_run_killed_five_times_ends_as_the_unbroken_one(tmp_path, case, formulation, scheme):
    options = {"case": case, "n": 6, "steps": 8, "scheme": scheme, "formulation": formulation}
    for moment, start in MOMENTS.items():
        process = python(
            ROOT / "tests" / "flow" / "interrupted_run.py", tmp_path, json.dumps(options), moment
        )
        assert (process.returncode, process.stdout.split()) == (-signal.SIGKILL, [str(start)])
    with pytest.raises(sglib.InputError, match="not finished"):
        sglib.load_result(tmp_path)
    problem = sglib.load_problem(options.pop("case"))
    resumed = sglib.Simulation(problem, out=tmp_path, resume=True, **options).run()
    assert_same_flow(resumed, sglib.Simulation(problem, **options).run())
    assert not list(tmp_path.rglob("*.partial"))


def stop_at(step):
    def callback(level):
        if level.step == step:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("case", "name", "options"),
    [
        ("vortex", "hct", {"n": 4, "steps": 4, "scheme": "second-order"}),
        ("test2", "mixed2", {"n": 4, "steps": 4, "boundary": "dirichlet"}),
        ("test2", "argyris", {"n": 4, "steps": 4, "boundary": "dirichlet"}),
        ("ellipse", "mixed2", SMALL | {"transfer": "bounded"}),
        (SLICE, "mixed2", {"transfer": "project"}),
    ],
)
def test_resuming_after_ctrl_c(tmp_path, case, name, options):
    with pytest.raises(KeyboardInterrupt):
        simulation(case, name, out=tmp_path, **options).run(callback=stop_at(3))
    resumed = simulation(case, name, out=tmp_path, resume=True, **options).run()
    assert_same_flow(resumed, simulation(case, name, **options).run())


@pytest.mark.quick
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(level):
        if level.step == 3:
            monkeypatch.setattr(storage.os, "fsync", full)

    with pytest.raises(OSError, match="No space left"):
        simulation("ellipse", out=tmp_path, **SMALL).run(callback=fill_the_disk)
    monkeypatch.undo()
    steps = []
    resumed = simulation("ellipse", out=tmp_path, resume=True, **SMALL).run(
        callback=lambda level: steps.append(level.step)
    )
    assert steps == [2, 3, 4]
    assert_same_flow(resumed, simulation("ellipse", **SMALL).run())


@pytest.mark.quick
def test_overwrite_replaces_only_a_runs_own_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    simulation("vortex", n=4, steps=3, out=tmp_path).run()
    simulation("vortex", n=4, steps=1, out=tmp_path, overwrite=True).run()
    assert len(list(tmp_path.glob("frames/*"))) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.quick
def test_two_runs_cannot_share_a_folder(tmp_path):
    second = simulation("vortex", n=4, steps=1, out=tmp_path, resume=True)
    with pytest.raises(sglib.InputError, match="another run is writing"):
        simulation("vortex", n=4, steps=1, out=tmp_path).run(callback=lambda _: second.run())


@pytest.mark.quick
def test_overwrite_keeps_the_old_run_until_the_new_one_has_finished(tmp_path):
    def replace_it(callback=None):
        simulation("vortex", n=4, steps=2, out=tmp_path, overwrite=True).run(callback=callback)

    old = simulation("vortex", n=4, steps=3, out=tmp_path).run()
    with pytest.raises(KeyboardInterrupt):
        replace_it(stop_at(0))
    assert_same_flow(sglib.load_result(tmp_path), old)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            replace_it(stop_at(1))
        assert_same_flow(sglib.load_result(tmp_path / storage.PREVIOUS), old)
    with pytest.raises(sglib.InputError, match=f"that it replaces is in .*{storage.PREVIOUS}"):
        sglib.load_result(tmp_path)
    replace_it()
    assert len(sglib.load_result(tmp_path).diagnostics) == 3
    assert not (tmp_path / storage.PREVIOUS).exists()
