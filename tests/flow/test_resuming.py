"""Resuming never loses or replaces what is stored."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest
from helpers import ORBITING, ROOT, SLICE, assert_same_flow, python, simulation

import sglib
from sglib.cli import main


def times(result):
    return pytest.approx([snapshot.t for snapshot in result.snapshots])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def bump(centre):
    def density(X):
        return (1 - (X[:, 0] - centre) ** 2 - X[:, 1] ** 2).clip(0) ** 2

    box, basin = sglib.Box([(-2.5, 2.5)] * 2), sglib.Box([(-1, 1), (-0.75, 0.75)])
    defaults = {"n": 8, "steps": 2, "transfer": "parcels", "scheme": "rk4"}
    return sglib.Problem(box, 0.03, 0.2, density, basin, normalise=True, defaults=defaults)


@pytest.mark.quick
@pytest.mark.parametrize("lost", [None, "checkpoint.npz", "run.json"])
def test_a_finished_run_stays_as_it_is(tmp_path, lost):
    first = simulation(bump(0.4), out=tmp_path).run(snapshots=[0, 0.1])
    if lost:
        (tmp_path / lost).unlink()
    before = contents(tmp_path)
    with pytest.raises(sglib.InputError, match="different problem: its initial"):
        simulation(bump(-0.4), out=tmp_path, resume=True).run()
    assert contents(tmp_path) == before

    again = simulation(bump(0.4), out=tmp_path, resume=True).run()
    assert [times(again), times(first)] == [[0, 0.1]] * 2
    assert contents(tmp_path).items() >= before.items()
    simulation(bump(0.4), out=tmp_path, resume=True).run(snapshots=[0.2])
    assert times(sglib.load_result(tmp_path)) == [0, 0.1, 0.2]


@pytest.mark.parametrize(
    ("case", "name", "options", "dt"),
    [
        (SLICE, "argyris", {}, 0.2),
        pytest.param(ORBITING, "mixed2", {"scheme": "second-order"}, 0.1, marks=pytest.mark.quick),
        ("vortex", "mixed2", {"n": 4, "scheme": "second-order", "transfer": "bounded"}, 0.03),
    ],
    ids=["slice", "growing", "mesh"],
)
def test_a_finished_run_goes_on_to_a_later_time(tmp_path, case, name, options, dt):
    def run(steps, **more):
        more |= {"frames": 3} if more else {}
        return simulation(case, name, t_end=steps * dt, steps=steps, **options, **more)

    first = run(3, out=tmp_path).run(snapshots=[dt])
    frames = contents(tmp_path / "frames")
    with pytest.raises(ZeroDivisionError):
        run(9, out=tmp_path, resume=True).run(callback=lambda level: 1 / (7 - level.step))
    with pytest.warns(UserWarning, match="has not finished going on"):
        assert_same_flow(sglib.load_result(tmp_path), first, 1e-14)

    run(9, out=tmp_path, resume=True).run(snapshots=[8 * dt])
    stored = sglib.load_result(tmp_path)
    assert_same_flow(stored, run(9).run(), 1e-7)
    assert times(stored) == [dt, 8 * dt]
    assert contents(tmp_path / "frames").items() > frames.items()
    pd.testing.assert_frame_equal(stored.diagnostics[:4], first.diagnostics, check_exact=True)
    assert len(pd.read_csv(tmp_path / "diagnostics.csv")) == 10


@pytest.mark.quick
def test_another_step_or_an_earlier_end_or_a_damaged_file_is_refused(tmp_path, capsys):
    command = ["solve", str(SLICE), "--out", str(tmp_path), "--resume"]

    def refusal(*flags):
        before = contents(tmp_path)
        assert (main([*command, *flags]), contents(tmp_path)) == (2, before)
        return capsys.readouterr().err

    assert main(command) == 0
    assert "can go on to t_end = 1.6 with steps = 8" in refusal("--t-end", "1.6")
    assert "steps are 0.2 long, not 0.1" in refusal("--steps", "8")
    assert "its t_end is 0.8, not 0.4" in refusal("--t-end", "0.4", "--steps", "2")
    for name in ("result.npz", "checkpoint.npz"):
        data = bytearray((tmp_path / name).read_bytes())
        data[data.rfind(b"PK\x01\x02") + 8] ^= 1
        (tmp_path / name).write_bytes(data)
        assert f"{name} is damaged" in refusal()


def test_two_ranks_go_on_from_one_ranks_run_and_keep_its_snapshots(tmp_path):
    simulation(ORBITING, out=tmp_path, t_end=0.8, steps=4).run(snapshots=[0.4])
    python("-m", "sglib", "solve", ORBITING, "--out", tmp_path, "--resume", ranks=2, check=True)
    assert times(stored := sglib.load_result(tmp_path)) == [0.4]
    assert_same_flow(stored, simulation(ORBITING).run(), 1e-7)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_an_extrapolation_goes_on_too(tmp_path):
    problem, eps = sglib.load_problem(SLICE), [0.004, 0.002, 0.001]
    sglib.extrapolate(problem, eps, out=tmp_path, t_end=0.6, steps=3)
    longer = sglib.extrapolate(problem, eps, out=tmp_path, resume=True)
    unbroken = sglib.extrapolate(problem, eps)
    pd.testing.assert_frame_equal(longer.diagnostics, unbroken.diagnostics, atol=1e-4)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_parcels_of_format_2_resume_in_the_box_that_they_had(tmp_path):
    stored = ROOT / "tests" / "stored" / "2" / "channel"
    problem, released = sglib.load_problem(stored / "problem.toml"), sglib.load_result(stored)
    assert problem.domain != released.final.domain
    shutil.copy(stored / "checkpoint.npz", tmp_path)
    other = replace(problem, geopotential=lambda x: problem.geopotential(x) + 1e-5 * x[:, 1] ** 2)
    with pytest.raises(sglib.InputError, match="initial density differs"):
        simulation(other, out=tmp_path, resume=True).run()
    resumed = simulation(problem, out=tmp_path, resume=True).run()
    assert (resumed.diagnostics.pop("work") == 0).all()
    pd.testing.assert_frame_equal(resumed.diagnostics, released.diagnostics, atol=1e-8)
    assert sglib.load_result(tmp_path).final.domain == released.final.domain
