"""The report: one HTML page that holds its own pictures, and the verdicts as CSV."""

import base64
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ..results.storage import write_text
from .study import html_table

_COLUMNS = ["notebook", "departure", "claim", "paper", "ours", "rule", "verdict"]


def _embed(path: Path) -> Markup:
    if path.suffix == ".csv":
        return Markup(html_table(pd.read_csv(path)))
    return Markup("data:image/{};base64,{}").format(
        path.suffix[1:], base64.b64encode(path.read_bytes()).decode()
    )


def write_report(out: Path, about: dict[str, Any], records: list[dict[str, Any]]) -> None:
    claims = [claim | {"notebook": r["name"]} for r in records for claim in r["claims"]]
    table = pd.DataFrame(claims, columns=_COLUMNS).astype({"departure": "Int64"})
    write_text(out / "verdicts.csv", table.to_csv(index=False))
    environment = Environment(
        loader=PackageLoader("sglib", "suite"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("report.html").render(
        about=about,
        records=records,
        claims=[claim for claim in claims if claim["paper"]],
        checks=[claim for claim in claims if not claim["paper"]],
        embed=lambda record, item: _embed(out / record["name"] / item["file"]),
    )
    write_text(out / "report.html", page)
