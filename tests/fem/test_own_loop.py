"""A user's loop gives `Simulation`'s flow."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from flows import BASINS
from helpers import simulation

import sglib
from sglib import analysis, fem
from sglib.fem import geometry
from sglib.flow.mesh.problem_form import to_ufl
from sglib.model.formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")

T_END = 0.2
STEPS = 3
BUMP = Formula("max(0, 1 - (x - 0.3)^2 - y^2 / 1.5)^2", "xy")
WAVE = Formula("(1 + cos(pi * x) * y / 2) * max(0, 1 - y^2)^2", "xy")
CHANNEL = sglib.Box([(-1, 1), (-0.5, 0.5)], periodic=["x"])


def problem_of(case):
    if case == "channel":
        return sglib.Problem([(-1, 1), (-1.5, 1.5)], 0.05, T_END, WAVE, CHANNEL, normalise=True)
    if case in BASINS:
        return sglib.Problem([(-2.2, 2.2)] * 2, 0.05, T_END, BUMP, BASINS[case], normalise=True)
    return sglib.load_problem(case, t_end=T_END)


def own_loop(run, name, boundary, scheme, **transfer):
    """α and ψ at the end, on the run's mesh."""
    problem = run.problem
    X = fd.SpatialCoordinate(run.mesh)
    t = fd.Constant(0)
    eps = fd.Constant(problem.eps)
    alpha = run.initial_density()
    if exact := problem.exact:
        guess, inflow, source = to_ufl([exact.psi, exact.alpha, exact.source], X, t, eps)
        data = {"g": guess, "phi": fd.div(fd.grad(guess))}
        if boundary == "neumann":
            nu = fd.FacetNormal(run.mesh)
            data = {key: fd.dot(fd.grad(datum), nu) for key, datum in data.items()}
        data |= {"boundary": boundary, "mean": guess}
    else:
        guess = (0.5 if problem.domain.periodic else 0.2) * X[0] ** 2 + 0.2 * X[1] ** 2
        inflow = source = 0
        data = {"boundary": problem.basin, "natural": boundary == "natural"}
        data["mean"] = geometry.background(run.mesh)

    z = fem.initial_state(fem.potential_space(run.mesh, **analysis.element(name)), guess)
    solver = fem.solver(fem.residual(z, alpha, eps, **data), z)
    transport = fem.SemiLagrangian(alpha.function_space(), inflow, t, **transfer)
    if exact:
        solver.solve()
    else:
        fem.continuation(solver, eps)

    before = z.copy(deepcopy=True)
    psi = fem.split(z)[0]
    velocity = fem.velocity(psi)
    midpoint = False
    if scheme == "second-order":
        velocity = 1.5 * velocity - 0.5 * fem.velocity(fem.split(before)[0])
        midpoint = "averaged"
    dt = T_END / STEPS
    for _ in range(STEPS):
        t.assign(t + dt)
        alpha.assign(transport.step(alpha, velocity, dt, source, midpoint))
        before.assign(z)
        solver.solve()
    return alpha, psi


@pytest.mark.parametrize("scheme", ["paper", "second-order"])
@pytest.mark.parametrize(
    ("case", "name", "boundary"),
    [
        pytest.param("vortex", "mixed2", "neumann", marks=pytest.mark.quick),
        ("test2", "mixed2", "dirichlet"),
        ("test2", "argyris", "neumann"),
        ("test2", "argyris", "dirichlet"),
        ("vortex3d", "mixed2", "neumann"),
        ("channel", "mixed2", "neumann"),
        ("ellipse", "mixed2", "natural"),
        *((shape, "mixed2", "neumann") for shape in BASINS),
    ],
)
def test_on_a_box_a_loop_gives_the_simulations_flow(case, name, boundary, scheme):
    problem = problem_of(case)
    n = 6 if problem.dim == 2 else 2
    options = {"steps": STEPS, "scheme": scheme, "boundary": boundary, "tolerance": 1e-12}
    run = simulation(problem, name, n=n, **options)
    alpha, psi = own_loop(run, name, boundary, scheme)
    result = run.run()
    assert fd.errornorm(result.alpha, alpha) < 1e-8
    assert fd.norm(fd.grad(result.psi - psi)) < 1e-8
    assert problem.dim == 3 or fd.norm(result.psi - psi) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"transfer": "interpolate"},
        {"transfer": "interpolate", "viscosity": 0.02},
        {"transfer": "bounded"},
        {"viscosity": 0.02, "quadrature_degree": 8},
    ],
    ids=str,
)
def test_a_loop_has_each_transfer(options):
    run = simulation(problem_of("box"), n=6, steps=STEPS, tolerance=1e-12, **options)
    alpha, _ = own_loop(run, "mixed2", "neumann", "second-order", **options)
    assert fd.errornorm(run.run().alpha, alpha) < 1e-8


def parcels_after_eulers_steps(mesh, basin, start):
    space = fem.potential_space(mesh)
    coupling = fem.ParticleInCell(space)
    parcels = fd.Function(start.function_space()).assign(start)
    alpha = coupling.density(parcels)
    X = fd.SpatialCoordinate(mesh)
    z = fem.initial_state(space, 0.2 * fd.dot(X, X))
    eps = fd.Constant(0.05)
    solver = fem.solver(fem.residual(z, alpha, eps, boundary=basin), z)
    for _ in range(STEPS):
        coupling.density(parcels, out=alpha)
        solver.solve(otherwise=lambda: fem.continuation(solver, eps))
        x = coupling.places(parcels, z)
        rate = fd.as_vector([x[1] - parcels[1], parcels[0] - x[0], 0])
        parcels = fd.Function(start.function_space()).interpolate(parcels + T_END / STEPS * rate)
    return parcels


def test_a_loop_has_parcels_and_their_gradient(tape):
    options = {"transfer": "parcels", "parcels": 300, "scheme": "paper", "tolerance": 1e-12}
    run = simulation(problem_of("ellipse"), n=6, steps=STEPS, **options)
    rows = run.initial_parcels().dat.data_ro
    start = fem.parcels(rows[:, :2], rows[:, 2])
    end = parcels_after_eulers_steps(run.mesh, run.problem.basin, start)
    np.testing.assert_allclose(end.dat.data_ro[:, :2], run.run().final.parcels.X, atol=1e-8)

    def cost(start):
        end = parcels_after_eulers_steps(run.mesh, run.problem.basin, start)
        return fd.assemble(end[0] * end[1] ** 2 * fd.dx)

    direction = np.random.default_rng(0).normal(size=(len(rows), 3)) * [1, 1, rows[:, 2].min()]
    moved = [start.dat.data_ro + h * direction for h in (1e-6, -1e-6)]
    ahead, behind = (cost(fem.parcels(one[:, :2], one[:, 2])) for one in moved)
    continue_annotation()
    reduced = ReducedFunctional(cost(start), Control(start))
    pause_annotation()
    slope = np.vdot(reduced.derivative().dat.data_ro, direction)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_viscosity_has_its_part_in_the_gradient_in_dt(tape):
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    alpha = fd.Function(space).interpolate(fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    transport = fem.SemiLagrangian(space, viscosity=0.1)
    dt = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.2)

    def cost(dt):
        return fd.assemble(transport.step(alpha, fd.as_vector([y / 7, x / 9]), dt) ** 2 * fd.dx)

    difference = (cost(0.2 + 1e-6) - cost(0.2 - 1e-6)) / 2e-6
    continue_annotation()
    reduced = ReducedFunctional(cost(dt), Control(dt))
    pause_annotation()
    assert reduced.derivative().dat.data_ro[0] == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("depth", [0.3, 3.0])
def test_in_three_dimensions_multigrid_bears_a_term_in_psi_itself(depth):
    mesh = fd.UnitCubeMesh(5, 5, 5)
    X = fd.SpatialCoordinate(mesh)
    z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X) / 2)
    psi, sigma, _ = fem.split(z)
    w, _, _ = fem.split(fd.TestFunction(z.function_space()))
    height = 1 + fd.dot(X, fd.grad(psi)) - psi - fd.dot(fd.grad(psi), fd.grad(psi)) / 2
    g = fd.dot(X, fd.FacetNormal(mesh))
    F = fem.residual(z, fd.Constant(depth), 0.01, g, mean=None)
    solver = fem.solver(F + (height - 1) * fd.det(sigma) * w * fd.dx(degree=4), z)
    solver.solve()
    assert fd.norm(height - depth) < 1e-7
    assert solver.equation.linear.inverse.krylov.ksp.pc.getType() == "mg"
