"""The density that a run on parcels shows: their smoothed values at the mesh's nodes."""

from functools import lru_cache

import numpy as np

from ...fem.grid import Grid
from ...model.basins import Box
from ...model.placement import MASS, VOLUME
from ...parallel import dot, total
from ...results.box_functions import grid_of
from .nodes import BoxNodes, Nodes
from .smoothing import Smoothing

_WIDTH = 0.9  # of a parcel on the mesh, in spacings of the parcels


class ShownDensity:
    """Each parcel has this `shape`, as a share of a cube of its volume, and the mass is theirs.

    `volumes` are the integrals of the nodes' basis functions. A forcing changes the parcels'
    volumes, which have no derivative. So the width then stays that of the `first` rows.
    """

    def __init__(
        self,
        nodes: Nodes,
        box: Box,
        volumes: np.ndarray,
        shape: np.ndarray,
        first: np.ndarray | None,
    ):
        self._nodes = nodes
        self._box = box
        self._comm = nodes.comm
        self._volumes = volumes
        self._shape = shape
        self._first = first
        self._smoothing = lru_cache(1)(self._smoothing_for)

    def _smoothing_for(self, spacing: float) -> Smoothing:
        nodes = self._nodes
        box = self._box
        width = _WIDTH * spacing * self._shape
        if isinstance(nodes, BoxNodes):
            grid = grid_of(nodes.lattice)
        else:
            intervals = np.ceil(1.5 * box.lengths / width).astype(int)
            grid = Grid(box.lower, box.lengths, intervals, box.wraps)
        return Smoothing(self._comm, grid, nodes.coordinates, width)

    def _smoothed(self, rows: np.ndarray) -> tuple[Smoothing, np.ndarray, np.ndarray]:
        """The smoothing, the parcels' nearest points of the box, and the values that those give."""
        sized = rows if self._first is None else self._first
        volume, count = total(self._comm, [sized[:, VOLUME].sum(), len(sized)])
        smoothing = self._smoothing((volume / count) ** (1 / self._box.dim))
        points = np.clip(rows[:, :MASS], *self._box.walls)
        return smoothing, points, smoothing(points, rows[:, MASS])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        _, _, values = self._smoothed(rows)
        mass = total(self._comm, rows[:, MASS].sum())
        return mass / dot(self._comm, self._volumes, values) * values

    def adjoint(self, seed: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        smoothing, points, values = self._smoothed(rows)
        mass = total(self._comm, rows[:, MASS].sum())
        integral = dot(self._comm, self._volumes, values)
        by_total = dot(self._comm, seed, values) / integral
        by_values = mass / integral * (seed - by_total * self._volumes)
        by_points, by_mass = smoothing.adjoint(by_values, points, rows[:, MASS])
        by_rows = np.zeros_like(rows)
        by_rows[:, :MASS] = by_points * (points == rows[:, :MASS])
        by_rows[:, MASS] = by_mass + by_total
        return [by_rows]
