"""A user's loop gives `Simulation`'s flow, and `Simulation` has its mathematics from fem."""

import firedrake as fd
import numpy as np
import pytest
from flows import BASINS
from helpers import simulation

import sglib
from sglib import analysis, fem
from sglib.fem import forms, geometry, walls
from sglib.model.formula import Formula
from sglib.numerics.forms import to_ufl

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


def own_loop(run, name, boundary, scheme):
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
    transport = fem.SemiLagrangian(alpha.function_space(), inflow, t)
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


def negated(function):
    return lambda *arguments, **keywords: -function(*arguments, **keywords)


@pytest.mark.parametrize(
    ("case", "module", "name"),
    [
        ("vortex", forms, "mixed_moment"),
        ("vortex", fem, "velocity"),
        ("box", walls, "datum"),
    ],
)
def test_a_sign_that_is_flipped_in_fem_spoils_the_engine(case, module, name, monkeypatch):
    def final():
        return simulation(problem_of(case), n=6, steps=STEPS).run().final.gradient.values

    right = final()
    monkeypatch.setattr(module, name, negated(getattr(module, name)))
    try:
        gap = np.abs(final() - right).max()
    except sglib.ConvergenceError:
        gap = np.inf
    assert gap > 1e-3
