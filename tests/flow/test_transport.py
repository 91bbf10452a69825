import numpy as np
import pytest
from helpers import assert_same_flow, drift, errors, simulation

from sglib import InputError, Simulation, load_problem


@pytest.mark.parametrize(
    ("transfer", "degree", "order", "ceiling"),
    [
        ("project", 1, 2, 1e-2),
        ("project", 2, 2, 1e-3),  # at small steps, Galerkin transport of even degree k has order k
        ("project", 3, 4, 1e-4),
        ("interpolate", 1, 1.5, 2e-2),
        ("interpolate", 2, 2.5, 1e-3),
        ("bounded", 1, 2, 1e-2),
        ("bounded", 2, 2, 2e-3),
        ("bounded", 3, 2, 1e-3),
    ],
)
def test_orders_in_h(transfer, degree, order, ceiling):
    options = {"transfer": transfer, "density_degree": degree, "scheme": "second-order"}
    coarse, fine = (
        errors("vortex", "argyris", n=n, steps=40, t_end=0.1, **options)[3] for n in (8, 16)
    )
    assert np.log2(coarse / fine) > order - 0.3
    assert fine < ceiling


def test_a_finer_quadrature_sees_the_kinks_that_short_steps_carry_across_edges():
    options = {"steps": 80, "t_end": 0.4, "density_degree": 2, "scheme": "second-order"}
    options["stabilisation"] = 0
    coarse, finer, usual = (
        errors("vortex", "argyris", n=n, quadrature_degree=degree, **options)
        for n, degree in ((9, 20), (18, 20), (18, None))
    )
    assert (np.log2(coarse / finer) > 2).all()
    assert (finer < [4e-6, 1.5e-5, 1e-4, 7e-4]).all()
    assert finer[0] < 0.7 * usual[0]


def test_a_run_resumes_with_its_own_quadrature_alone(tmp_path):
    def run(steps, **more):
        return simulation("vortex", n=4, t_end=steps / 10, steps=steps, **more).run()

    run(2, quadrature_degree=12, out=tmp_path)
    with pytest.raises(InputError, match="quadrature_degree"):
        run(4, out=tmp_path, resume=True)
    resumed = run(4, quadrature_degree=12, out=tmp_path, resume=True)
    assert_same_flow(resumed, run(4, quadrature_degree=12))


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("vortex", {"transfer": "interpolate"}),
        ("vortex", {"quadrature_degree": 5}),
        ("vortex3d", {}),
        ("ellipse", {"transfer": "parcels"}),
        ("ellipse", {"eps": 0}),
    ],
)
@pytest.mark.quick
def test_a_quadrature_that_cannot_apply_is_refused(case, options):
    with pytest.raises(InputError, match="quadrature_degree"):
        Simulation(load_problem(case), **{"quadrature_degree": 12} | options)


@pytest.mark.parametrize("transfer", ["interpolate", "bounded"])
@pytest.mark.quick
def test_every_transfer_takes_the_source_and_the_inflow(transfer):
    options = {"n": 8, "steps": 16}
    assert errors("test2", transfer=transfer, **options)[3] == pytest.approx(
        errors("test2", **options)[3], rel=0.1
    )


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bounded_keeps_bounds_everywhere_and_keeps_mass(degree):
    options = {"n": 12, "steps": 10, "t_end": 1, "eps": 0.01, "density_degree": degree}
    result = simulation("ellipse", transfer="bounded", **options).run()
    top, between_nodes = (
        result.diagnostics.alpha_max[0],
        result.final.alpha(result.final.domain.grid(301)),
    )
    assert result.diagnostics.alpha_min.min() >= 0
    assert result.diagnostics.alpha_max.max() <= top
    assert -1e-12 <= between_nodes.min() <= between_nodes.max() <= top + 1e-12
    assert drift(result, "mass") < 1e-12
    assert simulation("ellipse", **options).run().diagnostics.alpha_min.iloc[-1] < -0.01


@pytest.mark.parametrize("transfer", ["project", "interpolate"])
def test_viscosity_spreads_the_density_at_its_rate(transfer):
    def spread(viscosity):
        result = simulation("test3", n=48, steps=10, viscosity=viscosity, transfer=transfer).run()
        return np.trace(result.summary()["covariance"])

    assert spread(0.05) - spread(0.0) == pytest.approx(4 * 0.05 * 0.15, rel=0.03)
