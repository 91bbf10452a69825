import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, python
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sglib.suite.processes import child_environment

LOCK = ROOT / "setup" / "requirements.lock"
CONDA_TOOLS = ["micromamba", "mamba", "conda"]
# All that ./run may ask of a machine.
SHELL_TOOLS = "bash sh env cat chmod cp dirname flock grep id ln mkdir readlink realpath rm"
SHELL_TOOLS += " sha256sum sleep tail touch true uname"
# It makes an environment whose pip and python only note how they are called.
FAKE_CONDA = """
echo "$0 $*" >>"$CALLS"
mkdir -p "$4/bin"
for name in pip python; do cp "${0%/*}/../fake" "$4/bin/$name"; done
"""
FAKE_PROGRAM = """#!/bin/sh
echo "${0##*/} $*" >>"$CALLS"
case "$*" in *"${BROKEN:-nothing is broken}"*) echo it broke; exit 9 ;; esac
"""


def pins(lines):
    found = (re.match(r"([\w-]+)==?([\w.]+)", line) for line in lines)
    return {canonicalize_name(match[1]): match[2] for match in found if match}


@pytest.mark.quick
def test_conda_has_exact_versions_from_conda_forge_and_they_are_the_locks():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    listed = pins(environment["dependencies"])
    locked = pins(LOCK.read_text().splitlines())
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    assert len(listed) == len(environment["dependencies"])
    shared = listed.keys() & locked.keys() - {"pip"}
    assert shared == {"mpi4py", "numpy", "petsc", "petsc4py"}
    assert all(listed[name] == locked[name] for name in shared)


@pytest.mark.quick
def test_every_dependency_has_a_lower_bound_that_the_lock_meets():
    locked = pins(LOCK.read_text().splitlines())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for line in project["dependencies"]:
        assert ">=" in line
    for line in project["dependencies"] + project["optional-dependencies"]["dev"]:
        requirement = Requirement(line)
        assert locked[canonicalize_name(requirement.name)] in requirement.specifier


def copy_checkout(target):
    ignored = shutil.ignore_patterns(".git", ".*_cache", "__pycache__")
    return shutil.copytree(
        ROOT,
        target,
        ignore=lambda folder, names: (
            ignored(folder, names) | ({"results"} if ROOT.samefile(folder) else set())
        ),
    )


def write_script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)  # it may be a link to the real program
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class Machine:
    """An x86-64 machine with a shell, a checkout's installer, and only the programs it is given."""

    def __init__(self, folder):
        self.bin = folder / "bin"
        self.home = folder / "builds"
        self.checkout = folder / "a checkout"
        self.log = folder / "calls"
        self.bin.mkdir()
        for name in SHELL_TOOLS.split():
            (self.bin / name).symlink_to(shutil.which(name))
        shutil.copytree(ROOT / "setup", self.checkout / "setup")
        for name in ("run", "environment.yml"):
            shutil.copy(ROOT / name, self.checkout)
        write_script(folder / "fake", FAKE_PROGRAM)
        self.give(uname="echo x86_64", sleep=f"exec {shutil.which('sleep')} 0.01")

    def give(self, **scripts):
        for name, body in scripts.items():
            write_script(self.bin / name.replace("_", "-"), body)

    def run(self, *command, script="run", **variables):
        self.log.write_text("")
        given = {"PATH": self.bin, "SGLIB_HOME": self.home, "CALLS": self.log} | variables
        command = [self.checkout / script, *command]
        return subprocess.run(command, env=given, capture_output=True, text=True)

    @property
    def calls(self):
        return self.log.read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_a_kernel_reads_the_precompiled_headers(tmp_path):
    python(ROOT / "setup" / "precompile.py", tmp_path, check=True)
    program = "from firedrake import *\n"
    program += "print(assemble(SpatialCoordinate(UnitSquareMesh(2, 2))[0] * dx))"
    # With -H, GCC lists the headers that it reads, and marks a precompiled one with "!".
    variables = {"PYOP2_CFLAGS": f"-H -I{tmp_path}", "PYOP2_CACHE_DIR": str(tmp_path)}
    process = python("-c", program, env=variables | {"TMPDIR": str(tmp_path)}, check=True)
    assert float(process.stdout) == pytest.approx(0.5)
    logs = [log.read_text() for log in tmp_path.rglob("*.err")]
    assert {log[0] for log in logs} == {"!"}


def on_debian(machine, **scripts):
    debian = {
        "id": "echo 0",
        "dpkg": "",
        "dpkg_query": "exit 1",
        "apt_get": "echo no mirror; exit 9",
    }
    machine.give(**debian | scripts)


@pytest.mark.quick
@pytest.mark.parametrize("tool", CONDA_TOOLS)
def test_a_conda_tool_builds_from_environment_yml_and_the_build_ends_with_the_check(machine, tool):
    on_debian(machine, **{tool: FAKE_CONDA})
    process = machine.run("sh", "-c", "echo $VIRTUAL_ENV $OMP_NUM_THREADS", OMP_NUM_THREADS="3")
    (build,) = machine.home.iterdir()
    assert process.stdout == f"{build}/venv 3\n"
    first, *_, last = machine.calls.splitlines()
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert first.split()[0].endswith(tool)
    assert first.endswith(f"--override-channels --channel conda-forge {' '.join(listed)}")
    assert last == "python -m sglib check"
    assert pins(LOCK.read_text().splitlines()).keys() - pins(
        (build / "packages.txt").read_text().splitlines()
    ).keys() == {"petsc", "pip"}

    (machine.bin / tool).unlink()
    assert (machine.run("true").returncode, machine.calls) == (0, "")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("broken", "step", "done"),
    [("h5py", "compiled", "Cython"), ("sglib check", "check", "packages.txt")],
)
def test_a_failed_conda_build_runs_nothing_and_goes_on_where_it_stopped(
    machine, broken, step, done
):
    machine.give(mamba=FAKE_CONDA)
    failed = machine.run("sh", "-c", "echo ran", BROKEN=broken)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert re.search(f"it broke.*step '{step}' failed", failed.stderr, re.S)
    assert done in machine.calls

    assert machine.run("sh", "-c", "echo ran").stdout == "ran\n"
    assert broken in machine.calls
    assert done not in machine.calls
    assert "create" not in machine.calls


@pytest.mark.quick
def test_a_new_package_needs_no_new_build_but_a_new_firedrake_does(machine):
    machine.give(conda=FAKE_CONDA)
    machine.run("true")
    lock = machine.checkout / "setup" / "requirements.lock"
    lock.write_text(lock.read_text() + "another==1.0\n")
    machine.run("true")
    assert machine.calls == "pip install --no-deps -r packages.txt\npython -m sglib check\n"
    lock.write_text(lock.read_text().replace("\nfiredrake==", "\nfiredrake==1"))
    machine.run("true")
    assert len(list(machine.home.iterdir())) == 2


@pytest.mark.quick
@pytest.mark.parametrize(("tool", "code"), [("conda", 1), ("micromamba", 0)])
def test_a_space_in_the_builds_path_is_refused_where_it_would_break_open_mpi(machine, tool, code):
    machine.give(**{tool: FAKE_CONDA})
    process = machine.run("true", SGLIB_HOME=machine.home / "the builds")
    assert (process.returncode, "with a space" in process.stderr) == (code, bool(code))


def test_another_pythons_kernel_is_not_taken_for_ours(tmp_path):
    theirs = tmp_path / "kernels" / "python3"
    theirs.mkdir(parents=True)
    (theirs / "kernel.json").write_text('{"argv": ["false"], "display_name": "theirs"}')
    script = (
        "from jupyter_client.kernelspec import get_kernel_spec as get; print(get('python3').argv)"
    )
    variables = child_environment() | {"JUPYTER_DATA_DIR": str(tmp_path)}
    variables.pop("JUPYTER_PREFER_ENV_PATH", None)
    command = [ROOT / "run", "python", "-c", script]
    assert b"ipykernel_launcher" in subprocess.check_output(command, env=variables)


@pytest.mark.quick
def test_with_no_conda_and_no_apt_it_says_how_to_get_conda(machine):
    for choice in ("", "conda", "apt"):
        process = machine.run("true", SGLIB_INSTALL=choice)
        assert process.returncode == 1
        assert "conda-forge.org/download" in process.stderr
    assert not machine.home.exists()


@pytest.mark.quick
def test_the_user_may_choose_the_route(machine):
    on_debian(machine, conda=FAKE_CONDA)
    assert machine.run("true").returncode == 0
    assert "step 'apt' failed" in machine.run("true", SGLIB_INSTALL="apt").stderr
    refused = machine.run("true", SGLIB_INSTALL="pip")
    assert refused.returncode == 2
    assert "must be conda or apt" in refused.stderr


@pytest.mark.quick
def test_without_root_the_apt_line_is_printed_and_conda_is_offered(machine):
    on_debian(machine, id="echo 1000", sudo="exit 1")
    process = machine.run("true")
    assert process.returncode == 1
    assert re.search("apt-get install .* gfortran.*needs no root", process.stderr, re.S)
    machine.give(micromamba=FAKE_CONDA)
    assert machine.run("true").returncode == 0


@pytest.mark.quick
def test_a_failed_apt_step_is_named_and_finished_steps_are_not_repeated(machine):
    on_debian(machine, pip="exit 9")
    first = machine.run("true")
    assert "step 'apt' failed" in first.stderr
    (log,) = machine.home.glob("*/install.log")
    assert "no mirror" in log.read_text()
    for step in ("apt", "tools"):
        (log.parent / "done" / step).touch()
    machine.give(conda=FAKE_CONDA)
    second = machine.run("true")
    assert (second.returncode, second.stdout) == (1, "")
    assert "step 'petsc' failed" in second.stderr
    assert "sglib: [1/7]" not in second.stderr


@pytest.mark.quick
def test_by_hand_only_an_environment_from_environment_yml_is_finished(machine, tmp_path):
    prefix = tmp_path / "environment"
    for name in ("pip", "python"):
        write_script(prefix / "bin" / name, FAKE_PROGRAM)
    assert machine.run(script="setup/install.sh", CONDA_PREFIX=prefix).returncode == 2
    write_script(prefix / "conda-meta" / "petsc4py-3.26.0-0.json", "")
    assert machine.run(script="setup/install.sh", CONDA_PREFIX=prefix).returncode == 0
    assert machine.calls.endswith(f"python - {machine.checkout}\npython -m sglib check\n")


@pytest.mark.quick
def test_an_environment_that_was_not_activated_finds_its_compiler():
    script = f"import os, runpy; runpy.run_path({str(ROOT / 'setup' / 'activate.py')!r})\n"
    script += "print(os.environ['PATH'], os.environ['OMPI_CC'], os.environ['OMP_NUM_THREADS'])"
    variables = {"PATH": "/nowhere", "OMP_NUM_THREADS": "3"}
    found = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert found == f"{Path(sys.prefix, 'bin')}:/nowhere gcc 3\n"


def test_a_second_checkout_reuses_the_environment_and_runs_its_own_code(tmp_path):
    other = copy_checkout(tmp_path / "other checkout")
    (other / "sglib" / "version.py").write_text('__version__ = "other"')
    command = [other / "run", "sglib", "--version"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (process.stdout, process.stderr) == ("sglib other\n", "")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_reproduces_without_the_checkout(tmp_path, source):
    checkout, site = copy_checkout(tmp_path / "checkout"), tmp_path / "site"
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, checkout, check=True)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "-m", "copy"]):
            subprocess.run([*git, *command], check=True, capture_output=True)
        package = f"git+file://{checkout}"
    options = "--no-deps", "--no-build-isolation", "--no-index", "--target", site
    python("-m", "pip", "install", *options, package, check=True)
    shutil.rmtree(checkout)

    assert len(list(site.glob("sglib/notebooks/*.ipynb"))) == len(
        list(ROOT.glob("notebooks/*.ipynb"))
    )
    command = site / "bin" / "sglib", "reproduce", "--only", "own_flow"
    python(*command, env={"PYTHONPATH": str(site)}, cwd=tmp_path, check=True)
    page = (tmp_path / "results" / "quick" / "report.html").read_text()
    assert "not a git checkout" in page
    assert "data:image/png" in page
    command = site / "bin" / "sglib", "solve", "eady", "--eps", "0", "--json"
    solved = python(*command, env={"PYTHONPATH": str(site)}, cwd=tmp_path, check=True)
    assert json.loads(solved.stdout)["day"] == pytest.approx(10)
