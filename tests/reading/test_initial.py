import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import simulation

import sglib

FORMULA = "1.5 * x^2 / 2 + 0.8 * y^2 / 2 + 0.1 * x * y + 0.3 * x - 2"
HESSIAN, OFFSET = np.array([[1.5, 0.1], [0.1, 0.8]]), np.array([0.3, 0])
BASINS = {
    "box": "box = [[-1, 1], [-0.5, 0.5]]",
    "ellipse": "ellipse = { semi_axes = [1, 0.5] }",
    "polygon": "polygon = [[-1, -0.5], [1, -0.5], [0, 0.5]]",
}


def load(
    tmp_path, initial, basin=BASINS["box"], top="", domain="[domain]\nbox = [[-2, 2.5], [-1, 1]]"
):
    path = tmp_path / "flow.toml"
    path.write_text(
        f"eps = 5e-4\nt_end = 1\n{top}\n{domain}\n[basin]\n{basin}\n[initial]\n{initial}\n"
    )
    return sglib.load_problem(path)


def grid(masked=False):
    x, y = np.linspace(-1, 1, 21), np.linspace(-0.5, 0.5, 13)
    X = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    values = (X @ HESSIAN * X).sum(axis=-1) / 2 + X @ OFFSET - 2
    values[masked & (((X / [1, 0.5]) ** 2).sum(axis=-1) > 1)] = np.nan
    return xarray.DataArray(values, {"x": x, "y": y}, name="P")


@pytest.mark.parametrize("transfer", ["parcels", "project"])
@pytest.mark.parametrize("basin", BASINS)
def test_the_first_solve_gives_the_geopotential_back(tmp_path, basin, transfer):
    problem = load(tmp_path, f'geopotential = "{FORMULA}"', BASINS[basin])
    result = simulation(problem, n=(24, 20), transfer=transfer).solve_initial()
    x = problem.basin.centroid + np.random.default_rng(0).uniform(-0.15, 0.15, (20, 2))
    fields = result.physical_fields(x)
    np.testing.assert_allclose(fields["dual_point"], x @ HESSIAN + OFFSET, atol=0.01)
    assert np.ptp(fields["geopotential"] - problem.geopotential(x)) < 2e-3
    assert result.summary()["mass"] == pytest.approx(problem.basin.area)


@pytest.mark.quick
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", ["P.nc", "P.csv", "holes.csv", "named.csv"])
def test_a_file_gives_the_labels_of_its_formula(tmp_path, name, masked):
    table = grid(masked).to_dataframe().reset_index()
    grid(masked).T.to_netcdf(tmp_path / "P.nc")
    table.to_csv(tmp_path / "P.csv", index=False)
    table.dropna().to_csv(tmp_path / "holes.csv", index=False)
    pd.concat([table.rename(columns={"P": "Geopotential"}), table.x.rename("p")], axis=1).to_csv(
        tmp_path / "named.csv", index=False
    )
    initial = load(tmp_path, f'file = "{name}"', BASINS["ellipse"]).initial
    np.testing.assert_allclose(initial.labels, initial.points @ HESSIAN + OFFSET, atol=1e-6)
    assert initial.instability == ""


def test_an_unstable_state_is_named_and_rearranged(tmp_path):
    upside_down = 'geopotential = "x^2/2 + y^2/2 - 0.9 * max(y, 0)^2"'
    problem = load(
        tmp_path, upside_down, BASINS["box"] + '\nperiodic = ["x"]', 'model = "slice"', ""
    )
    with pytest.warns(sglib.ResolutionWarning, match=r"not convex in 50.*≤ y ≤ 0.49.*rearranges"):
        result = simulation(problem, n=(4, 32), transfer="parcels").solve_initial()
    assert any("not convex" in message for message in result.warnings)
    assert result.physical_grid(12).potential_temperature.diff("y").min() > 0


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": 'geopotential = "log(x)"'}, "geopotential is nan"),
        ({"initial": 'geopotential = "x^2"'}, "no curvature along y"),
        ({"initial": 'geopotential = "x^2"', "domain": ""}, "no curvature along y"),
        ({"initial": 'geopotential = "9 * (x^2 + y^2)"'}, "must hold every label"),
        ({"initial": 'geopotential = "x^2 + y^2"\nfile = "P.nc"'}, "exactly one of"),
        ({"initial": 'geopotential = "x^2 + y^2"\n[density]\nformula = "1"'}, "replaces"),
        ({"initial": 'file = "masked.nc"'}, "missing at x = .*inside the basin"),
        ({"initial": 'file = "narrow.nc"'}, "does not cover"),
        ({"initial": 'file = "narrow.nc"\nvariable = "Q"'}, "no variable 'Q'"),
        ({"top": 'model = "slab"'}, "line 3, model.*did you mean 'slice'"),
        ({"basin": BASINS["ellipse"] + '\nperiodic = ["x"]'}, "only a box"),
        ({"basin": BASINS["box"] + '\nperiodic = ["z"]'}, "horizontal axes"),
        ({"basin": BASINS["box"] + '\nperiodic = ["x"]'}, "domain must be the basin"),
        ({"basin": BASINS["box"] + '\nperiodic = ["x"]', "domain": ""}, "P − x²/2 must be too"),
        ({"basin": BASINS["box"] + '\nperiodic = ["y"]', "top": 'model = "slice"'}, "height"),
    ],
)
def test_what_cannot_be_a_state_is_refused(tmp_path, changes, message):
    grid(masked=True).to_netcdf(tmp_path / "masked.nc")
    grid()[4:].to_netcdf(tmp_path / "narrow.nc")
    with pytest.raises(sglib.InputError, match=message):
        load(tmp_path, **{"initial": f'geopotential = "{FORMULA}"'} | changes)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["z.nc", "z.csv", "depth.nc", "packed axis.nc"])
def test_a_slices_height_may_be_z_or_a_depth_or_packed(tmp_path, name):
    grid().rename(y="z").to_netcdf(tmp_path / "z.nc")
    grid().rename(y="z").to_dataframe().to_csv(tmp_path / "z.csv")
    depth = ("depth", -grid().y.values, {"positive": "down"})
    grid().rename(y="depth").assign_coords(depth=depth).to_netcdf(tmp_path / "depth.nc")
    y, packing = grid().y + 0.03, {"dtype": "i2", "scale_factor": 1 / 12, "add_offset": 0.03}
    shifted = grid().interp(y=y, method="cubic", kwargs={"fill_value": "extrapolate"})
    shifted.to_netcdf(tmp_path / "packed axis.nc", encoding={"y": packing | {"_FillValue": 99}})
    initial = load(tmp_path, f'file = "{name}"', top='model = "slice"').initial
    np.testing.assert_allclose(initial.labels, initial.points @ HESSIAN + OFFSET, atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("digits", [3, 7])
def test_too_few_digits_are_named(tmp_path, digits, recwarn):
    (grid() + np.sin(grid().x + grid().y) / 10).round(digits).to_netcdf(tmp_path / "P.nc")
    found = load(tmp_path, 'file = "P.nc"').warnings
    assert ["scatter by about 0.000" in message for message in found] == [True] * (digits == 3)
