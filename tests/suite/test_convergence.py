"""With no exact solution, errors are against the finest run and rates are not inflated."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import simulation

import sglib
from sglib import analysis, fem

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")


@pytest.mark.quick
@pytest.mark.parametrize("counts", [(5, 10, 20, 40), (4, 6, 15, 20, 50)])
@pytest.mark.parametrize(("along", "sign"), [("dt", 1), ("steps", -1)])
def test_an_error_that_is_one_power_gives_that_power_at_any_steps(counts, along, sign):
    run = simulation("test3", n=8, steps=1, eps=0.05).run()

    def with_error(steps):
        final = run.final
        fields = {"psi": final.psi, "alpha": final.alpha}
        wrong = {k: sglib.Field(f.lattice, f.values * (1 + steps**-1.3)) for k, f in fields.items()}
        parameters = run.parameters | {"settings": run.parameters["settings"] | {"steps": steps}}
        return replace(run, parameters=parameters, final=replace(final, **wrong))

    table = analysis.tabulate([with_error(steps) for steps in counts], along=along)
    assert list(table.steps) == list(counts[:-1])
    np.testing.assert_allclose(analysis.rates(table, along, "element"), sign * 1.3, rtol=1e-5)
    local = ", ".join([f"{sign * 1.3:.2f}"] * (len(counts) - 2))
    assert analysis.fits(table, along, "element").alpha_l2.item() == f"{sign * 1.3:.2f} ({local})"


def bump(**settings):
    def density(X):
        return np.maximum(1 - (X[:, 0] - 0.5) ** 2 - X[:, 1] ** 2, 0) ** 2

    basin = sglib.Ellipse((0, 0), (1.2, 0.8))
    problem = sglib.Problem([(-2.5, 2.5)] * 2, 0.01, 0.2, density, basin, normalise=True)
    return sglib.Simulation(problem, steps=4, **settings).run()


def test_more_parcels_are_finer():
    runs = [bump(eps=0, parcels=count) for count in (3200, 200, 800)]
    table = analysis.tabulate(runs, along="parcels")
    assert list(table.parcels) == [200, 800]
    assert table.psi_h1[1] > 2 * table.psi_h1[2] > 0
    with pytest.raises(sglib.InputError, match="no two of the runs differ in dt alone"):
        analysis.tabulate(runs, along="dt")


def test_a_run_at_eps_0_is_the_reference_of_an_eps_sweep():
    runs = [bump(eps=0, parcels=4000), *(bump(eps=eps, n=24) for eps in (0.02, 0.01, 0.005))]
    table = analysis.tabulate(runs, along="eps")
    assert list(table.eps) == [0.02, 0.01, 0.005]
    rates = analysis.rates(table, "eps", "element").iloc[0]
    assert rates.psi_l2 == pytest.approx(analysis.rate(table.eps, table.psi_l2))
    assert 0.6 < rates.psi_l2 < 1.2
    assert table.psi_l2.min() < 0.02


def test_a_loop_has_the_norms_of_its_own_mesh():
    formula = sglib.ExactSolution("(x^2 + y^2)/2 + sin(2*x) * cos(y) / 10", 2)
    exact = analysis.exact_snapshot(sglib.Problem([(0, 1)] * 2, 0.05, 1, exact=formula), 0)
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    psi = (x**2 + y**2) / 2 + fd.sin(2 * x) * fd.cos(y) / 10
    z = fem.initial_state(fem.potential_space(mesh, formulation="argyris"), psi)
    found = analysis.distance(sglib.snapshot_of(z, 1), exact)["psi_l2"]
    own = fd.assemble((fem.split(z)[0] - psi) ** 2 * fd.dx(degree=14)) ** 0.5
    assert found == pytest.approx(own, rel=1e-3)
    assert found < 2e-10
