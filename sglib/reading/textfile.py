"""Reading users' text files, however their editor or spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from ..errors import InputError

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it goes first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse a path that is no regular file, or is too large, before reading any of it."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if size > max_bytes:
        raise InputError(
            f"{path}: {size / 1e6:,.1f} MB is over the limit of {max_bytes / 1e6:g} MB"
        )


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with plain line ends and spaces, and its lines' numbers unchanged."""
    check_file(path, max_bytes)
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not valid {error.encoding} text; save it as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    return re.sub(r"(?m)^```\w* *$", "", text)  # a Markdown fence, pasted with the text


def _decode(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding)
    even = data[:4096:2].count(0)
    odd = data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 4:  # mostly ASCII, in UTF-16 without a mark
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong guess of code page cannot change a value.
        return data.decode("cp1252", errors="replace")
