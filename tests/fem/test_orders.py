"""The layer against exact solutions, on meshes that are not boxes."""

import firedrake as fd
import numpy as np
import pytest
from flows import Flow, ball, channel, disc, norm, pentagon
from meshes import jittered

from sglib import analysis, fem


def rates(sizes, errors):
    return np.array([analysis.rate(sizes, column) for column in np.transpose(errors)])


def widths(meshes):
    return [mesh.num_cells() ** (-1 / mesh.geometric_dimension) for mesh in meshes]


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize(
    ("name", "orders", "ceiling"),
    [
        ("mixed2", (3, 2, 1), 5e-3),
        ("mixed3", (4, 3, 2), 3e-4),
        ("argyris", (6, 5, 4), 6e-7),
        ("bell", (5, 4, 3), 2e-6),
        ("hct", (4, 3, 2), 1.2e-3),
    ],
)
def test_each_element_has_its_orders(name, orders, ceiling, boundary):
    for make in (pentagon, disc):
        meshes = [make(level + (name == "bell")) for level in (2, 3)]  # Bell's settle later
        errors = [Flow(m, boundary, **analysis.element(name)).stationary_errors() for m in meshes]
        found = rates(widths(meshes), errors)
        assert (found[1:] > np.array(orders[1:]) - 0.35).all(), found
        assert errors[-1][2] < ceiling
        # The gain of an order in L² needs more regularity than the disc's many flat corners leave.
        assert found[0] > orders[0] - 0.35 or make is disc or errors[-1][0] < 1e-9, found


@pytest.mark.parametrize("make", [pentagon, disc])
def test_shallow_water_has_the_same_orders(make):
    meshes = [make(level) for level in (2, 3)]
    errors = [Flow(mesh, burger=2).stationary_errors() for mesh in meshes]
    assert (rates(widths(meshes), errors) > [2.7, 1.8, 0.9]).all()
    assert (errors[-1] < [6e-6, 3e-4, 4e-3]).all()


@pytest.mark.parametrize("burger", [None, 2])
@pytest.mark.parametrize(("midpoint", "order", "ceiling"), [(False, 1, 9e-3), (True, 2, 5e-4)])
def test_a_moving_flow_has_its_order_in_time(midpoint, order, ceiling, burger):
    for make in (pentagon, disc):
        errors = [Flow(make(2), burger=burger, degree=3).run(n, 0.5, 4, midpoint) for n in (4, 8)]
        assert rates([2, 1], errors)[0] > order - 0.15
        assert errors[-1][0] < ceiling


@pytest.mark.parametrize("burger", [None, 2])
def test_a_moving_flow_has_its_orders_in_h(burger):
    for make in (pentagon, disc):
        meshes = [make(level) for level in (1, 2)]
        errors = [Flow(m, burger=burger, degree=3).run(8, 0.02, 3, True) for m in meshes]
        assert (rates(widths(meshes), errors) > [3.5, 2.7]).all()
        assert (errors[-1] < [3e-5, 6e-5]).all()


def test_three_dimensions_converge_in_h_and_in_time():
    meshes = [ball(level) for level in (2, 3)]
    errors = [Flow(mesh).stationary_errors() for mesh in meshes]
    assert (rates(widths(meshes), errors) > [2.3, 1.5, 0.9]).all()
    assert errors[-1][2] < 3e-2
    coarse, fine = (Flow(ball(1)).run(steps, 1.0)[0] for steps in (2, 4))
    assert np.log2(coarse / fine) > 0.8
    assert fine < 0.08


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize(
    ("name", "orders", "ceiling"),
    [("mixed2", (3, 2, 1), 5e-3), ("mixed3", (4, 3, 2), 4e-4), ("argyris", (6, 5, 4), 2e-6)],
)
def test_a_periodic_channel_has_the_same_orders(name, orders, ceiling, boundary):
    meshes = [channel(level) for level in (2, 3)]
    errors = [Flow(m, boundary, **analysis.element(name)).stationary_errors() for m in meshes]
    assert (rates(widths(meshes), errors) > np.array(orders) - 0.25).all()
    assert errors[-1][2] < ceiling


@pytest.mark.parametrize("burger", [None, 2])
def test_so_has_a_mesh_with_no_walls(burger):
    meshes = [channel(level, "both") for level in (3, 4)]
    errors = [Flow(mesh, burger=burger).stationary_errors() for mesh in meshes]
    assert (rates(widths(meshes), errors) > [2.8, 1.8, 0.9]).all()
    assert errors[-1][2] < 1e-3


@pytest.mark.parametrize(
    ("midpoint", "order", "ceiling"), [(False, 1, 9e-3), (True, 2, 1.4e-4), ("averaged", 2, 1.4e-4)]
)
def test_a_flow_along_a_channel_has_its_order_in_time(midpoint, order, ceiling):
    errors = [Flow(channel(3), degree=3).run(n, 1.0, 3, midpoint) for n in (4, 8)]
    assert rates([2, 1], errors)[0] > order - 0.15
    assert errors[-1][0] < ceiling


@pytest.mark.parametrize(("degree", "ceiling"), [(2, 2e-4), (3, 8e-6)])
@pytest.mark.parametrize("direction", ["x", "both"])
@pytest.mark.parametrize("stabilisation", [0, 1])
def test_a_blob_crosses_the_seam_with_the_transports_order(
    direction, degree, ceiling, stabilisation
):
    """The penalty may double the error."""
    errors = []
    for level in 3, 4:
        mesh = channel(level, direction)
        X = fd.SpatialCoordinate(mesh)
        wind = fd.Constant((0.9, 0.7 if direction == "both" else 0))

        def blob(t, X=X, wind=wind):
            x, y = X - t * wind
            return fd.exp(2 * fd.cos(np.pi * (x - 1.6)) - 2) * fd.sin(np.pi * y) ** 2

        space = fd.FunctionSpace(mesh, "CG", degree)
        alpha = fd.Function(space).interpolate(blob(0))
        transport = fem.SemiLagrangian(space, stabilisation=stabilisation)
        for _ in range(5):
            alpha = transport.step(alpha, wind, 0.23)
        errors.append(norm(alpha - blob(5 * 0.23)))
    assert analysis.rate([2, 1], errors) > degree + 0.7
    assert errors[-1] < (1 + stabilisation) * ceiling


@pytest.mark.parametrize(
    ("degree", "share", "order", "ceiling"),
    [(2, 0, 3, 1e-7), (2, 0.25, 2, 4e-7), (3, 0.25, 4, 7e-10)],
)
def test_only_the_quadratic_needs_a_uniform_mesh_for_its_order_in_l2(degree, share, order, ceiling):
    """A large ε brings out the part of order 2."""
    errors = []
    for n in 16, 32:
        flow = Flow(jittered(n, share), degree=degree)
        flow.data["eps"].assign(1)
        errors.append(flow.stationary_errors()[0])
    assert analysis.rate([2, 1], errors) == pytest.approx(order, abs=0.35)
    assert errors[-1] < ceiling
