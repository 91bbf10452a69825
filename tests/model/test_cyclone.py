import numpy as np
import pytest
from helpers import ROOT

import sglib
from sglib.model.cyclone import BASIN, ROSSBY, anomaly, jet, wave

X, Y, _ = np.random.default_rng(0).uniform(BASIN.lower, BASIN.upper, (400, 3)).T
PARTS = {"wave": wave, "jet": lambda *point: jet(*point, -0.5)}


@pytest.mark.quick
@pytest.mark.parametrize("name", PARTS)
def test_both_parts_are_harmonic_and_know_their_slopes(name):
    part, h = PARTS[name], 5e-4
    middle = part(X, Y, 0.3)
    pairs = [[part(X + a, Y + b, 0.3 + c)[0] for a, b, c in (d, -d)] for d in h * np.eye(3)]
    curvatures = [ahead - 2 * middle[0] + behind for ahead, behind in pairs]
    assert np.abs(curvatures).max() / h**2 > 0.3
    assert np.abs(sum(curvatures)).max() / h**2 < 1e-4
    np.testing.assert_allclose([(a - b) / (2 * h) for a, b in pairs[:2]], middle[1:], atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(("z", "strength", "shift"), [(0, 0.15, 0), (0.45, -0.6, 1)])
def test_the_wave_has_each_anomaly_as_its_temperature_and_vanishes_at_the_walls(z, strength, shift):
    wanted = strength * anomaly((X + shift + 3.66) % 7.32 - 3.66, Y)
    found = (wave(X, Y, z + 1e-5) - wave(X, Y, z - 1e-5))[0] / 2e-5
    np.testing.assert_allclose(found, wanted, atol=3e-3)  # h is 4e-3 at the walls
    assert np.abs(wave(X, 1.75 * np.sign(Y), z)[0]).max() < 1e-14


@pytest.mark.quick
def test_the_state_is_stable_and_has_its_formulas_at_its_labels():
    problem = sglib.load_problem("cyclone")
    P = problem.initial
    assert not P.instability
    for z in (0.0, 0.2, 0.45):
        shift = ROSSBY * (jet(X, Y, z, 0) + wave(X, Y, z))[1:]
        x = np.column_stack([X - shift[0], Y - shift[1], z + 0 * X])
        inside = BASIN.contains(x)
        np.testing.assert_allclose((P.gradient(x) - x)[inside, :2], shift.T[inside], atol=2e-4)
        assert np.linalg.eigvalsh(P.hessian(x[inside])).min() > 0.28
    winds = problem.units.wind * (P.labels - P.points)[:, :2]
    assert np.sqrt((winds**2).sum(axis=1).mean()) == pytest.approx(7.553, rel=1e-3)
    assert problem.t_end == pytest.approx(4 * 8.64)
    with pytest.raises(sglib.InputError, match="days"):
        sglib.cyclone(days=0)


def test_cells_follow_a_spectral_solution_for_three_days():
    """The figures, in m/s, are from an independent program, on two meshes that agree to 0.1%."""
    problem, errors = sglib.cyclone(days=3), []
    for parcels in (3000, 24_000):
        found = sglib.Simulation(problem, eps=0, parcels=parcels, steps=12).run().final.parcels
        north, east = np.average((200 * (found.X - found.x)[:, :2]) ** 2, 0, found.mass)
        errors.append(np.abs(np.sqrt([north + east, north]) / [8.699, 4.357] - 1))
    assert (errors[1] < [0.02, 0.05]).all()
    assert errors[1][0] < errors[0][0] / 2


@pytest.mark.quick
def test_a_run_of_the_case_as_it_was_released_still_opens():
    stored = sglib.load_result(ROOT / "tests" / "stored" / "2" / "cyclone.npz")
    assert (stored.t, stored.final.units) == (pytest.approx(0.208), None)
    assert stored.physical_grid(4).x.max() == pytest.approx(0.75 * 3.66)
    assert sglib.plots.summary(stored).get_suptitle() == "cyclone at t = 0.208, mid-height"
