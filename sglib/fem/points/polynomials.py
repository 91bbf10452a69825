"""A field's values anywhere in its cells, from samples that determine its polynomials.

It needs no basis of the field's own element, so it serves every element, and every derivative.
"""

import ctypes
import itertools
import math
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
from FIAT.reference_element import SimplicialComplex, make_lattice
from finat.finiteelementbase import FiniteElementBase

from ..geometry import Space
from ..kernels import compiled, summed
from ..quadrature import point_space, rule_of
from .cells import Cells, Ends


class Polynomials:
    """The polynomials of a `degree` on each piece of a cell. Only a macro element has several.

    If a Lagrange element's `nodes` are given, its own Functions serve as the samples.
    """

    def __init__(self, pieces: SimplicialComplex, degree: int, nodes: tuple | None = None):
        self._is_nodal = nodes is not None
        dim = pieces.get_spatial_dimension()
        simplices = pieces.get_topology()[dim].values()
        corners = np.array([pieces.get_vertices_of_subcomplex(simplex) for simplex in simplices])
        # Monomials are taken about the pieces' middles. For a whole cell the kernel subtracts that.
        self._middles = corners.mean(axis=1)
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

        every = itertools.product(range(degree + 1), repeat=dim)
        powers = [power for power in every if sum(power) <= degree]
        points = np.array([make_lattice(piece, degree, variant="gl") for piece in corners])
        if nodes is not None:
            points = np.array([nodes])
        offsets = points - self._middles[:, None]
        self._fit = np.linalg.inv((offsets[:, :, None] ** np.array(powers)).prod(axis=-1))
        self._rule = rule_of(list(points.reshape(-1, dim)), [1.0] * len(corners) * len(powers))
        self._degree = degree

        # For each axis, the matrix that takes a polynomial's coefficients to its derivative's.
        self._derivatives = np.zeros((dim, len(powers), len(powers)))
        for column, power in enumerate(powers):
            for axis in np.flatnonzero(power):
                lowered = tuple(k - (other == axis) for other, k in enumerate(power))
                self._derivatives[axis, powers.index(lowered), column] = power[axis]

        listed = str([list(power) for power in powers]).replace("[", "{").replace("]", "}")
        macros = {"D": dim, "DEGREE": degree, "TERMS": len(powers), "POWERS": listed}
        macros["ORIGIN"] = 1 / (dim + 1) if len(corners) == 1 else 0
        self._library = compiled(Path(__file__).with_name("polynomials.c"), **macros)

    def space(self, mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> Space:
        """The space of the samples of a field of this shape."""
        return point_space(mesh, self._rule, self._degree, shape)

    def values(self, samples: fd.Function, cells: Cells, ends: Ends) -> np.ndarray:
        """The field at the ends, indexed by point and component."""
        return self._evaluate(self._coefficients(samples, cells), ends)

    def gradients(self, samples: fd.Function, cells: Cells, ends: Ends) -> np.ndarray:
        """The field's gradient at the paths' `ends`, indexed by point, component and axis."""
        coefficients = self._coefficients(samples, cells)
        slopes = [self._evaluate(along @ coefficients, ends) for along in self._derivatives]
        return np.einsum("apc,pai->pci", np.array(slopes), cells.slopes(ends.cells))

    def spread(self, weights: np.ndarray, space: Space, cells: Cells, ends: Ends) -> np.ndarray:
        """The transpose of `values`, onto the `space` of the samples."""
        coefficients = np.zeros((len(cells), *self._fit.shape[:2], space.value_size))
        self._call("spread", ends, coefficients, np.ascontiguousarray(weights))
        by_samples = _on_each_piece(self._fit.mT, cells.send_back(coefficients))
        nodes = space.cell_node_map().values.ravel()
        count = space.dof_dset.total_size
        components = by_samples.reshape(len(nodes), space.value_size).T
        sums = np.column_stack([np.bincount(nodes, part, count) for part in components])
        return summed(space, sums.reshape(count, *space.value_shape))

    def _coefficients(self, samples: fd.Function, cells: Cells) -> np.ndarray:
        """Indexed by cell, piece, monomial and component."""
        nodes = samples.function_space().cell_node_map().values
        shape = len(nodes), *self._fit.shape[:2], math.prod(samples.ufl_shape)
        known = samples.dat.data_ro_with_halos if self._is_nodal else samples.dat.data_ro
        return cells.fetch(_on_each_piece(self._fit, known.take(nodes, axis=0).reshape(shape)))

    def _evaluate(self, coefficients: np.ndarray, ends: Ends) -> np.ndarray:
        values = np.empty((len(ends.cells), coefficients.shape[-1]))
        self._call("evaluate", ends, np.ascontiguousarray(coefficients), values)
        return values

    def _call(self, name: str, ends: Ends, coefficients: np.ndarray, values: np.ndarray) -> None:
        rows, points = self._in_pieces(ends)
        sizes = [ctypes.c_int64(size) for size in values.shape]
        arrays = rows, points, coefficients, values
        self._library[name](*sizes, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))

    def _in_pieces(self, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """Each end's row of the coefficients, and its place from its piece's origin.

        Its piece is that in which its least barycentric coordinate is greatest.
        """
        if len(self._middles) == 1:
            return ends.cells, ends.reference
        from_middle = (ends.reference - self._middles[:, None]) @ self._inverses
        piece = np.minimum(from_middle.min(axis=-1), -from_middle.sum(axis=-1)).argmax(axis=0)
        return ends.cells * len(self._middles) + piece, ends.reference - self._middles[piece]


def _on_each_piece(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply by each piece's matrix. The values are indexed by cell, piece, row and component."""
    cells, pieces, rows, width = values.shape
    columns = values.transpose(1, 0, 3, 2).reshape(pieces, cells * width, rows)
    return (columns @ matrices.mT).reshape(pieces, cells, width, rows).transpose(1, 0, 3, 2)


@cache
def _shared(pieces: SimplicialComplex, degree: int, nodes: tuple | None = None) -> Polynomials:
    return Polynomials(pieces, degree, nodes)


def is_lagrange(space: Space) -> bool:
    """Whether its unknowns are a continuous polynomial's values at points."""
    element = space.ufl_element()
    return element.family() == "Lagrange" and element.variant() in (None, "equispaced", "spectral")


def nodes_of(space: Space) -> tuple:
    """A Lagrange space's nodes in the reference cell."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    return tuple(next(iter(node.pt_dict)) for node in element.fiat_equivalent.dual_basis())


def lagrange_polynomials(space: Space) -> Polynomials:
    """The polynomials whose samples are the Functions of this Lagrange space."""
    return _shared(space.finat_element.complex, space.finat_element.degree, nodes_of(space))


def elements_of(space: Space) -> list[FiniteElementBase]:
    """The elements of a space's parts, but for any on R."""
    return [part.finat_element for part in space if part.finat_element is not None]


def polynomials_of(function: fd.Function, derivatives: int = 0) -> Polynomials:
    """The polynomials that hold a Function exactly, after so many `derivatives`."""
    elements = elements_of(function.function_space())
    pieces = max((element.complex for element in elements), key=lambda c: len(c.get_vertices()))
    degree = max(element.degree for element in elements)
    return _shared(pieces, max(degree - derivatives, 0))
