import base64
import errno
import json
import os
import shutil
import signal
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, assert_same_flow, python, simulation

import sglib
from sglib import storage
from sglib.formula import Formula

SMALL = {"n": 12, "steps": 4, "t_end": 0.4, "eps": 0.01}
# Each moment of a kill, and the step that the run which it kills must start from.
MOMENTS = {
    "step 0": 0,
    "write 2 checkpoint.npz": 0,
    "step 5": 0,
    "write 1 flow_00000006.vti": 4,
    "write 1 result.npz": 4,
}


@pytest.mark.parametrize("scheme", ["paper", "second-order"])
@pytest.mark.parametrize("formulation", ["mixed", "argyris"])
def test_a_run_killed_five_times_ends_as_the_unbroken_one(tmp_path, formulation, scheme):
    options = {"n": 6, "steps": 8, "scheme": scheme, "formulation": formulation}
    for moment, start in MOMENTS.items():
        process = python(
            ROOT / "tests" / "interrupted_run.py", tmp_path, json.dumps(options), moment
        )
        assert (process.returncode, process.stdout.split()) == (-signal.SIGKILL, [str(start)])
    with pytest.raises(sglib.InputError, match="not finished"):
        sglib.load_result(tmp_path)
    problem = sglib.load_problem("vortex")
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
        ("ellipse", "mixed2", SMALL | {"transfer": "bounded"}),
    ],
)
def test_resuming_after_ctrl_c(tmp_path, case, name, options):
    with pytest.raises(KeyboardInterrupt):
        simulation(case, name, out=tmp_path, **options).run(callback=stop_at(3))
    resumed = simulation(case, name, out=tmp_path, resume=True, **options).run()
    assert_same_flow(resumed, simulation(case, name, **options).run())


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


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, simulation("ellipse", out=folder, frames=2, **SMALL).run(snapshots=[0.2])


def test_results_read_back_whole(finished):
    folder, result = finished
    loaded = sglib.load_result(folder)
    assert_same_flow(loaded, result, 1e-14)
    assert (loaded.summary(), loaded.parameters) == (result.summary(), result.parameters)
    assert loaded.snapshots[0].t == pytest.approx(0.2)
    for name in ("alpha", "psi", "sigma"):
        assert fd.norm(getattr(loaded, name)) == pytest.approx(fd.norm(getattr(result, name)))
    pd.testing.assert_frame_equal(pd.read_csv(folder / "diagnostics.csv"), result.diagnostics)
    with xarray.open_dataset(folder / "physical.nc") as stored:
        xarray.testing.assert_allclose(stored.velocity, loaded.physical_grid().velocity)
        assert stored.format_version == 1
    record = json.loads((folder / "run.json").read_text())
    assert (record["format_version"], record["settings"]["n"]) == (1, 12)
    assert "firedrake" in record["versions"]
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_the_paraview_series(finished):
    folder, result = finished
    frames = ElementTree.parse(folder / "flow.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.2, 0.4]
    text = (
        ElementTree.parse(folder / frames[-1].get("file")).find(".//DataArray[@Name='alpha']").text
    )
    values = np.frombuffer(zlib.decompress(base64.b64decode(text[44:])))
    np.testing.assert_array_equal(values, result.final.alpha.grid.T.ravel())


def test_another_run_is_never_overwritten_unasked(finished):
    folder, _ = finished
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    moved = Formula("max(0, 1 - (x - 0.1)^2 - y^2)", "xy")
    other = replace(sglib.load_problem("ellipse"), density=moved, normalise=True)
    for case, options, cause in [
        ("ellipse", {}, "already holds results"),
        ("ellipse", {"resume": True, "eps": 0.02}, "its eps is 0.01, not 0.02"),
        ("ellipse", {"resume": True, "scheme": "paper"}, "its scheme"),
        (other, {"resume": True}, "different problem"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            simulation(case, out=folder, **SMALL | options).run()
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}


def test_overwrite_replaces_only_a_runs_own_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    simulation("vortex", n=4, steps=3, out=tmp_path).run()
    simulation("vortex", n=4, steps=1, out=tmp_path, overwrite=True).run()
    assert len(list(tmp_path.glob("frames/*"))) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(tmp_path):
    second = simulation("vortex", n=4, steps=1, out=tmp_path, resume=True)
    with pytest.raises(sglib.InputError, match="another run is writing"):
        simulation("vortex", n=4, steps=1, out=tmp_path).run(callback=lambda _: second.run())


def test_damaged_and_newer_files_are_named(finished, tmp_path, monkeypatch):
    folder, result = finished
    (tmp_path / "cut.npz").write_bytes((folder / "result.npz").read_bytes()[:999])
    with monkeypatch.context() as patch:
        patch.setitem(storage.VERSIONS, "result", 2)
        result.save(tmp_path / "new.npz")
    for path, cause in [
        (tmp_path / "cut.npz", "damaged"),
        (tmp_path / "new.npz", "newer sglib"),
        (folder / "checkpoint.npz", "not an sglib result"),
        (tmp_path, "No such file"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            sglib.load_result(path)


def test_files_of_format_1_still_open(tmp_path):
    stored = ROOT / "tests" / "stored" / "1"
    result = sglib.load_result(stored / "result.npz")
    assert (result.t, len(result.diagnostics), result.final.basin.area) == (
        0.3,
        4,
        pytest.approx(2),
    )
    assert result.physical_grid(4).velocity.notnull().all()

    shutil.copy(stored / "checkpoint.npz", tmp_path)  # written after the second step of three
    resumed = simulation(stored / "problem.toml", out=tmp_path, resume=True).run()
    assert_same_flow(resumed, result, 1e-6)
