import numpy as np
import pytest
from helpers import errors, simulation

import sglib
from sglib import analysis

# Test 2's errors (ψ in L², H¹ and H², α in L²) from an independent Argyris implementation.
TEST2 = {
    (12, 36): [2.066e-4, 9.452e-4, 4.286e-3, 2.568e-3],
    (20, 100): [7.388e-5, 3.379e-4, 1.531e-3, 9.155e-4],
}


@pytest.mark.parametrize(
    ("name", "n", "steps"),
    [
        pytest.param("mixed3", 12, 36, marks=pytest.mark.quick),
        ("mixed3", 20, 100),
        ("argyris", 12, 36),
        ("argyris", 20, 100),
    ],
)
def test_test2_has_the_reference_errors(name, n, steps):
    found = errors("test2", name, boundary="dirichlet", n=n, steps=steps)
    np.testing.assert_allclose(found, TEST2[n, steps], rtol=0.02)


def test_test1_has_the_papers_rates():
    options = {"boundary": "dirichlet", "n": 20, "steps": 40, "scheme": "second-order"}
    eps = [1e-3, 3e-4, 1e-4]
    found = np.array([errors("test1", "argyris", eps=value, **options)[:3] for value in eps])
    np.testing.assert_allclose(found[0], [1.658e-3, 1.123e-2, 0.2113], rtol=0.005)
    rates = [analysis.rate(eps[1:], norm) for norm in found[1:].T]
    np.testing.assert_allclose(rates, [1, 0.75, 0.25], atol=0.05)


@pytest.mark.parametrize("name", ["argyris", "mixed2"])
def test_test3_runs_at_the_papers_eps(name):
    result = simulation("test3-paper", name, boundary="dirichlet", n=24, steps=15).run(
        snapshots=[0]
    )
    assert result.t == 0.15
    assert result.snapshots[0].psi.values.min() == pytest.approx(-0.508, abs=0.003)
    assert np.abs(result.final.psi.grid[[0, -1]]).max() < 1e-4
    assert result.diagnostics.convex_mass.min() > 0.99
    assert (result.diagnostics.multiplier == 0).all()


def test_three_dimensions_converge_in_h():
    options = {"boundary": "dirichlet", "steps": 2, "t_end": 0.02, "scheme": "second-order"}
    coarse, fine = (errors("vortex3d", n=n, **options) for n in (4, 8))
    assert (np.log2(coarse / fine) > [2.7, 1.7, 1, 3.4]).all()
    assert (fine < [3e-5, 1e-3, 2e-2, 5e-4]).all()


@pytest.mark.parametrize("name", ["mixed3", "argyris"])
def test_a_problem_file_with_a_cubic_is_solved_exactly_on_any_box(tmp_path, name):
    (tmp_path / "cubic.toml").write_text(
        'boundary = "dirichlet"\neps = 0.05\nt_end = 1\ndomain.box = [[-1, 0.5], [2, 2.5]]\n'
        'exact.psi = "7 + x^2 + y^2 + x*y/2 + (x^3 + x*y^2) / 20"'
    )
    result = simulation(tmp_path / "cubic.toml", name, n=3).solve_initial()
    assert result.parameters["problem"]["boundary"] == "dirichlet"
    assert max(result.errors.values()) < 1e-7
    assert sglib.load_problem(tmp_path / "cubic.toml", boundary="neumann").boundary == "neumann"
