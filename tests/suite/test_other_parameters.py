"""The notebooks at parameters that are not their own."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python

EXACT = """eps = 0.05
t_end = 0.5
boundary = "dirichlet"
domain.box = [[0, 1], [0, 1]]
exact.psi = "(x^2 + y^2)/2 + sin(2*x + t) * cos(y) / 10"
solver.formulation = "mixed"
"""
IN_A_BASIN = """t_end = 0.3
basin.box = [[-1, 1], [-1, 1]]
density = { formula = "max(0, 1 - (x - 0.2)^2 / 2 - y^2)^2", normalise = true }
"""


def run(notebook, folder, text=None, **parameters):
    """The process and the record of a notebook, whose `case` may be a file of this text."""
    if text:
        (folder / "mine.toml").write_text(text)
        parameters["case"] = str(folder / "mine.toml")
    paths = ROOT / "notebooks" / f"{notebook}.ipynb", folder / "out.ipynb"
    given = json.dumps(parameters | {"out": str(folder)})
    process = python("-m", "papermill", *paths, "-y", given, env={"SGLIB_CORES": "1"})
    return process, json.loads((folder / "record.json").read_text())


def odd_sweeps():
    random = np.random.default_rng(0)
    few = {"n": int(random.integers(4, 8)), "steps": int(random.integers(3, 9))}
    mixed = {"elements": ["mixed2"]}
    return {
        "one step": ("sweep_dt", None, {"steps": [few["steps"]], "n": 6, "element": "mixed2"}),
        "one mesh": ("sweep_h", None, {"n": [few["n"]], "alone_n": [4]} | mixed),
        "one eps": ("sweep_eps", None, {"eps": [0.01], "layer_eps": [0.02]} | few | mixed),
        "a coarse mesh": ("sweep_dt", None, {"n": 4, "side_studies": False}),
        "coarse meshes": ("sweep_h", EXACT, {"n": [2, 3], "steps": 1}),
        "one row": ("test2", None, {"n": [8]} | mixed),
    }


@pytest.mark.parametrize("name", odd_sweeps())
def test_too_few_or_too_coarse_runs_are_undecided(tmp_path, name):
    notebook, text, parameters = odd_sweeps()[name]
    process, record = run(notebook, tmp_path, text, **parameters)
    assert process.returncode == 0, process.stderr
    assert re.match("Undecided: .*(too few|too coarse)", record["answer"])
    assert not re.search(r"\bnan\b", json.dumps([record["answer"], record["claims"]]))
    assert {claim["verdict"] for claim in record["claims"]} <= {"undecided", ""}


@pytest.mark.parametrize(
    ("notebook", "parameters", "words"),
    [
        ("sweep_dt", {"steps": [4, 8, 16], "n": 12, "element": "argyris"}, "keeps its first order"),
        ("sweep_h", {"n": [6, 12], "steps": 200}, "On these meshes the orders of mixed2"),
        ("sweep_eps", {"eps": [0.1, 0.05], "n": 6, "steps": 4}, "Against the exact solution"),
    ],
)
def test_a_files_values_hold_and_the_paper_is_not_judged_by_it(
    tmp_path, notebook, parameters, words
):
    process, record = run(notebook, tmp_path, EXACT, **parameters)
    assert process.returncode == 0, process.stderr
    assert words in record["answer"]
    assert {claim["kind"] for claim in record["claims"]} == {"observation"}
    assert "full-size run" not in (tmp_path / "out.ipynb").read_text()
    table = pd.read_csv(tmp_path / "errors.csv")
    if notebook == "sweep_dt":
        np.testing.assert_allclose(table.dt[:3], 0.5 / np.array([4, 8, 16]))
        assert table.alpha_l2_rate[2] == pytest.approx(1, abs=0.1)
    else:
        assert set(table.element) == {"mixed2"}
    assert (tmp_path / "errors.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "errors.tex").read_text().count("& rate") == 4


def test_a_flow_in_a_basin_is_measured_against_eps_0(tmp_path):
    parameters = {"eps": [0.04, 0.01], "elements": ["mixed2"], "steps": 3, "cells": 1000}
    process, record = run("sweep_eps", tmp_path, IN_A_BASIN, **parameters)
    assert process.returncode == 0, process.stderr
    assert record["answer"].startswith("Against the flow at ε = 0")
    assert pd.read_csv(tmp_path / "errors.csv").psi_h1_rate[1] > 0.4


def test_a_run_that_loses_its_energy_fails_after_it_has_saved_what_it_found(tmp_path):
    process, record = run("own_flow", tmp_path, problem_file="examples/patch.toml", steps=3)
    assert process.returncode
    assert re.search("cannot be trusted.*energy", record["answer"])
    assert "does not hold" in process.stderr


def test_a_bad_parameter_gets_one_line_in_the_notebooks_words(tmp_path):
    run("sweep_dt", tmp_path, element="argiris")
    cells = json.loads((tmp_path / "out.ipynb").read_text())["cells"]
    (error,) = (o for c in cells for o in c.get("outputs", ()) if o["output_type"] == "error")
    (line,) = error["traceback"]
    assert re.search("element 'argiris'.*did you mean 'argyris'", line)
