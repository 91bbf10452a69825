import numpy as np
import pytest

import sglib
from sglib.model.cyclone import BASIN, anomaly, jet, wave

pytestmark = pytest.mark.quick
POINTS = np.random.default_rng(0).uniform(BASIN.lower, BASIN.upper, (400, 3))


@pytest.mark.parametrize("part", [wave, lambda x: jet(x, -0.5)], ids=["wave", "jet"])
def test_both_parts_are_harmonic(part):
    h = 1e-3
    curvatures = [part(POINTS + d) - 2 * part(POINTS) + part(POINTS - d) for d in h * np.eye(3)]
    assert np.abs(curvatures).max() / h**2 > 0.3
    assert np.abs(sum(curvatures)).max() / h**2 < 1e-4


@pytest.mark.parametrize(("z", "strength", "shift"), [(0, 0.15, 0), (0.45, -0.6, 1)])
def test_the_wave_has_each_anomaly_less_its_mean_as_its_temperature(z, strength, shift):
    x, step = POINTS * [1, 1, 0] + [0, 0, z], np.array([0, 0, 1e-5])
    mean = anomaly(*BASIN.grid(100)[:, :, 0, :2].T).mean()
    wanted = anomaly(*BASIN.wrapped(x + np.array([shift, 0, 0])).T[:2]) - mean
    np.testing.assert_allclose(
        (wave(x + step) - wave(x - step)) / 2e-5, strength * wanted, atol=3e-4
    )


@pytest.mark.parametrize("shear", [0, -0.5])
def test_the_jet_is_westerly_aloft_with_warm_air_to_its_south(shear):
    def slope(axis, y, z):
        x, step = np.array([[0, y, z]]), 1e-5 * np.eye(3)[axis]
        return (jet(x + step, shear) - jet(x - step, shear)).item() / 2e-5

    assert -slope(1, 0, 0.45) == pytest.approx(0.45 / (1 - 0.45**2) + 0.12 * 0.45)
    assert -slope(1, 1, 0) == pytest.approx(shear, abs=1e-8)
    assert slope(2, -1, 0) == pytest.approx(0.62) == -slope(2, 1, 0)


def test_the_given_state_is_unstable_in_the_jet_and_a_weaker_one_is_not():
    assert "not convex in 18" in sglib.load_problem("cyclone").initial.instability
    assert not sglib.cyclone(strength=0.25).initial.instability
    assert sglib.cyclone(days=25).t_end == pytest.approx(52)
    with pytest.raises(sglib.InputError, match="days"):
        sglib.cyclone(days=0)
