"""A run's wind is the one that it was given, or it says why not."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import simulation

import sglib

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
Y = np.linspace(-0.8, 0.8, 17)


def jet(length=20.0, along=0, eps=1e-3, mean=0.0):
    """Its wind is 0.2 sech²(y/0.4), if it blows along x."""

    def geopotential(x):
        return (x**2).sum(axis=1) / 2 - 0.08 * np.tanh(x[:, 1 - along] / 0.4) + mean * x[:, along]

    basin = sglib.Box([(0, length), (-1, 1)][:: 1 - 2 * along], ["xy"[along]])
    defaults = {"transfer": "parcels", "scheme": "rk4", "steps": 2}
    return sglib.Problem(None, eps, 1.0, basin=basin, geopotential=geopotential, defaults=defaults)


def error(result, along=0):
    """The greatest error in the wind, over the jet's strength."""
    x = np.array(np.meshgrid(np.linspace(0, 20, 37), Y)).reshape(2, -1).T
    shift = (result.physical_fields(x[:, :: 1 - 2 * along])["dual_point"])[:, :: 1 - 2 * along] - x
    return np.abs(shift / 0.2 + np.outer(np.cosh(x[:, 1] / 0.4) ** -2, [0, 1])).max()


@pytest.mark.parametrize("along", [0, 1])
def test_a_long_channel_gets_a_box_that_fits_and_keeps_its_jet(along):
    problem = jet(along=along)
    assert problem.domain.lengths[1 - along] < 3.2
    result = simulation(problem, "argyris", n=[40, 8][:: 1 - 2 * along]).run()
    assert (result.warnings, error(result, along) < 0.05) == ([], True)


@pytest.mark.quick
def test_a_wrong_first_wind_on_the_mesh_warns_once():
    problem = replace(jet(eps=0.03), domain=sglib.Box([(0, 20), (-2, 2)]), grows=False)
    result = simulation(problem, n=(4, 24), transfer="project").run()
    assert sum("wind" in message for message in result.warnings) == 1


WIDE = replace(jet(), domain=sglib.Box([(0, 20), (-10, 10)]), grows=False)


@pytest.mark.parametrize(
    ("problem", "name", "options", "remedy"),
    [
        (WIDE, "argyris", {"n": (8, 8)}, {"n": (8, 48), "parcels": 9000}),
        (WIDE, "mixed2", {"n": (4, 24), "transfer": "project"}, {"n": (4, 140)}),
        (jet(eps=0.03), "argyris", {"n": (16, 12)}, {"eps": 1e-3}),
        (jet(100), "argyris", {"n": (8, 16), "parcels": 300}, {"parcels": 9000}),
    ],
)
def test_a_wrong_first_wind_warns_and_a_right_one_does_not(problem, name, options, remedy):
    wrong, right = (simulation(problem, name, **options | more).run() for more in ({}, remedy))
    assert any("wind is off" in message for message in wrong.warnings)
    assert error(wrong) > 0.1 > error(right)
    assert right.warnings == []


def test_a_mean_wind_across_a_periodic_axis_is_named():
    (message,) = simulation(jet(mean=0.05), "argyris", n=(16, 12)).solve_initial().warnings
    assert "mean wind across the periodic axis" in message


def test_only_a_problems_own_start_is_held_against_its_geopotential():
    run = simulation(jet(), "argyris", n=(16, 12))
    parcels = run.initial_parcels()
    parcels.dat.data[:, 1] += 0.1
    assert run.solve_initial(parcels).warnings == []
