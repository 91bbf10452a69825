"""`sglib check` passes here, and each of its checks fails where its part is broken."""

import os
import shutil

import pytest
from helpers import one_core, python

from sglib.check import runner
from sglib.cli import main

CHECKS = {check.trial: check for check in runner.CHECKS}


def compiler_that(folder, commands):
    """The variables for a compiler that runs these shell commands first. `$source` is its input."""
    script = folder / "compiler"
    script.write_text(
        f'#!/bin/sh\nfor word; do case "$word" in *.c) source=$word ;; esac; done\n{commands}\n'
        f'exec {shutil.which("gcc")} "$@"\n'
    )
    script.chmod(0o755)
    return {"OMPI_CC": str(script), "MPICH_CC": str(script)}


def python_that(folder, program):
    """The variables for a Python that runs this program as it starts."""
    (folder / "sitecustomize.py").write_text(program)
    return {"PYTHONPATH": f"{folder}:{runner.child_environment()['PYTHONPATH']}"}


def failure(trial, variables):
    outcome = runner.run(CHECKS[trial], variables)
    assert not outcome.passed
    assert str(outcome).startswith(f"FAILED {CHECKS[trial].title}")
    assert CHECKS[trial].remedy in str(outcome)
    return outcome.finding


def test_this_installation_passes(capsys):
    with one_core():
        code = main(["check"])
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == ["ok"] * 7, lines
    assert code == 0


@pytest.mark.quick
def test_one_failure_fails_the_command(monkeypatch, capsys):
    def run(check):
        return runner.Outcome(check, check.trial != "cholmod", "its finding")

    monkeypatch.setattr(runner, "run", run)
    assert main(["check"]) == 1
    assert "FAILED CHOLMOD: its finding\n       Remedy: configure" in capsys.readouterr().out


def test_a_compiler_that_gives_wrong_numbers_is_named(tmp_path):
    errs = r"""[ -z "$source" ] || sed -i 's/ = -1\.0 \* / = -1.001 * /' "$source" """
    finding = failure("compiler", compiler_that(tmp_path, errs))
    assert finding.startswith("gcc")
    assert "the worst kernel is off by" in finding


def test_a_compiler_that_does_not_run_is_reported(tmp_path):
    assert "the C compiler" in failure("compiler", compiler_that(tmp_path, "exit 1"))


@pytest.mark.parametrize("package", ["mumps", "cholmod"])
def test_a_petsc_without_the_package(tmp_path, package):
    program = f"""
import firedrake
solve = firedrake.solve
def without(*arguments, solver_parameters):
    solver_parameters["pc_factor_mat_solver_type"] = "absent_{package}"
    solve(*arguments, solver_parameters=solver_parameters)
firedrake.solve = without
"""
    assert f"absent_{package}" in failure(package, python_that(tmp_path, program))


def test_cells_with_wrong_centroids(tmp_path):
    errs = """[ -z "$source" ] || sed -i 's/= moment + volume/= 1e-6 + moment + volume/' $source"""
    assert "the worst centroid is off" in failure("cells", compiler_that(tmp_path, errs))


def test_a_netcdf_that_crashes(tmp_path):
    (tmp_path / "netCDF4.py").write_text("import os; os._exit(139)")
    assert "it stopped with the code 139" in failure("netcdf", python_that(tmp_path, ""))


def test_an_mpiexec_of_another_mpi_or_none(tmp_path):
    assert "mpiexec cannot be started" in failure("two_ranks", {"PATH": str(tmp_path)})
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    finding = failure("two_ranks", {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert "do not know of each other" in finding


def test_a_tape_that_keeps_wrong_values(tmp_path):
    program = """
from pyadjoint.block_variable import BlockVariable
BlockVariable.add_adj_output = lambda self, value: setattr(self, "adj_value", value)
"""
    assert "the slope" in failure("gradient", python_that(tmp_path, program))


@pytest.mark.quick
def test_a_trial_that_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "PATIENCE", 0.2)
    assert "no answer" in failure("mumps", python_that(tmp_path, "import time; time.sleep(60)"))


@pytest.mark.parametrize(("version", "guarded"), [("14.2.0", False), ("15.1.0", True)])
def test_gcc_is_known_by_any_name_and_from_15_on_does_not_vectorise(tmp_path, version, guarded):
    pretends = f"""
case "$*" in
    *--version*) echo "x86_64-conda-linux-gnu-cc {version}"; echo Free Software Foundation; exit ;;
    *-dumpfullversion*) echo {version}; exit ;;
esac
echo "$@" >>{tmp_path}/calls
"""
    program = "from firedrake import *; from sglib import fem\n"
    program += "print(assemble(SpatialCoordinate(UnitSquareMesh(2, 2))[0] * dx))"
    variables = compiler_that(tmp_path, pretends) | {"PYOP2_CACHE_DIR": str(tmp_path)}
    assert float(python("-c", program, env=variables, check=True).stdout) == pytest.approx(0.5)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert {"-fno-tree-vectorize" in call for call in calls} == {guarded}
