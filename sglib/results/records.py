"""Adding records to a NetCDF file, so that no kill, full disk or power cut leaves a false one.

In NetCDF's 64-bit offset format the records follow the header, which counts them. A record is on
the disk before it is counted, so a reader sees all of it or none. The NetCDF library promises no
such order, reads missing bytes as zeros, and may crash after a write has failed.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from .storage import atomic, naming

_SIGNATURE = b"CDF\x02"  # the count of the records comes next, in four bytes
_TYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8"}


@dataclass(frozen=True)
class Variable:
    """A variable that has values in every record. `start` is where those of the first one lie."""

    dtype: np.dtype
    shape: tuple[int, ...]
    start: int
    size: int


class _Header:
    """Reads the parts of a header in turn."""

    def __init__(self, file: BinaryIO):
        self._file = file
        self._length = os.fstat(file.fileno()).st_size

    def take(self, size: int) -> bytes:
        padded = size + -size % 4
        if self._file.tell() + padded > self._length:
            raise ValueError("the header is cut short")
        return self._file.read(padded)[:size]

    def number(self, size: int = 4) -> int:
        return int.from_bytes(self.take(size), "big")

    def entries(self) -> Iterable[str]:
        """The names in a list. Read the rest of each entry before asking for the next."""
        self.number()  # the list's kind
        for _ in range(self.number()):
            yield self.take(self.number()).decode()

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in self.entries():
            dtype = np.dtype(_TYPES[self.number()])
            raw = self.take(self.number() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = raw.decode(errors="replace")
            else:
                values = np.frombuffer(raw, dtype)
                found[name] = values.item() if len(values) == 1 else values
        return found

    def record_variables(self, lengths: list[int]) -> dict[str, Variable]:
        """`lengths` are the dimensions'. That of the records is given as zero."""
        found = {}
        for name in self.entries():
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.attributes()
            dtype = np.dtype(_TYPES[self.number()])
            size = self.number()
            start = self.number(8)
            if shape[:1] == [0]:
                found[name] = Variable(dtype, tuple(shape[1:]), start, size)
        return found


class RecordFile:
    """The file at `path`. Raises InputError unless it has a whole header, in that format.

    `counted` is the number of records by the header, and `whole` the number that are really there.
    """

    def __init__(self, path: Path):
        self.path = path
        with path.open("rb") as file:
            try:
                self._read(_Header(file))
            except (ValueError, LookupError) as error:
                raise InputError(f"{path} is damaged, or is of another format") from error
        room = max(path.stat().st_size - self._start, 0)
        self.whole = min(self.counted, room // self._size)

    def _read(self, header: _Header) -> None:
        if header.take(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError("it has another signature")
        self.counted = header.number()
        lengths = [header.number() for _ in header.entries()]
        self.attributes = header.attributes()
        self.variables = header.record_variables(lengths)
        self._start = min(variable.start for variable in self.variables.values())
        self._size = sum(variable.size for variable in self.variables.values())
        if self._size == 0 or self.path.stat().st_size < self._start:
            raise ValueError("its fixed variables are cut short")

    def numbers(self, name: str) -> np.ndarray:
        """The values in the whole records of the variable `name`, which has one in each."""
        variable = self.variables[name]
        values = []
        with self.path.open("rb") as file:
            for record in range(self.whole):
                file.seek(variable.start + record * self._size)
                values.append(file.read(variable.dtype.itemsize))
        return np.frombuffer(b"".join(values), variable.dtype).astype(float)

    def write(self, place: int, values: Mapping[str, np.ndarray]) -> None:
        """Make the record at `place` the last one, with these `values` of every variable."""
        record = bytearray(self._size)
        for name, variable in self.variables.items():
            raw = np.asarray(values[name], variable.dtype).tobytes()
            offset = variable.start - self._start
            record[offset : offset + len(raw)] = raw
        with naming(self.path), self.path.open("r+b") as file:
            if place < self.counted:
                self._count(file, place)
            file.seek(self._start + place * self._size)
            file.write(record)
            file.truncate()
            _sync(file)
            self._count(file, place + 1)

    def _count(self, file: BinaryIO, count: int) -> None:
        file.seek(len(_SIGNATURE))
        file.write(count.to_bytes(4, "big"))
        _sync(file)
        self.counted = self.whole = count

    def keep(self, places: list[int]) -> None:
        """Replace the file by one that has only the records at these `places`."""
        with atomic(self.path) as partial, self.path.open("rb") as old, partial.open("wb") as new:
            new.write(old.read(self._start))
            for place in places:
                old.seek(self._start + place * self._size)
                new.write(old.read(self._size))
            self._count(new, len(places))


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
