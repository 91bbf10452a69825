import numpy as np
import pytest

from sglib.results.limit import limit

pytestmark = pytest.mark.quick

EPS = np.array([4e-3, 2e-3, 1e-3])


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("seed", range(5))
def test_the_power_is_found_and_the_remainder_is_the_next_term(power, seed):
    random = np.random.default_rng(seed)
    exact, size, ratio = random.normal(size=4), random.normal(size=4), random.uniform(0.5, 2)
    terms = sum((-ratio) ** k * EPS ** (power + k / 2) for k in range(4))
    found = limit(EPS, exact + np.outer(terms, size))
    assert found.power == power
    assert np.abs(found.value - exact).max() < 0.02 * np.abs(terms[-1] * size).max()
    assert 1 / 3 < found.remainder.max() / np.abs(found.value - exact).max() < 3


@pytest.mark.parametrize("values", [EPS**0.75, EPS**0.25, np.log(EPS), [1.0, 1.1, 1.05], [1.0] * 3])
def test_a_power_that_is_not_clean_is_not_used(values):
    assert np.isnan(limit(EPS, np.array(values)[:, None]).power)


def test_a_series_from_the_root_of_eps_loses_one_term_and_is_doubted_for_the_next():
    found = limit(EPS, (1 + EPS**0.5 - EPS)[:, None])
    assert (found.power, found.value) == (0.5, pytest.approx(1 + 2**0.5 * EPS[-1]))
    assert found.remainder == pytest.approx(2 * (found.value - 1))


def test_an_unclean_power_has_a_wide_uncertainty():
    found = limit(EPS, 1 + EPS[:, None] ** 0.75)
    assert found.measured == pytest.approx(0.75)
    assert found.value == pytest.approx(1)
    assert found.remainder > EPS[-1] ** 0.75
