import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, SMALL, assert_same_flow, frame_arrays, simulation

import sglib
from sglib.model.formula import Formula
from sglib.results import paraview, storage

pytestmark = pytest.mark.quick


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
        assert stored.velocity.dims == ("component", "y", "x")
        xarray.testing.assert_allclose(stored.velocity.T, loaded.physical_grid().velocity)
        assert (stored.format_version, stored.Conventions, stored.x.axis) == (4, "CF-1.8", "X")
        assert "_FillValue" not in stored.x.encoding | stored.y.encoding
    record = json.loads((folder / "run.json").read_text())
    assert (record["format_version"], record["settings"]["n"]) == (5, 12)
    assert "firedrake" in record["versions"]
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_the_paraview_series(finished):
    folder, result = finished
    frames = ElementTree.parse(folder / "flow.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.2, 0.4]
    values = frame_arrays(folder / frames[-1].get("file"))["alpha"]
    np.testing.assert_array_equal(values, result.final.alpha.grid.T.ravel())


def test_a_snapshot_gives_the_frame_that_its_run_wrote(finished, tmp_path):
    folder, result = finished
    paraview.Image.of(result.final).write(tmp_path / "own.vti")
    ours, theirs = map(frame_arrays, (tmp_path / "own.vti", folder / "frames/flow_00000004.vti"))
    assert list(ours) == ["alpha", "psi", "grad_psi"]
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, atol=1e-12)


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


def test_damaged_and_newer_files_are_named(finished, tmp_path, monkeypatch):
    folder, result = finished
    (tmp_path / "cut.npz").write_bytes((folder / "result.npz").read_bytes()[:999])
    with monkeypatch.context() as patch:
        patch.setitem(storage.VERSIONS, "result", storage.VERSIONS["result"] + 1)
        result.save(tmp_path / "new.npz")
    for path, cause in [
        (tmp_path / "cut.npz", "damaged"),
        (tmp_path / "new.npz", "newer sglib"),
        (folder / "checkpoint.npz", "not an sglib result"),
        (tmp_path, "No such file"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            sglib.load_result(path)


@pytest.mark.parametrize("version", ["1", "2"])
def test_files_of_every_format_still_open(tmp_path, version):
    stored = ROOT / "tests" / "stored" / version
    result = sglib.load_result(stored / "result.npz")
    assert (result.t, len(result.diagnostics), result.final.basin.area) == (
        0.3,
        4,
        pytest.approx(2),
    )
    assert result.parameters["problem"]["boundary"] == "neumann"
    assert result.physical_grid(4).velocity.notnull().all()

    shutil.copy(stored / "checkpoint.npz", tmp_path)  # written after the second step of three
    resumed = simulation(stored.parent / "1" / "problem.toml", out=tmp_path, resume=True).run()
    # The stored rows lack these columns.
    assert resumed.diagnostics.pop("rms_v").notna().tolist() == [False, False, True, True]
    assert resumed.diagnostics.pop("invariant").notna().sum() == 2
    assert (resumed.diagnostics.pop("work") == 0).all()
    assert_same_flow(resumed, result, 1e-6)


def test_a_run_record_of_format_1_resumes_only_as_neumann(tmp_path):
    shutil.copy(ROOT / "tests" / "stored" / "1" / "run.json", tmp_path)  # it has no checkpoint yet
    options = {"n": 4, "steps": 2, "out": tmp_path, "resume": True}
    with pytest.raises(sglib.InputError, match="its boundary is 'neumann', not 'dirichlet'"):
        simulation("vortex", boundary="dirichlet", **options).run()
    assert simulation("vortex", **options).run().t == 0.5
