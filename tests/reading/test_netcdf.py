import netCDF4
import numpy as np
import pytest

import sglib
from sglib import InputError
from sglib.reading.gridded import read_density
from sglib.reading.layout import Layout

pytestmark = pytest.mark.quick

X, Y = np.array([-0.5, 0.25, 1.5]), np.array([0.0, 2.5])
VALUES = np.array([[0.0, 1.25], [2.5, 12.5], [0.125, 3.0]])
FORMATS = [
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF4_CLASSIC",
    "NETCDF4",
]


def write(
    path, values=VALUES, kind="f4", name="alpha", axes="xy", more=None, form="NETCDF4", **marks
):
    """The sample as stored values, in CF's order (y, x)."""
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        for axis, points in zip(axes, (X, Y), strict=True):
            dataset.createDimension(axis, len(points))
            dataset.createVariable(axis, "f8", (axis,))[:] = points
        fill = marks.pop("_FillValue", None)
        variable = dataset.createVariable(name, kind, tuple(axes)[::-1], fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = values.T.astype(kind)
        variable.setncatts(marks)
        if more:
            more(dataset)
    return path


def marked(value):
    return np.where(VALUES == 0, value, VALUES)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_is_read_whatever_its_name_and_refused_if_cut_short(tmp_path, form):
    path = write(tmp_path / "density.dat", form=form)
    np.testing.assert_array_equal(read_density(path).values, VALUES)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        read_density(path)


@pytest.mark.parametrize(
    ("value", "marks"),
    [
        (netCDF4.default_fillvals["f4"], {}),
        (np.nan, {}),
        (-9e33, {"_FillValue": np.float32(-9e33)}),
        (999, {"missing_value": np.float32(999)}),
        (888, {"missing_value": np.float32([999, 888]), "_FillValue": np.float32(7)}),
        (1e20, {"missing_value": 1e20}),  # a double, on floats
        (1e20, {"missing_value": "1e20"}),
        (999, {"valid_range": np.float32([0, 100])}),
        (999, {"valid_max": 100.1}),
        (-1, {"valid_min": np.float32(0)}),
    ],
    ids=str,
)
def test_every_mark_of_missing_data(tmp_path, value, marks):
    path = write(tmp_path / "a.nc", marked(value), **marks)
    with pytest.raises(InputError, match="missing .* at x = -0.5, y = 0. .*density.missing = 0"):
        read_density(path)
    np.testing.assert_array_equal(read_density(path, Layout(missing=0)).values, VALUES)


@pytest.mark.parametrize("seed", range(6))
def test_packed_values_keep_their_zeros(tmp_path, seed):
    step = np.random.default_rng(seed).uniform(12.5, 20) / 65533
    offset = (32766 - seed / 12) * step
    packed = np.rint((VALUES - offset) / step)
    values = read_density(
        write(tmp_path / "a.nc", packed, "i2", scale_factor=step, add_offset=offset)
    ).values
    assert values[0, 0] == 0
    np.testing.assert_allclose(values, VALUES, atol=step / 2)


def test_unsigned_bytes(tmp_path):
    stored = (16 * VALUES).astype("u1").view("i1")
    path = write(tmp_path / "a.nc", stored, "i1", _Unsigned="true", scale_factor=1 / 16)
    np.testing.assert_array_equal(read_density(path).values, VALUES)


def test_variables_that_describe_the_density_are_passed_over(tmp_path):
    def more(dataset):
        dataset.createDimension("ends", 2)
        dataset.createVariable("crs", "i4", ())
        dataset.createVariable("edges", "f8", ("east", "ends"))
        for name in ("lat", "flag", "area"):
            dataset.createVariable(name, "f8", ("north", "east"))
        dataset["east"].setncatts({"bounds": "edges", "axis": "X"})
        dataset["north"].standard_name = "projection_y_coordinate"

    marks = {"grid_mapping": "crs", "coordinates": "lat", "ancillary_variables": "flag"}
    marks["cell_measures"] = "area: area"
    path = write(tmp_path / "a.nc", name="Band1", axes=("east", "north"), more=more, **marks)
    np.testing.assert_array_equal(read_density(path).values, VALUES)


def test_a_problem_file_names_the_variable_and_the_axes(tmp_path):
    def more(dataset):
        dataset.createVariable("salt", "f4", ("b", "a"))[:] = 1

    write(tmp_path / "a.nc", marked(np.nan), name="fields/rho", axes="ab", more=more)
    text = "eps = 1\nt_end = 1\ndomain.box = [[-3, 3], [-3, 3]]\nbasin.box = [[0, 1], [0, 1]]\n"
    text += '[density]\nfile = "a.nc"\nnormalise = true\n'
    for line, cause in [
        ("", "density.variable"),
        ('variable = "fields/rho"\n', "density.axes"),
        ('axes = ["a", "b"]\n', "density.missing = 0"),
    ]:
        (tmp_path / "a.toml").write_text(text := text + line)
        with pytest.raises(InputError, match=cause):
            sglib.load_problem(tmp_path / "a.toml")
    (tmp_path / "a.toml").write_text(text + "missing = 0")
    np.testing.assert_array_equal(sglib.load_problem(tmp_path / "a.toml").density.values, VALUES)


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"variable": "alpah"}, "did you mean 'alpha'"),
        ({"axes": ["x", "w"]}, "no axis 'w'"),
        ({"axes": ["x", "x"]}, "different names"),
        ({"axes": "xy"}, "a list"),
        ({"missing": -1}, "not be negative"),
    ],
)
def test_bad_layouts(tmp_path, layout, cause):
    with pytest.raises(InputError, match=cause):
        read_density(write(tmp_path / "a.nc"), Layout(**layout))


@pytest.mark.parametrize("form", FORMATS[:3])
def test_a_classic_file_with_a_header_of_any_length_is_whole_until_it_is_cut(tmp_path, form):
    for size in [*range(0, 9000, 450), 300_000]:
        path = write(tmp_path / "a.nc", form=form, history="h" * size)
        np.testing.assert_array_equal(read_density(path).values, VALUES)
        end = (content := path.read_bytes()).rfind(np.array(VALUES[-1, -1], ">f4").tobytes()) + 4
        path.write_bytes(content[: end - 1 - size % 40])
        with pytest.raises(InputError, match="cut short"):
            read_density(path)


@pytest.mark.parametrize(
    ("value", "marks"),
    [
        (30_000, {"valid_range": np.float32([0, 100])}),  # in the field's units
        (30_000, {"valid_max": 100.5}),
        (30_000, {"valid_range": np.int16([0, 2000])}),  # packed, as CF asks
        (30_000, {"valid_range": np.float32([0, 200]), "missing_value": np.nan}),
        (-999, {"missing_value": -999.0}),
        (-999, {"missing_value": -999 / 128}),
        (netCDF4.default_fillvals["i2"], {}),
    ],
    ids=str,
)
def test_marks_of_any_type_on_packed_values(tmp_path, value, marks):
    packed = np.where(VALUES == 0, value, 128 * VALUES)
    path = write(tmp_path / "a.nc", packed, "i2", scale_factor=np.float32(1 / 128), **marks)
    np.testing.assert_array_equal(read_density(path, Layout(missing=7)).values, marked(7))


def test_a_packed_range_that_is_written_in_floats_keeps_its_data(tmp_path):
    marks = {"scale_factor": 0.125, "add_offset": 5e4, "valid_range": [-32766.0, 32767.0]}
    path = write(tmp_path / "a.nc", 8 * VALUES, "i2", **marks)
    np.testing.assert_array_equal(read_density(path).values, 5e4 + VALUES)


def test_bytes_have_no_default_fill(tmp_path):
    assert read_density(write(tmp_path / "a.nc", marked(255), "u1")).values[0, 0] == 255


@pytest.mark.parametrize(
    ("x", "y", "axes", "flipped"),
    [
        ({"units": "km"}, {"units": "Meters"}, [X, Y / 1000], False),
        ({"units": "m"}, {"units": "km", "positive": "Down"}, [X, -1000 * Y[::-1]], True),
        ({}, {"units": "km", "positive": "up"}, [X, Y], False),
        ({"scale_factor": 0.1, "add_offset": 0.03}, {}, [0.03 + X / 10, Y], False),
    ],
    ids=str,
)
def test_an_axis_means_what_its_attributes_say(tmp_path, x, y, axes, flipped):
    def more(dataset):
        dataset["x"].setncatts(x)
        dataset["y"].setncatts(y)

    density = read_density(write(tmp_path / "a.nc", more=more))
    np.testing.assert_allclose(np.concatenate(density.axes), np.concatenate(axes))
    np.testing.assert_array_equal(density.values, VALUES[:, :: -1 if flipped else 1])


def test_a_length_beside_an_angle_is_refused(tmp_path):
    def more(dataset):
        dataset["x"].units, dataset["y"].units = "km", "degrees_north"

    with pytest.raises(InputError, match="give both one unit"):
        read_density(write(tmp_path / "a.nc", more=more))
