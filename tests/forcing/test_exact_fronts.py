"""Forced flows against their exact solutions, and their energy's budget."""

import warnings

import numpy as np
import pytest
from forced import CHANNEL, DISC, rms, sunflower, wave

import sglib
from sglib import DeformationFront, Forcing, Simulation
from sglib.model.formula import Formula

pytestmark = pytest.mark.filterwarnings("error::sglib.ResolutionWarning")


@pytest.mark.parametrize(
    ("front", "t"),
    [(DeformationFront(), 1.2), (DeformationFront(deformation=0, heating=1), 1.8)],
    ids=["deformation", "heating"],
)
def test_a_front_has_its_exact_wind(front, t):
    errors = []
    for count in 1024, 4096:
        cells = Simulation(front.problem(t), parcels=count, steps=8).run().final.parcels
        true = front.places(cells.X, t)[:, 0]
        errors.append(rms(cells.x[:, 0] - true) / rms(cells.X[:, 0] - true))
    assert errors[1] < 3e-3
    assert errors[0] / errors[1] > 2.3


@pytest.mark.quick
def test_the_deformation_front_has_its_circulation_in_the_true_frame():
    front = DeformationFront(deformation=1, heating=0.2)
    result = Simulation(front.problem(0.8), parcels=1024, steps=8).run()
    basin = result.final.basin
    np.testing.assert_allclose(basin.upper, [np.pi / 2 * np.exp(-0.8), 1])
    x = basin.grid(30).reshape(-1, 2)
    fields = result.physical_fields(x)
    true = front.velocity(x, 0.8)
    assert rms(fields["velocity"][:, 1] - true[:, 1]) < 0.02 * rms(true[:, 1])
    rest = true + x * [1, 0]
    assert rms(fields["ageostrophic_wind"] - rest) < 0.03 * rms(rest)
    assert rms(fields["dual_point"] - front.labels(x, 0.8)) < 2e-3
    np.testing.assert_allclose(fields["potential_vorticity"], 1, atol=1e-3)
    np.testing.assert_allclose(result.places.dat.data_ro, result.final.parcels.x, atol=1e-12)
    assert result.final.alpha([[0, 0.5]]) == pytest.approx(1, abs=0.05)


def test_the_exact_front_is_the_geopotentials_and_ends_at_its_collapse():
    front = DeformationFront()
    x = front.problem().basin.grid(5).reshape(-1, 2)
    np.testing.assert_allclose(front.problem().initial.gradient(x), front.labels(x, 0), atol=1e-8)
    k = np.exp(front.collapse)
    assert 0.3 * k * np.tanh(k / 2) == pytest.approx(1)
    with pytest.raises(sglib.InputError, match="collapses"):
        front.places(x, 2)


@pytest.mark.parametrize("friction", [Forcing(friction=0.3), lambda X, x, t: -0.3 * (X - x)])
def test_a_disc_spins_down(friction):
    start = sunflower(2000, 1.6)
    problem = sglib.Problem(None, 0, 4, basin=DISC, labels=start, forcing=friction)
    result = Simulation(problem, steps=20).run()
    radius = 1 + 0.6 * np.exp(-1.2)
    before, after = start @ [1, 1j], result.final.parcels.X @ [1, 1j]
    found = 1.6 * np.vdot(before, after) / np.vdot(before, before)
    assert abs(found) == pytest.approx(radius, rel=1e-3)
    assert np.angle(found) == pytest.approx(np.log(1.6 / radius) / 0.3, rel=1e-3)
    vorticity = result.physical_grid(30).potential_vorticity.values
    np.testing.assert_allclose(vorticity[np.isfinite(vorticity)], radius**2, rtol=0.03)


@pytest.mark.parametrize("eps", [0, 1e-3])
def test_heating_that_rises_with_height_raises_the_potential_vorticity(eps):
    """Y′ = y/2 in air at rest, so ∂Y/∂y = 1 + t/2. The divergence is all through x."""
    rest = Formula("(x^2 + y^2) / 2", "xy")
    data = {"basin": CHANNEL, "geopotential": rest, "model": "slice", "shear": 0}
    problem = sglib.Problem(None, eps, 1, forcing=Forcing(heating="y / 2"), **data)
    mesh = {"transfer": "parcels", "scheme": "rk4", "n": (4, 12)} if eps else {}
    result = Simulation(problem, parcels=2000, steps=5, **mesh).run()
    fields = result.physical_fields([[0.3, 0.1], [-0.8, -0.2]])
    np.testing.assert_allclose(fields["potential_vorticity"], 1.5, rtol=0.02)
    np.testing.assert_allclose(fields["potential_temperature"], [0.15, -0.3], atol=3e-3)
    np.testing.assert_allclose(fields["velocity"], 0, atol=5e-3)


def test_a_rossby_wave_goes_west_at_its_speed():
    """The start sets off a fast wave along the walls too, which a long run averages out."""
    k, m, beta, t_end = np.pi, np.pi, 0.2, 9
    small = Formula("(x^2 + y^2) / 2 + 0.004 * cos(pi * x) * cos(pi * y)", "xy")
    problem = sglib.Problem(
        None, 0, t_end, basin=CHANNEL, geopotential=small, forcing=Forcing(beta=beta)
    )
    result = Simulation(problem, parcels=4000, steps=10).run(snapshots=[0, t_end])
    grids = [sglib.physical_grid(snapshot, 24) for snapshot in result.snapshots]
    first, last = ((g.pressure * np.exp(1j * k * g.x) * np.cos(m * g.y)).sum() for g in grids)
    assert np.angle(last / first) / k / t_end == pytest.approx(-beta / (k**2 + m**2), rel=0.05)


@pytest.mark.parametrize(
    ("model", "forcing", "eps"),
    [
        pytest.param(
            "slice", Forcing(heating="(1 + t) * (y + sin(pi * x)) / 5"), 0, marks=pytest.mark.quick
        ),
        ("plane", Forcing(friction=1.5), 0),
        ("slice", Forcing(deformation=0.8), 0),
        ("3-D", Forcing(heating="z * cos(t) / 4", friction="1 - z", beta=0.3), 0),
        ("plane", Forcing(friction=1.5), 1e-3),
    ],
)
def test_the_energy_changes_by_the_work(model, forcing, eps):
    mesh = {"transfer": "parcels", "scheme": "rk4", "n": 12} if eps else {}
    problem = wave(model, forcing, eps)

    def miss(table, column):
        return abs((table[column].iloc[-1] - table[column][0]) / table.work.iloc[-1] - 1)

    fine = Simulation(problem, parcels=3000, steps=8, **mesh).run().diagnostics
    with warnings.catch_warnings(action="ignore"):
        coarse = Simulation(problem, parcels=3000, steps=2, **mesh).run().diagnostics
    assert fine.work[0] == 0
    assert miss(fine, "invariant" if eps else "energy") < 0.01
    # The cells' own shapes leave `energy` a miss that no step lessens. Walls work on those too.
    column = "energy" if forcing.deformation else "invariant"
    assert miss(fine, column) < miss(coarse, column) / 2


@pytest.mark.parametrize(("scheme", "order"), [("paper", 1), ("second-order", 2), ("rk4", 4)])
def test_each_scheme_reads_the_forcing_at_its_own_times(scheme, order):
    """An even heating moves every label alike, by its integral."""
    errors = []
    for steps in 2, 4:
        problem = wave("slice", Forcing(heating="exp(t)"), 1e-2, shear=0)
        run = Simulation(problem, transfer="parcels", parcels=200, n=4, scheme=scheme, steps=steps)
        with warnings.catch_warnings(action="ignore"):
            height = run.run().diagnostics.centre_y
        errors.append(abs(height.iloc[-1] - height[0] - (np.e - 1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert errors[1] < 0.25**order


def test_a_forced_flow_with_too_long_a_step_is_told_so():
    problem = sglib.Problem(
        None, 0, 4, basin=DISC, labels=sunflower(500, 1.6), forcing=Forcing(friction=2.5)
    )
    with pytest.warns(sglib.ResolutionWarning, match="puts its own error|invariant has changed"):
        step, _ = Simulation(problem, steps=4).run().warnings
    assert "puts its own error at" in step


def test_a_pushed_flow_that_leaves_its_orbit_is_silent():
    def push(X, x, t):
        return np.tile([0.3, 0.1], (len(X), 1))

    problem = sglib.Problem(None, 0, 2, basin=DISC, labels=sunflower(500, 1.3), forcing=push)
    table = Simulation(problem, steps=10).run().diagnostics
    centre = table.centre_x + 1j * table.centre_y
    exact = centre[0] * np.exp(2j) + (0.3 + 0.1j) * (np.exp(2j) - 1) / 1j
    assert abs(centre.iloc[-1] - exact) < 1e-4


def test_a_flow_that_friction_has_stopped_is_silent():
    problem = sglib.load_problem("ellipse", eps=0).changed(forcing=Forcing(friction=1))
    table = Simulation(problem, parcels=500, steps=25).run().diagnostics
    assert table.rms_v.iloc[-1] < 0.02 * table.rms_v[0]
