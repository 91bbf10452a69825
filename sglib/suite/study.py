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

from ..errors import ResolutionWarning
from ..results import plots
from ..results.provenance import shipped
from ..results.storage import stamp, write_text
from .parameters import resolve
from .sweeps import GC_THRESHOLD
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
    """The file of that name if there is one, or else the one among sglib's data."""
    ours = shipped("data") / name
    return ours if ours.exists() and not Path(name).exists() else Path(name)


class Study:
    """Reads a notebook's parameters, and saves what it shows if the parameter `out` is a folder."""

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
        table = table.reset_index(drop=table.index.names == [None])
        self._keep(f"{name}.csv", table.to_csv(index=False, float_format="%.6g").encode(), caption)
        display(HTML(html_table(table)))

    def figure(self, name: str, figure: Figure, caption: str, headline: bool = False) -> None:
        """A `headline` figure also opens the report, with the notebook's answer."""
        image = plots.png(figure)
        self._keep(f"{name}.png", image, caption, headline)
        display(Image(image, alt=caption))

    def animation(self, name: str, gif: bytes, caption: str) -> None:
        self._keep(f"{name}.gif", gif, caption)
        source = f"data:image/gif;base64,{base64.b64encode(gif).decode()}"
        display(HTML(f'<img src="{source}" alt="{escape(caption)}">'))

    def answer(self, text: str) -> None:
        """Answer the notebook's question in words."""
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
        coarse: Any = False,
        **conditions: Any,
    ) -> str:
        """Judge what the paper says at `where`, and give the verdict.

        `conditions` say when each of `verdicts.VERDICTS` applies. `departure` is the statement's
        number in docs/departures.md. Runs that are too `coarse` leave it undecided.
        """
        verdict = decide(conditions)
        about = {"where": where, "paper": paper, "rule": rule, "departure": departure}
        return self._enter("claim", claim, ours, "undecided" if coarse else verdict, **about)

    def judge_rate(
        self,
        claim: str,
        where: str,
        paper: Any,
        stated: Any,
        dirichlet: Any = None,
        note: str = "",
        coarse: Any = False,
    ) -> str:
        """Judge a rate, or several, by ours under the stated conditions and with Dirichlet data.

        The `note` says how ours were found, and what differs from the paper's assumptions.
        """
        theirs, ours = f"rate {listed(paper, 'g')}", listed(stated)
        if dirichlet is not None:
            ours = f"{ours} as stated; {listed(dirichlet)} with Dirichlet data"
        holds = {"reproduced": matches(paper, stated), "bound_satisfied": reaches(paper, stated)}
        holds["with_dirichlet"] = dirichlet is not None and matches(paper, dirichlet)
        ours = f"{ours}. {note}" if note else ours
        return self.judge(claim, where, theirs, ours, RATE_RULE, None, coarse, **holds)

    def claim(
        self, claim: str, paper: str, ours: str, rule: str, holds: Any, departure: int | None = None
    ) -> None:
        """Say whether a statement holds. Pass None or NaN if these parameters cannot decide it."""
        verdict = "undecided" if unknown(holds) else "holds" if holds else "does not hold"
        about = {"paper": paper, "rule": rule, "departure": departure}
        self._enter("claim" if paper else "check", claim, ours, verdict, **about)

    def check(self, claim: str, ours: str, rule: str, holds: Any) -> None:
        """Check something that sglib should do, and that the paper does not speak of."""
        self.claim(claim, "", ours, rule, holds)

    def guard(self, claim: str, ours: str, bound: str, holds: Any) -> None:
        """Likewise, against a bound that was set after its result."""
        self.check(claim, ours, f"{bound} ({REGRESSION})", holds)

    def observe(self, subject: str, ours: str) -> None:
        """Record a finding that judges nothing."""
        self._enter("observation", subject, ours, "")

    def verdicts(self) -> None:
        """Show the paper's statements, and apart from them our checks and observations."""
        entries = pd.DataFrame(with_stored(self.record["claims"])).rename(columns=_COLUMNS)
        for kind, title in _TITLES.items():
            if len(rows := entries[entries.kind == kind].drop(columns=["kind", "departure"])):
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
        """Print figures for nbval to compare. Two digits always show a change of 10%."""
        for name, value in figures.items():
            print(f"{name} = {value:.1e}")
