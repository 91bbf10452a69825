"""The solver's short cuts change no result, and a cold start needs one call."""

import firedrake as fd
import numpy as np
import pytest
from flows import BASINS, Flow, channel, disc, pentagon

import sglib
from sglib import fem

# Any choice of the method gives full Newton.
PLAIN = {"solver_parameters": {"ksp_type": "fgmres", "snes_rtol": 1e-14}}


def values(z):
    return np.concatenate([part.dat.data_ro.ravel() for part in z.subfunctions])


def solver_of(flow, **options):
    return fem.solver(fem.residual(flow.z, flow.density, **flow.data), flow.z, **options)


def solutions(flow, times, **options):
    solver = solver_of(flow, **options)
    found = []
    for t in times:
        flow.t.assign(t)
        solver.solve()
        found.append(values(flow.z))
    return np.array(found)


@pytest.mark.parametrize("formulation", ["mixed", "argyris"])
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_old_factors_and_guesses_give_full_newtons_solutions(boundary, formulation):
    smooth = 0.02 * np.arange(12)
    jumps = np.random.default_rng(0).uniform(0, 6, 6)
    times = [*smooth, smooth[-1], *jumps, *smooth]
    ours, plain = (
        solutions(Flow(pentagon(2), boundary, formulation=formulation), times, **options)
        for options in ({}, PLAIN)
    )
    np.testing.assert_allclose(ours, plain, atol=1e-7, rtol=0)


@pytest.mark.quick
def test_a_smooth_run_keeps_its_factors_and_needs_few_iterations():
    flow = Flow(pentagon(2))
    solver = solver_of(flow)
    solver.solve()
    newton = solver.equation.newton
    before = newton.factorisations, newton.iterations
    for step in range(1, 31):
        flow.t.assign(0.005 * step)
        solver.solve()
    assert newton.factorisations - before[0] <= 1
    assert newton.iterations - before[1] <= 2.5 * 30


@pytest.mark.quick
def test_a_guess_of_the_users_is_where_the_iteration_starts():
    """With zero Dirichlet data, a convex and a concave ψ both have this determinant."""
    mesh = disc(2)
    X = fd.SpatialCoordinate(mesh)
    space = fem.potential_space(mesh)
    bowl = (fd.dot(X, X) - 1) / 2
    z = fem.initial_state(space, bowl)
    alpha = fd.Constant(1)
    sign = fd.Constant(1)
    F = fem.residual(z, alpha, 0.001, sign * bowl, 2 * sign, boundary="dirichlet")
    solver = fem.solver(F, z)
    for value in 1.02, 1.01, 1:
        alpha.assign(value)
        solver.solve()
    sign.assign(-1)
    z.assign(fem.initial_state(space, -0.9 * bowl))
    solver.solve()
    assert fd.norm(fem.split(z)[1] + fd.Identity(2)) < 1e-8


def test_a_step_that_old_factors_cannot_take_gets_new_ones():
    mesh = pentagon(2)
    X = fd.SpatialCoordinate(mesh)
    stretch = fd.Constant(1)
    exact = (stretch * X[0] ** 2 + X[1] ** 2) / 2 + X[0] ** 3 / 20
    hessian = fd.grad(fd.grad(exact))
    z = fem.initial_state(fem.potential_space(mesh, 3), exact)
    F = fem.residual(z, fd.det(hessian), 0.001, exact, fd.tr(hessian), boundary="dirichlet")
    solver = fem.solver(F, z)
    for value in 1.01, 1.02, 1.03, 9, 9.01, 2:
        stretch.assign(value)
        solver.solve()
        assert fd.norm(fem.split(z)[0] - exact) < 1e-8


@pytest.mark.quick
@pytest.mark.parametrize("options", [{}, PLAIN], ids=["lagging", "plain"])
def test_a_failed_solve_leaves_z_and_spoils_no_later_one(options):
    flow = Flow(pentagon(1))
    solver = solver_of(flow, **options)
    solver.solve()
    right = values(flow.z)
    flow.t.assign(np.nan)
    with pytest.raises(sglib.ConvergenceError):
        solver.solve()
    np.testing.assert_array_equal(values(flow.z), right)
    for t in 0.5, 0:
        flow.t.assign(t)
        solver.solve()
    np.testing.assert_allclose(values(flow.z), right, atol=1e-8)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_firedrakes_own_solve_gives_the_same_with_the_conditions(boundary):
    ours, theirs = (Flow(disc(1), boundary) for _ in range(2))
    solver_of(ours).solve()
    F = fem.residual(theirs.z, theirs.density, **theirs.data)
    fd.solve(F == 0, theirs.z, bcs=fem.conditions(F))
    np.testing.assert_allclose(values(theirs.z), values(ours.z), atol=1e-7)


def cold(mesh, basin, eps):
    """A bump of the basin's mass, from a guess that knows of neither."""
    X = fd.SpatialCoordinate(mesh)
    alpha = fd.max_value(0, 1 - 2 * (X[0] - 0.1) ** 2 - 3 * X[1] ** 2) ** 2
    alpha *= fd.Constant(basin.area / fd.assemble(alpha * fd.dx(degree=6)))
    z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X) / 2)
    return z, alpha, fem.solver(fem.residual(z, alpha, eps, boundary=basin), z)


@pytest.mark.parametrize(
    "basin", [*BASINS.values(), sglib.Ellipse((0, 0.3), (2, 0.4))], ids=[*BASINS, "thin"]
)
@pytest.mark.parametrize("make", [disc, pentagon])
def test_a_cold_start_takes_one_call(make, basin):
    eps = fd.Constant(0.003)
    z, alpha, solver = cold(make(3), basin, eps)
    fem.continuation(solver, eps)
    assert float(eps) == 0.003
    places = fd.grad(fem.split(z)[0])
    centre = [fd.assemble(x * alpha * fd.dx(degree=6)) / basin.area for x in places]
    np.testing.assert_allclose(centre, basin.centroid, atol=0.03)
    found = values(z)
    solver.solve()
    np.testing.assert_allclose(values(z), found, atol=1e-7)


def test_a_cold_start_that_fails_says_how_far_it_came_and_changes_nothing():
    mesh = channel(2)
    x, y = fd.SpatialCoordinate(mesh)
    eps = fd.Constant(1e-6)
    z = fem.initial_state(fem.potential_space(mesh), (x**2 + y**2) / 2)
    before = values(z)
    F = fem.residual(z, 1 + 30 * fd.cos(fd.pi * x) * fd.cos(fd.pi * y), eps, g=0)
    with pytest.raises(sglib.ConvergenceError, match="stalled at eps") as failure:
        fem.continuation(fem.solver(F, z), eps)
    assert failure.value.eps_reached > 1e-6
    assert float(eps) == 1e-6
    np.testing.assert_array_equal(values(z), before)


def first_wind(scale, origin, formulation):
    """One flow, with its lengths times `scale`, about the point (origin, origin)."""
    mesh = fd.UnitSquareMesh(6, 6)
    mesh.coordinates.dat.data[:] = scale * (2 * mesh.coordinates.dat.data - 1) + origin
    X = fd.SpatialCoordinate(mesh)
    Y = (X - fd.Constant((origin, origin))) / fd.Constant(scale)
    basin = sglib.Box([(origin - scale / 2, origin + scale / 2)] * 2)
    alpha = fd.exp(-((Y[0] - 0.3) ** 2) - Y[1] ** 2) / 2
    guess = fd.dot(X, X) / 4 + fd.Constant(origin / 2) * (X[0] + X[1])
    z = fem.initial_state(fem.potential_space(mesh, formulation=formulation), guess)
    fem.solver(fem.residual(z, alpha, 0.01 * scale**2, boundary=basin), z).solve()
    wind = fem.velocity(fem.split(z)[0]) / fd.Constant(scale)
    return fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(wind).dat.data_ro


@pytest.mark.parametrize("formulation", ["mixed", "hct"])
@pytest.mark.parametrize(("scale", "origin"), [(1e6, 0), (1e3, 5e3), (1e-5, 0), (1e-3, 1)])
def test_the_solution_is_the_same_in_any_unit_and_about_any_origin(scale, origin, formulation):
    found = first_wind(scale, origin, formulation)
    np.testing.assert_allclose(found, first_wind(1, 0, formulation), atol=1e-6)


@pytest.mark.quick
def test_a_space_of_the_users_own_is_refused_by_name():
    u = fd.Function(fd.FunctionSpace(disc(1), "CG", 2))
    with pytest.raises(sglib.InputError, match="not on the space Lagrange"):
        fem.solver((u - 1) * fd.TestFunction(u.function_space()) * fd.dx, u)
