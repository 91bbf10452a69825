"""Reading users' text files, however their editor or spreadsheet saved them."""

import re
from pathlib import Path

import charset_normalizer

from ..errors import InputError

# Keys and numbers are ASCII, so a wrong choice between the code pages cannot change a value.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_ANY_MESS = 10.0  # a table of numbers is no prose, so the library must rule no reading out as such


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
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=_ANY_MESS)
    text = str(min(readings, key=_is_not_utf8, default="\0"))
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    return re.sub(r"(?m)^```\w* *$", "", text)  # a Markdown fence, pasted with the text


def _is_not_utf8(reading: charset_normalizer.CharsetMatch) -> bool:
    """The library ranks readings as prose, and may put a code page before a lone α in UTF-8."""
    return "utf_8" not in reading.could_be_from_charset or "\0" in str(reading)
