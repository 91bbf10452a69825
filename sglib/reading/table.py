"""Numeric columns from a CSV file, with the row of each value kept for error messages."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, quote
from .layout import REMEDY
from .textfile import read_text

MAX_BYTES = 250_000_000
_HEADER_WITHIN = 1000  # rows
_LONGEST_HEADER = 10_000  # characters
_DELIMITERS = ";\t|, "  # a comma may be a decimal one, and a space mere padding, so they come last
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_EITHER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234: a decimal mark, or a thousands separator?
_MISSING = r"(?i)|[-+]?nan|na|n/a|#n/a|#nv|null|none|missing|--?|\.|\?"
_HAS_A_VALUE = re.compile(r"(?i)(?<![\w^/{-])[-+−.]?\d|\bnan\b|\binf\b|#")  # unlike a row of units
_ONLY_NUMBERS = re.compile(r"(?i)([-+−\d.,;|\s()\"ed]|nan?|inf)*")
_SPACED_NUMBERS = re.compile(r" *([-+\deE]+(,[-+\deE]+)?( +|$)){3,}")  # with decimal commas
_COMMENT = re.compile(r"\s*#(?!(N/A|NV|[A-Z/0]+[!?]|#+)\s*[;\t|, ])")  # and no spreadsheet's error
_SPELLINGS = str.maketrans("−Dd０１２３４５６７８９．－＋", "-ee0123456789.-+")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{group}\s'’][0-9]{{3}})+([{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}


class NoHeader(InputError):
    """No row names the columns that are needed."""


class _Header(NamedTuple):
    row: int  # counted from 1. It is the row before the data, if the table has no header
    line: str
    names: list[str]


def read_columns(
    path: Path, required: Sequence[str], optional: Sequence[str], gaps: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The named columns, and the row of the file that each of their entries came from.

    The last required column is the data. With `gaps`, its missing values become NaN.
    """
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        header = _find_header(lines, required) or _unnamed_columns(lines, required, optional)
        names = [name for name in (*required, *optional) if name in header.names]
        for name in names:
            if header.names.count(name) > 1:
                raise InputError(f"row {header.row}: the header has two columns named {name}")
        cells = _cells(lines, header)[names]
        data = required[-1]
        missing = cells[data].str.fullmatch(_MISSING)
        if missing.any() and not gaps:
            raise InputError(f"{_first(cells, missing.to_frame())}, so it is missing. {REMEDY}")
        cells.loc[missing, data] = "0"
        values = _numbers(cells)
        values.loc[missing, data] = np.nan
    except (InputError, csv.Error, pd.errors.ParserError) as error:
        kind = NoHeader if isinstance(error, NoHeader) else InputError
        raise kind(f"{path}: {error}") from None
    return {name: np.array(values[name]) for name in names}, cells.index.to_numpy()


def _delimiter(line: str, among: str = _DELIMITERS) -> str:
    """The first of these that the line has outside its quotes and its numbers."""
    bare = re.sub(r'"[^"]*"|[\'"]', "_", line[:_LONGEST_HEADER])
    if _SPACED_NUMBERS.fullmatch(bare):
        return " "
    sniffer = csv.Sniffer()
    sniffer.preferred = list(among)
    return sniffer.sniff(f"{bare} ", among).delimiter


def _fields(line: str) -> list[str]:
    """One line's fields, by its own delimiter."""
    line = line[:_LONGEST_HEADER].strip(" ")
    return next(csv.reader([line], delimiter=_delimiter(line), skipinitialspace=True), [])


def _names(line: str) -> list[str]:
    """Column names, without case, quotes or a unit in brackets."""
    fields = _fields(line.removeprefix("#"))
    bare = (re.split(r"[(\[]", field)[0].strip("' \t").lower() for field in fields)
    return ["alpha" if name == "α" else name for name in bare]


def _find_header(lines: list[str], required: Sequence[str]) -> _Header | None:
    """The header is the last row above the data that names every required column."""
    found = None
    for row, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if found and _COMMENT.match(line):
            continue
        names = _names(line)
        if set(required) <= set(names):
            found = _Header(row, line, names)
        elif found and sum(bool(re.search(r"\d", name)) for name in names) >= len(required):
            break
    return found


def _unnamed_columns(lines: list[str], required: Sequence[str], optional: Sequence[str]) -> _Header:
    """With no names, as numpy writes, or R's V1, V2, …, the axes come first and the data last."""
    row, line = next(((row, line) for row, line in enumerate(lines) if line.strip()), (0, ""))
    fields = [field.strip() for field in _fields(line.rstrip(_DELIMITERS))]
    count = sum(map(bool, fields))
    if len(required) <= count <= len(required) + len(optional):
        names = [*required[:-1], *optional[: count - len(required)], required[-1]]
        names = [""] * (len(fields) - count) + names
        if all(fields[-count:]) and _ONLY_NUMBERS.fullmatch(line[:_LONGEST_HEADER]):
            return _Header(row, "", names)
        if fields[-count:] == [f"V{i}" for i in range(1, count + 1)]:
            return _Header(row + 1, line, names)
    raise NoHeader(
        f"no header row names the columns {', '.join(required)}; the file begins "
        f"{quote(line)}. density.variable and density.axes give other names, as the same keys "
        "of [initial] do for a geopotential"
    )


def _cells(lines: list[str], header: _Header) -> pd.DataFrame:
    """The texts below the header, by their rows. Comments, units and empty rows are left out."""
    data = {
        row: line
        for row, line in enumerate(lines[header.row :], header.row + 1)
        if line.strip(f'{_DELIMITERS}"') and line != header.line and not _COMMENT.match(line)
    }
    if not _HAS_A_VALUE.search(data.get(header.row + 1, "0")):
        del data[header.row + 1]
    if not data:
        raise InputError(f"row {header.row}: no data follow the header")

    # numpy's header need not have the data's delimiter.
    first = re.sub(r"(?<=[;|,]) +", "", next(iter(data.values())).strip(" "))
    shared = "".join(mark for mark in _DELIMITERS if mark in first and mark in header.line)
    delimiter = _delimiter(first, shared or _DELIMITERS)
    width = max(place for place, name in enumerate(header.names, 1) if name)
    numbered = delimiter.join(map(str, range(width + 2)))
    table = pd.read_csv(
        io.StringIO("\n".join([numbered, *data.values()])),
        sep=r"\s+" if delimiter == " " else delimiter,
        usecols=range(width + 2),
        index_col=False,
        dtype=str,
        na_filter=False,
        skipinitialspace=True,
    )
    if len(table) != len(data):
        raise InputError("a quotation mark opens a field that runs over several rows")
    table = table.set_axis(list(data)).apply(lambda column: column.str.strip())

    # R's header has no entry for the rows' names, which are quoted or counted.
    is_counted = table["0"].tolist()[:5] == list("12345")[: len(table)]
    if (is_counted or first.startswith('"')) and (table[str(width)] != "").all():
        table = table.drop(columns="0")
    extra = (table.iloc[:, width:] != "").sum(axis=1)
    if extra.any():
        raise InputError(
            f"row {(extra > 0).idxmax()} has more fields than the header's {width}. "
            "With decimal commas, separate the columns by semicolons"
        )
    return table.iloc[:, :width].set_axis(header.names[:width], axis=1)


def _first(cells: pd.DataFrame, marked: pd.DataFrame) -> str:
    """The first of the cells that are marked, for a message."""
    row = marked.any(axis=1).idxmax()
    name = marked.loc[row].idxmax()
    cell = cells.loc[row, name]
    return f"row {row}: {name} is {quote(cell) if cell else 'empty'}"


def _matching(cells: pd.DataFrame, pattern: str) -> pd.DataFrame:
    return cells.map(re.compile(pattern).fullmatch).notna()


def _numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """pandas would take 1,234 one way or the other, where only the other cells can tell."""
    texts = cells
    is_plain = _matching(cells, _PLAIN)
    if not is_plain.all(axis=None):
        mark = _decimal_mark(cells)
        texts = cells.map(lambda cell: _respelt(cell, mark))
        is_plain = _matching(texts, _PLAIN)
    values = texts.where(is_plain, "nan").astype(object).astype(float)
    if not np.isfinite(values).all(axis=None):
        raise InputError(f"{_first(cells, ~np.isfinite(values))}, not a finite number")
    return values


def _decimal_mark(cells: pd.DataFrame) -> str:
    """The last mark in a number is the decimal one, unless it could group thousands."""
    commas = _matching(cells, ".*,.*")
    if not commas.any(axis=None):
        return "."
    either = _matching(cells, _EITHER)
    telling = set(cells.to_numpy()[~either.to_numpy()])
    marks = {max(",.", key=cell.rfind) for cell in telling if 1 in map(cell.count, ",.")}
    if len(marks) != 1:
        cause = "the file uses both" if marks else "it could be either"
        raise InputError(
            f"{_first(cells, commas)}, which is ambiguous: of a decimal comma and a decimal point, "
            f"{cause}. Write every number with a point and without grouping"
        )
    if marks == {","} and (either & ~commas).any(axis=None):
        raise InputError(f"{_first(cells, either & ~commas)}, which is ambiguous among commas")
    return marks.pop()


def _respelt(cell: str, mark: str) -> str:
    """A number as a spreadsheet, an accountant or Fortran writes it, in Python's spelling."""
    cell = cell.strip("'").translate(_SPELLINGS)
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\((.*)\)$|^(.+)-$", r"-\1\2", cell)
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+0-9{mark}]", "", cell)
    return cell.replace(mark, ".")
