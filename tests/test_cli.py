import json

import pytest
from helpers import EXAMPLES, python

from sglib.cli import main
from sglib.model.settings import Settings

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve test2 --eps 0", "eps must be positive"),
        ("solve test2 --eps -0.1", "eps must be positive"),
        ("solve test2 --eps -1e-4", "eps must be positive"),
        ("solve test2 --f -1e-4", "mirror image"),
        ("solve test2 --eps nan", "finite"),
        ("solve test2 --t-end inf", "finite"),
        ("solve test2 --n 0", "n must be a whole number"),
        ("solve test2 --n 1.5", "invalid int"),
        ("solve test2 --steps 0", "steps must be"),
        ("solve test2 --degree 1", "degree must be"),
        ("solve test2 --formulation argyris --degree 3", "has degree 5"),
        ("solve test2 --scheme second", "did you mean 'second-order'"),
        ("solve test2 --boundary dirichlett", "did you mean 'dirichlet'"),
        ("solve test2 --boundary basin", "unknown boundary"),
        ("solve ellipse --boundary dirichlet", "with no basin"),
        ("solve test2 --n 100000", "over the limit"),
        ("solve vortex3d --n 150", "GB of memory"),
        ("solve vortex3d --formulation bell", "2-D element"),
        ("solve test2 --resume", "need --out"),
        ("solve vortx", "did you mean 'vortex'"),
        ("solve absent.toml", "no such file"),
        ("reproduce --only tset2", "did you mean 'test2'"),
        ("", "required"),
    ],
)
def test_nonsense_gets_one_line_and_exit_code_2(capsys, arguments, cause):
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    assert not output.out
    assert output.err.count("\n") == 1
    assert cause in output.err


@pytest.mark.parametrize("formula", ["__import__('os')", "9^9^9^9"])
def test_a_bad_formula_is_refused_before_firedrake_loads(tmp_path, formula):
    text = (EXAMPLES / "triangle.toml").read_text()
    (tmp_path / "bad.toml").write_text(
        text.replace('file = "triangle.csv"', f'formula = "{formula}"')
    )
    process = python("-X", "importtime", "-m", "sglib", "solve", tmp_path / "bad.toml")
    assert process.returncode == 2
    assert "density.formula" in process.stderr
    assert "firedrake" not in process.stderr


def test_json_is_all_that_is_printed():
    arguments = ["solve", "test2", "--n", "6", "--steps", "4", "--json"]
    process = python(
        "-m", "sglib", *arguments, env={"FIREDRAKE_DISABLE_OPTIONS_LEFT": "0"}, check=True
    )
    summary = json.loads(process.stdout)
    assert not process.stderr
    assert set(summary) >= {
        *("t", "mass", "energy", "centre", "covariance", "multiplier"),
        *("alpha_min", "alpha_max", "hessian_min", "seconds", "errors", "warnings"),
    }
    assert set(summary["seconds"]) == {"setup", "stepping"}
    assert set(summary["errors"]) == {"psi_l2", "psi_h1", "psi_h2", "alpha_l2"}


def test_no_convergence_gives_exit_code_3_and_no_result(tmp_path, capsys):
    assert (
        main(
            ["solve", "test3-paper", "--n", "8", "--eps", "1e-4", "--json", "--out", str(tmp_path)]
        )
        == 3
    )
    output = capsys.readouterr()
    assert not output.out
    assert "stalled at eps" in output.err
    assert not (tmp_path / "result.npz").exists()


@pytest.mark.parametrize("variable", ["PMIX_RANK", "SLURM_PROCID"])
def test_under_slurm_only_the_first_rank_speaks(variable):
    first, second = (python("-m", "sglib", "solve", "vortx", env={variable: r}) for r in "01")
    assert (first.stderr.count("error"), second.stderr, second.returncode) == (1, "", 2)


def test_a_fault_of_ours_gets_one_line_too(capsys, monkeypatch):
    monkeypatch.setattr(Settings, "resolve", lambda *_, **__: 1 / 0)
    assert main(["solve", "vortex"]) == 1
    assert capsys.readouterr().err.count("\n") == 1
