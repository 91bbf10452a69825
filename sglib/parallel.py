"""Sums and failures that every MPI rank must agree on."""

import math
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from .errors import exit_code

PATIENCE = 10.0  # seconds that a rank which has failed waits for the others
_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.Free())


def total(comm: MPI.Comm, values: Any) -> Any:
    """The sum over ranks of a number or an array."""
    values = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values[()]


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    return float(total(comm, np.vdot(a, b)) if comm.size > 1 else np.vdot(a, b))


def norm(comm: MPI.Comm, a: np.ndarray) -> float:
    return dot(comm, a, a) ** 0.5


def extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value on any rank."""
    ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return float(-ends[0]), float(ends[1])


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what one raised, or else end them all. None is left waiting.

    The others may be inside a sum that the failed rank will never join, where nothing can reach
    them. So it waits only a while for them to come to the end of this block, or of another.
    """
    if comm.size == 1:
        yield
        return
    channel = comm.Get_attr(_CHANNEL)
    if channel is None:  # on its own, so that it matches no such sum
        channel = comm.Dup()
        comm.Set_attr(_CHANNEL, channel)
    try:
        yield
    except BaseException as error:
        if getattr(error, "_known_on", None) != channel.py2f():
            _compare(channel, error)
        raise
    failure = _compare(channel, None)
    if failure:
        raise failure


def _compare(channel: MPI.Comm, error: BaseException | None) -> BaseException | None:
    """This rank's failure, or else the first of the others'."""
    failed = np.array([float(error is not None)])
    request = channel.Iallreduce(MPI.IN_PLACE, failed)
    deadline = time.monotonic() + PATIENCE
    while error is not None and not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            message = f"rank {channel.rank} failed alone, so all ranks are ended: {error!r}"
            print(f"sglib: error: {message}", file=sys.stderr, flush=True)
            channel.Abort(exit_code(error))
        time.sleep(1e-3)
    request.Wait()
    if not failed.any():
        return None
    found = [error, *channel.allgather(error and _portable(error))]
    first: Any = next(failure for failure in found if failure is not None)
    first._known_on = channel.py2f()
    return first


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank failed: {error!r}")


def block_of(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """This rank's rows, as PETSc's simple partitioner deals them."""
    return np.array_split(rows, comm.size)[comm.rank] if comm.size > 1 else rows


def joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows in turn, on each."""
    if comm.size == 1:
        return rows
    counts = np.array(comm.allgather(len(rows)))
    whole = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
    comm.Allgatherv(np.ascontiguousarray(rows), (whole, counts * math.prod(rows.shape[1:])))
    return whole


class Route:
    """Sends each row of an array to the rank that `owners` names, and brings answers back."""

    def __init__(self, comm: MPI.Comm, owners: np.ndarray):
        self._comm = comm
        if comm.size > 1:
            self._order = np.argsort(owners, kind="stable")
            self._sent = np.bincount(owners, minlength=comm.size)
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that have come to this rank."""
        if self._comm.size == 1:
            return rows
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `send`."""
        if self._comm.size == 1:
            return rows
        returned = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(returned)
        answers[self._order] = returned
        return answers

    def _exchange(self, rows: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        outgoing = np.ascontiguousarray(rows), leaving * width
        self._comm.Alltoallv(outgoing, (arrived, arriving * width))
        return arrived
