from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sglib
from sglib import Study, analysis
from sglib.suite.report import write_report
from sglib.suite.verdicts import stored

pytestmark = pytest.mark.quick


@pytest.fixture
def study():
    return Study(
        {"profile": "quick", "out": "", "__annotations__": {"profile": str, "out": str}}, {}
    )


@pytest.mark.parametrize(
    ("paper", "stated", "dirichlet", "verdict"),
    [
        (1, 0.99, 0.5, "reproduced"),
        (0.25, 0.74, 0.25, "reproduced with Dirichlet data"),
        (0.25, 0.74, None, "bound satisfied"),
        (1, 1.37, None, "bound satisfied"),
        (-2, -0.03, None, "bound satisfied"),
        (-2, -2.3, None, "not reproduced"),
        (1, 0.85, 0.85, "not reproduced"),
        ([4, 4], [3.7, 4.1], None, "reproduced"),
        ([4, 4], [3.5, 5], None, "not reproduced"),
        (1, np.nan, None, "undecided"),
    ],
)
def test_one_rule_judges_every_rate(study, paper, stated, dirichlet, verdict):
    assert study.judge_rate("claim", "§1", paper, stated, dirichlet) == verdict


def test_the_first_true_condition_decides(study):
    text = "claim", "§1", "paper", "ours", "rule"
    assert study.judge(*text, misprint=True, reproduced=np.True_) == "reproduced"
    assert study.judge(*text, reproduced=False, refuted=True) == "refuted"
    assert study.judge(*text, reproduced=None, refuted=True) == "undecided"
    assert study.judge(*text, reproduced=False) == "not reproduced"
    with pytest.raises(sglib.InputError, match="did you mean 'misprint'"):
        study.judge(*text, missprint=True)


def report(study, folder):
    about = dict.fromkeys(["profile", "date", "commit", "hardware"], "")
    about |= {"versions": {}, "seconds": {}, "total_seconds": 0}
    write_report(folder, about, [study.record | {"name": "n", "title": "T", "error": ""}])
    return (folder / "report.html").read_text()


def test_a_coarse_run_is_undecided_and_shows_the_stored_verdict(study, tmp_path):
    claim = "A cubic density can go negative, but only a little"
    assert study.judge_rate(claim, "§1", 1, 0.2) == "not reproduced"
    assert "Stored" not in report(study, tmp_path)
    assert study.judge_rate(claim, "§1", 1, 0.2, coarse=True) == "undecided"
    assert f"full-size run:</em> {stored()[claim]['verdict']}" in report(study, tmp_path)
    assert list(pd.read_csv(tmp_path / "verdicts.csv").verdict) == ["not reproduced", "undecided"]


def test_the_report_states_a_rule_once(study, tmp_path):
    for claim in "ab":
        study.judge_rate(claim, "§1", 1, 1.0)
        study.guard(claim, "1", "below 2", holds=True)
    page = report(study, tmp_path)
    assert (page.count("within a tenth"), page.count("set after its result")) == (1, 1)
    assert page.count("below 2 (a regression bound)") == 2


def test_local_rates_show_what_a_fit_hides():
    table = pd.DataFrame({"h": [0.25, 1, 0.5], "error": [1 / 64, 1, 1 / 16], "run": "a"})
    assert analysis.local_rates(table.h, table.error) == pytest.approx([4, 2])
    assert analysis.fits(table, "h", "run", ["error"]).error["a"] == "3.00 (4.00, 2.00)"


def test_the_report_counts_only_the_papers_statements(study, tmp_path):
    study.judge_rate("a", "§1", 1, 1.0)
    study.judge_rate("b", "§1", 1, 1.0)
    study.claim("c", "1", "2", "equal", holds=False)
    study.check("d", "1", "equal", holds=True)
    study.observe("e", "3")
    page, table = report(study, tmp_path), pd.read_csv(tmp_path / "verdicts.csv")
    for count in ("2 reproduced", "0 refuted", "1 does not hold"):
        assert f">{count}<" in page
    assert ">1 holds<" not in page
    assert list(table)[:7] == ["notebook", "departure", "claim", "paper", "ours", "rule", "verdict"]
    assert list(table.kind) == ["claim"] * 3 + ["check", "observation"]


@pytest.mark.parametrize(
    ("psi", "box", "dent"),
    [("x^2 + y^2 + 9*x", 1, 0), ("x^2 - y^2", 0, 0.5), ("x^3 + y^2/100", 0.5, 0.64)],
)
def test_convexity_of_known_surfaces(psi, box, dent):
    problem = sglib.Problem([(-1, 1)] * 2, 0.1, 1, exact=sglib.ExactSolution(psi, 2))
    snapshot = analysis.exact_snapshot(problem, 0)
    uniform = sglib.Field(snapshot.psi.lattice, np.ones_like(snapshot.psi.values))
    found = analysis.convexity(replace(snapshot, alpha=uniform))
    assert list(found.values()) == pytest.approx([box, box, dent], abs=0.02)
