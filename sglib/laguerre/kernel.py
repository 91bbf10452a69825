"""The functions of `cells.c`, and the structures that they take."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..fem.kernels import compiled
from ..model.basins import Basin, Box, Ellipse, Polygon

SIDES = 128  # of the polygon that stands for an ellipse
# The failures that the C functions return.
NO_ROOM = -1
NO_MEMORY = -3
_PER_THREAD = 300  # cells: fewer do not pay for waking it
_START: Any = ctypes.c_char * 0  # of an array, which must be contiguous and writable
_FUNCTIONS = {
    "measure": 11,
    "revive": 6,
    "doubt": 2,
    "respond": 6,
    "laplacian": 6,
    "neighbours": 6,
}  # their arguments


@cache
def _library(dim: int, periodic: bool) -> dict[str, Callable[..., int]]:
    library = compiled(Path(__file__).with_name("cells.c"), D=dim, PERIODIC=int(periodic))
    kinds = {
        k: ctypes.CFUNCTYPE(ctypes.c_long, *[ctypes.c_void_p] * n) for k, n in _FUNCTIONS.items()
    }
    return {name: kind((name, library)) for name, kind in kinds.items()}


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """The caller's thread is one of them."""
    return ThreadPoolExecutor(threads - 1, "sglib")


os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


def structure(*members: Any) -> np.ndarray:
    """A C structure of whole numbers and of pointers to arrays, which the caller must keep."""
    return np.array([_word(member) for member in members], dtype=np.int64)


def _word(value: Any) -> int:
    if isinstance(value, np.ndarray):  # three times as quick as `value.ctypes.data`
        return ctypes.addressof(_START.from_buffer(value))
    return int(value or 0)


def _polygon(basin: Ellipse | Polygon) -> Polygon:
    """An ellipse's has its area. Their second moments differ by 1e-8."""
    if isinstance(basin, Polygon):
        return basin
    angles, step = np.linspace(0, 2 * np.pi, SIDES, endpoint=False, retstep=True)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) * np.sqrt(step / np.sin(step))
    return Polygon(basin.centroid + circle * basin.semi_axes)


class Kernel:
    """Calls those functions for one basin. Its `shape` is the one that they cut cells from."""

    def __init__(self, basin: Basin, threads: int = 1):
        self.threads = threads
        self.shape = shape = basin if isinstance(basin, Box) else _polygon(basin)
        self.box = shape.bounds
        self.dim = shape.dim
        self.volume = shape.area
        self._functions = _library(self.dim, bool(self.box.periodic))
        self._walls = np.zeros((0, 3))
        radius = self.box.lengths[:2]
        if isinstance(shape, Polygon):
            normals = shape.normals
            self._walls = np.column_stack([normals, shape.support(normals)])
            clear = self._walls[:, 2] - normals @ shape.centroid
            radius = radius * (clear / np.linalg.norm(normals * radius, axis=1)).min()
        ends = np.zeros((3, 3))
        ends[:, : self.dim] = *np.transpose(self.box.sides), self.box.wraps * self.box.lengths
        numbers = np.concatenate([ends.ravel(), shape.centroid[:2], radius])
        self.basin = np.append(numbers.view(np.int64), structure(len(self._walls), self._walls))

    def reach(self, arms: np.ndarray) -> float:
        """How many times the basin must grow about its centroid, to hold these offsets."""
        if not len(self._walls):
            return float(np.abs(2 * arms / self.box.lengths).max())
        normals = self._walls[:, :2]
        offsets = self._walls[:, 2]
        return max(
            (arms @ n).max() for n in normals / (offsets - normals @ self.shape.centroid)[:, None]
        )

    def __call__(self, name: str, *arguments: Any) -> int:
        status = self._functions[name](*map(_word, arguments))
        if status == NO_MEMORY:
            raise MemoryError("there is no memory left to cut cells in: use fewer parcels")
        return status

    def on_threads(self, cells: int, name: str, *arguments: Any) -> int:
        """Make the same call on as many threads as these `cells` pay for. Give the least result."""
        count = min(self.threads, cells // _PER_THREAD)
        others = [_pool(self.threads).submit(self, name, *arguments) for _ in range(count - 1)]
        try:
            own = self(name, *arguments)
        finally:
            wait(others)  # they write to the caller's arrays
        return min([own, *(other.result() for other in others)])
