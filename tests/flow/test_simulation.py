import importlib

import firedrake as fd
import numpy as np
import pytest
from helpers import drift, errors, simulation

import sglib
from sglib import fem

# The errors (ψ in L², H¹ and H², α in L²) of an independent Argyris implementation.
REFERENCE = [
    ("test2", 0.01, 12, 36, [1.581e-4, 5.223e-4, 1.674e-3, 2.569e-3]),
    ("test2", 0.01, 20, 100, [5.440e-5, 1.798e-4, 5.775e-4, 9.156e-4]),
    ("test2", 0.01, 33, 266, [1.935e-5, 6.404e-5, 2.068e-4, 3.419e-4]),
    ("test1", 0.1, 20, 100, [4.498e-3, 1.487e-2, 4.773e-2, 9.856e-4]),
    ("test1", 0.01, 20, 100, [1.402e-3, 4.796e-3, 1.806e-2, 9.844e-4]),
    ("test1", 0.001, 20, 100, [1.252e-4, 5.289e-4, 3.774e-3, 9.839e-4]),
    ("vortex", 0.01, 12, 20, [7.581e-5, 3.604e-4, 2.135e-3, 3.733e-3]),
    ("vortex", 0.01, 12, 40, [3.746e-5, 1.788e-4, 1.063e-3, 1.863e-3]),
]
MIXED_VORTEX_H2 = {20: 2.235e-3, 40: 1.252e-3}


@pytest.mark.parametrize(("case", "eps", "n", "steps", "reference"), REFERENCE)
def test_reference_errors(case, eps, n, steps, reference):
    argyris, mixed = (
        errors(case, name, eps=eps, n=n, steps=steps) for name in ("argyris", "mixed3")
    )
    np.testing.assert_allclose(argyris, reference, rtol=0.15)
    if case == "vortex":
        reference = [*reference[:2], MIXED_VORTEX_H2[steps], reference[3]]
    np.testing.assert_allclose(mixed, reference, rtol=0.15)
    if case == "test2":
        np.testing.assert_allclose(mixed, argyris, rtol=0.01)


def assert_first_order():
    coarse, fine = (errors("vortex", "argyris", n=12, steps=steps) for steps in (10, 20))
    np.testing.assert_allclose(np.log2(coarse / fine), 1, atol=0.1)
    assert fine.max() < 4.5e-3


@pytest.mark.quick
def test_the_vortex_is_first_order():
    assert_first_order()


def test_the_vortex_sees_a_flipped_velocity(monkeypatch):
    right = fem.velocity
    monkeypatch.setattr(fem, "velocity", lambda *arguments: -right(*arguments))
    with pytest.raises(AssertionError):
        assert_first_order()


@pytest.mark.parametrize(
    ("case", "t_end", "ceiling"), [("vortex", 1.0, 1e-3), ("test2", 0.25, 3e-5)]
)
def test_second_order(case, t_end, ceiling):
    options = {"n": 16, "t_end": t_end, "scheme": "second-order"}
    coarse, fine = (errors(case, "argyris", steps=steps, **options) for steps in (10, 20))
    assert (np.log2(coarse / fine) >= 1.9).all()
    assert fine.max() < ceiling


@pytest.mark.parametrize("case", ["vortex", "test2"])
def test_second_order_is_stable_at_courant_number_5(case):
    # |v| reaches 0.25 all round the vortex, and about 1 at Test 2's far corner.
    n, steps, dt = (40, 25, 0.5) if case == "vortex" else (96, 4, 0.0625)
    result = simulation(case, n=n, steps=steps, t_end=steps * dt, scheme="second-order").run()
    points = result.final.psi.lattice.points
    speed = np.linalg.norm(points - result.final.gradient.values, axis=1).max()
    assert speed * dt * n >= 5
    assert result.errors["alpha_l2"] < 0.2
    assert result.diagnostics.alpha_max.max() < 2.3


def test_the_nonlinear_tolerance_does_not_show():
    options = {"n": 12, "steps": 40, "scheme": "second-order"}
    usual = errors("test2", "argyris", **options)
    tight = errors("test2", "argyris", tolerance=1e-13, **options)
    np.testing.assert_allclose(tight, usual, rtol=1e-4)


def test_three_dimensions_converge_in_h():
    options = {"steps": 2, "t_end": 0.02, "scheme": "second-order"}
    coarse, fine = (errors("vortex3d", n=n, **options) for n in (4, 8))
    assert (np.log2(coarse / fine) > [1.9, 1.7, 1, 3.4]).all()
    assert (fine < [3e-5, 1e-3, 1.2e-2, 5e-4]).all()


@pytest.mark.parametrize(
    ("scheme", "order", "ceiling"), [("paper", 1, 0.07), ("second-order", 2, 0.02)]
)
def test_three_dimensions_converge_in_time(scheme, order, ceiling):
    coarse, fine = (
        errors("vortex3d", n=7, steps=steps, t_end=1.5, scheme=scheme) for steps in (4, 8)
    )
    assert np.log2(coarse / fine)[3] > order - 0.15
    assert fine[3] < ceiling


@pytest.mark.quick
def test_diagnostics_agree_with_firedrakes_integrals():
    result = simulation("vortex", n=6, steps=3).run()
    X = fd.SpatialCoordinate(result.alpha.function_space().mesh())
    summary, dm = result.summary(), lambda f: fd.assemble(f * result.alpha * fd.dx(degree=8))
    gap = X - fd.grad(result.psi)
    assert list(result.diagnostics.step) == [0, 1, 2, 3]
    assert summary["mass"] == pytest.approx(dm(1))
    assert summary["energy"] == pytest.approx(dm(fd.dot(gap, gap) / 2))
    cx, cy = summary["centre"]
    assert cy == pytest.approx(dm(X[1]) / dm(1))
    assert summary["covariance"][1][0] == pytest.approx(dm((X[0] - cx) * (X[1] - cy)) / dm(1))
    assert summary["hessian_min"] == pytest.approx(
        result.final.least_eigenvalue.values.min(), rel=0.05
    )


def test_runs_repeat_and_do_not_disturb_earlier_results():
    run = simulation("test3", n=24, steps=10)
    first = run.run()
    kept = first.alpha.dat.data_ro.copy()
    shifted = run.initial_density().interpolate(
        run.initial_density() * (1 + (fd.SpatialCoordinate(run.mesh)[0] - 3) / 2)
    )
    assert run.run(alpha0=shifted).summary()["centre"] != pytest.approx(
        first.summary()["centre"], abs=0.01
    )
    np.testing.assert_array_equal(first.alpha.dat.data_ro, kept)
    np.testing.assert_allclose(run.run().alpha.dat.data_ro, kept, atol=1e-10)
    assert drift(first, "mass") < 0.005


@pytest.mark.quick
def test_bad_initial_densities():
    run = simulation("test3", n=12, steps=1)
    good = run.initial_density()
    for alpha0, cause in [
        (fd.Function(run.potential_space), "density_space"),
        (fd.Function(run.density_space).assign(2 * good), "differs from the basin's area"),
        (fd.Function(run.density_space).assign(np.nan), "not finite"),
    ]:
        with pytest.raises(sglib.InputError, match=cause):
            run.run(alpha0=alpha0)


def test_a_sweep_compiles_nothing_new(monkeypatch):
    from pyop2 import compilation

    errors("vortex", n=4, steps=2)
    monkeypatch.setattr(compilation, "make_so", lambda *_, **__: pytest.fail("a kernel was built"))
    assert errors("vortex", n=5, steps=3, eps=0.0123, t_end=0.111).max() < 0.05


@pytest.mark.quick
def test_progress_goes_to_stderr(capsys):
    importlib.import_module("ipykernel")  # which does not make a script a notebook
    simulation("vortex", n=4, steps=2, progress=True).run()
    output = capsys.readouterr()
    assert "t = 0 of 0.5" in output.err
    assert not output.out
