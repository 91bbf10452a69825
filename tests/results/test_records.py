"""No full disk, kill, power cut or broken copy leaves a false frame in history.nc."""

import os
import resource
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, SLICE

import sglib
from sglib.results import history, records
from sglib.results.history import History
from sglib.results.records import RecordFile

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")]

RELEASED = ROOT / "tests" / "stored" / "3" / "cells" / "history.nc"


def run(folder, steps=4, callback=None):
    problem = sglib.load_problem(SLICE, eps=0, t_end=steps / 5)
    options = {"parcels": 100, "steps": steps, "tolerance": 1e-12}
    return sglib.Simulation(problem, out=folder, resume=True, **options).run(callback=callback)


def frames(folder):
    return xr.load_dataset(folder / "history.nc", decode_times=False)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(folder)
    return folder


def test_a_full_disk_stops_the_run_and_resuming_brings_every_frame(tmp_path, unbroken):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(level):
        if level.step == 3:
            room = (tmp_path / "history.nc").stat().st_size + 50_000
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    try:
        with pytest.raises(OSError, match="too large.*history.nc"):
            run(tmp_path, callback=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    xr.testing.assert_allclose(frames(tmp_path), frames(unbroken).isel(time=slice(3)), atol=1e-6)
    run(tmp_path)
    xr.testing.assert_allclose(frames(tmp_path), frames(unbroken), atol=1e-6)


def test_a_power_cut_at_any_moment_leaves_only_whole_records(tmp_path, monkeypatch):
    """Between two syncs, the disk may keep either's header with either's records."""
    path = shutil.copy(RELEASED, tmp_path / "history.nc")
    before = frames(tmp_path)
    states = [path.read_bytes()]
    monkeypatch.setattr(records.os, "fsync", lambda _: states.append(path.read_bytes()))
    file = RecordFile(path)
    file.append({name: np.full(each.shape, 7.0) for name, each in file.variables.items()})
    assert states[-1] == path.read_bytes()
    after = frames(tmp_path)
    assert after.sizes["time"] == 4
    assert (after.v[-1] == 7).all()

    for old, new in zip(states, states[1:], strict=False):
        torn = bytes(a if i % 2 else b for i, (a, b) in enumerate(zip(old, new, strict=False)))
        for header in (old, new):
            for body in (old, new, torn):
                path.write_bytes(header[:8] + body[8:])
                found = frames(tmp_path)
                first = {"time": slice(found.sizes["time"])}
                assert found.sizes["time"] >= 3
                assert found.equals(before.isel(first)) or found.equals(after.isel(first))


def test_a_frame_is_on_the_disk_before_its_checkpoint(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append(os.readlink(f"/proc/self/fd/{file}"))
    )
    run(tmp_path, steps=1)
    order = [name for path in synced for name in ("history", "checkpoint") if name in path]
    assert order == ["history", "checkpoint", "history", "history", "checkpoint"]
    assert synced[[".history" in path for path in synced].index(True) + 1] == str(tmp_path)


@pytest.mark.parametrize("seed", range(12))
def test_a_file_cut_anywhere_keeps_just_its_whole_frames(tmp_path, unbroken, seed):
    source = (unbroken / "history.nc", RELEASED)[seed % 2]
    whole = xr.load_dataset(source, decode_times=False)
    content, size = source.read_bytes(), RecordFile(source)._size
    lost = [1, size, size + 1][seed // 2] if seed < 6 else None
    lost = lost or np.random.default_rng(seed).integers(1, size * whole.sizes["time"])
    (tmp_path / "history.nc").write_bytes(content[:-lost])
    with pytest.warns(UserWarning, match=f"has lost {-(-lost // size)} of its"):
        History(tmp_path, 1.0, 1.0).mend()
    xr.testing.assert_identical(frames(tmp_path), whole.isel(time=slice(-lost // size)))


def test_frames_of_zeros_that_a_release_left_are_dropped(tmp_path):
    content, size = RELEASED.read_bytes(), RecordFile(RELEASED)._size
    half = 3 * size // 2
    (tmp_path / "history.nc").write_bytes(content[:-half] + bytes(half - size) + content[-size:])
    with pytest.warns(UserWarning, match="has lost 1 of its 3"):
        History(tmp_path, 1.0, 1.0).mend()
    xr.testing.assert_identical(frames(tmp_path), frames(RELEASED.parent).isel(time=[0, 2]))


@pytest.mark.parametrize(("kept", "times"), [(0.5, [0, 0.2, 1]), (0.01, [1]), (1e-4, None)])
def test_a_run_goes_on_from_a_broken_copy_with_one_warning(tmp_path, unbroken, kept, times):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    os.truncate(folder / "history.nc", int(kept * (folder / "history.nc").stat().st_size))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(folder, steps=5)
    assert sum("history.nc" in str(warning.message) for warning in caught) == 1
    if times is None:  # its header is cut
        (folder / "history.2.nc").replace(folder / "history.nc")
    np.testing.assert_allclose(frames(folder).time, times or [1])
    assert (abs(frames(folder).v).max(["x", "z"]) > 0).all()


def test_fields_that_cannot_be_found_cost_their_frame_and_not_the_run(tmp_path, monkeypatch):
    frame = history.frame

    def fails_once(snapshot, *rest):
        return 1 / 0 if snapshot.t == 0.4 else frame(snapshot, *rest)

    monkeypatch.setattr(history, "frame", fails_once)
    with pytest.warns(UserWarning, match="history.nc lacks frames"):
        run(tmp_path)
    np.testing.assert_allclose(frames(tmp_path).time, [0, 0.2, 0.6, 0.8])


def test_a_run_that_has_lost_its_checkpoint_keeps_its_frames(tmp_path, unbroken):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    (folder / "checkpoint.npz").unlink()
    problem = sglib.load_problem(SLICE, eps=0, t_end=1.6)
    sglib.Simulation(problem, parcels=100, steps=8, frames=1, out=folder, resume=True).run()
    xr.testing.assert_identical(frames(folder).isel(time=slice(-1)), frames(unbroken))
    assert frames(folder).time[-1] == 1.6


def test_a_run_that_has_lost_its_history_says_so(tmp_path, unbroken):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    (folder / "history.nc").unlink()
    with pytest.warns(UserWarning, match="history.nc is missing, so a new one begins at t = 1"):
        run(folder, steps=5)


@pytest.mark.filterwarnings("ignore:history.*lacks frames")
@pytest.mark.parametrize(("rate", "files"), [(1, 1), (-1, 1), (4, 2)])
def test_every_frame_shows_the_whole_of_a_basin_that_moves(tmp_path, rate, files):
    problem = sglib.Problem(
        None,
        eps=0,
        t_end=1,
        basin=sglib.Box([(2, 4), (0, 1)]),
        model="slice",
        shear=0,
        geopotential=lambda x: (x**2).sum(axis=1) / 2,
        forcing=sglib.Forcing(deformation=rate),
    )
    sglib.Simulation(problem, parcels=100, steps=20, frames=4, out=tmp_path).run()
    parts = [xr.load_dataset(path, decode_times=False) for path in tmp_path.glob("history*")]
    assert (len(parts), sum(part.sizes["time"] for part in parts)) == (files, 5)
    for part in parts:
        spacing = float(part.x[1] - part.x[0])
        widths = spacing * part.theta.isel(z=1).notnull().sum("x")
        np.testing.assert_allclose(widths, 2 * np.exp(-rate * part.time), atol=spacing)
