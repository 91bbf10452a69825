"""Adding records to a NetCDF file, so that no kill, full disk or power cut leaves a false one.

In NetCDF's 64-bit offset format the records follow the header, which counts them. A record is on
the disk before it is counted, so a reader sees all of it or none. The NetCDF library promises no
such order, reads missing bytes as zeros, and may crash after a write has failed.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import InputError
from ..reading.classic import Header
from .storage import atomic, naming

_SIGNATURE = b"CDF\x02"  # the count of the records comes next, in four bytes


class RecordFile:
    """The file at `path`. Raises InputError unless it has a whole header, in that format.

    `counted` is the number of records by the header, and `whole` the number that are really there.
    """

    def __init__(self, path: Path):
        self.path = path
        with path.open("rb") as file:
            try:
                self._read(Header(file))
            except (ValueError, LookupError) as error:
                raise InputError(f"{path} is damaged, or is of another format") from error
        room = max(path.stat().st_size - self._start, 0)
        self.whole = min(self.counted, room // self._size)

    def _read(self, header: Header) -> None:
        if header.signature != _SIGNATURE:
            raise ValueError("it has another signature")
        self.counted = header.records
        self.attributes = header.attributes
        self.variables = {
            name: entry for name, entry in header.variables.items() if entry.has_records
        }
        self._start = min(variable.start for variable in self.variables.values())
        self._size = header.record_size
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

    def append(self, values: Mapping[str, np.ndarray]) -> None:
        """Add a record after the whole ones, with these `values` of every variable."""
        place = self.whole
        record = bytearray(self._size)
        for name, variable in self.variables.items():
            raw = np.asarray(values[name], variable.dtype).tobytes()
            offset = variable.start - self._start
            record[offset : offset + len(raw)] = raw
        with naming(self.path), self.path.open("r+b") as file:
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
