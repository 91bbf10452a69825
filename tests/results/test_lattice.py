import itertools
import math

import firedrake as fd
import numpy as np
import pytest

from sglib import Box, InputError
from sglib.fem.box import box_mesh
from sglib.fem.quadrature import symmetric_rule
from sglib.flow.mesh.nodes import BoxNodes
from sglib.results.box_functions import grid_of
from sglib.results.lattice import Lattice

pytestmark = pytest.mark.quick


def box(dim):
    return Box([(-1, 2), (0.5, 1), (3, 5)][:dim])


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (2, 5), (3, 2), (3, 3)])
def test_evaluation_agrees_with_firedrake(dim, degree):
    random, domain = np.random.default_rng(degree), box(dim)
    mesh = box_mesh(grid_of(Lattice(domain, 3, 1)), fd.COMM_WORLD)
    lattice = Lattice(domain, 3, degree)
    nodes = BoxNodes(mesh, lattice)
    function = nodes.function(random.normal(size=lattice.size))
    field = nodes.field(function.dat.data_ro)
    points = domain.lower + domain.lengths * random.random((40, dim))
    np.testing.assert_allclose(
        field(points), fd.PointEvaluator(mesh, points).evaluate(function), atol=1e-10
    )
    np.testing.assert_allclose(field(lattice.points), field.values, atol=1e-12)  # on every edge

    differences = [
        (field(points + step) - field(points - step)) / 2e-7 for step in 1e-7 * np.eye(dim)
    ]
    np.testing.assert_allclose(lattice.gradient(field.values, points).T, differences, atol=1e-5)


@pytest.mark.parametrize("point", [(2.001, 0.7), (0, np.nan)])
def test_nothing_is_extrapolated(point):
    with pytest.raises(InputError, match="outside the domain"):
        Lattice(box(2), 2, 1).evaluate(np.zeros(9), np.array([point]))


@pytest.mark.parametrize(("dim", "degree"), [(2, 5), (2, 6), (2, 20), (3, 5), (3, 6), (3, 8)])
def test_quadrature_is_exact_and_symmetric(dim, degree):
    rule = symmetric_rule(dim, degree)
    points = rule.point_set.points
    for powers in itertools.product(range(degree + 1), repeat=dim):
        if sum(powers) <= degree:
            exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + dim)
            assert rule.weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-10)
    corners = np.column_stack([points, 1 - points.sum(axis=1)])
    sums = [
        rule.weights @ np.sin(corners @ (9 * np.array(p)))
        for p in itertools.permutations(range(dim + 1))
    ]
    assert np.ptp(sums) < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_a_refined_mesh_is_the_same_box(dim):
    mesh = box_mesh(grid_of(Lattice(box(dim), 2, 1)), fd.COMM_WORLD)
    fine = fd.MeshHierarchy(mesh, 1)[1].coordinates.dat.data_ro
    np.testing.assert_allclose([fine.min(axis=0), fine.max(axis=0)], np.transpose(box(dim).sides))
