"""Numeric columns from a CSV file, with the row of each value kept for error messages."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, quote
from .layout import REMEDY
from .textfile import read_text

MAX_BYTES = 250_000_000
_HEADER_WITHIN = 1000  # rows
_DELIMITERS = ",;\t| "
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
# 1,234 or 1.234: a decimal mark, or a thousands separator?
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+)")
_MISSING = re.compile(r"(?i)|[-+]?nan|na|n/a|#n/a|#nv|null|none|missing|--?|\.|\?")
_NUMERIC = re.compile(r"(?i)[-+−(]?[.,]?\d[-+−\d.,ed)]*|[-+]?(nan?|inf)")
_FULL_WIDTH = re.compile("[０-９]")
_TIDY = str.maketrans({"−": "-", "D": "e", "d": "e"})


class NoHeader(InputError):
    """No row names the columns that are needed."""


def read_columns(
    path: Path, required: Sequence[str], optional: Sequence[str], gaps: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The named columns, and the row of the file that each of their entries came from.

    The last required column is the data. With `gaps`, its missing values become NaN.
    """
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        start, delimiter, header = _find_header(lines, required, optional)
        delimiter, header = _fit_to_data(lines[start:], delimiter, header)
        names = [name for name in (*required, *optional) if name in header]
        for name in names:
            if header.count(name) > 1:
                raise InputError(f"row {start}: the header has two columns named {name}")
        places = [header.index(name) for name in names]
        rows = []
        cells = []
        for row, fields in _records(lines, start, delimiter, header):
            rows.append(row)
            cells += [fields[place] for place in places]
        if not rows:
            raise InputError(f"row {start}: no data follow the header")
        data = range(len(required) - 1, len(cells), len(names))
        missing = [place for place in data if _MISSING.fullmatch(cells[place])]
        if missing and not gaps:
            shown = quote(cells[missing[0]]) if cells[missing[0]] else "empty"
            row = rows[missing[0] // len(names)]
            raise InputError(f"row {row}: {required[-1]} is {shown}, so it is missing. {REMEDY}")
        for place in missing:
            cells[place] = "0"
        values = _numbers(cells, rows, names)
        values[missing] = np.nan
    except (InputError, csv.Error) as error:
        kind = NoHeader if isinstance(error, NoHeader) else InputError
        raise kind(f"{path}: {error}") from None
    return dict(zip(names, values.reshape(len(rows), -1).T, strict=True)), np.array(rows)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    quoted = '"' in line and next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in quoted or line.split(delimiter)]


def _names(fields: list[str]) -> list[str]:
    """Column names, without case, quotes or a unit in brackets."""
    bare = (re.split(r"[(\[]", field)[0].strip("' ").lower() for field in fields)
    return ["alpha" if name == "α" else name for name in bare]


def _find_header(
    lines: list[str], required: Sequence[str], optional: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The header is the last row above the data that names every required column."""
    found = None
    for row, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if found:
            fields = dict(zip(found[2], _split(line[:10_000], found[1]), strict=False))
            if all(re.search(r"\d", fields.get(name, "")) for name in required):
                break
        for delimiter in _DELIMITERS:
            header = _names(_split(line[:10_000].removeprefix("#"), delimiter))
            if set(required) <= set(header):
                if not (found and line.startswith("#")):
                    found = row, delimiter, header
                break
    found = found or _unnamed_columns(lines, required, optional)
    if found is None:
        first = next((line for line in lines if line.strip()), "")
        raise NoHeader(
            f"no header row names the columns {', '.join(required)}; the file begins "
            f"{quote(first)}. density.variable and density.axes give other names, as the same keys "
            "of [initial] do for a geopotential"
        )
    return found


def _unnamed_columns(
    lines: list[str], required: Sequence[str], optional: Sequence[str]
) -> tuple[int, str, list[str]] | None:
    """Name the columns of a table that has no names, as numpy writes, or R's V1, V2, …

    With no names, as numpy writes, or R's V1, V2, …, the axes come first and the data last.
    """
    row, line = next(((r, text) for r, text in enumerate(lines) if text.strip()), (0, ""))
    for delimiter in _DELIMITERS:
        fields = _split(line[:10_000].rstrip(delimiter), delimiter)
        count = sum(map(bool, fields))
        if not len(required) <= count <= len(required) + len(optional):
            continue
        names = [*required[:-1], *optional[: count - len(required)], required[-1]]
        if len(fields) == count and all(map(_NUMERIC.fullmatch, fields)):
            return row, delimiter, names
        if fields[-count:] == [f"V{i}" for i in range(1, count + 1)]:
            return row + 1, delimiter, [""] * (len(fields) - count) + names
    return None


def _fit_to_data(data: list[str], delimiter: str, header: list[str]) -> tuple[str, list[str]]:
    """numpy's header need not have the data's delimiter, and R's has no entry for the row names."""
    first = [line[:10_000] for line in data[:50] if re.search(r"\d", line) and line[0] != "#"][:5]

    def widths(delimiter: str) -> set[int]:
        return {len(_split(line, delimiter)) for line in first}

    if widths(delimiter) == {1} or (delimiter == " " and all(", " in line for line in first)):
        delimiter = next((d for d in _DELIMITERS if widths(d) == {len(header)}), delimiter)
    # Only R's quoted or counted row names do: an extra field could also be a decimal comma.
    counted = [_split(line, delimiter)[0] for line in first] == list("12345")[: len(first)]
    named = counted or all(line.startswith('"') for line in first)
    extra = widths(delimiter) == {len(header) + 1} and all(_split(x, delimiter)[-1] for x in first)
    if named and extra:
        header = ["", *header]
    return delimiter, header


def _records(
    lines: list[str], start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = max(place for place, name in enumerate(header, 1) if name)
    for row, line in enumerate(lines[start:], start + 1):
        try:
            fields = _split(line, delimiter)
        except csv.Error as error:
            raise InputError(f"row {row}: {error}") from None
        comment = fields[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(fields[0])
        units = row == start + 1 and not re.search(r"(?i)(?<![\w^/-])[-+.]?\d|nan|inf|#", line)
        if not any(fields) or comment or units or (start and line == lines[start - 1]):
            continue
        if any(fields[width:]):
            raise InputError(
                f"row {row} has {len(fields)} fields but the header has {width}. "
                "With decimal commas, separate the columns by semicolons"
            )
        yield row, fields + [""] * (width - len(fields))


def _numbers(cells: list[str], rows: list[int], names: list[str]) -> np.ndarray:
    def where(place: int) -> str:
        row, column = divmod(place, len(names))
        shown = quote(cells[place]) if cells[place] else "empty"
        return f"row {rows[row]}: {names[column]} is {shown}"

    mark = "."
    commas = [place for place, cell in enumerate(cells) if "," in cell]
    if commas:
        # The last mark in a number is the decimal one, unless it could group thousands.
        telling = (cell for cell in cells if not _EITHER.fullmatch(cell))
        marks = {max(",.", key=c.rfind) for c in telling if c.count(",") == 1 or c.count(".") == 1}
        if len(marks) != 1:
            cause = "the file uses both" if marks else "it could be either"
            raise InputError(
                f"{where(commas[0])}, which is ambiguous: of a decimal comma and a decimal point, "
                f"{cause}. Write every number with a point and without grouping"
            )
        mark = marks.pop()
    group = "." if mark == "," else ","
    grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{group}\s'’][0-9]{{3}})+([{mark}][0-9]*)?")

    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        if mark == "," or not _PLAIN.fullmatch(cell):
            cell = unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.search(cell) else cell
            cell = re.sub(r"^\((.*)\)$|^(.+)-$", r"-\1\2", cell.strip("'").translate(_TIDY))
            if grouped.fullmatch(cell):
                if mark == "," and _EITHER.fullmatch(cell) and "." in cell:
                    raise InputError(f"{where(place)}, which is ambiguous among decimal commas")
                cell = re.sub(rf"[{group}\s'’]", "", cell)
            cell = cell.replace(mark, ".")
            if not _PLAIN.fullmatch(cell):
                raise InputError(f"{where(place)}, not a finite number")
        values[place] = float(cell)
    if not np.isfinite(values).all():
        raise InputError(f"{where(int(np.argmin(np.isfinite(values))))}, not a finite number")
    return values
