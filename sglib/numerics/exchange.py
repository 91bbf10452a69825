"""Moving nodal values and points between ranks, through PETSc's star forests.

Each rank evaluates fields on one subdomain of the box's cubes. A point is sent to the rank of its
subdomain, however far away that is, and its answer is sent back. So no rank needs a whole field.
"""

import math
from functools import cache, cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .lattice import Basis, Field, Lattice
from .subdomains import Subdomains, rank_grid


@cache
def _row(shape: tuple[int, ...]) -> MPI.Datatype:
    width = math.prod(shape)
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Star:
    """Links each of this rank's leaves to a root: that with the given place on the given rank."""

    def __init__(self, comm: MPI.Comm, roots: int, ranks: np.ndarray, places: np.ndarray):
        self._roots = roots
        self._places = places
        self._forest = None
        if comm.size > 1:
            self._forest = PETSc.SF().create(comm)
            graph = np.column_stack([ranks, places]).astype(PETSc.IntType)
            self._forest.setGraph(roots, None, graph.ravel())

    def fetch(self, roots: np.ndarray) -> np.ndarray:
        """Each leaf's copy of its root's row."""
        if self._forest is None:
            return roots.take(self._places, axis=0)
        leaves = np.empty((len(self._places), *roots.shape[1:]))
        arguments = _row(roots.shape[1:]), np.array(roots, float, order="C"), leaves
        self._forest.bcastBegin(*arguments, MPI.REPLACE)
        self._forest.bcastEnd(*arguments, MPI.REPLACE)
        return leaves

    def add(self, leaves: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: each root's sum of its leaves' rows."""
        if self._forest is None and leaves.ndim == 1:
            return np.bincount(self._places, leaves, self._roots)
        if self._forest is None:
            return np.column_stack([self.add(column) for column in leaves.T])
        roots = np.zeros((self._roots, *leaves.shape[1:]))
        arguments = _row(roots.shape[1:]), np.array(leaves, float, order="C"), roots
        self._forest.reduceBegin(*arguments, MPI.SUM)
        self._forest.reduceEnd(*arguments, MPI.SUM)
        return roots


class Partition:
    """Where a lattice's nodes are among the ranks. This rank owns those at `steps`."""

    def __init__(self, comm: MPI.Comm, lattice: Lattice, steps: np.ndarray):
        self.comm = comm
        self.lattice = lattice
        self._count = steps.shape[1]
        grid = rank_grid(lattice.cells, comm.size)
        self.cubes = Subdomains(lattice.cells, grid)
        first, past = self.cubes.bounds(comm.rank)
        # A rank with no cubes gets no points, and a copy of its neighbour's first.
        self.subdomain = lattice.part(first, np.maximum(past, first + 1))
        # Owners and askers meet at the rank that arithmetic gives each node.
        self._meeting = Subdomains(np.array(lattice.distinct_shape), grid)
        addresses = np.column_stack([np.full(self._count, comm.rank), np.arange(self._count)])
        self._directory = self._to_meeting(steps).add(addresses)
        self._windows: dict[tuple[int, ...], Star] = {}

    def _to_meeting(self, steps: np.ndarray) -> Star:
        meeting = self._meeting
        roots = meeting.sizes[self.comm.rank]
        return Star(self.comm, roots, meeting.owner(steps), meeting.within(steps))

    def window(self, margins: tuple[int, ...]) -> Star:
        """Links the subdomain's nodes, and so many more all round, to the owned ones.

        Beyond a wall the lattice is mirrored, and along a periodic axis it repeats.
        """
        if margins not in self._windows:
            lattice = self.lattice
            axes = []
            for axis, count in enumerate(lattice.distinct_shape):
                along = np.arange(-margins[axis], self.subdomain.shape[axis] + margins[axis])
                along = (along + self.subdomain.first[axis] * lattice.degree) % (2 * count)
                mirrored = np.minimum(along, 2 * count - 1 - along)
                axes.append(along % count if lattice.domain.wraps[axis] else mirrored)
            steps = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
            ranks, places = self._to_meeting(steps).fetch(self._directory).astype(int).T
            self._windows[margins] = Star(self.comm, self._count, ranks, places.copy())
        return self._windows[margins]

    @property
    def nodes(self) -> Star:
        return self.window((0,) * self.lattice.domain.dim)

    def local(self, values: np.ndarray) -> Field:
        """The field with these owned values, on this rank's subdomain."""
        return Field(self.subdomain, self.nodes.fetch(values))


class Locator:
    """Points that have gone to the ranks of their subdomains. `received` are those that are here.

    Its methods take owned nodal values, or a row for each of the points that this rank gave.
    """

    def __init__(self, partition: Partition, points: np.ndarray, often: bool = False):
        """A locator that is used `often` keeps its basis functions' values."""
        self.partition = partition
        self._often = often
        self._subdomain = partition.subdomain
        comm = partition.comm
        lattice = partition.lattice
        self._star: Star | None = None
        points = lattice.domain.wrapped(points)
        if comm.size > 1:
            self._route(partition.cubes.owner(lattice.position(points)), comm)
        self.received = self.send(points)

    def _route(self, owners: np.ndarray, comm: MPI.Comm) -> None:
        self._staying, leaving = (np.flatnonzero((owners == comm.rank) == b) for b in (True, False))
        self._leaving = leaving[np.argsort(owners[leaving], kind="stable")]
        ranks = owners[self._leaving]
        sent = np.bincount(ranks, minlength=comm.size)
        received, starts = np.empty((2, comm.size), dtype=sent.dtype)
        comm.Alltoall(sent, received)
        comm.Alltoall(np.cumsum(received) - received, starts)
        places = np.arange(len(ranks)) + (starts - np.cumsum(sent) + sent)[ranks]
        PETSc.garbage_cleanup(comm)  # on several ranks, earlier forests are freed only here
        self._star = Star(comm, received.sum(), ranks, places)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send a row for each of this rank's points, and give one for each that it received."""
        if self._star is None:
            return rows
        arrived = self._star.add(rows.take(self._leaving, axis=0))
        return np.concatenate([rows.take(self._staying, axis=0), arrived])

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `send`."""
        if self._star is None:
            return rows
        stayed = len(self._staying)
        answers = np.empty((stayed + len(self._leaving), *rows.shape[1:]))
        answers[self._staying] = rows[:stayed]
        answers[self._leaving] = self._star.fetch(rows[stayed:])
        return answers

    @cached_property
    def _basis(self) -> Basis:
        return self._subdomain.basis(self.received)

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        field = self.partition.local(values)
        return self.reply(
            self._basis.evaluate(field.values) if self._often else field(self.received)
        )

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivatives, along a new last axis."""
        return self.reply(self.partition.local(values).slopes(self.received))

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `evaluate`."""
        weights = self.send(weights)
        nodes = self.partition.nodes
        if self._often or weights.ndim > 1:
            return nodes.add(self._basis.spread(weights))
        return nodes.add(self._subdomain.spread(weights, self.received))
