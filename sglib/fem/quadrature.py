"""Quadrature rules that treat a cell's vertices alike.

The order of a cell's vertices depends on the partition. Under a symmetric rule the points do not,
so one rank and many compute the same numbers. Firedrake's rules on triangles are symmetric
already, but most of those on tetrahedra are not.
"""

import itertools
from functools import cache, cached_property

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, make_quadrature

from .geometry import Space

# Keast's rule of degree 6 (Comput. Methods Appl. Mech. Engrg. 55, 1986): for each orbit, three
# barycentric coordinates and the weight of each point.
_KEAST = [
    ((0.214602871259151684,) * 3, 0.0399227502581678704),
    ((0.0406739585346113397,) * 3, 0.0100772110553206572),
    ((0.322337890142275646,) * 3, 0.0553571815436543906),
    ((0.0636610018750175299, 0.0636610018750175299, 0.269672331458315867), 27 / 560),
]


class _Rule(QuadratureRule):
    """A rule that prints its points once. UFL compares and hashes elements by that text."""

    @cached_property
    def ufl_signature(self) -> str:
        """What UFL keys compiled kernels by."""
        return super().__repr__()

    def __repr__(self) -> str:
        return self.ufl_signature


def rule_of(points: list, weights: list) -> QuadratureRule:
    """The rule with these points of the reference simplex, and weights in these proportions."""
    cell = ufc_simplex(len(points[0]))
    scaled = np.array(weights) * cell.volume() / sum(weights)
    return _Rule(PointSet(np.array(points)), scaled, ref_el=cell)


@cache
def standard_rule(dim: int, degree: int) -> QuadratureRule:
    """Firedrake's own rule of this degree."""
    rule = make_quadrature(ufc_simplex(dim), degree)
    return rule_of(list(rule.point_set.points), list(rule.weights))


@cache
def symmetric_rule(dim: int, degree: int) -> QuadratureRule:
    """A rule on the simplex that is exact to `degree`. In 3-D it is large beyond degree 6."""
    standard = standard_rule(dim, degree)
    if dim == 2 or degree in (2, 5):
        return standard
    usual = standard.point_set.points, standard.weights
    points = []
    weights = []
    for point, weight in _KEAST if degree <= 6 else zip(*usual, strict=True):
        orbit = list(itertools.permutations([*point, 1 - sum(point)], 3))
        orbit = sorted(set(orbit)) if degree <= 6 else orbit
        points += orbit
        weights += [weight] * len(orbit)
    return rule_of(points, weights)


@cache
def nodal_rule(dim: int, degree: int) -> QuadratureRule:
    """Equal weights at the equispaced Lagrange nodes, for averaging a broken field there."""
    nodes = [n for n in itertools.product(range(degree + 1), repeat=dim) if sum(n) <= degree]
    return rule_of(list(np.array(nodes) / degree), [1.0] * len(nodes))


def shaped_space(mesh: fd.MeshGeometry, element: fd.FiniteElement, shape: tuple[int, ...]) -> Space:
    """The space of scalars, vectors or tensors in this element."""
    if not shape:
        return fd.FunctionSpace(mesh, element)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, element, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, element, shape=shape)


def point_space(
    mesh: fd.MeshGeometry, rule: QuadratureRule, degree: int, shape: tuple[int, ...] = ()
) -> Space:
    """The space of a value at each of a rule's points."""
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme=rule)
    return shaped_space(mesh, element, shape)


def measures(mesh: fd.MeshGeometry, degree: int, mixed: bool) -> tuple[ufl.Measure, ufl.Measure]:
    """dx and ds for the potential's forms, with an element of this degree."""
    degree = 2 * degree + 2
    dx = ufl.dx(mesh, degree=degree if mixed else 8)
    if (mesh.geometric_dimension, degree) == (3, 6):
        dx = ufl.dx(mesh, degree=degree, scheme=symmetric_rule(3, degree))
    return dx, ufl.ds(mesh, degree=degree)
