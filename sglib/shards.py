"""Arrays whose rows lie on many ranks, and reach a file through the first a few at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from .parallel import together

_CHUNK = 1 << 16  # rows

Holders = Literal["all", "first", "none"]  # the ranks that get a whole array


def holds(comm: MPI.Comm, holders: Holders) -> bool:
    return holders == "all" or (holders == "first" and comm.rank == 0)


class Shards:
    """An array of `count` rows, of which this rank has the `values` at `index`.

    `chunks` gives the rows in order on the first rank, once. Every rank must run through it.
    """

    def __init__(self, comm: MPI.Comm, index: np.ndarray, values: np.ndarray, count: int):
        self.comm = comm
        self.index = index
        self.values = values
        self.count = count
        self.dtype = values.dtype
        self._row = values.shape[1:]
        self.shape = (count, *self._row)

    @classmethod
    def of_blocks(cls, comm: MPI.Comm, rows: np.ndarray) -> "Shards":
        """Each rank's rows, after those of the rank before."""
        counts = comm.allgather(len(rows))
        return cls(comm, sum(counts[: comm.rank]) + np.arange(len(rows)), rows, sum(counts))

    @classmethod
    def stacked(cls, parts: Sequence["Shards"]) -> "Shards":
        """Arrays of one shape, along a new first axis."""
        comm = parts[0].comm
        count = parts[0].count
        index = np.concatenate([part.index + i * count for i, part in enumerate(parts)])
        stack = cls(comm, index, np.concatenate([p.values for p in parts]), len(parts) * count)
        stack.shape = (len(parts), *parts[0].shape)
        return stack

    @cached_property
    def chunks(self) -> Iterator[np.ndarray]:
        order = np.argsort(self.index)
        size = min(_CHUNK, self.count // self.comm.size + 1)
        ends = np.searchsorted(self.index[order], range(size, self.count, size))
        for start, own in zip(range(0, self.count, size), np.split(order, ends), strict=True):
            parts = self.comm.gather((self.index[own] - start, self.values[own]))
            if parts:
                chunk = np.empty((min(size, self.count - start), *self._row), self.dtype)
                for index, values in parts:
                    chunk[index] = values
                yield chunk

    def gather(self, to: Holders = "all") -> np.ndarray:
        """The whole array. A rank that is not among its holders gets its own rows."""
        if to == "none":
            return self.values
        whole = np.empty(self.shape, self.dtype) if holds(self.comm, to) else self.values
        chunks = list(self.chunks)
        if chunks:
            np.concatenate(chunks, out=whole.reshape(-1, *self._row))
        if to == "all":
            self.comm.Bcast(whole)
        return whole


def on_first_rank(comm: MPI.Comm, action: Callable[[], Any], reading: Iterable[Any] = ()) -> Any:
    """Act on the first rank, and fail on all. It must read the `Shards` of `reading` in order."""
    with together(comm):
        try:
            return action() if comm.rank == 0 else None
        finally:  # even after a failure, since the other ranks are sending
            for array in reading:
                if isinstance(array, Shards):
                    deque(array.chunks, maxlen=0)


def scattered(comm: MPI.Comm, make: Callable[[], np.ndarray]) -> np.ndarray:
    """This rank's block of the rows that the first rank makes."""
    return comm.scatter(on_first_rank(comm, lambda: np.array_split(make(), comm.size)))
