"""The layer in a basin, on many ranks, and with what a user may give it."""

import json

import firedrake as fd
import numpy as np
import pytest
from flows import BASINS, Flow, channel, disc, pentagon
from helpers import ROOT, python

import sglib
from sglib import analysis, fem


@pytest.mark.parametrize("shape", BASINS)
def test_a_basin_is_filled_from_a_mesh_of_any_shape(shape):
    mesh, basin = disc(3), BASINS[shape]
    X, eps = fd.SpatialCoordinate(mesh), fd.Constant(0.1)
    alpha = fd.max_value(0, 1 - 1.5 * fd.dot(X, X)) ** 2
    alpha *= basin.area / fd.assemble(alpha * fd.dx(degree=6))
    z = fem.initial_state(fem.potential_space(mesh), 0.4 * fd.dot(X, X))
    F = fem.residual(z, alpha, eps, boundary=basin)
    solver = fem.solver(F, z, solver_parameters={"snes_linesearch_type": "bt"})
    x, points = fd.grad(fem.split(z)[0]) - fd.Constant(basin.centroid), basin.bounds.grid(400)
    wanted, errors = [0, 0, *np.cov(points[basin.contains(points)].T)[np.triu_indices(2)]], []
    for value in (0.5, 0.1, 0.03, 0.008, 0.004, 0.002):
        eps.assign(value)
        solver.solve()
        moments = *x, x[0] ** 2, x[0] * x[1], x[1] ** 2
        ours = [fd.assemble(f * alpha * fd.dx(degree=6)) / basin.area for f in moments]
        errors.append(np.abs(np.subtract(ours, wanted)).max())
    assert analysis.rate([0.008, 0.004, 0.002], errors[-3:]) > 0.6  # ε keeps it short of the wall
    assert errors[-1] < 0.012


RANKS = """
import json, sys
sys.path.append(sys.argv.pop())
from flows import Flow, ball, channel, fd, pentagon
found = [
    Flow(pentagon(2), "dirichlet").run(2, 1.5, midpoint=True),
    Flow(ball(1)).run(1, 0.5),
    Flow(channel(2)).run(2, 3.0, midpoint="averaged"),
]
fd.COMM_WORLD.rank or print(json.dumps([errors.tolist() for errors in found]))
"""


def test_two_ranks_agree_with_one():
    one, two = (python("-c", RANKS, ROOT / "tests" / "fem", ranks=n, check=True) for n in (1, 2))
    np.testing.assert_allclose(json.loads(two.stdout), json.loads(one.stdout), rtol=1e-8)


@pytest.mark.quick
def test_it_loads_nothing_else_of_sglib():
    script = "import sys; from sglib import fem; print(*sys.modules)"
    loaded = python("-c", script, check=True).stdout.split()
    found = {name.split(".")[1] for name in loaded if name.startswith("sglib.")}
    assert found == {"fem", "errors", "parallel"}


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(4))
def test_a_path_is_cut_where_it_last_entered_even_across_a_hole(seed):
    mesh, random = pentagon(2, hole=0.4 * (seed % 2)), np.random.default_rng(seed)
    X, t, v = fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.Constant(random.normal(size=2))
    exact, space = 2 + fd.dot(X - t * v, fd.Constant((1, -2))), fd.FunctionSpace(mesh, "CG", 1)
    alpha, transport = fd.Function(space).interpolate(exact), fem.SemiLagrangian(space, exact, t)
    t.assign(dt := random.uniform(0.1, 2))
    assert fd.errornorm(exact, transport.step(alpha, v, dt)) < 1e-12


def test_data_may_be_numbers_expressions_or_functions():
    mesh = pentagon(1)
    X, space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 2)
    exact = fd.dot(X, X) + X[0] * X[1]
    for given in (lambda datum: datum, lambda datum: fd.Function(space).interpolate(datum)):
        z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X))
        F = fem.residual(z, given(3), 0.1, given(exact), given(4), boundary="dirichlet")
        fem.solver(
            F + fd.Constant(0) * fem.split(fd.TestFunction(z.function_space()))[0] * fd.dx, z
        ).solve()
        assert fd.norm(fem.split(z)[0] - exact) < 1e-9
        transport = fem.SemiLagrangian(space, inflow=given(3))
        steady = transport.step(fd.Function(space).assign(3), fem.velocity(exact), 0.4, given(0))
        np.testing.assert_allclose(steady.dat.data_ro, 3)


@pytest.mark.quick
def test_the_solver_takes_the_users_options():
    flow, seen = Flow(pentagon(1)), []
    F = fem.residual(flow.z, flow.density, **flow.data)
    options = {"solver_parameters": {"snes_max_it": 1}, "pre_function_callback": seen.append}
    with pytest.raises(fd.ConvergenceError, match="MAX_IT"):
        fem.solver(F, flow.z, **options).solve()
    assert seen


@pytest.mark.quick
def test_what_it_cannot_do_is_refused():
    square = fd.UnitSquareMesh(2, 2)
    z, space = fd.Function(fem.potential_space(square)), fd.FunctionSpace(square, "CG", 1)
    ring = channel(2)
    x = fd.SpatialCoordinate(ring)[0]
    periodic = fd.Function(fem.potential_space(ring))
    holed = fd.Function(fem.potential_space(pentagon(2, hole=0.4)))
    F = fem.residual(z, 1, 0.1)
    wind = fd.Constant((1, 0))
    for attempt, cause in [
        (lambda: fem.potential_space(fd.UnitSquareMesh(2, 2, quadrilateral=True)), "triangles"),
        (lambda: fem.potential_space(fd.UnitIcosahedralSphereMesh()), "three coordinates"),
        (lambda: fem.initial_state(periodic.function_space(), x**2), "plus a periodic function"),
        (lambda: fem.residual(periodic, 1, 0.1, g=x**2, boundary="dirichlet"), "periodic function"),
        (lambda: fem.residual(periodic, 1, 0.1, boundary=BASINS["box"]), "the mesh's periods"),
        (lambda: fem.residual(holed, 1, 0.1, boundary=BASINS["box"]), "only on a convex mesh"),
        (lambda: fem.residual(z, 1, 0.1, natural=True), "needs a basin"),
        (lambda: fem.residual(z, 1, 0.1, mean=None, weight=1), "leave weight out"),
        (lambda: fem.continuation(fem.solver(F, z), fd.Constant(0.1)), "the form was given"),
        (lambda: fem.SemiLagrangian(space, t=0.5), "a Constant or a Function on R"),
        (lambda: fem.SemiLagrangian(space).step(holed[0], wind, 1), "another mesh"),
        (lambda: fem.SemiLagrangian(space).step(1, wind, 1, midpoint="average"), "'averaged'"),
        (lambda: fem.potential_space(fd.UnitCubeMesh(1, 1, 1), formulation="bell"), "2-D element"),
        (lambda: fem.potential_space(square, 1), "at least 2"),
        (lambda: fem.residual(z, 1, 0), "eps must be positive"),
        (lambda: fem.residual(z, 1, 0.1, boundary="dirichlett"), "did you mean 'dirichlet'"),
        (lambda: fem.residual(z, 1, 0.1, g=1, boundary=BASINS["box"]), "leave g out"),
        (lambda: fem.residual(z, 1, 0.1, boundary=sglib.Box([(0, 1)] * 3)), "2-D basin"),
        (
            lambda: fem.SemiLagrangian(space).step(fd.Function(space), fd.Constant((np.nan, 0)), 1),
            "not finite",
        ),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            attempt()
