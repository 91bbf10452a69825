from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sglib
from sglib import ExactSolution, InputError
from sglib.model.patch import EllipticalPatch

pytestmark = pytest.mark.quick

POINTS = np.random.default_rng(0).random((50, 3))


def test_test2_data_match_the_papers_formulas():
    exact, t, eps = sglib.load_problem("test2").exact, 0.7, 0.03
    r2 = (POINTS[:, :2] ** 2).sum(axis=1)
    s = t * r2
    alpha = t**2 * (1 + s) * np.exp(s) - eps * t**2 * np.exp(s / 2) * (8 + 8 * s + s**2)
    source = t * (2 + 4 * s + s**2) * np.exp(s)
    source -= eps * t / 2 * np.exp(s / 2) * (32 + 56 * s + 16 * s**2 + s**3)
    found = exact.evaluate([exact.alpha, exact.source], POINTS[:, :2], t, eps)
    np.testing.assert_allclose(found, np.column_stack([alpha, source]), rtol=1e-12)


@pytest.mark.parametrize("case", ["vortex", "vortex3d"])
def test_the_vortex_moves_its_density_without_a_source(case):
    problem = sglib.load_problem(case)
    exact, times = problem.exact, np.linspace(0, 6, len(POINTS))
    found = exact.evaluate([exact.source, exact.advection], POINTS[:, : problem.dim], times, 0.01)
    assert np.abs(found[:, 0]).max() < 1e-12
    assert np.abs(found[:, 1]).max() > 0.1


@pytest.mark.parametrize(
    ("psi", "cause"),
    [
        ("abs(x)", "cannot use abs"),
        ("(x - x + 9)^(x - x + 9)^(x - x + 9)^9", "limit|too large"),
        ("(2*x)^1e300", "limit"),
        ("(-2)^x + y^2", "varying power"),
        ("0^x", "varying power"),
        ("1/(x - x)", "not real"),
        ("sin(x*y + " * 30 + "t" + ")" * 30, "grow too large"),
    ],
    ids=lambda value: value[:16],
)
def test_unusable_potentials_are_refused(psi, cause):
    with pytest.raises(InputError, match=cause):
        _ = ExactSolution(psi, 2).source


def test_a_singular_potential_names_the_place():
    exact = ExactSolution("log(x)", 2)
    with pytest.raises(InputError, match=r"not finite at \[0.0, 0.0\]"):
        exact.evaluate([exact.alpha], np.zeros((1, 2)), 0.0, 0.1)


def test_the_elliptical_patch():
    patch = EllipticalPatch()
    assert patch.energy == pytest.approx(0.218654849, abs=1e-9)
    np.testing.assert_allclose(
        patch.shape(5.0).ravel()[[0, 1, 3]], [0.864206, 0.312854, 2.222130], atol=1e-6
    )
    wall = sglib.load_problem("ellipse").basin.outline()
    outward = wall / [1.2**2, 0.8**2]
    assert np.abs((patch.fields(wall, 1.0)["velocity"] * outward).sum(axis=1)).max() < 1e-9


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "t", "0", "2", "(-2)", "0.5", "pi", "1e30"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sqrt", "log", "exp", "asin", "tan"]), inner)
    ),
    max_leaves=4,
)


@given(FORMULAS)
def test_any_formula_gives_numbers_or_a_clear_error(psi):
    with suppress(InputError):
        exact = ExactSolution(psi, 2)
        found = exact.evaluate([exact.psi, exact.alpha, *exact.flux], POINTS[:3, :2], 0.5, 0.1)
        assert np.isfinite(found).all()
