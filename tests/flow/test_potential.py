from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import simulation

import sglib
from sglib import analysis
from sglib.fem.forms import known_gradient
from sglib.flow.branch import folds, follow_branch


def uniform_density():
    """ψ is no polynomial, yet α = 1, so the density's degree does not limit the orders."""
    exact = sglib.ExactSolution("(x^2 + y^2) / 2 + exp(1.8*x + 2.4*y) / 100", 2)
    return sglib.Problem([(0, 1), (0, 1)], eps=1 / 9, t_end=1, exact=exact)


@pytest.mark.parametrize(
    ("name", "sizes", "orders", "ceiling"),
    [
        ("argyris", (6, 12), (6, 5, 4), 1e-5),
        ("bell", (16, 32), (5, 4, 3), 1e-5),
        ("hct", (32, 64), (4, 3, 2), 6e-4),
        ("mixed2", (8, 16), (3, 2, 1), 2e-2),
        ("mixed3", (8, 16), (4, 3, 2), 1e-3),
        ("mixed4", (8, 16), (5, 4, 3), 3e-5),
    ],
)
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_stationary_orders(name, sizes, orders, ceiling, boundary):
    problem = replace(uniform_density(), boundary=boundary)
    results = [simulation(problem, name, n=n).solve_initial() for n in sizes]
    table = analysis.tabulate(results)
    rates = analysis.rates(table.assign(alpha_l2=1), "h", by="element").iloc[0]
    if (name, boundary) == ("hct", "neumann"):  # its error in L² goes as h⁴ log(1/h)
        rates.psi_l2 = analysis.rate(table.h, table.psi_l2 / np.log(table.n))
    assert (rates[:3] > np.array(orders) - 0.3).all(), rates
    # Under Dirichlet data σ's normal part is held only weakly, which raises the mixed constant.
    assert table.psi_h2.iloc[-1] < ceiling * (
        3 if boundary == "dirichlet" and "mixed" in name else 1
    )


@pytest.mark.quick
def test_a_hopeless_guess_falls_back_on_continuation():
    run = simulation("vortex", n=6)
    good = run.solve_initial().final.psi.values
    found = run.solve_initial(guess="1000 * sin(40 * x) * cos(30 * y)").final.psi.values
    np.testing.assert_allclose(found, good, atol=1e-7)


@pytest.mark.quick
def test_failure_gives_the_time_the_eps_reached_and_advice():
    with pytest.raises(sglib.ConvergenceError, match="t = 0 .* stalled at eps = .* Try") as failure:
        simulation("test3-paper", n=16, eps=1e-4).run()
    assert failure.value.t == 0
    assert 1e-4 < failure.value.eps_reached < 0.05


def test_arclength_passes_the_fold():
    branch = follow_branch(simulation("test3-paper", n=24, eps=0.042), 0.01, 0.043)
    assert folds(branch) == [pytest.approx(branch.eps.min(), rel=0.01)]
    assert branch.attrs["end"] == "eps_max"
    assert branch.residual.max() < 1e-7


@pytest.mark.quick
def test_the_multiplier_takes_up_incompatible_data():
    row = simulation("test3-paper", n=16, eps=0.5).solve_initial().diagnostics.iloc[0]
    assert row.multiplier == pytest.approx((row.mass + 0.5**2 * 24) / 36, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "ceiling"),
    [
        pytest.param("mixed2", 8e-2, marks=pytest.mark.quick),
        pytest.param("argyris", 2e-4, marks=pytest.mark.quick),
        ("bell", 2e-3),
        ("hct", 6e-2),
    ],
)
def test_each_formulation_solves_on_a_coarse_mesh(name, ceiling):
    assert simulation(uniform_density(), name, n=6).solve_initial().errors["psi_h2"] < ceiling


@pytest.mark.quick
def test_a_formula_as_the_guess_picks_its_own_solution():
    run = simulation("test3-paper", n=24)
    psi = run.solve_initial(guess="0.4 * cos(pi * y / 3)").final.psi
    assert run.residual() < 1e-9
    assert psi([0, 0]) - psi([0, 3]) > 0.5  # a trough, which no cold start reaches
    with pytest.raises(sglib.InputError, match="unknown name"):
        run.solve_initial(guess="open(x)")


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize("name", ["mixed2", "argyris"])
@pytest.mark.parametrize("psi", ["t", "0", "x"])
def test_a_potential_with_no_curvature(psi, name, boundary):
    problem = sglib.Problem([(0, 1)] * 2, 0.1, 0.1, exact=sglib.ExactSolution(psi, 2))
    assert max(simulation(problem, name, n=2, boundary=boundary).run().errors.values()) < 1e-6


@pytest.mark.quick
def test_a_datum_that_is_a_function_has_its_gradient():
    mesh = fd.UnitSquareMesh(2, 2)
    datum = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(3 * mesh.coordinates[1])
    assert fd.assemble(known_gradient(datum, 2)[1] * fd.dx(mesh)) == pytest.approx(3)
