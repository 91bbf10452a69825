import json
import re
import shutil
from urllib.parse import unquote

import nbformat
import pandas as pd
import papermill
import pytest
from helpers import ROOT, python

from sglib import InputError
from sglib.suite.parameters import convert, resolve
from sglib.suite.reproduce import FIRST, ORDER, reproduce
from sglib.suite.verdicts import stored

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        ("1e-3", float, 1e-3),
        ("false", bool, False),
        ("1e2", int, 100),
        ("[1e-2, 1e-3]", list[float], [1e-2, 1e-3]),
        (["1e-2", 0.5], list[float], [1e-2, 0.5]),
        (12, list[int], [12]),
        ("8,12", list[int], [8, 12]),
        (None, float, None),
        ({"level": 500}, dict, {"level": 500}),
        ("time=2017-01-01T12:00, level=500", dict, {"time": "2017-01-01T12:00", "level": "500"}),
        ("['bell', \"hct\"]", list[str], ["bell", "hct"]),
    ],
)
@pytest.mark.quick
def test_parameters_as_papermill_passes_them(value, kind, expected):
    assert convert("p", value, kind) == expected


@pytest.mark.parametrize(
    ("value", "kind"),
    [("maybe", bool), (1.5, int), ("nan", float), ("[]", list[int]), ("1/2", float)],
)
@pytest.mark.quick
def test_bad_parameters(value, kind):
    with pytest.raises(InputError):
        convert("p", value, kind)


@pytest.mark.quick
def test_a_passed_parameter_beats_the_profile():
    namespace = {"profile": "paper", "n": 3, "steps": 4, "In": ["# Parameters\nn = 3\n"]}
    namespace["__annotations__"] = {"profile": str, "n": int, "steps": int}
    resolve(namespace, paper={"n": 30, "steps": 40})
    assert (namespace["n"], namespace["steps"]) == (3, 40)


@pytest.mark.quick
def test_parameters_are_found_where_python_keeps_no_annotations():
    cell = 'profile: str = "quick"  # a note: x = 1\nn: list[int] = [8]\n'
    namespace = {"profile": "quick", "n": "4, 6", "In": ["", cell]}
    assert resolve(namespace, paper={}) == {"profile": "quick", "n": [4, 6]}


@pytest.mark.quick
@pytest.mark.parametrize("with_cells", [True, False])
def test_a_variable_of_another_type_is_left_alone(with_cells):
    cell = 'profile: str = "quick"\nlabel: tuple = (1, 2)\n'
    namespace = {"profile": "quick", "label": (1, 2), "In": [cell, "later: int = 0.5"] * with_cells}
    namespace["__annotations__"] = {"profile": str, "label": tuple, "deleted": int}
    assert resolve(namespace, paper={}) == {"profile": "quick"}
    assert namespace["label"] == (1, 2)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.quick
def test_each_notebook_is_committed_ready_to_read(path):
    cells = nbformat.read(path, 4).cells
    (parameters,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", ()))
    (checked,) = (cell for cell in cells if "nbval-check-output" in cell.metadata.get("tags", ()))
    assert set(papermill.inspect_notebook(str(path))) == set(
        re.findall(r"^(\w+):", parameters.source, re.M)
    )
    assert checked.outputs
    assert path.stat().st_size < 500_000
    assert not re.search(r"\.py:\d+:", path.read_text())  # as a raw warning has
    assert path.stem in ORDER
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert "study.answer(" in code
    assert not re.search(r"^\w+ = ", checked.outputs[0].text, re.M)  # each figure is a stored one
    assert len(re.findall(r"^\d\. ", cells[-1].source, re.M)) in (2, 3)  # the exercises
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert all((path.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)", prose))
    assert not re.search(r"(from|import) sglib\.", code)  # public names alone


@pytest.mark.quick
def test_no_quick_verdict_contradicts_the_full_size_one():
    """nbval holds each notebook to the verdicts that its checked cell printed."""
    quick = {}
    for path in NOTEBOOKS:
        cells = nbformat.read(path, 4).cells
        (checked,) = (c for c in cells if "nbval-check-output" in c.metadata.get("tags", ()))
        printed = "".join(output.text for output in checked.outputs)
        quick |= {claim: verdict for verdict, claim in re.findall(r"^(.+): “(.+)”$", printed, re.M)}
    full = {claim: row["verdict"] for claim, row in stored().items() if row["kind"] == "claim"}
    assert set(quick) == set(full)
    decided = [claim for claim in quick if "undecided" not in (quick[claim], full[claim])]
    assert len(decided) > len(quick) / 2
    assert [claim for claim in decided if quick[claim] != full[claim]] == []


def test_the_report_is_written_once_the_papers_tests_are_done(tmp_path):
    (source := tmp_path / "source").mkdir()
    wait = (
        "import pathlib, time\nreport = pathlib.Path(out).parent / 'report.html'\n"
        "for _ in range(2000):\n    time.sleep(0.1 * (not report.exists()))\n"
        "assert 'Reload it to add: twin.' in report.read_text()"
    )
    for name, text in (dict.fromkeys(FIRST, "pass") | {"twin": wait}).items():
        cells = [nbformat.v4.new_code_cell(metadata={"tags": ["parameters"]})]
        notebook = nbformat.v4.new_notebook(cells=[*cells, nbformat.v4.new_code_cell(text)])
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, source / f"{name}.ipynb")
    records = reproduce("quick", tmp_path / "out", source=source)
    assert [(r["name"], r["error"]) for r in records] == [(n, "") for n in (*FIRST, "twin")]
    assert "Reload" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.quick
def test_the_index_has_every_notebook_in_reading_order():
    index = (ROOT / "notebooks" / "README.md").read_text()
    assert tuple(re.findall(r"\]\((\w+)\.ipynb\)", index)) == ORDER


def test_papermill_with_text_parameters_and_a_misspelt_one(tmp_path):
    command = "-m", "papermill", ROOT / "notebooks" / "test2.ipynb", tmp_path / "out.ipynb"
    options = [
        "-p",
        "n",
        "[4, 6]",
        "-p",
        "elements",
        "mixed2",
        "-p",
        "show_paper",
        "false",
        "-y",
        "eps: 2e-2",
    ]
    python(*command, *options, "-p", "out", tmp_path, check=True)
    used = json.loads((tmp_path / "record.json").read_text())["parameters"]
    assert (used["n"], used["elements"], used["show_paper"], used["eps"]) == (
        [4, 6],
        ["mixed2"],
        False,
        0.02,
    )
    misspelt = python(*command, "-p", "epss", "0.02")
    assert misspelt.returncode
    assert "did you mean 'eps'" in misspelt.stderr


def test_nbval_fails_on_a_change_of_1_percent(tmp_path):
    text = (ROOT / "notebooks" / "introduction.ipynb").read_text()
    changed = text.replace("alpha_l2=result.errors", "alpha_l2=1.01 * result.errors")
    changed = changed.replace("psi_l2=result.errors", "psi_l2=1.0001 * result.errors")
    assert changed != text
    (tmp_path / "changed.ipynb").write_text(changed)
    process = python(
        "-m", "pytest", "--nbval-lax", "--nbval-current-env", "changed.ipynb", cwd=tmp_path
    )
    assert "1 failed" in process.stdout
    assert "alpha_l2 = " in process.stdout
    assert "psi_l2 = " not in process.stdout


def assert_links_work(out):
    for page in out.rglob("*.html"):
        for link in re.findall(r'(?:href|src)="(?!https:|data:)([^"]+)"', page.read_text()):
            name, _, anchor = unquote(link).partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            assert not anchor or f'id="{anchor}"' in target.read_text(), (page, link)
    for copy in out.glob("*/*.ipynb"):
        prose = " ".join(
            c.source for c in nbformat.read(copy, 4).cells if c.cell_type == "markdown"
        )
        assert all((copy.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)", prose))


HOSTILE = "<script>alert(1)</script>"


def test_a_failing_notebook_stops_no_other_and_text_stays_text(tmp_path):
    source, out = tmp_path / "s{ource", tmp_path / "r{1}"
    source.mkdir()
    shutil.copy(ROOT / "notebooks" / "fine_print.ipynb", source)
    broken = nbformat.read(source / "fine_print.ipynb", 4)
    broken.cells[4:] = [
        nbformat.v4.new_code_cell(
            f"text = {HOSTILE!r}\nstudy.check(text, text, text, True)\n"
            "study.judge(text, text, text, text, text)\nstudy.observe(text, text)\n"
            "study.answer(text)\nstudy.figure('f', sglib.plots.panels(1, 1)[0], text, True)\n"
            "study.table('t', pd.DataFrame({text: [text]}), text)\nraise ValueError(text)"
        )
    ]
    nbformat.write(broken, source / "broken.ipynb")

    records = reproduce("quick", out, source=source)
    assert [record["error"] for record in records] == ["", f"ValueError: {HOSTILE}"]
    page = (out / "report.html").read_text()
    assert HOSTILE not in page
    assert "&lt;script&gt;" in page
    for file in ("verdicts.md", "broken/broken.html", "broken/t.tex"):
        assert HOSTILE not in (out / file).read_text()
    assert "<math" in (out / "fine_print/fine_print.html").read_text()
    assert_links_work(out)
    assert list(pd.read_csv(out / "verdicts.csv").departure.dropna()) == [2, 3]
    with pytest.raises(InputError, match="holds the quick report"):
        reproduce("paper", out, source=source)


def test_a_failed_notebook_shows_in_the_exit_code(tmp_path):
    (tmp_path / "blocked").write_text("a file where the folder of stored runs should be")
    command = "-m", "sglib", "reproduce", "--only", "sweep_eps", "--out", tmp_path / "out"
    assert python(*command, env={"SGLIB_CACHE": str(tmp_path / "blocked")}).returncode == 1
    assert "failed" in (tmp_path / "out" / "report.html").read_text()


def test_a_report_is_kept_until_all_of_it_has_been_made_anew(tmp_path):
    def attempt(text, only=None):
        cells = [nbformat.v4.new_code_cell(metadata={"tags": ["parameters"]})]
        record = "import pathlib; pathlib.Path(out, 'record.json').write_text"
        text = f"{text}; {record}('{json.dumps({'parameters': {}, 'items': [], 'claims': []})}')"
        notebook = nbformat.v4.new_notebook(cells=[*cells, nbformat.v4.new_code_cell(text)])
        notebook.metadata.language_info = {"name": "python"}
        for name in "ab":
            nbformat.write(notebook, tmp_path / f"{name}.ipynb")
        reproduce("quick", tmp_path / "out", only, source=tmp_path)
        return sorted(path.name for path in tmp_path.glob("out/**/sglib-previous/*"))

    assert attempt("pass") == []
    report = ["key_figures.csv", "provenance.json", "report.html", "verdicts.csv", "verdicts.md"]
    assert attempt("1 / 0", only=["a"]) == sorted([*report, "a.html", "a.ipynb", "record.json"])
    assert attempt("pass", only=["a"]) == report
    assert attempt("pass") == []
