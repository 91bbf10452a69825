"""Piecewise polynomials on the box's structured mesh, evaluated anywhere in batches.

Each cube of the mesh is cut into simplices along its main diagonal. The equispaced Lagrange nodes
of all cells then form one regular lattice, and a point's cell follows from arithmetic. A field
kept in lattice order is also the same on any number of MPI ranks.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import mul

import numpy as np

from ..errors import InputError
from ..model.basins import Box

_BATCH = 8192  # points whose temporaries fit in cache


@dataclass(frozen=True)
class Lattice:
    """The nodes of continuous elements of the given degree, on n cells along each axis."""

    domain: Box
    n: int | tuple[int, ...]
    degree: int

    @cached_property
    def cells(self) -> np.ndarray:
        return np.broadcast_to(self.n, self.domain.dim)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.cells * self.degree + 1).tolist())

    @cached_property
    def distinct_shape(self) -> tuple[int, ...]:
        """The last nodes along a periodic axis repeat the first."""
        return tuple((self.shape - self.domain.wraps).tolist())

    @cached_property
    def spacing(self) -> np.ndarray:
        """The distance between neighbouring nodes, along each axis."""
        return self.domain.lengths / (self.cells * self.degree)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def axes(self) -> list[np.ndarray]:
        sides = self.domain.sides
        return [np.linspace(a, b, count) for (a, b), count in zip(sides, self.shape, strict=True)]

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes, one per row, in lattice order."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(self.size, -1)

    def index(self, nodes: np.ndarray) -> np.ndarray:
        """The first place of each node in lattice order."""
        steps = (nodes - self.domain.lower) / self.spacing
        steps = np.rint(steps).astype(int) % self.distinct_shape
        return np.ravel_multi_index(tuple(steps.T), self.shape)

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The nodes that lie so many steps along the axes. Steps are columns, and nodes rows."""
        return np.column_stack([axis[along] for axis, along in zip(self.axes, steps, strict=True)])

    def evaluate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Evaluate a field, given as one row per node, at points of the box."""
        result = np.zeros((len(points), *values.shape[1:]))
        for batch, cells in self._locate(points):
            for node, weight in cells.basis():
                result[batch] += (values.take(node, axis=0).T * weight).T
        return result

    def gradient(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The gradient of a scalar field at points of the box, one per row."""
        result = np.empty(points.shape)
        for batch, cells in self._locate(points):
            result[batch] = cells.gradient(values) * self.cells / self.domain.lengths
        return result

    def part(self, first: np.ndarray, past: np.ndarray) -> "Part":
        """The nodes of the cubes from `first` up to `past`."""
        box = self.domain
        sides = box.lower + box.lengths * np.array([first, past]) / self.cells
        sides[1] = np.where(past == self.cells, box.upper, sides[1])
        return Part(Box(sides.T), tuple((past - first).tolist()), self.degree, self, tuple(first))

    def position(self, points: np.ndarray) -> np.ndarray:
        """The points as columns, in units of cells."""
        box = self.domain
        return (np.array(points.T, order="C") - box.lower[:, None]) * self._scale

    @cached_property
    def _scale(self) -> np.ndarray:
        return (self.cells / self.domain.lengths)[:, None]

    def _locate(self, points: np.ndarray) -> Iterator[tuple[slice, "_Cells"]]:
        points = self.domain.wrapped(points)
        slack = 1e-9 + (self._scale.T * self.domain.rounding).max()
        for start in range(0, len(points), _BATCH):
            batch = slice(start, start + _BATCH)
            position = self.position(points[batch])
            if not (position.min() >= -slack and (position.max(1) <= self.cells + slack).all()):
                where = points[batch][np.argmin(self.domain.contains(points[batch]))]
                raise InputError(f"the point {where.tolist()} is outside the domain")
            yield batch, _Cells(self, position)


@dataclass(frozen=True)
class Part(Lattice):
    """A box of the cubes of a `whole` lattice, from its cube `first` on."""

    whole: Lattice
    first: tuple[int, ...]

    def position(self, points: np.ndarray) -> np.ndarray:
        """The points' positions in cells. They round as the whole lattice's do, on any ranks."""
        return self.whole.position(points) - np.array(self.first)[:, None]

    @property
    def steps(self) -> np.ndarray:
        """Each node's index along each axis of the whole lattice."""
        own = np.indices(self.shape).reshape(len(self.shape), -1)
        return own + self.degree * np.array(self.first)[:, None]


@cache
def _multi_indices(degree: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each node of a simplex: its steps along the simplex's walk, and its barycentric index."""
    steps = np.array(list(itertools.combinations_with_replacement(range(degree, -1, -1), dim)))
    return steps, -np.diff(steps, prepend=degree, append=0)


class _Cells:
    """The simplices that hold a batch of points, given in units of cells.

    A simplex is the walk from its cube's first corner to the last, along the axes in falling
    order of the point's fractional coordinates. Their differences are the barycentric ones.
    """

    def __init__(self, lattice: Lattice, position: np.ndarray):
        dim = len(position)
        k = lattice.degree
        self.strides = np.cumprod([1, *lattice.shape[:0:-1]])[::-1]
        cube = np.minimum(position.astype(np.intp), lattice.cells[:, None] - 1)
        self.corner: np.ndarray = k * (self.strides[:, None] * cube).sum(axis=0)
        fractions = list(position - cube)
        self.walk = list(self.strides)
        for i, j in itertools.combinations(range(dim), 2):
            a = fractions[i]
            b = fractions[j]
            swap = (a < b) * (self.walk[j] - self.walk[i])
            fractions[i] = np.maximum(a, b)
            fractions[j] = np.minimum(a, b)
            self.walk[i] = self.walk[i] + swap
            self.walk[j] = self.walk[j] - swap
        self.scaled = [k * (a - b) for a, b in itertools.pairwise([1, *fractions, 0])]
        self.degree = k
        # factors[j][a] is the polynomial of degree a in the j-th barycentric coordinate
        # that is 1 at a/k and 0 at the multiples of 1/k below it.
        self.factors: list[list] = [[1.0, s] for s in self.scaled]
        for row, s in zip(self.factors, self.scaled, strict=True):
            for a in range(1, k):
                row.append(row[a] * (s - a) / (a + 1))

    def _nodes(self) -> Iterator[tuple[np.ndarray, list[int]]]:
        """Each node's place in the lattice, and its barycentric multi-index."""
        for counts, powers in zip(*_multi_indices(self.degree, len(self.walk)), strict=True):
            steps = (count * step for count, step in zip(counts, self.walk, strict=True) if count)
            yield sum(steps, self.corner), powers

    def _product(self, powers: list[int], skip: int = -1) -> list[np.ndarray]:
        return [self.factors[j][a] for j, a in enumerate(powers) if a and j != skip]

    def basis(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each node's place in the lattice, and its basis function's value."""
        for node, powers in self._nodes():
            yield node, reduce(mul, self._product(powers))

    def gradient(self, values: np.ndarray) -> np.ndarray:
        slopes: list[list] = [[0.0, 1.0] for _ in self.scaled]
        for row, factors, s in zip(slopes, self.factors, self.scaled, strict=True):
            for a in range(1, self.degree):
                row.append((row[a] * (s - a) + factors[a]) / (a + 1))
        partial = np.zeros((len(slopes), len(self.corner)))
        for node, powers in self._nodes():
            value = values.take(node)
            for j, a in enumerate(powers):
                if a:
                    partial[j] += reduce(mul, self._product(powers, j), value * slopes[j][a])
        along = self.degree * np.diff(partial, axis=0)
        walk = np.array(self.walk)
        return np.column_stack([(along * (walk == stride)).sum(axis=0) for stride in self.strides])


@dataclass(frozen=True, eq=False)
class Field:
    """A piecewise polynomial on a uniform mesh of a box, which needs no Firedrake to evaluate.

    Call it on points of the box, or read its `grid`.

    Attributes
    ----------
    lattice
        The mesh's nodes.
    values
        A scalar, vector or matrix for each node.
    """

    lattice: Lattice
    values: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the field.

        Parameters
        ----------
        points
            Points of the box, with their coordinates along the last axis.

        Returns
        -------
        numpy.ndarray
            A scalar, vector or matrix for each point.
        """
        points = np.asarray(points, dtype=float)
        flat = self.lattice.evaluate(self.values, points.reshape(-1, self.lattice.domain.dim))
        return flat.reshape(points.shape[:-1] + self.values.shape[1:])

    def over(self, domain: Box, values: np.ndarray | None = None) -> "Field":
        """Stretch the field over another box.

        Parameters
        ----------
        domain
            That box.
        values
            Other values for the nodes. By default they are the field's own.

        Returns
        -------
        Field
            The field on that box.
        """
        own = self.lattice
        lattice = own if domain == own.domain else Lattice(domain, own.n, own.degree)
        return Field(lattice, self.values if values is None else values)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the field's gradient.

        Parameters
        ----------
        points
            Points of the box, one per row.

        Returns
        -------
        numpy.ndarray
            The derivatives at each point, along a new last axis.
        """
        entries = self.values.reshape(len(self.values), -1).T
        found = [self.lattice.gradient(entry.copy(), points) for entry in entries]
        return np.stack(found, axis=1).reshape(len(points), *self.values.shape[1:], points.shape[1])

    @property
    def known(self) -> np.ndarray:
        """Whether each node has a value. One that is outside the field's own mesh has NaN."""
        return ~np.isnan(self.values.reshape(len(self.values), -1)).any(axis=1)

    @property
    def grid(self) -> np.ndarray:
        """The values, indexed by x, y and z."""
        return self.values.reshape(self.lattice.shape + self.values.shape[1:])
