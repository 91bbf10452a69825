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
from ..kernels import compiled
from ..quadrature import point_space, rule_of
from .cells import Cells, Ends


class Polynomials:
    """The polynomials of a `degree` on each piece of a cell. Only a macro element has several."""

    def __init__(self, pieces: SimplicialComplex, degree: int):
        dim = pieces.get_spatial_dimension()
        simplices = pieces.get_topology()[dim].values()
        corners = np.array([pieces.get_vertices_of_subcomplex(simplex) for simplex in simplices])
        self._middles = corners.mean(axis=1)  # monomials are taken about these
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

        every = itertools.product(range(degree + 1), repeat=dim)
        powers = [power for power in every if sum(power) <= degree]
        points = np.array([make_lattice(piece, degree, variant="gl") for piece in corners])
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

    def spread(self, weights: np.ndarray, space: Space, cells: Cells, ends: Ends) -> fd.Cofunction:
        """The transpose of `values`, onto the `space` of the samples."""
        coefficients = np.zeros((len(cells), *self._fit.shape[:2], space.value_size))
        self._call("spread", ends, coefficients, np.ascontiguousarray(weights))
        by_samples = self._fit.mT @ cells.send_back(coefficients)
        nodes = space.cell_node_map().values
        result = fd.Cofunction(space.dual())
        result.dat.data[nodes] = by_samples.reshape(*nodes.shape, *space.value_shape)
        return result

    def _coefficients(self, samples: fd.Function, cells: Cells) -> np.ndarray:
        """Indexed by cell, piece, monomial and component."""
        nodes = samples.function_space().cell_node_map().values
        shape = len(nodes), *self._fit.shape[:2], math.prod(samples.ufl_shape)
        values = samples.dat.data_ro[nodes].reshape(shape)
        return cells.fetch(np.einsum("smn,ksnc->ksmc", self._fit, values, optimize=True))

    def _evaluate(self, coefficients: np.ndarray, ends: Ends) -> np.ndarray:
        values = np.empty((len(ends.cells), coefficients.shape[-1]))
        self._call("evaluate", ends, np.ascontiguousarray(coefficients), values)
        return values

    def _call(self, name: str, ends: Ends, coefficients: np.ndarray, values: np.ndarray) -> None:
        piece = self._piece_of(ends.reference)
        rows = ends.cells * len(self._middles) + piece
        points = ends.reference - self._middles[piece]
        sizes = [ctypes.c_int64(size) for size in values.shape]
        arrays = rows, points, coefficients, values
        self._library[name](*sizes, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))

    def _piece_of(self, points: np.ndarray) -> np.ndarray | int:
        """The piece that holds each point: where its least barycentric coordinate is greatest."""
        if len(self._middles) == 1:
            return 0
        from_middle = (points - self._middles[:, None]) @ self._inverses
        return np.minimum(from_middle.min(axis=-1), -from_middle.sum(axis=-1)).argmax(axis=0)


@cache
def _shared(pieces: SimplicialComplex, degree: int) -> Polynomials:
    return Polynomials(pieces, degree)


def elements_of(space: Space) -> list[FiniteElementBase]:
    """The elements of a space's parts, but for any on R."""
    return [part.finat_element for part in space if part.finat_element is not None]


def polynomials_of(function: fd.Function, derivatives: int = 0) -> Polynomials:
    """The polynomials that hold a Function exactly, after so many `derivatives`."""
    elements = elements_of(function.function_space())
    pieces = max((element.complex for element in elements), key=lambda c: len(c.get_vertices()))
    degree = max(element.degree for element in elements)
    return _shared(pieces, max(degree - derivatives, 0))
