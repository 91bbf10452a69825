"""What each release stored still opens, and its runs resume."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, frame_arrays, python

import sglib

FORMAT_3 = ROOT / "tests" / "stored" / "3"
FORMAT_4 = ROOT / "tests" / "stored" / "4"


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning", "ignore::sglib.UnusedSettingWarning")
@pytest.mark.parametrize(("name", "tolerance"), [("cells", 1e-5), ("parcels", 1e-8)])
def test_a_run_of_format_3_resumes_to_its_released_result(tmp_path, name, tolerance):
    """The cells' file asks for a scheme and a tolerance that its release did not use."""
    released = sglib.load_result(FORMAT_3 / name)
    folder = shutil.copytree(FORMAT_3 / name, tmp_path / name, ignore=lambda *_: ["result.npz"])
    problem, steps = sglib.load_problem(folder / "problem.toml"), []
    resumed = sglib.Simulation(problem, out=folder, resume=True).run(
        callback=lambda level: steps.append(level.step)
    )
    assert steps == [2, 3]
    assert (resumed.diagnostics.pop("work") == 0).all()
    pd.testing.assert_frame_equal(resumed.diagnostics, released.diagnostics, atol=tolerance)
    np.testing.assert_allclose(resumed.final.parcels.X, released.final.parcels.X, atol=tolerance)
    if name == "cells":
        old, new = (xr.load_dataset(f / "history.nc") for f in (FORMAT_3 / name, folder))
        xr.testing.assert_identical(new.isel(time=slice(3)), old)
        last = new.isel(time=3, x=20, y=20)
        wind = released.physical_fields([[last.x, last.y]])["geostrophic_wind"]
        np.testing.assert_allclose(wind, [[last.u, last.v]], atol=1e-4)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_released_weather_run_resumes_to_its_result(tmp_path):
    """They differ by what Newton's tolerance leaves: a thousandth of a cell."""
    released = sglib.load_result(FORMAT_3 / "weather")
    folder = shutil.copytree(FORMAT_3 / "weather", tmp_path / "a", ignore=lambda *_: ["result.npz"])
    problem = sglib.load_problem(folder / "problem.toml")
    resumed = sglib.Simulation(problem, out=folder, resume=True).run()
    np.testing.assert_allclose(resumed.final.parcels.X, released.final.parcels.X, atol=2e-3)
    assert resumed.final.units.level == pytest.approx(released.final.units.level)


@pytest.mark.quick
def test_a_run_starts_from_a_released_physical_file(tmp_path):
    released = sglib.load_result(FORMAT_3 / "cells")
    text = (FORMAT_3 / "cells" / "problem.toml").read_text()
    text = re.sub("geopotential = .*", f"file = '{FORMAT_3 / 'cells' / 'physical.nc'}'", text)
    (tmp_path / "again.toml").write_text(text)
    start = sglib.load_problem(tmp_path / "again.toml").initial
    wind = np.sqrt(((start.labels - start.points) ** 2).sum(axis=1).mean())
    assert wind == pytest.approx(released.summary()["rms_v"], rel=0.02)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning", "ignore::sglib.UnusedSettingWarning")
@pytest.mark.parametrize("name", ["mesh", "exact", "deformed", "slowed", "weather"])
def test_a_run_of_format_4_resumes_to_its_released_result(tmp_path, name):
    released = sglib.load_result(FORMAT_4 / name)
    folder = shutil.copytree(FORMAT_4 / name, tmp_path / name)
    (folder / "result.npz").unlink()
    steps = []
    simulation = sglib.Simulation(
        sglib.load_problem(folder / "problem.toml"), out=folder, resume=True
    )
    resumed = simulation.run(callback=lambda level: steps.append(level.step))
    assert steps == [2, 3]
    assert len(released.snapshots) == 1
    # From the checkpoint on, a forcing's work and its change of α are more exact than they were.
    mended = {"deformed": ["work"], "slowed": ["work", "alpha_min", "alpha_max"]}.get(name, [])
    ours, theirs = resumed.diagnostics, released.diagnostics
    pd.testing.assert_frame_equal(ours[:3], theirs[:3], atol=1e-7)
    pd.testing.assert_frame_equal(ours.drop(columns=mended), theirs.drop(columns=mended), atol=1e-7)
    np.testing.assert_allclose(ours[mended], theirs[mended], rtol=0.05)
    tolerance = 0.05 if name == "slowed" else 1e-6
    np.testing.assert_allclose(
        resumed.final.alpha.values, released.final.alpha.values, atol=tolerance
    )
    if name == "deformed":
        old, new = (xr.load_dataset(f / "history.nc") for f in (FORMAT_4 / name, folder))
        xr.testing.assert_identical(new.isel(time=slice(3)), old)
        assert new.sizes["time"] == 4
        frames = [frame_arrays(folder / f"frames/flow_0000000{k}.vtp") for k in (2, 3)]
        assert frames[0].keys() == frames[1].keys()


RESUME = """
import sys, warnings
import sglib

warnings.simplefilter("ignore")
for folder in [sys.argv.pop() for _ in sys.argv[1:]]:
    problem = sglib.load_problem(f"{folder}/problem.toml")
    sglib.Simulation(problem, out=folder, resume=True).run()
"""


def test_released_runs_resume_on_two_ranks(tmp_path):
    tolerances = {"1": 1e-6, "2": 1e-6, "3/cells": 1e-5, "3/parcels": 1e-7, "3/weather": 1e-3}
    tolerances |= {"4/mesh": 1e-7, "4/exact": 1e-7, "4/deformed": 1e-7, "4/weather": 1e-7}
    for name in tolerances:
        shutil.copytree(FORMAT_3.parent / name, tmp_path / name)
        (tmp_path / name / "result.npz").unlink()
    (tmp_path / "1" / "run.json").unlink()  # it is another run's
    shutil.copy(tmp_path / "1" / "problem.toml", tmp_path / "2")
    python("-c", RESUME, *(tmp_path / name for name in tolerances), ranks=2, check=True)
    for name, tolerance in tolerances.items():
        resumed, released = (
            sglib.load_result(folder / name).diagnostics[["t", "mass", "energy", "centre_x"]]
            for folder in (tmp_path, FORMAT_3.parent)
        )
        pd.testing.assert_frame_equal(resumed, released, rtol=tolerance, atol=tolerance, obj=name)
