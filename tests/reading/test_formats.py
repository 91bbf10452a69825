"""Files that cfgrib, pyproj, Zarr or xarray would misread, and surfaces that are no pressure's."""

import eccodes
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from test_archives import assert_is_the_weather, height, read
from weather import LAT, LON, METRES, G

import sglib
from sglib.reading.gridded import read_density

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:.*crosses the basin's walls")]
REGULAR = {"Ni": len(LON), "Nj": len(LAT), "iDirectionIncrementInDegrees": 1.5}
REGULAR |= {"jDirectionIncrementInDegrees": 1, "latitudeOfFirstGridPointInDegrees": 60}
REGULAR |= {"latitudeOfLastGridPointInDegrees": 30, "longitudeOfFirstGridPointInDegrees": 0}
REGULAR |= {"longitudeOfLastGridPointInDegrees": 58.5}


def grib(path, *messages):
    """Each message is its values and its keys."""
    with open(path, "wb") as file:
        for values, keys in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            for key, value in ({"shortName": "gh", "level": 500} | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set(message, "bitsPerValue", 24)
            eccodes.codes_set_values(message, np.ravel(values))
            eccodes.codes_write(message, file)
    return path


MOVED = {"longitudeOfFirstGridPointInDegrees": 3, "longitudeOfLastGridPointInDegrees": 61.5}


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"jPointsAreConsecutive": 1, "level": 850}, "stored by columns"),
        (MOVED | {"level": 850}, "different grids"),
        ({}, "two different messages"),
    ],
)
def test_grib_that_cfgrib_would_misread_is_refused(tmp_path, second, words):
    file = grib(tmp_path / "a", (height(), REGULAR), (height() + 1, REGULAR | second))
    with pytest.raises(sglib.InputError, match=words):
        read(file, select={"level": 500})


def test_the_one_usable_field_is_taken_and_a_repeated_message_does_no_harm(tmp_path):
    others = [{"typeOfLevel": "tropopause"}, {"shortName": "gpa"}, {"level": 850}]
    messages = [(0 * height(), REGULAR | keys) for keys in others] + 2 * [(height(), REGULAR)]
    assert_is_the_weather(read(grib(tmp_path / "a", *messages), select={"level": 500}))


LAMBERT = {"gridType": "lambert", "Latin1InDegrees": 25.0, "Latin2InDegrees": 25.0}
LAMBERT |= {"LaDInDegrees": 25.0, "LoVInDegrees": 265.0}
POLAR = {"gridType": "polar_stereographic", "LaDInDegrees": 60.0}
POLAR |= {"orientationOfTheGridInDegrees": 265.0}


@pytest.mark.parametrize(
    ("keys", "words"),
    [(LAMBERT, "+proj=lcc +lat_1=25 +lat_0=25"), (POLAR, "+proj=stere +lat_0=90 +lat_ts=60")],
)
def test_grib_on_a_map_is_read_from_its_header(tmp_path, keys, words):
    projection = pyproj.Proj(f"{words} +lon_0=265 +R=6371229")
    x, y = np.array(projection(245, 32))[:, None] + 8e4 * np.arange(40)
    _, lat = projection(*np.meshgrid(x, y[:30]), inverse=True)
    keys = keys | {"shapeOfTheEarth": 6, "Nx": 40, "Ny": 30, "jScansPositively": 1}
    keys |= {"latitudeOfFirstGridPointInDegrees": 32.0, "longitudeOfFirstGridPointInDegrees": 245.0}
    keys |= {"DxInMetres": 80_000, "DyInMetres": 80_000}
    file = grib(tmp_path / "a", (5600 - 15 * (lat - 45), keys))
    problem = sglib.from_weather(file, balance=False)
    grid = sglib.Simulation(problem, parcels=2500).solve_initial().physical_grid(8)
    east, north = np.meshgrid(x[0] + 1e3 * grid.x, y[0] + 1e3 * grid.y, indexing="ij")
    f = 2 * 7.292115e-5 * np.sin(np.radians(projection(east, north, inverse=True)[1]))
    speed = np.linalg.norm(grid.geostrophic_wind, axis=-1)
    np.testing.assert_allclose(speed, G * 15 / METRES / f, rtol=0.01)
    with pytest.raises(sglib.InputError, match=r"not in degrees. The box \[\["):
        sglib.from_weather(file, [(250, 270), (38, 48)])


@pytest.mark.parametrize(("name", "unit", "size"), [("plev", "Pa", 100), ("p", "millibars", 1)])
def test_level_is_a_pressure_in_hectopascals_under_any_name(name, unit, size):
    levels = xr.Variable(name, size * np.array([5.0, 500.0]), {"units": unit})
    field = xr.concat([0 * height() + 35e3, height()], levels).assign_attrs(units="m")
    for level in (500, "500 hPa", 50_000):
        assert_is_the_weather(read(field, select={"level": level}))


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("Geopotential_height_tropopause", {}),
        ("HGT", {"long_name": "Geopotential Height", "level": "surface"}),
        ("hgt", {"level_desc": "Surface"}),
        ("geopotential_at_surface", {}),
        ("gh", {"long_name": "Geopotential height @ Maximum wind level"}),
        ("z", {"description": "Terrain Height"}),
    ],
)
def test_another_surface_is_refused_even_by_name(name, marks):
    dataset = height().assign_attrs(marks).to_dataset(name=name)
    for variable in (None, name):
        with pytest.raises(sglib.InputError, match="not .* the height of a pressure surface"):
            read(dataset, variable=variable)


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("H500", {"standard_name": "height_at_500_hPa", "long_name": "height_at_500_hPa"}),
        ("a", {"long_name": "Geopotential height @ Isobaric surface"}),
        ("Z", {"units": "geopotential meters", "comment": "Extrapolated below the ground"}),
    ],
)
def test_a_pressure_surface_is_read_under_its_archives_names(name, marks):
    assert_is_the_weather(read(height().assign_attrs(marks).to_dataset(name=name)))


def test_a_scalar_belongs_to_the_fields_that_list_it(tmp_path):
    above = (), 10.0, {"units": "m", "long_name": "height above the surface"}
    dataset = xr.Dataset({"z500": height(), "u10": height().assign_attrs(units="m/s")})
    dataset = dataset.assign_coords(height=above)
    with pytest.raises(sglib.InputError, match="follow the terrain"):
        read(dataset)
    dataset.z500.encoding["coordinates"] = None
    dataset.to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        assert_is_the_weather(read(source))


def test_a_cone_with_one_parallel_keeps_its_origin():
    projection = pyproj.Proj("+proj=lcc +lat_1=25 +lat_2=25 +lat_0=45 +lon_0=10 +R=6371000")
    km = np.arange(-600, 601, 50.0)
    marks = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 25.0}
    marks |= {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 45.0}
    field = ("y", "x"), 5600 - 0.1 * km[:, None] + 0 * km, {"units": "m", "grid_mapping": "crs"}
    axes = {name: (name, km, {"units": "km"}) for name in "xy"}
    dataset = xr.Dataset({"gh": field, "crs": ((), 0, marks)}, axes)
    scale = sglib.from_weather(dataset, latitude=45).units.map_scale
    assert scale == pytest.approx(projection.get_factors(10, 45).parallel_scale, rel=3e-3)


@pytest.mark.parametrize(("version", "chunk"), [(2, "1.0"), (3, "c/1/0")])
def test_a_packed_zarr_group_is_read_until_it_loses_a_chunk(tmp_path, version, chunk):
    dataset = height().assign_attrs(valid_range=np.int16([-32000, 32000])).to_dataset()
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5650.0, "_FillValue": 32767}
    where = {"store": tmp_path / "a", "group": "pl", "consolidated": False}
    dataset.to_zarr(**where, zarr_format=version, encoding={"gh": packing | {"chunks": (8, 16)}})
    for source in (tmp_path / "a", xr.open_zarr(**where, chunks=None)):
        assert_is_the_weather(read(source), atol=0.1)
    (tmp_path / "a/pl/gh" / chunk).unlink()
    with pytest.raises(sglib.InputError, match="is absent|is missing at"):
        read(tmp_path / "a")


def test_a_zarr_density_may_leave_out_its_chunks_of_zeros(tmp_path):
    values = np.pad(np.ones((2, 2), "i2"), (0, 2))
    density = xr.DataArray(values, {"x": range(4), "y": range(4)}, name="alpha")
    density.to_zarr(tmp_path / "a", consolidated=False, encoding={"alpha": {"chunks": (2, 2)}})
    np.testing.assert_array_equal(read_density(tmp_path / "a").values, values)


def test_a_dataset_counts_its_times_in_the_files_calendar(tmp_path):
    units = "hours since 1-1-1 00:00:0.0"
    start = netCDF4.date2num(np.datetime64("2000-01-01", "s").item(), units, "standard")
    hours = start + 24.0 * np.arange(5)
    days = xr.DataArray(np.arange(5.0), {"time": ("time", hours, {"units": units})})
    (height() + days).rename("gh").assign_attrs(units="m").to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        for time in (hours[1], "2000-01-02"):
            level = read(source, select={"time": time}).units.level
            assert level == pytest.approx(height().mean() + 1)


def test_times_that_are_no_dates_are_listed_with_their_unit():
    field = height().expand_dims(time=[0, 1, 13])
    field.time.attrs["units"] = "months since 1958-1-1"
    with pytest.raises(sglib.InputError, match="'0', '1', '13', in 'months since 1958-1-1'"):
        read(field, select={"time": "1958-02-01"})
    assert_is_the_weather(read(field, select={"time": 1}))


def test_packed_values_lose_no_digit_to_a_scale_in_single_precision(tmp_path):
    step, offset = np.float32([0.1, 5e4])
    packed = np.int16([[1, 2], [3, 30_001]])
    marks = {"scale_factor": step, "add_offset": offset}
    density = xr.DataArray(packed, {"x": [0, 1], "y": [0, 1]}, name="alpha", attrs=marks)
    density.to_netcdf(tmp_path / "a.nc")
    exact = packed * float(step) + float(offset)
    np.testing.assert_array_equal(read_density(tmp_path / "a.nc").values, exact)


def test_a_netcdf_group_has_the_axes_of_its_parent(tmp_path):
    height().coords.to_dataset().to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        field = file.createVariable("analysis/gh", "f8", ("lat", "lon"))
        field.units = "m"
        field[:] = height().values
    assert_is_the_weather(read(tmp_path / "a.nc"))
