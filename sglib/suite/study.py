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
from IPython import get_ipython
from IPython.display import HTML, Image, display
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..errors import CheckError, InputError, ResolutionWarning
from ..results import plots
from ..results.provenance import shipped
from ..results.storage import stamp, write_text
from .key_figures import compared
from .latex import latex_table
from .parameters import resolve
from .processes import GC_THRESHOLD
from .verdicts import (
    RATE_RULE,
    REGRESSION,
    Verdict,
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
_NAN = re.compile(r"\bnan\b")
_TOO_FEW = "there are too few runs for a rate"
_TOO_COARSE = "the runs are too short or too coarse"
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
        Its path within `data`. A file of the user's with that path comes first: in the working
        folder, or else in a checkout's root.

    Returns
    -------
    Path
        The path to open.

    Raises
    ------
    InputError
        If there is no such file. The message says where it was looked for.
    """
    places = dict.fromkeys(
        folder / name for folder in (Path(), shipped("data").parent, shipped("data"))
    )
    for path in places:
        if path.exists():
            return path
    looked = ", ".join(dict.fromkeys(str(path.absolute()) for path in places))
    raise InputError(f"{name}: no such file. It was looked for at {looked}")


class Study:
    """A notebook's parameters, and the tables, figures and verdicts that it shows.

    If the notebook's parameter `out` names a folder, all that it shows is also saved there: each
    figure as PNG and PDF, and each table as CSV and LaTeX.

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
        self.record["sizes"] = list(paper)
        self._entered_by: dict[int, int] = {}  # the execution of a cell that made each entry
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
            text = json.dumps(stamp("record") | self.record, indent=1, default=str)
            write_text(self.out / RECORD_FILE, text)

    def _keep(self, file: str, content: bytes, caption: str, headline: bool = False) -> None:
        items = {item["file"]: item for item in self.record["items"]}
        items[file] = {"file": file, "caption": caption, "headline": headline}
        self.record["items"] = list(items.values())
        if self.out:
            (self.out / file).write_bytes(content)
        self._save()
        display(HTML(f"<p><em>{escape(caption)}</em></p>"))

    def table(self, name: str, table: pd.DataFrame, caption: str) -> None:
        """Show a table.

        Parameters
        ----------
        name
            The name of its CSV and LaTeX files, without the suffix.
        table
            The table.
        caption
            What it shows.
        """
        table = table.reset_index(drop=table.index.names == [None])
        self._keep(f"{name}.csv", table.to_csv(index=False, float_format="%.6g").encode(), caption)
        if self.out:
            write_text(self.out / f"{name}.tex", latex_table(table, caption))
        display(HTML(html_table(table)))

    def figure(self, name: str, figure: Figure, caption: str, headline: bool = False) -> None:
        """Show a figure.

        Parameters
        ----------
        name
            The name of its PNG and PDF files, without the suffix.
        figure
            The figure.
        caption
            What it shows.
        headline
            Whether it also opens the report, with the notebook's answer. By default it does not.
        """
        image = plots.png(figure)
        self._keep(f"{name}.png", image, caption, headline)
        if self.out:
            with rc_context({"pdf.fonttype": 42}):  # publishers refuse matplotlib's own Type 3
                figure.savefig(self.out / f"{name}.pdf", dpi=200, metadata={"CreationDate": None})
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

    def answer(
        self, text: str, verdict: Verdict | None = None, otherwise: str = "", against: str = ""
    ) -> None:
        """Answer the notebook's question. With a figure that is NaN, the answer is "undecided".

        Parameters
        ----------
        text
            The answer, in words.
        verdict
            What `judge`, `check` or `observe` gave, if the answer rests on that. `text` is then
            the answer if it is in favour. If it is undecided, so is the answer, which says why.
        otherwise
            The answer if the verdict is not in favour. By default it is `text` too.
        against
            What speaks against the answer, if anything does.
        """
        if verdict is not None and verdict.holds is False:
            text = otherwise or text
        if verdict is not None and verdict.holds is None:
            text = f"Undecided: {verdict.why or 'these runs cannot settle it'}."
            against = ""
        elif _NAN.search(text):
            text = f"Undecided: {_TOO_FEW}."
        against = "" if _NAN.search(against) else against
        self.record |= {"answer": text, "against": against}
        self._save()
        display(HTML(f"<p><strong>Answer.</strong> {escape(text)}</p>"))
        if against:
            display(HTML(f"<p><strong>Against it.</strong> {escape(against)}</p>"))

    def _enter(
        self, kind: str, claim: str, ours: str, name: str, coarse: bool | str, **more: Any
    ) -> Verdict:
        why = _TOO_COARSE if coarse and not isinstance(coarse, str) else coarse or ""
        if _NAN.search(ours):
            why = _TOO_FEW
            ours = _NAN.sub("unknown", ours)
        verdict = Verdict("undecided" if why else name)
        verdict.why = str(why)
        entry = {"claim": claim, "where": "", "paper": "", "ours": ours, "rule": ""}
        entry |= {"verdict": "" if kind == "observation" else str(verdict), "kind": kind}
        if why:
            entry["ours"] = f"{ours.rstrip('.')}. Undecided, since {why}"
        self._place(entry | {"departure": None} | more)
        self._save()
        return verdict

    def _place(self, entry: dict[str, Any]) -> None:
        """Add an entry. If its cell is being run again, it takes the place of the earlier one."""
        execution = getattr(get_ipython(), "execution_count", 0)
        entries = self.record["claims"]
        for place, earlier in enumerate(entries):
            is_same = all(earlier[key] == entry[key] for key in ("kind", "claim", "where"))
            if earlier == entry or (is_same and self._entered_by[place] != execution):
                break
        else:
            place = len(entries)
        entries[place : place + 1] = [entry]
        self._entered_by[place] = execution

    def judge(
        self,
        claim: str,
        where: str,
        paper: str,
        ours: str,
        rule: str,
        departure: int | None = None,
        coarse: bool | str = False,
        **conditions: bool | float | None,
    ) -> Verdict:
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
            Whether the runs are too coarse to decide it, or a text that says why they are. By
            default they are not.
        **conditions
            Whether each verdict applies: `reproduced`, `with_dirichlet`, `bound_satisfied`,
            `not_reproduced`, `refuted`, `misprint` or `undecided`. The first that is true counts,
            in that order. None or NaN leaves it undecided.

        Returns
        -------
        Verdict
            The verdict. If none applies it is "not reproduced".
        """
        verdict = decide(conditions)
        about = {"where": where, "paper": paper, "rule": rule, "departure": departure}
        return self._enter("claim", claim, ours, verdict, coarse, **about)

    def judge_rate(
        self,
        claim: str,
        where: str,
        paper: ArrayLike,
        stated: ArrayLike,
        dirichlet: ArrayLike | None = None,
        note: str = "",
        coarse: bool | str = False,
    ) -> Verdict:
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
            Whether the runs are too coarse to decide it, or a text that says why they are. By
            default they are not.

        Returns
        -------
        Verdict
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
        coarse: bool | str = False,
    ) -> Verdict:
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
        coarse
            As for `judge`.

        Returns
        -------
        Verdict
            "holds", "does not hold" or "undecided".
        """
        about = {"paper": paper, "rule": rule, "departure": departure}
        return self._enter(
            "claim" if paper else "check", claim, ours, _name(holds), coarse, **about
        )

    def check(
        self,
        claim: str,
        ours: str,
        rule: str,
        holds: bool | float | None,
        coarse: bool | str = False,
    ) -> Verdict:
        """Check something that sglib should do. If it does not hold, `verdicts` raises an error.

        Parameters
        ----------
        claim, ours, rule, holds, coarse
            As for `claim`.

        Returns
        -------
        Verdict
            "holds", "does not hold" or "undecided".
        """
        return self.claim(claim, "", ours, rule, holds, coarse=coarse)

    def guard(self, claim: str, ours: str, bound: str, holds: bool | float | None) -> Verdict:
        """Check a figure against a bound that was set after its result, and say so.

        Parameters
        ----------
        claim, ours, holds
            As for `claim`.
        bound
            The bound, in words.

        Returns
        -------
        Verdict
            "holds", "does not hold" or "undecided".
        """
        return self.check(claim, ours, f"{bound} ({REGRESSION})", holds)

    def observe(
        self, subject: str, ours: str, holds: bool | float | None = True, coarse: bool | str = False
    ) -> Verdict:
        """Record a finding that judges neither the paper nor sglib.

        Parameters
        ----------
        subject
            What was looked at.
        ours
            What we find.
        holds, coarse
            As for `claim`, where the notebook's `answer` rests on the finding.

        Returns
        -------
        Verdict
            "holds", "does not hold" or "undecided".
        """
        return self._enter("observation", subject, ours, _name(holds), coarse)

    def verdicts(self) -> None:
        """Show the paper's statements, and apart from them our checks and observations.

        Raises
        ------
        AssertionError
            If one of our checks does not hold. All that the notebook has found is saved by then.
        """
        found = with_stored(self.record)
        for kind, title in _TITLES.items():
            rows = pd.DataFrame([entry for entry in found if entry["kind"] == kind])
            if len(rows):
                rows = rows.drop(columns=["kind", "departure"]).rename(columns=_COLUMNS)
                table = html_table(rows.loc[:, (rows != "").any()])
                display(HTML(f"<p><em>{title}</em></p>{table}"))
        for meaning in explained(found):
            display(HTML(f"<p>{escape(meaning)}</p>"))
        failed = [
            f"“{entry['claim']}” does not hold: {entry['ours']}"
            for entry in found
            if (entry["kind"], entry["verdict"]) == ("check", "does not hold")
        ]
        if failed:
            raise CheckError("; ".join(failed))

    def key_verdicts(self) -> None:
        """Print the verdicts on the paper's statements, for nbval to compare."""
        for entry in self.record["claims"]:
            if entry["kind"] == "claim":
                print(f"{entry['verdict']}: “{entry['claim']}”")

    def key_figures(self, notebook: str = "", /, **figures: float) -> None:
        """Print figures for nbval to compare.

        Parameters
        ----------
        notebook
            The name under which `data/key_figures.csv` has each figure, with its tolerance. A
            figure that is not there is printed to two digits.
        **figures
            Each figure, by its name.
        """
        numbers = {name: float(value) for name, value in figures.items()}
        self.record["key_figures"] = self.record.get("key_figures", {}) | numbers
        self._save()
        print(*compared(notebook, numbers), sep="\n")


def _name(holds: bool | float | None) -> str:
    if unknown(holds):
        return "undecided"
    return "holds" if holds else "does not hold"
