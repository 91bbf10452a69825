"""The report: one HTML page that holds its own pictures, and the verdicts as CSV and Markdown."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from ..results.storage import write_text
from . import key_figures
from .pages import template
from .study import html_table
from .verdicts import RATE_RULE, VERDICTS, explained, with_stored

_COLUMNS = ["notebook", "departure", "claim", "paper", "ours", "rule", "verdict", "where", "kind"]


def _embed(path: Path) -> Markup:
    if path.suffix == ".csv":
        return Markup(html_table(pd.read_csv(path)))
    content = base64.b64encode(path.read_bytes()).decode()
    return Markup("data:image/{};base64,{}").format(path.suffix[1:], content)


def _grouped(claims: list[dict[str, Any]]) -> list[tuple[str, str, list[dict[str, Any]]]]:
    """Each verdict with its meaning and its claims. `Study.claim`'s own words come last."""
    meanings = dict(VERDICTS.values()) if claims else {}
    for claim in claims:
        meanings.setdefault(claim["verdict"], "")
    return [(k, text, [c for c in claims if c["verdict"] == k]) for k, text in meanings.items()]


def _plain(text: str) -> str:
    """The text, with nothing that Markdown would read."""
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", " ".join(str(text).split()))


def _markdown(about: dict[str, Any], records: list[dict], claims: list[dict[str, Any]]) -> str:
    """A page of each notebook's answer, verdicts and figures. It links to the files beside it."""
    lines = [
        "# The verdicts, and their evidence",
        "",
        f"`sglib reproduce --profile {about['profile']}` wrote this page on {about['date']}, at "
        f"commit {about['commit']}. [`verdicts.csv`](verdicts.csv) has each verdict's rule too.",
    ]
    for record in records:
        name = record["name"]
        lines += ["", f"## {_plain(record['title'])}", ""]
        lines.append(f"`{name}`: {_plain(record['error'] or record['answer'])}")
        if record["against"]:
            lines += ["", f"**Against it.** {_plain(record['against'])}"]
        own = [claim for claim in claims if claim["notebook"] == name]
        if own:
            lines += ["", "| statement | the paper | ours | verdict |", "| --- | --- | --- | --- |"]
        for claim in own:
            verdict = "our check: " * (claim["kind"] == "check") + claim["verdict"]
            cells = claim["claim"], claim["paper"], claim["ours"], verdict or "an observation"
            lines.append(f"| {' | '.join(map(_plain, cells))} |")
        for item in record["items"]:
            caption = _plain(item["caption"])
            if item["file"].endswith(".png"):
                lines += ["", f"![{caption}]({name}/{item['file']})", "", f"*{caption}*"]
            elif item["file"].endswith(".csv"):
                lines += ["", f"[Table]({name}/{item['file']}): {caption}"]
    return "\n".join(lines) + "\n"


def write_report(
    out: Path, about: dict[str, Any], records: list[dict[str, Any]], pending: Sequence[str] = ()
) -> None:
    """Write the report and its verdicts. `pending` names the notebooks that have yet to finish."""
    records = [{"answer": "", "against": "", "page": ""} | record for record in records]
    claims = [  # a record of format 1 has no `where` and no `kind`
        {"where": "", "kind": "claim" if claim["paper"] else "check"}
        | claim
        | {"notebook": r["name"]}
        for r in records
        for claim in with_stored(r)
    ]
    table = pd.DataFrame(claims, columns=_COLUMNS).astype({"departure": "Int64"})
    write_text(out / "verdicts.csv", table.to_csv(index=False))
    write_text(out / "verdicts.md", _markdown(about, records, claims))
    if about["profile"] == "quick":
        write_text(out / key_figures.FILE, key_figures.renewed(records))
    page = template("report.html").render(
        about=about,
        records=records,
        pending=pending,
        explained=explained,
        rate_rule=RATE_RULE,
        headlines=[(r, item) for r in records for item in r["items"] if item.get("headline")],
        statements=[claim for claim in claims if claim["kind"] == "claim"],
        groups=_grouped([claim for claim in claims if claim["kind"] == "claim"]),
        checks=[claim for claim in claims if claim["kind"] == "check"],
        observations=[claim for claim in claims if claim["kind"] == "observation"],
        embed=lambda record, item: _embed(out / record["name"] / item["file"]),
    )
    write_text(out / "report.html", page)
