import json
import os
import re
import shutil
import subprocess
import tomllib

import pytest
import yaml
from helpers import ROOT, python
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def pins(lines):
    found = (re.match(r"([\w-]+)==?([\w.]+)", line) for line in lines)
    return {canonicalize_name(match[1]): match[2] for match in found if match}


@pytest.mark.quick
def test_conda_gets_the_locked_versions_of_all_that_sglib_needs():
    locked = pins((ROOT / "setup" / "requirements.lock").read_text().splitlines())
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    listed = pins([*conda, *pip["pip"]])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = [
        Requirement(line)
        for line in project["dependencies"] + project["optional-dependencies"]["dev"]
    ]
    assert listed.items() <= locked.items()
    for requirement in needed:
        assert listed[canonicalize_name(requirement.name)] in requirement.specifier


def copy_checkout(target):
    ignored = shutil.ignore_patterns(".git", ".*_cache", "__pycache__")
    return shutil.copytree(
        ROOT,
        target,
        ignore=lambda folder, names: (
            ignored(folder, names) | ({"results"} if ROOT.samefile(folder) else set())
        ),
    )


def fake_tools(folder, **scripts):
    """A PATH on which these commands are replaced."""
    folder.mkdir()
    for name, body in scripts.items():
        (folder / name.replace("_", "-")).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name.replace("_", "-")).chmod(0o755)
    return f"{folder}:{os.environ['PATH']}"


def run(checkout, *command, cwd=None, **env):
    return subprocess.run(
        [checkout / "run", *command], env=os.environ | env, cwd=cwd, capture_output=True, text=True
    )


def test_a_second_checkout_reuses_the_environment_and_runs_its_own_code(tmp_path):
    other = copy_checkout(tmp_path / "other checkout")
    (other / "sglib" / "version.py").write_text('__version__ = "other"')
    process = run(other, "sglib", "--version", cwd=ROOT)
    assert (process.stdout, process.stderr) == ("sglib other\n", "")


def test_without_root_the_apt_line_is_printed(tmp_path):
    path = fake_tools(
        tmp_path / "bin", id="echo 1000", sudo="exit 1", dpkg_query="exit 1", apt_get="exit 9"
    )
    process = run(ROOT, "true", PATH=path, SGLIB_HOME=str(tmp_path))
    assert process.returncode == 1
    assert re.search("apt-get install .* gfortran", process.stderr)


def test_a_failed_step_is_named_and_finished_steps_are_not_repeated(tmp_path):
    path = fake_tools(
        tmp_path / "bin",
        id="echo 0",
        dpkg="",
        dpkg_query="exit 1",
        apt_get="echo no mirror; exit 9",
        pip="exit 9",
    )
    first = run(ROOT, "true", PATH=path, SGLIB_HOME=str(tmp_path))
    assert "step 'apt' failed" in first.stderr
    (log,) = tmp_path.glob("*/install.log")
    assert "no mirror" in log.read_text()
    for step in ("apt", "tools"):
        (log.parent / "done" / step).touch()
    second = run(ROOT, "true", PATH=path, SGLIB_HOME=str(tmp_path))
    assert (second.returncode, second.stdout) == (1, "")
    assert "step 'petsc' failed" in second.stderr
    assert "sglib: [1/7]" not in second.stderr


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
