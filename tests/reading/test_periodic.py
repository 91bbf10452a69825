"""A grid wraps round a periodic basin, wherever its points begin and end."""

import numpy as np
import pytest
import xarray
from helpers import EXAMPLES, SLICE, simulation

import sglib

Y = np.linspace(-0.5, 0.5, 11)
GRIDS = {
    "both ends": np.linspace(-1, 1, 17),
    "no last": np.linspace(-1, 1, 17)[:-1],
    "no first": np.linspace(-1, 1, 17)[1:],
    "centres": (np.arange(16) + 0.5) / 8 - 1,
    "another lap": np.linspace(0, 2, 17),
    "far, descending": 40.3 - np.arange(16) / 8,
    "a halo": np.arange(-2, 19) / 8 - 1.01,
    "uneven": (t := np.arange(20) / 10 - 1) + 0.04 * np.sin(np.pi * t),
    "single precision": (np.arange(18) / 9 - 1).astype("f4"),
}


def load(tmp_path, table, x, function, suffix=".nc"):
    name = {"initial": "P", "density": "alpha"}[table]
    grid = xarray.DataArray(function(x.astype(float)[:, None], Y), {"x": x, "y": Y}, name=name)
    grid.to_netcdf(tmp_path / "a.nc")
    grid.to_dataframe().to_csv(tmp_path / "a.csv")
    (tmp_path / "a.toml").write_text(
        'eps = 0.01\nt_end = 1\nbasin = { box = [[-1, 1], [-0.5, 0.5]], periodic = ["x"] }\n'
        f'[{table}]\nfile = "a{suffix}"\n' + "normalise = true" * (table == "density")
    )
    return sglib.load_problem(tmp_path / "a.toml")


def wave(x, y):
    return (x**2 + y**2) / 2 - 0.1 * y + 0.02 * np.cos(np.pi * x + 0.7) * (1 + y)


@pytest.mark.quick
@pytest.mark.filterwarnings("error::sglib.ResolutionWarning")
@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("grid", GRIDS)
def test_a_periodic_grid_gives_its_field_right_up_to_the_seam(tmp_path, grid, suffix):
    x = np.column_stack([np.linspace(-1, 1, 81), np.full(81, 0.2)])
    phase = np.pi * x[:, 0] + 0.7
    density = load(
        tmp_path, "density", GRIDS[grid], lambda x, y: 2 + np.cos(np.pi * x + 0.7) + y, suffix
    )
    np.testing.assert_allclose(density.density(x), 2.2 + np.cos(phase), atol=0.02)
    P = load(tmp_path, "initial", GRIDS[grid], wave, suffix).initial
    np.testing.assert_allclose(
        P.gradient(x)[:, 0] - x[:, 0], -0.024 * np.pi * np.sin(phase), atol=1e-4
    )


@pytest.mark.quick
def test_a_density_on_a_part_of_the_circle_is_zero_on_the_rest(tmp_path):
    problem = load(tmp_path, "density", np.linspace(0.7, 1.3, 7), lambda x, y: x + 0 * y)
    x = np.column_stack([[0.8, 1, -1, -0.75, -0.65, 0, 0.65], np.zeros(7)])
    np.testing.assert_allclose(problem.density(x), [0.8, 1, 1, 1.25, 0, 0, 0])


@pytest.mark.quick
@pytest.mark.parametrize("grid", ["both ends", "no last", "centres"])
def test_a_geopotential_that_is_not_periodic_is_still_refused(tmp_path, grid):
    with pytest.raises(sglib.InputError, match="P − x²/2 must be too"):
        load(tmp_path, "initial", GRIDS[grid], lambda x, y: wave(x, y) + 0.03 * x**2)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        pytest.param(SLICE, {"eps": 1e-3, "n": (8, 16)}, marks=pytest.mark.quick),
        ("eady", {"t_end": 2, "steps": 6, "n": (8, 32), "eps": 3e-4}),
        (EXAMPLES / "patch.toml", {"t_end": 0.5, "steps": 2}),
        ("ellipse", {"t_end": 0.1, "steps": 2, "n": 32, "eps": 1e-3}),
        (EXAMPLES / "stratified.toml", {"t_end": 0.1, "n": 8, "eps": 3e-3, "transfer": "parcels"}),
    ],
    ids=["slice", "in km", "ellipse", "from the mesh", "3-D"],
)
def test_a_run_starts_from_anothers_physical_fields(tmp_path, case, options):
    first = sglib.Simulation(sglib.load_problem(case), out=tmp_path, **options).run()
    problem, basin = first.parameters["problem"], first.final.basin
    text = f'eps = {problem["eps"]}\nt_end = 1\nmodel = "{problem["model"]}"\n'
    text += 'initial.file = "physical.nc"\n'
    for key, value in basin.describe().items():
        text += f"basin.{key} = {value}\n".replace("':", "' =")
    (tmp_path / "next.toml").write_text(text)
    second = sglib.load_problem(tmp_path / "next.toml")
    x = basin.centroid + 0.6 * (basin.bounds.grid(6).reshape(-1, basin.dim) - basin.centroid)
    wind = first.physical_fields(x)["dual_point"] - x
    assert np.abs(second.initial.gradient(x) - x - wind).max() < 0.1 * np.abs(wind).max()
    again = simulation(second, n=12 if basin.dim == 2 else 8, transfer="parcels").solve_initial()
    assert again.summary()["rms_v"] == pytest.approx(first.summary()["rms_v"], rel=0.1)


@pytest.mark.quick
def test_a_gap_is_named_where_the_file_has_it(tmp_path):
    def holed(x, y):
        return np.where((x == 0.25) & (y == 0), np.nan, wave(x, y))

    with pytest.raises(sglib.InputError, match=r"missing at x = 0.25, y = 0, .*\(1 in all"):
        load(tmp_path, "initial", GRIDS["no last"], holed)
