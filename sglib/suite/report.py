"""The report: one HTML page that holds its own pictures, and the verdicts as CSV."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ..results.storage import write_text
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


def write_report(
    out: Path, about: dict[str, Any], records: list[dict[str, Any]], pending: Sequence[str] = ()
) -> None:
    """Write the report and its verdicts. `pending` names the notebooks that have yet to finish."""
    records = [{"answer": ""} | record for record in records]
    claims = [  # a record of format 1 has no `where` and no `kind`
        {"where": "", "kind": "claim" if claim["paper"] else "check"}
        | claim
        | {"notebook": r["name"]}
        for r in records
        for claim in r["claims"]
    ]
    table = pd.DataFrame(claims, columns=_COLUMNS).astype({"departure": "Int64"})
    write_text(out / "verdicts.csv", table.to_csv(index=False))
    loader = PackageLoader("sglib", "suite")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    page = pages.get_template("report.html").render(
        about=about,
        records=records,
        pending=pending,
        explained=explained,
        rate_rule=RATE_RULE,
        headlines=[(r, item) for r in records for item in r["items"] if item.get("headline")],
        groups=_grouped(with_stored(claim for claim in claims if claim["kind"] == "claim")),
        checks=[claim for claim in claims if claim["kind"] == "check"],
        observations=[claim for claim in claims if claim["kind"] == "observation"],
        embed=lambda record, item: _embed(out / record["name"] / item["file"]),
    )
    write_text(out / "report.html", page)
