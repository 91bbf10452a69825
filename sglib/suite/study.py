"""What a notebook shows: tables, figures and verdicts, displayed and kept for the report."""

import base64
import gc
import json
import re
import warnings
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import HTML, Image, display
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..errors import ResolutionWarning
from ..results import plots
from ..results.provenance import shipped
from ..results.storage import stamp, write_text
from .parameters import resolve
from .processes import GC_THRESHOLD
from .verdicts import (
    RATE_RULE,
    REGRESSION,
    decide,
    explained,
    listed,
    matches,
    reaches,
    unknown,
    with_stored,
)

RECORD_FILE = "record.json"
_TITLES = {
    "claim": "The paper’s statements.",
    "observation": "Our observations.",
    "check": "Our checks.",
}
_COLUMNS = {"claim": "statement", "stored": "stored, from the full-size run"}
_LONG = 12  # rows: a longer table is folded away


def html_table(table: pd.DataFrame) -> str:
    """The table as HTML, with its text escaped."""
    html = table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format)
    folded = f"<details><summary>{len(table)} rows</summary>{html}</details>"
    return folded if len(table) > _LONG else html


def data_file(name: str) -> Path:
    """Find a file among those that come with sglib.

    Parameters
    ----------
    name
        Its path within `data`. A file of the user's with that path comes first.

    Returns
    -------
    Path
        The path to open.
    """
    ours = shipped("data") / name
    return ours if ours.exists() and not Path(name).exists() else Path(name)


class Study:
    """A notebook's parameters, and the tables, figures and verdicts that it shows.

    If the notebook's parameter `out` names a folder, all that it shows is also saved there for the
    report.

    Parameters
    ----------
    namespace
        The notebook's `globals()`. Its annotated variables are the parameters, which are checked
        and converted in place.
    paper
        The values that the profile "paper" gives to parameters that papermill did not set.

    Raises
    ------
    InputError
        If a parameter is unknown, or is not of its annotated type.
    """

    def __init__(self, namespace: dict[str, Any], paper: Mapping[str, Any]):
        parameters = resolve(namespace, paper)
        out = parameters.pop("out")
        self.out = Path(out) if out else None
        self.record: dict[str, Any] = {"parameters": parameters, "items": [], "claims": []}
        self._save()
        gc.set_threshold(GC_THRESHOLD)
        plain = warnings.formatwarning
        warnings.formatwarning = lambda message, category, *rest, **options: (
            f"Warning: {message}\n"  # a reader has no use for the line of sglib that raised it
            if category is ResolutionWarning
            else plain(message, category, *rest, **options)
        )

    def _save(self) -> None:
        if self.out:
            self.out.mkdir(parents=True, exist_ok=True)
            write_text(self.out / RECORD_FILE, json.dumps(stamp("record") | self.record, indent=1))

    def _keep(self, file: str, content: bytes, caption: str, headline: bool = False) -> None:
        self.record["items"].append({"file": file, "caption": caption, "headline": headline})
        if self.out:
            (self.out / file).write_bytes(content)
        self._save()
        display(HTML(f"<p><em>{escape(caption)}</em></p>"))

    def table(self, name: str, table: pd.DataFrame, caption: str) -> None:
        """Show a table.

        Parameters
        ----------
        name
            The name of its CSV file, without the suffix.
        table
            The table.
        caption
            What it shows.
        """
        table = table.reset_index(drop=table.index.names == [None])
        self._keep(f"{name}.csv", table.to_csv(index=False, float_format="%.6g").encode(), caption)
        display(HTML(html_table(table)))

    def figure(self, name: str, figure: Figure, caption: str, headline: bool = False) -> None:
        """Show a figure.

        Parameters
        ----------
        name
            The name of its PNG file, without the suffix.
        figure
            The figure.
        caption
            What it shows.
        headline
            Whether it also opens the report, with the notebook's answer. By default it does not.
        """
        image = plots.png(figure)
        self._keep(f"{name}.png", image, caption, headline)
        display(Image(image, alt=caption))

    def animation(self, name: str, gif: bytes, caption: str) -> None:
        """Show an animation.

        Parameters
        ----------
        name
            The name of its GIF file, without the suffix.
        gif
            What `plots.animation` gives.
        caption
            What it shows.
        """
        self._keep(f"{name}.gif", gif, caption)
        source = f"data:image/gif;base64,{base64.b64encode(gif).decode()}"
        display(HTML(f'<img src="{source}" alt="{escape(caption)}">'))

    def answer(self, text: str) -> None:
        """Answer the notebook's question.

        Parameters
        ----------
        text
            The answer, in words.
        """
        self.record["answer"] = text
        self._save()
        display(HTML(f"<p><strong>Answer.</strong> {escape(text)}</p>"))

    def _enter(self, kind: str, claim: str, ours: str, verdict: str, **more: Any) -> str:
        if verdict and re.search(r"\bnan\b", ours):
            verdict = "undecided"
        entry = {"claim": claim, "where": "", "paper": "", "ours": ours, "rule": ""}
        entry |= {"verdict": verdict, "kind": kind}
        self.record["claims"].append(entry | {"departure": None} | more)
        self._save()
        return verdict

    def judge(
        self,
        claim: str,
        where: str,
        paper: str,
        ours: str,
        rule: str,
        departure: int | None = None,
        coarse: bool = False,
        **conditions: bool | float | None,
    ) -> str:
        """Judge a statement of the paper's.

        Parameters
        ----------
        claim
            The statement, in a line.
        where
            Its place in the paper.
        paper
            What the paper finds.
        ours
            What we find.
        rule
            How the two are compared.
        departure
            The statement's number in docs/departures.md, if it has one.
        coarse
            Whether the runs are too coarse to decide it. By default they are not.
        **conditions
            Whether each verdict applies: `reproduced`, `with_dirichlet`, `bound_satisfied`,
            `not_reproduced`, `refuted`, `misprint` or `undecided`. The first that is true counts,
            in that order. None or NaN leaves it undecided.

        Returns
        -------
        str
            The verdict. If none applies it is "not reproduced".
        """
        verdict = decide(conditions)
        about = {"where": where, "paper": paper, "rule": rule, "departure": departure}
        return self._enter("claim", claim, ours, "undecided" if coarse else verdict, **about)

    def judge_rate(
        self,
        claim: str,
        where: str,
        paper: ArrayLike,
        stated: ArrayLike,
        dirichlet: ArrayLike | None = None,
        note: str = "",
        coarse: bool = False,
    ) -> str:
        """Judge a rate of the paper's, or several, by the rule for rates.

        Parameters
        ----------
        claim
            The statement, in a line.
        where
            Its place in the paper.
        paper
            The paper's rates.
        stated
            Ours, under the boundary conditions that it states.
        dirichlet
            Ours with Dirichlet data, if they were measured.
        note
            How ours were found, and what differs from the paper's assumptions.
        coarse
            Whether the runs are too coarse to decide it. By default they are not.

        Returns
        -------
        str
            The verdict.
        """
        theirs = f"rate {listed(paper, 'g')}"
        ours = listed(stated)
        if dirichlet is not None:
            ours = f"{ours} as stated; {listed(dirichlet)} with Dirichlet data"
        holds = {"reproduced": matches(paper, stated), "bound_satisfied": reaches(paper, stated)}
        holds["with_dirichlet"] = dirichlet is not None and matches(paper, dirichlet)
        ours = f"{ours}. {note}" if note else ours
        return self.judge(claim, where, theirs, ours, RATE_RULE, None, coarse, **holds)

    def claim(
        self,
        claim: str,
        paper: str,
        ours: str,
        rule: str,
        holds: bool | float | None,
        departure: int | None = None,
    ) -> None:
        """Say whether a statement holds.

        Parameters
        ----------
        claim
            The statement, in a line.
        paper
            What the paper finds. If this is empty, the statement is a check of our own.
        ours
            What we find.
        rule
            How it is decided.
        holds
            Whether it holds. Pass None or NaN if these parameters cannot decide it.
        departure
            The statement's number in docs/departures.md, if it has one.
        """
        verdict = "undecided" if unknown(holds) else "holds" if holds else "does not hold"
        about = {"paper": paper, "rule": rule, "departure": departure}
        self._enter("claim" if paper else "check", claim, ours, verdict, **about)

    def check(self, claim: str, ours: str, rule: str, holds: bool | float | None) -> None:
        """Check something that sglib should do, and that the paper does not speak of.

        Parameters
        ----------
        claim, ours, rule, holds
            As for `claim`.
        """
        self.claim(claim, "", ours, rule, holds)

    def guard(self, claim: str, ours: str, bound: str, holds: bool | float | None) -> None:
        """Check a figure against a bound that was set after its result, and say so.

        Parameters
        ----------
        claim, ours, holds
            As for `claim`.
        bound
            The bound, in words.
        """
        self.check(claim, ours, f"{bound} ({REGRESSION})", holds)

    def observe(self, subject: str, ours: str) -> None:
        """Record a finding that judges nothing.

        Parameters
        ----------
        subject
            What was looked at.
        ours
            What we find.
        """
        self._enter("observation", subject, ours, "")

    def verdicts(self) -> None:
        """Show the paper's statements, and apart from them our checks and observations."""
        entries = pd.DataFrame(with_stored(self.record["claims"])).rename(columns=_COLUMNS)
        for kind, title in _TITLES.items():
            rows = entries[entries.kind == kind].drop(columns=["kind", "departure"])
            if len(rows):
                table = html_table(rows.loc[:, (rows != "").any()])
                display(HTML(f"<p><em>{title}</em></p>{table}"))
        for meaning in explained(self.record["claims"]):
            display(HTML(f"<p>{escape(meaning)}</p>"))

    def key_verdicts(self) -> None:
        """Print the verdicts on the paper's statements, for nbval to compare."""
        for entry in self.record["claims"]:
            if entry["kind"] == "claim":
                print(f"{entry['verdict']}: “{entry['claim']}”")

    @staticmethod
    def key_figures(**figures: float) -> None:
        """Print figures for nbval to compare. Two digits always show a change of 10%.

        Parameters
        ----------
        **figures
            Each figure, by its name.
        """
        for name, value in figures.items():
            print(f"{name} = {value:.1e}")
