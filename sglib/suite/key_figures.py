"""The notebooks' key figures, held as numbers against those that sglib comes with.

nbval compares text. So a notebook prints the stored figure while its own is within the tolerance,
and its own otherwise: rounding on another machine then changes no text, and a fault does.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..results.provenance import shipped

FILE = "key_figures.csv"
_USUAL_TOLERANCE = 1e-3  # relative


def _stored() -> dict[tuple[str, str], tuple[float, float]]:
    table = pd.read_csv(shipped("data") / FILE)
    return {(row.notebook, row.figure): (row.value, row.tolerance) for row in table.itertuples()}


def compared(notebook: str, figures: Mapping[str, float]) -> list[str]:
    """A line for each figure. One that has no stored value is given to two digits."""
    stored = _stored()
    lines = []
    for name, value in figures.items():
        if (notebook, name) not in stored:
            lines.append(f"{name} = {value:.1e}")
            continue
        expected, tolerance = stored[notebook, name]
        if abs(value - expected) <= tolerance * abs(expected):
            lines.append(f"{name} is within {100 * tolerance:g}% of {expected:.5g}")
        else:
            lines.append(f"{name} = {value:.5g}, where the default parameters gave {expected:.5g}")
    return lines


def renewed(records: Iterable[Mapping[str, Any]]) -> str:
    """The text of a file with these notebooks' figures, and the stored tolerances."""
    tolerances = {key: tolerance for key, (_, tolerance) in _stored().items()}
    rows = [
        (record["name"], name, value, tolerances.get((record["name"], name), _USUAL_TOLERANCE))
        for record in records
        for name, value in record.get("key_figures", {}).items()
    ]
    table = pd.DataFrame(rows, columns=["notebook", "figure", "value", "tolerance"])
    return table.to_csv(index=False, float_format="%.7g")
