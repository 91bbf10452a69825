"""A mesh's Lagrange nodes, in an order that is the same on any number of ranks.

A box's nodes are those of a `Lattice`, so its fields are results as they stand. A user's mesh has
its fields resampled on one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from ...fem.grid import Exchange, Subdomains, rank_grid
from ...fem.points.sampling import Points
from ...fem.values import fill
from ...model.basins import Box
from ...parallel import joined
from ...results.box_functions import grid_of
from ...results.functions import Resampling
from ...results.lattice import Field, Lattice
from ...shards import Holders, Shards, holds

_DIRECTION = np.sqrt([2, 3, 5])  # no two nodes of a regular mesh are level along it


class Nodes(ABC):
    """The nodes of the continuous elements of this degree. Arrays have a row for each owned one."""

    index: np.ndarray  # each one's row in `shards`
    coordinates: np.ndarray

    def __init__(self, mesh: fd.MeshGeometry, degree: int):
        self.points = Points.lagrange(mesh, degree)
        self.space = self.points.space
        self.comm = mesh.comm
        self._functions: dict[tuple, fd.Function] = {}

    def function(self, values: np.ndarray) -> fd.Function:
        """A Function with these values, until the next call for that shape."""
        shape = values.shape[1:]
        if shape not in self._functions:
            self._functions[shape] = fd.Function(self.points.shaped(shape))
        return fill(self._functions[shape], values)

    @abstractmethod
    def shards(self, values: np.ndarray) -> Shards:
        """All ranks' values, in that order."""

    @abstractmethod
    def field(self, values: np.ndarray, to: Holders = "all") -> Field:
        """The whole field. A rank that is not among its holders may get only a part."""


class BoxNodes(Nodes):
    """On the box's own mesh. Each rank has a `subdomain` of the lattice for its part of a field."""

    def __init__(self, mesh: fd.MeshGeometry, lattice: Lattice):
        super().__init__(mesh, lattice.degree)
        self.lattice = lattice
        self.index = lattice.index(self.points.coordinates)
        self._steps = np.array(np.unravel_index(self.index, lattice.shape))
        self.coordinates = lattice.at(self._steps)  # free of each cell's own rounding
        self._ranks = rank_grid(lattice.cells, self.comm.size)
        first, past = Subdomains(lattice.cells, self._ranks).bounds(self.comm.rank)
        # A rank with no cubes gets a copy of its neighbour's first.
        self.subdomain = lattice.part(first, np.maximum(past, first + 1))

    @cached_property
    def _exchanges(self) -> tuple[Exchange, Exchange]:
        """From the nodes' owners to a distributed array, and from that to the subdomains."""
        grid = grid_of(self.lattice)
        shares = Subdomains(grid.shape, self._ranks)
        wanted = grid.folded(self.subdomain.steps)
        return Exchange(self.comm, shares, self._steps), Exchange(self.comm, shares, wanted)

    def shards(self, values: np.ndarray) -> Shards:
        owners, subdomains = self._exchanges
        index = np.asarray(np.ravel_multi_index(tuple(self.subdomain.steps), self.lattice.shape))
        return Shards(self.comm, index, subdomains.fetch(owners.add(values)), self.lattice.size)

    def field(self, values: np.ndarray, to: Holders = "all") -> Field:
        lattice = self.lattice if holds(self.comm, to) else self.subdomain
        return Field(lattice, self.shards(values).gather(to))


class UserNodes(Nodes):
    """On a user's mesh, within this `box`. Every rank gets the whole of a field."""

    def __init__(
        self, mesh: fd.MeshGeometry, degree: int, box: Box, resampling: Callable[[], Resampling]
    ):
        super().__init__(mesh, degree)
        self.coordinates = self.points.coordinates
        self._box = box
        self._resampling = resampling

    @cached_property
    def index(self) -> np.ndarray:  # type: ignore[override]
        """The nodes are in their order along one direction."""
        box = self._box
        shares = (self.coordinates - box.lower) / box.lengths
        shares = np.where(box.wraps & (shares > 1 - 1e-9), 0, shares)  # on a seam
        heights = shares @ _DIRECTION[: box.dim]
        return np.searchsorted(np.sort(joined(self.comm, heights)), heights)

    def shards(self, values: np.ndarray) -> Shards:
        return Shards(self.comm, self.index, values, self.space.dim())

    def field(self, values: np.ndarray, to: Holders = "all") -> Field:
        return self._resampling()(self.function(values))
