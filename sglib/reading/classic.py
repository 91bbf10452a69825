"""The header of a NetCDF file in a classic format, which says where each value lies.

The NetCDF library reads the missing bytes of a file that was cut short as zeros, with no error.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = dict(enumerate("i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split(), 1))  # noqa: SIM905


@dataclass(frozen=True)
class Entry:
    """A variable. The `shape` and `start` of one that has records are those of its first."""

    dtype: np.dtype
    shape: tuple[int, ...]
    start: int
    has_records: bool

    @property
    def size(self) -> int:
        """The bytes of its values, with no padding."""
        return self.dtype.itemsize * math.prod(self.shape)


class Header:
    """The header of an open `file`. Raises ValueError or LookupError if it is damaged."""

    def __init__(self, file: BinaryIO):
        self._file = file
        self._file_size = os.fstat(file.fileno()).st_size
        self.signature = self._take(4)
        if self.signature not in SIGNATURES:
            raise ValueError("it has another signature")
        self._count_size = 8 if self.signature == SIGNATURES[2] else 4
        self.records = self._count()
        lengths = [self._count() for _ in self._names()]
        self.attributes = self._attributes()
        self.variables = {name: self._variable(lengths) for name in self._names()}

    @property
    def record_size(self) -> int:
        """The bytes from one record to the next. A lone variable's records have no padding."""
        sizes = [entry.size for entry in self.variables.values() if entry.has_records]
        return sum(sizes) if len(sizes) == 1 else sum(map(_padded, sizes))

    @property
    def is_whole(self) -> bool:
        """Whether the file is long enough for all the values that it counts."""
        to_last_record = (self.records - 1) * self.record_size
        return all(
            entry.start + entry.has_records * to_last_record + entry.size <= self._file_size
            for entry in self.variables.values()
        )

    def _take(self, size: int) -> bytes:
        if self._file.tell() + _padded(size) > self._file_size:
            raise ValueError("the header is cut short")
        return self._file.read(_padded(size))[:size]

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size), "big")

    def _count(self) -> int:
        return self._number(self._count_size)

    def _names(self) -> Iterator[str]:
        """The names in a list. Read the rest of each entry before asking for the next."""
        self._number(4)  # the list's kind
        for _ in range(self._count()):
            yield self._take(self._count()).decode(errors="replace")

    def _attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in self._names():
            dtype = np.dtype(_TYPES[self._number(4)])
            raw = self._take(self._count() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = raw.decode(errors="replace")
            else:
                values = np.frombuffer(raw, dtype)
                found[name] = values.item() if len(values) == 1 else values
        return found

    def _variable(self, lengths: list[int]) -> Entry:
        """Read one variable's entry. `lengths` are the dimensions', with zero for the records."""
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._attributes()
        dtype = np.dtype(_TYPES[self._number(4)])
        self._count()  # its size, which overflows in a large file
        start = self._number(4 if self.signature == SIGNATURES[0] else 8)
        has_records = shape[:1] == [0]
        return Entry(dtype, tuple(shape[1:] if has_records else shape), start, has_records)


def _padded(size: int) -> int:
    return size + -size % 4
