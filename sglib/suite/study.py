"""What a notebook shows: tables, figures and verdicts, displayed and kept for the report."""

import base64
import json
import math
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

RECORD_FILE = "record.json"


def html_table(table: pd.DataFrame) -> str:
    """The table as HTML, with its text escaped."""
    return table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format)


def data_file(name: str) -> Path:
    """The file of that name if there is one, or else the one among sglib's data."""
    return (
        Path(name)
        if Path(name).exists() or not (shipped("data") / name).exists()
        else shipped("data") / name
    )


class Study:
    """Reads a notebook's parameters, and saves what it shows if the parameter `out` is a folder."""

    def __init__(self, namespace: dict[str, Any], paper: Mapping[str, Any]):
        parameters = resolve(namespace, paper)
        out = parameters.pop("out")
        self.out = Path(out) if out else None
        self.record: dict[str, Any] = {"parameters": parameters, "items": [], "claims": []}
        self._save()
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

    def _keep(self, file: str, content: bytes, caption: str) -> None:
        self.record["items"].append({"file": file, "caption": caption})
        if self.out:
            (self.out / file).write_bytes(content)
        self._save()
        display(HTML(f"<p><em>{escape(caption)}</em></p>"))

    def table(self, name: str, table: pd.DataFrame, caption: str) -> None:
        table = table.reset_index(drop=table.index.names == [None])
        self._keep(f"{name}.csv", table.to_csv(index=False, float_format="%.6g").encode(), caption)
        display(HTML(html_table(table)))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        image = plots.png(figure)
        self._keep(f"{name}.png", image, caption)
        display(Image(image, alt=caption))

    def animation(self, name: str, gif: bytes, caption: str) -> None:
        self._keep(f"{name}.gif", gif, caption)
        source = f"data:image/gif;base64,{base64.b64encode(gif).decode()}"
        display(HTML(f'<img src="{source}" alt="{escape(caption)}">'))

    def claim(
        self, claim: str, paper: str, ours: str, rule: str, holds: Any, departure: int | None = None
    ) -> None:
        """Judge a statement of the paper. `departure` is its number in docs/departures.md.

        Pass None or NaN for `holds` if these parameters cannot decide it.
        """
        undecided = holds is None or math.isnan(holds) or "nan" in ours.replace(",", " ").split()
        verdict = "undecided" if undecided else "holds" if holds else "does not hold"
        entry = {"claim": claim, "paper": paper, "ours": ours, "rule": rule, "verdict": verdict}
        self.record["claims"].append(entry | {"departure": departure})
        self._save()

    def check(self, claim: str, ours: str, rule: str, holds: Any) -> None:
        """Judge a statement that the paper does not make."""
        self.claim(claim, "", ours, rule, holds)

    def verdicts(self) -> None:
        table = pd.DataFrame(self.record["claims"]).drop(columns="departure")
        display(HTML(html_table(table if table.paper.any() else table.drop(columns="paper"))))

    @staticmethod
    def key_figures(**figures: float) -> None:
        """Print figures for nbval to compare. Two digits always show a change of 10%."""
        for name, value in figures.items():
            print(f"{name} = {value:.1e}")
