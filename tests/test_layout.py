import ast
import graphlib
import re
from importlib import import_module
from importlib.util import resolve_name

import pytest
from helpers import ROOT, python

import sglib

pytestmark = pytest.mark.quick

STAGES = ["fem", "model", "laguerre", "reading", "results", "flow", "suite", "check"]
LAYERS = ["errors", "version", "parallel", "shards", *STAGES, "cli", "__main__"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sglib").rglob("*.py")
}


def imports(module):
    """Every module that this one imports, inside functions and for type checkers too."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{source}.{alias.name}") in FILES else source


GRAPH = {
    module: {name for name in imports(module) if name.startswith("sglib")}
    for module in FILES
    if module != "sglib"
}


def test_a_stage_imports_only_from_those_before_it():
    def layer(module):
        return LAYERS.index(module.split(".")[1])

    assert [(a, b) for a in GRAPH for b in GRAPH[a] if b not in GRAPH or layer(b) > layer(a)] == []


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


@pytest.mark.parametrize("stage", STAGES)
def test_each_stage_says_its_job_and_has_its_tests(stage):
    assert import_module(f"sglib.{stage}").__doc__
    assert list((ROOT / "tests" / stage).glob("test_*.py"))


def test_firedrakes_private_parts_are_called_in_one_file():
    public = {"firedrake", "firedrake.adjoint", "firedrake.petsc"}
    callers = {
        m for m in FILES for i in imports(m) if i.startswith("firedrake") and i not in public
    }
    assert callers == {"sglib.fem.kernels"}


def test_help_and_stored_results_need_no_firedrake():
    stored = ROOT / "tests" / "stored" / "1" / "result.npz"
    script = f"import sglib; print(sglib.load_result({str(stored)!r}))"
    for arguments, answer in [(["-m", "sglib", "--help"], "solve"), (["-c", script], "Result")]:
        process = python("-X", "importtime", *arguments, check=True)
        assert answer in process.stdout
        assert "firedrake" not in process.stderr


def test_public_names_are_in_the_manual():
    manual = (ROOT / "docs" / "reference.md").read_text()
    for name in sglib.__all__:
        assert getattr(sglib, name)
        assert re.search(rf"`(sglib\.)?{name}\b", manual), name
