"""The layer beside the engine, on many ranks, and with what a user may give it."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from flows import Flow, disc, pentagon
from helpers import ROOT, python, simulation

import sglib
from sglib import analysis, fem
from sglib.model.formula import Formula
from sglib.numerics.forms import to_ufl

BUMP = Formula("max(0, 1 - (x - 0.3)^2 - y^2 / 1.5)^2", "xy")
BASINS = {
    "box": sglib.Box([(-1, 1), (-0.75, 0.75)]),
    "ellipse": sglib.Ellipse((0.1, 0), (1.2, 0.8)),
    "triangle": sglib.Polygon([(-1, -0.6), (1.2, -0.5), (-0.2, 1.1)]),
}


def in_basin(shape):
    return sglib.Problem([(-2.2, 2.2)] * 2, 0.05, 0.2, BUMP, BASINS[shape], normalise=True)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("case", "name", "boundary"),
    [
        pytest.param("vortex", "mixed2", "neumann", marks=pytest.mark.quick),
        ("test2", "mixed2", "dirichlet"),
        ("test2", "argyris", "neumann"),
        ("vortex3d", "mixed2", "neumann"),
        *((shape, "mixed2", "neumann") for shape in BASINS),
    ],
)
def test_on_a_box_it_gives_the_simulations_flow(case, name, boundary):
    problem = in_basin(case) if case in BASINS else sglib.load_problem(case, t_end=0.2)
    options = {"n": 6 if problem.dim == 2 else 2, "steps": 3, "scheme": "paper", "tolerance": 1e-12}
    run = simulation(problem, name, boundary=boundary, **options)
    mesh, t, dt, eps = run.mesh, fd.Constant(0), 0.2 / 3, fd.Constant(problem.eps)
    X, nu, alpha = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh), run.initial_density()
    data, inflow, source = {"boundary": problem.basin}, 0, 0
    if exact := problem.exact:
        psi, inflow, source = to_ufl([exact.psi, exact.alpha, exact.source], X, t, eps)
        data = {"g": psi, "phi": fd.div(fd.grad(psi))}
        if boundary == "neumann":
            data = {key: fd.dot(fd.grad(datum), nu) for key, datum in data.items()}
        data |= {"boundary": boundary, "mean": psi}
    space = fem.potential_space(mesh, **analysis.element(name))
    z = fem.initial_state(space, run.solve_initial().psi if problem.basin else psi)
    solver, psi = fem.solver(fem.residual(z, alpha, eps, **data), z), fem.split(z)[0]
    transport = fem.SemiLagrangian(alpha.function_space(), inflow, t)
    solver.solve()
    for _ in range(3):
        t.assign(t + dt)
        alpha.assign(transport.step(alpha, fem.velocity(psi), dt, source))
        solver.solve()
    result = run.run()
    assert fd.errornorm(result.alpha, alpha) < 1e-8
    assert fd.norm(fd.grad(result.psi - psi)) < 1e-8
    assert problem.dim == 3 or fd.norm(result.psi - psi) < 1e-8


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
from flows import Flow, ball, fd, pentagon
found = [Flow(pentagon(2), "dirichlet").run(2, 1.5, midpoint=True), Flow(ball(1)).run(1, 0.5)]
fd.COMM_WORLD.rank or print(json.dumps([errors.tolist() for errors in found]))
"""


def test_two_ranks_agree_with_one():
    one, two = (python("-c", RANKS, ROOT / "tests" / "fem", ranks=n, check=True) for n in (1, 2))
    np.testing.assert_allclose(json.loads(two.stdout), json.loads(one.stdout), rtol=1e-8)


@pytest.mark.quick
def test_it_loads_none_of_the_engine():
    script = "import sys; from sglib import fem; print(*sys.modules)"
    loaded = python("-c", script, check=True).stdout.split()
    found = {name.split(".")[1] for name in loaded if name.startswith("sglib.")}
    assert found == {"fem", "errors", "released"}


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


def test_the_potential_has_its_true_gradient_and_the_step_refuses(tape):
    flow = Flow(pentagon(1))
    space = fd.FunctionSpace(flow.mesh, "CG", 2)
    alpha, X = fd.Function(space).interpolate(flow.density), fd.SpatialCoordinate(flow.mesh)
    direction, transport = fd.Function(space).interpolate(fd.exp(X[0])), fem.SemiLagrangian(space)

    def functional(alpha):
        flow.solver(alpha).solve()
        return fd.assemble((1 + X[0]) * flow.psi**2 * fd.dx)

    ahead, behind = (
        functional(fd.Function(space).assign(alpha + h * direction)) for h in (1e-4, -1e-4)
    )
    continue_annotation()
    reduced = ReducedFunctional(functional(alpha), Control(alpha))
    with pytest.raises(sglib.InputError, match="no adjoint"):
        transport.step(alpha, fem.velocity(flow.psi), 0.1)
    pause_annotation()
    assert fd.assemble(reduced.derivative()(direction)) == pytest.approx(
        (ahead - behind) / 2e-4, 1e-5
    )


@pytest.mark.quick
def test_what_it_cannot_do_is_refused():
    square = fd.UnitSquareMesh(2, 2)
    z, space = fd.Function(fem.potential_space(square)), fd.FunctionSpace(square, "CG", 1)
    for attempt, cause in [
        (lambda: fem.potential_space(fd.UnitSquareMesh(2, 2, quadrilateral=True)), "triangles"),
        (lambda: fem.potential_space(fd.PeriodicUnitSquareMesh(3, 3)), "not periodic"),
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
