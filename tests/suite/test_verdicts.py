from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sglib
from sglib import Study, analysis
from sglib.suite.latex import latex_table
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
    study.record["parameters"]["eps"] = 0.5  # which makes it another problem
    assert "Stored" not in report(study, tmp_path)


@pytest.mark.parametrize(
    ("rate", "coarse", "answer"),
    [
        (1.0, "", "Yes."),
        (0.5, "", "No."),
        (0.5, "h is too large", "Undecided: h is too large."),
        (np.nan, "", "Undecided: there are too few runs for a rate."),
    ],
)
def test_an_answer_follows_from_its_verdict(study, rate, coarse, answer):
    study.answer("Yes.", study.judge_rate("a", "§1", 1, rate, coarse=coarse), otherwise="No.")
    assert study.record["answer"] == answer


def test_only_a_check_of_ours_fails_a_notebook_and_no_row_is_doubled(study):
    for _ in range(2):
        study.judge_rate("a", "§1", 1, 0.2)
        study.observe("b", "3", holds=False)
        study.verdicts()
    assert len(study.record["claims"]) == 2
    study.check("The mass is kept", "drift 9%", "under 1%", holds=False)
    with pytest.raises(AssertionError, match="“The mass is kept” does not hold: drift 9%"):
        study.verdicts()


def test_what_is_given_comes_before_a_files_values_and_those_before_the_usual(tmp_path):
    text = "eps = 0.05\nt_end = 0.5\ndomain.box = [[0, 1], [0, 1]]\nexact.psi = 'x^2 + y^2'\n"
    (file := tmp_path / "a.toml").write_text(text + "solver.n = 5")
    usual = {"eps": 0.01, "t_end": 1.0, "n": 16, "element": "bell"}
    own = {"case": str(file), "eps": 0.05, "t_end": 0.5, "formulation": "bell"}
    assert analysis.run_of(str(file), usual, eps=None) == own
    assert analysis.run_of(str(file), usual, eps=0.2, n=7) == own | {"eps": 0.2, "n": 7}
    assert analysis.run_of("vortex", usual).items() >= {"t_end": 1.0, "stabilisation": 0}.items()


def test_a_file_is_found_in_the_data_or_the_checkout_or_else_its_places_are_named(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert sglib.data_file("examples/patch.toml").is_file()
    assert sglib.data_file("environment.yml").is_file()
    with pytest.raises(sglib.InputError, match=f"looked for at {tmp_path}/mine.toml, "):
        sglib.data_file("mine.toml")


def test_a_table_for_a_paper_has_each_rate_as_a_number_and_its_text_escaped():
    run = r"\input{a} 5% & α²"
    errors = pd.DataFrame({"h": [0.25, 1, 0.5], "psi_l2": [1 / 64, 1, 1 / 16], "run": run})
    table = analysis.error_table(errors, "h", "run", ["psi_l2"])
    np.testing.assert_allclose(table.psi_l2_rate, [np.nan, 4, 2])
    text = latex_table(table, "$x_1$")
    assert text.isascii()
    assert r"\textbackslash{}input\{a\} 5\% \& $\alpha" in text
    assert r"& $0.5$ & $6.25{\times}10^{-2}$ & $4.00$ \\" in text
    assert r"\caption{\${}x\_1\${}}" in text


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
