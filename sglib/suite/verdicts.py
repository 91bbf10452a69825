"""The verdicts on the paper's statements, and the one rule that judges every rate."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import choice
from ..results.provenance import shipped

# Each verdict's keyword in `Study.judge`, its name, and its meaning. The first that applies counts.
VERDICTS = {
    "reproduced": ("reproduced", "We find what the paper says, under the conditions it states."),
    "with_dirichlet": (
        "reproduced with Dirichlet data",
        "We find it only when ψ and Δψ are given on the boundary, in place of those conditions.",
    ),
    "bound_satisfied": ("bound satisfied", "It is an upper bound, and our figures keep within it."),
    "not_reproduced": ("not reproduced", "Our runs give something else."),
    "refuted": ("refuted", "An identity or a counterexample rules it out."),
    "misprint": ("misprint", "It fails as printed, and holds with the evident correction."),
    "undecided": ("undecided", "These runs cannot settle it."),
}
_IN_FAVOUR = ("reproduced", "reproduced with Dirichlet data", "bound satisfied", "holds")
RATE_RULE = "the rule for rates"
REGRESSION = "a regression bound"
_TERMS = {
    RATE_RULE: "By the rule for rates, ours matches the paper's if it is within a tenth of it, or "
    "0.05. A higher one satisfies the paper's bound.",
    REGRESSION: "A regression bound was set after its result, or lies close to it. It guards "
    "against a change, and is no evidence of accuracy.",
}


class Verdict(str):
    """A verdict's name. If it is "undecided", `why` may give the reason."""

    why = ""

    @property
    def holds(self) -> bool | None:
        """Whether it is in the statement's favour, or None if it is undecided."""
        return None if self == "undecided" else self in _IN_FAVOUR


def explained(entries: Iterable[Mapping[str, Any]]) -> list[str]:
    """The meaning of each term that these entries' rules use."""
    rules = " ".join(entry["rule"] for entry in entries)
    return [meaning for term, meaning in _TERMS.items() if term in rules]


def stored() -> dict[str, dict[str, str]]:
    """The rows of the full-size run that sglib comes with, by their claims."""
    with open(shipped("data") / "results" / "verdicts.csv", encoding="utf-8") as file:
        return {row["claim"]: row for row in csv.DictReader(file)}


def with_stored(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A notebook's entries. An undecided one has what the full-size run of its problem decided."""
    rows = stored()

    def decided(entry: Mapping[str, Any]) -> str:
        row = rows.get(entry["claim"])
        if entry["verdict"] != "undecided" or row is None or row["verdict"] == "undecided":
            return ""
        return f"{row['verdict']}: {row['ours']}" if _same_problem(record, row["notebook"]) else ""

    return [{**entry, "stored": decided(entry)} for entry in record["claims"]]


def _same_problem(record: Mapping[str, Any], notebook: str) -> bool:
    """Whether the stored run had these parameters, but for those that the profile sets."""
    file = shipped("data") / "results" / notebook / "record.json"
    if not file.exists():
        return False
    theirs = json.loads(file.read_text(encoding="utf-8"))["parameters"]
    sizes = {"profile", *record.get("sizes", ())}
    return all(
        theirs.get(k) == value for k, value in record["parameters"].items() if k not in sizes
    )


def unknown(value: float | None) -> bool:
    return value is None or math.isnan(value)


def decide(conditions: Mapping[str, Any]) -> str:
    """The first verdict whose condition is true. A condition of None or NaN leaves it open."""
    for keyword in conditions:
        choice("verdict", keyword, VERDICTS)
    for keyword, (name, _) in VERDICTS.items():
        condition = conditions.get(keyword, False)
        if unknown(condition):
            return "undecided"
        if condition:
            return name
    return "not reproduced"


def _margin(paper: ArrayLike, ours: ArrayLike) -> np.ndarray:
    """How far our rates are above the paper's, in units of the tolerance."""
    paper = np.asarray(paper, dtype=float)
    return (np.asarray(ours, dtype=float) - paper) / np.maximum(np.abs(paper) / 10, 0.05)


def matches(paper: ArrayLike, ours: ArrayLike) -> bool | None:
    """Say whether our rates match the paper's: to within a tenth of it, or 0.05.

    Parameters
    ----------
    paper, ours
        A rate each, or several.

    Returns
    -------
    bool | None
        Whether every one matches, or None if one is NaN.
    """
    margin = _margin(paper, ours)
    return None if np.isnan(margin).any() else bool((np.abs(margin) <= 1).all())


def reaches(paper: ArrayLike, ours: ArrayLike) -> bool | None:
    """Say whether our rates match the paper's, or are higher.

    Parameters
    ----------
    paper, ours
        A rate each, or several.

    Returns
    -------
    bool | None
        Whether every one does, or None if one is NaN.
    """
    margin = _margin(paper, ours)
    return None if np.isnan(margin).any() else bool((margin >= -1).all())


def listed(rates: ArrayLike, form: str = ".2f") -> str:
    """Write rates as text. If they all read the same, one stands for them.

    Parameters
    ----------
    rates
        A rate, or several.
    form
        Their format, ".2f" by default.

    Returns
    -------
    str
        The rates, with commas between them.
    """
    texts = [format(round(rate, 2) + 0.0, form) for rate in np.ravel(np.asarray(rates, float))]
    return texts[0] if len(set(texts)) == 1 else ", ".join(texts)


def span(values: ArrayLike) -> str:
    """Write the range of some rates or ratios.

    Parameters
    ----------
    values
        The numbers.

    Returns
    -------
    str
        A text such as "1.98 to 2.03".
    """
    values = np.asarray(values, dtype=float)
    return listed([values.min(), values.max()]).replace(", ", " to ")
