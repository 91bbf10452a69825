"""Sums and failures that every MPI rank must agree on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError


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
    """Raise on every rank what local work raised on one, so that none is left waiting."""
    failure: Exception | None = None
    try:
        yield
    except (InputError, OSError) as error:
        failure = error
    for found in comm.allgather(failure) if comm.size > 1 else [failure]:
        if found is not None:
            raise found


def block_of(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """This rank's rows, as PETSc's simple partitioner deals them."""
    return np.array_split(rows, comm.size)[comm.rank]
