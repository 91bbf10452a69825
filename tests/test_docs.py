import re
import shlex

import pandas as pd
import pytest
from helpers import ROOT, python

import sglib

PAGES = [ROOT / folder / "README.md" for folder in (".", "data", "notebooks")]
PAGES += sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"^```(python|toml|sh)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    names = iter([*re.findall(r"this as `(\w+\.toml)`", page.read_text()), "unnamed.toml"])
    for language, text in examples(page):
        if language == "toml":
            (file := tmp_path / next(names)).write_text(text)
            assert sglib.load_problem(file).t_end > 0
            continue
        scripts = [["-c", text]]
        if language == "sh":
            scripts = [["-m", *shlex.split(line)[1:]] for line in text.splitlines()]
        for script in scripts:
            process = python(*script, cwd=tmp_path)
            assert process.returncode == 0, process.stderr
            assert "warning" not in process.stderr.lower()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.quick
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


@pytest.mark.quick
def test_every_departure_has_a_computed_verdict():
    verdicts = pd.read_csv(ROOT / "data" / "results" / "verdicts.csv").dropna(subset="departure")
    page = (ROOT / "docs" / "departures.md").read_text()
    listed = re.findall(r"^\| (\d+) \|.* `(\w+)` \|$", page, re.M)
    found = sorted(zip(verdicts.departure, verdicts.notebook, strict=True))
    assert found == [(int(number), notebook) for number, notebook in listed]
