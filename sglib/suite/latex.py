"""Tables as LaTeX, which pdflatex takes with no package but booktabs."""

import unicodedata
from numbers import Integral, Real

import pandas as pd

from ..results.distance import NORMS

_HEADINGS = {
    "dt": "Δt",
    "eps": "ε",
    "psi_l2": "ψ in L²",
    "psi_h1": "ψ in H¹",
    "psi_h2": "ψ in H²",
    "alpha_l2": "α in L²",
}
_TEXT = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # at the start of a row it would open an argument
    "*": "{*}",
}
_GREEK = "alpha beta gamma delta theta lambda mu nu pi rho sigma tau phi psi omega"
_MATH = {"−": "-", "<": "<", ">": ">", "|": "|", "≤": r"\le", "≥": r"\ge", "≈": r"\approx"}
_MATH |= {"×": r"\times", "·": r"\cdot", "∂": r"\partial", "∇": r"\nabla", "∞": r"\infty"}
_MATH |= {"∝": r"\propto", "→": r"\to", "∫": r"\int", "‖": r"\|", "√": r"\surd", "±": r"\pm"}
_MATH |= {
    unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): f"\\{name}"
    for name in _GREEK.split()
}
_MATH |= {"ε": r"\varepsilon", "Δ": r"\Delta", "Σ": r"\Sigma", "Ω": r"\Omega"}
_RAISED = {"<super>": "^", "<sub>": "_"}


def escaped(text: str) -> str:
    """The text, with nothing that LaTeX would run, and its symbols as mathematics."""
    return "".join(map(_letter, " ".join(text.split()))).replace("$$", "")


def _letter(letter: str) -> str:
    if letter in _TEXT:
        return _TEXT[letter] + "{}" * (letter == "$")
    if letter in _MATH:
        return f"${_MATH[letter]} $"
    kind = unicodedata.decomposition(letter).partition(" ")[0]
    if kind in _RAISED:
        return f"${{}}{_RAISED[kind]}{{\\mbox{{\\tiny {escaped(_base(letter))}}}}}$"
    is_latin = unicodedata.name(letter, "").startswith("LATIN") and ord(letter) < 0x100
    if (letter.isascii() and letter.isprintable()) or is_latin or letter in "°§–—‘’“”":
        return letter
    return f"(U+{ord(letter):04X})"


def _base(letter: str) -> str:
    return unicodedata.normalize("NFKD", letter)


def _cell(value: object, column: str) -> str:
    if not isinstance(value, Real) or isinstance(value, bool | Integral):
        return "" if value is None else escaped(str(value))
    number = float(value)
    if pd.isna(number):
        return ""
    if column.endswith("_rate"):
        return f"${number:.2f}$"
    if number == 0 or (1e-2 <= abs(number) < 1e4 and column not in NORMS):
        return f"${number:.4g}$"
    digits, _, power = f"{number:.2e}".partition("e")
    return f"${digits}{{\\times}}10^{{{int(power)}}}$" if power else escaped(digits)


def latex_table(table: pd.DataFrame, caption: str) -> str:
    """A table float. A column whose name ends in `_rate` is headed "rate"."""
    columns = list(map(str, table.columns))
    headings = ["rate" if name.endswith("_rate") else _HEADINGS.get(name, name) for name in columns]
    rows = [list(map(_cell, row, columns)) for row in table.astype(object).to_numpy()]
    alignment = "".join("r" if kind.kind in "iuf" else "l" for kind in table.dtypes)
    lines = [
        "% It needs \\usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        f"\\caption{{{escaped(caption)}}}",
        f"\\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        " & ".join(map(escaped, headings)) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
