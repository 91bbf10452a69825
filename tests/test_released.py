"""Programs that were written against a release keep working."""

import ast
import inspect
import json
import pickle
import re
import shutil
from importlib import import_module
from pkgutil import resolve_name

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import record_release
import xarray as xr
from helpers import ROOT, python, simulation

import sglib
from sglib.numerics.forms import reduced_jacobian
from sglib.numerics.lattice import Lattice

STORED = ROOT / "tests" / "stored" / "1"
LAST = ROOT / "tests" / "stored" / "3"


@pytest.mark.quick
@pytest.mark.parametrize(("release", "count"), [("1", 300), ("2", 150), ("3", 280)])
def test_every_released_name_takes_its_released_arguments(release, count):
    lines = (STORED.parent / release / "interface.txt").read_text().splitlines()[1:]
    assert len(lines) > count
    for line in lines:
        name, signature = re.fullmatch(r"([^(]*)(.*)", line).groups()
        found = resolve_name(name)
        if not signature:
            continue
        old = ast.parse(f"def f{signature}: pass").body[0].args
        new = {k: p for k, p in inspect.signature(found).parameters.items() if k != "self"}
        assert list(new)[: len(old.args)] == [argument.arg for argument in old.args], line
        defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
        for argument, default in zip(old.args + old.kwonlyargs, defaults, strict=True):
            parameter = new.pop(argument.arg)
            assert default is None or parameter.default is not parameter.empty, line
            assert not isinstance(default, ast.Constant) or parameter.default == default.value, line
        for added in new.values():
            assert added.default is not added.empty or added.kind.name.startswith("VAR"), line


@pytest.mark.quick
def test_every_released_flag_keeps_its_default():
    today = record_release.flags()
    for command, flags in json.loads((LAST / "flags.json").read_text()).items():
        assert flags.items() <= today[command].items()


@pytest.mark.quick
def test_every_released_notebook_keeps_its_parameters():
    today = record_release.notebook_parameters()
    for notebook, parameters in json.loads((LAST / "parameters.json").read_text()).items():
        assert set(parameters) <= set(today[notebook])


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning", "ignore::sglib.UnusedSettingWarning")
@pytest.mark.parametrize(("name", "tolerance"), [("cells", 1e-5), ("parcels", 1e-8)])
def test_a_run_of_format_3_resumes_to_its_released_result(tmp_path, name, tolerance):
    """The cells' file asks for a scheme and a tolerance that its release did not use."""
    released = sglib.load_result(LAST / name)
    folder = shutil.copytree(LAST / name, tmp_path / name, ignore=lambda *_: ["result.npz"])
    problem, steps = sglib.load_problem(folder / "problem.toml"), []
    resumed = sglib.Simulation(problem, out=folder, resume=True).run(
        callback=lambda level: steps.append(level.step)
    )
    assert steps == [2, 3]
    assert (resumed.diagnostics.pop("work") == 0).all()
    pd.testing.assert_frame_equal(resumed.diagnostics, released.diagnostics, atol=tolerance)
    np.testing.assert_allclose(resumed.final.parcels.X, released.final.parcels.X, atol=tolerance)
    if name == "cells":
        old, new = (xr.load_dataset(f / "history.nc") for f in (LAST / name, folder))
        xr.testing.assert_identical(new.isel(time=slice(3)), old)
        last = new.isel(time=3, x=20, y=20)
        wind = released.physical_fields([[last.x, last.y]])["geostrophic_wind"]
        np.testing.assert_allclose(wind, [[last.u, last.v]], atol=1e-4)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_released_weather_run_resumes_to_its_result(tmp_path):
    """They differ by what Newton's tolerance leaves: a thousandth of a cell."""
    released = sglib.load_result(LAST / "weather")
    folder = shutil.copytree(LAST / "weather", tmp_path / "a", ignore=lambda *_: ["result.npz"])
    problem = sglib.load_problem(folder / "problem.toml")
    resumed = sglib.Simulation(problem, out=folder, resume=True).run()
    np.testing.assert_allclose(resumed.final.parcels.X, released.final.parcels.X, atol=2e-3)
    assert resumed.final.units.level == pytest.approx(released.final.units.level)


@pytest.mark.quick
def test_a_run_starts_from_a_released_physical_file(tmp_path):
    released = sglib.load_result(LAST / "cells")
    text = (LAST / "cells" / "problem.toml").read_text()
    text = re.sub("geopotential = .*", f"file = '{LAST / 'cells' / 'physical.nc'}'", text)
    (tmp_path / "again.toml").write_text(text)
    start = sglib.load_problem(tmp_path / "again.toml").initial
    wind = np.sqrt(((start.labels - start.points) ** 2).sum(axis=1).mean())
    assert wind == pytest.approx(released.summary()["rms_v"], rel=0.02)


@pytest.mark.quick
def test_an_old_path_is_a_view_of_the_new_module(monkeypatch):
    old, namespace = import_module("sglib.diagnostics"), {}
    monkeypatch.setattr(old, "EDGE_MASS", 0.5)
    assert import_module("sglib.flow.watch").EDGE_MASS == 0.5
    exec("from sglib.diagnostics import *", namespace)
    assert {"Diagnostics", "least_eigenvalue"} <= set(namespace)
    assert pickle.loads(b"csglib.basins\nBox\n.") is sglib.Box
    with pytest.raises(ModuleNotFoundError):
        import_module("sglib.absent")


def test_a_released_program_gives_its_released_figures(tmp_path):
    process = python(STORED / "program.py", cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    released = json.loads((STORED / "program.json").read_text())
    assert json.loads(process.stdout) == pytest.approx(released, rel=1e-6)


@pytest.mark.quick
def test_the_reduced_jacobian_is_the_released_form():
    x, y = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    trial, test = fd.as_vector([3 * y, x]), fd.as_vector([5 * x, x + y])
    form = reduced_jacobian(trial, test, fd.as_matrix([[2, 0], [0, 7]]), 0.1, fd.dx)
    assert fd.assemble(form) == pytest.approx(15 / 4 + 5 + 0.1 * 3 - 7)


def test_operators_and_factors_in_3d_have_their_released_members():
    stepper = simulation("vortex3d", n=2).stepper
    spaces, random = stepper.spaces, np.random.default_rng(0)
    sampler = spaces.psi_nodes.sampler(fd.grad(fd.TrialFunction(spaces.psi)))
    for operator in (sampler, stepper.potential.coupling):
        given, found = operator.matrix.createVecs()
        given.array_w[:] = random.normal(size=given.size)
        operator.matrix.mult(given, found)
        np.testing.assert_allclose(found.array_r, operator(given.array_r), atol=1e-12)
    factor, load = stepper.transport.solver.factor, random.normal(size=spaces.alpha.dim())
    factor.update()
    np.testing.assert_allclose(factor.solve(load, transpose=True), factor.solve(load), atol=1e-7)


@pytest.mark.quick
def test_a_guess_needs_only_psi_and_its_hessian():
    """The notebook test3_paper of 0.1.0 gives ψ for the other fields."""
    run = simulation("test3-paper", n=24)
    lattice = Lattice(run.problem.domain, 12, 3)
    psi = sglib.Field(lattice, 0.4 * np.cos(np.pi * lattice.points[:, 1] / 3))
    hessian = sglib.Field(
        lattice, -((np.pi / 3) ** 2) * psi.values[:, None, None] * np.diag([0, 1])
    )
    found = run.solve_initial(guess=sglib.Snapshot(0.0, None, psi, psi, psi, hessian)).final.psi
    assert found([0, 0]) - found([0, 3]) > 0.5  # a trough, which no cold start reaches
