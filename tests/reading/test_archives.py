"""One known atmosphere, written as people download it, gives one wind or a refusal."""

import subprocess
import sys
import warnings
import zipfile
from datetime import timedelta

import netCDF4
import numpy as np
import pint
import pyproj
import pytest
import xarray as xr
from weather import ALONG, LAT, LON, METRES, F, G, state

import sglib

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::sglib.ResolutionWarning")]
CHANNEL = [(0, 60), (30, 60)]
POINTS = np.column_stack([np.linspace(3, 57, 19), np.linspace(33, 57, 19)])
TIMES = np.array(["2020-02-09T00", "2020-02-09T06"], "M8[ns]")


def read(source, basin=CHANNEL, **keys):
    return sglib.from_weather(source, basin, **{"periodic": ["x"], "latitude": 45} | keys)


def assert_is_the_weather(problem, atol=0.02):
    x = POINTS * [ALONG, METRES] / problem.units.width
    shift = (problem.initial.gradient(x) - x) * problem.units.wind
    _, u, v, _ = state(*POINTS.T, 5500)
    np.testing.assert_allclose([-shift[:, 1], shift[:, 0]], [u, v], atol=atol)


def height(lon=LON, lat=LAT):
    values = state(lon, lat[:, None], 5500)[0] / G
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="gh", attrs={"units": "m"})


def write_grib(path, levels=(500, 850), kind="isobaricInhPa"):
    """The weather is at 500 hPa at the second time. The other messages hold air at rest."""
    import eccodes

    lon = np.arange(0, 360, 1.5)
    grid = {"Ni": len(lon), "Nj": len(LAT), "iDirectionIncrementInDegrees": 1.5}
    grid |= {"jDirectionIncrementInDegrees": 1, "latitudeOfFirstGridPointInDegrees": 60}
    grid |= {"latitudeOfLastGridPointInDegrees": 30, "longitudeOfFirstGridPointInDegrees": 0}
    grid |= {"longitudeOfLastGridPointInDegrees": 358.5, "bitsPerValue": 24, "dataDate": 20200209}
    messages = [("z", kind, level, time) for level in levels for time in (0, 600)]
    with open(path, "wb") as file:
        for name, surface, level, time in [
            *messages,
            ("t", kind, levels[0], 0),
            ("z", "surface", 0, 0),
        ]:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib1")
            keys = {"shortName": name, "typeOfLevel": surface, "level": level, "dataTime": time}
            for key, value in (grid | keys).items():
                eccodes.codes_set(message, key, value)
            values = G * height(lon).values.ravel()
            is_wanted = (level, time) == (levels[0], 600)
            eccodes.codes_set_values(message, values if is_wanted else 0 * values + 1e4)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def laid_out(random):
    """A Dataset in a random layout, what to select of it, and whether it can be understood."""

    def pick(*options):
        return options[random.integers(len(options))]

    lon = pick(LON, np.arange(0, 360, 1.5), np.arange(-180, 181, 1.5), np.arange(-30, 200, 1.5))
    counted = (
        pick(lon, lon + 360, lon) if np.ptp(lon) > 359 else pick(lon % 360, (lon + 180) % 360 - 180)
    )
    order = pick(slice(None), slice(None, None, -1), np.argsort(counted))
    field = (
        height(lon)
        .assign_coords(lon=counted)
        .isel(
            lon=order,
            lat=pick(order if isinstance(order, slice) else slice(None), slice(None, None, -1)),
        )
    )
    unit, size = pick(
        ("m", 1), ("gpdam", 10), ("(m/s)^2", 1 / G), ("J kg-1", 1 / G), ("ft", 0.3048)
    )
    field = xr.concat([0 * field + 5000 / size, field / size], xr.Variable("time", TIMES))
    level, marks, wanted, is_pressure = pick(
        (500.0, {"units": "millibars"}, 500, True),
        (50000.00000001, {"units": "Pa"}, "500 hPa", True),
        (500, {}, "500", True),
        (500.0, {"units": "hPa", "formula_terms": "a: a b: b"}, 500, False),
        (0.5, {"units": "sigma_level"}, 0.5, False),
        (60, {}, 60, False),
        (320, {"units": "K"}, 320, False),
    )
    field = field.assign_coords(lev=((), level, marks)).expand_dims(pick([], ["lev"]))
    field = field.transpose(*random.permutation(field.dims))

    # Attributes must win over names that say the opposite.
    east, north, x, y = pick(
        ("lon", "lat", {}, {}),
        ("y", "x", {"units": "degrees_east"}, {"units": "degreeN"}),
        ("lat", "lon", *({"standard_name": name} for name in ("longitude", "latitude"))),
    )
    field.lon.attrs = x
    field.lat.attrs = y
    field = field.rename(lon="east", lat="north").rename(east=east, north=north)
    name, marks = pick(("gh", {}), ("v129", {"standard_name": "geopotential"}), ("z500", {}))
    field.attrs = marks | {"units": unit}
    ground = field.isel(time=0, drop=True).assign_attrs(standard_name="surface_altitude")
    dataset = xr.Dataset({name: field, "hgt": ground, "t": field.assign_attrs(units="K")})
    select = {"time": pick("2020-02-09T06:00", TIMES[1], "2020-02-09 06:00:00Z"), "lev": wanted}
    return dataset, name, select, is_pressure


def stored(dataset, name, form, folder):
    if form in ("Dataset", "DataArray"):
        return dataset if form == "Dataset" else dataset[name]
    path = folder / "data"
    if form.startswith("Zarr"):
        dataset.to_zarr(path, zarr_format=int(form[4]), consolidated=form[4] == "2")
    else:
        dataset.to_netcdf(path, format=form.split()[0])
    if not form.endswith("zipped"):
        return path
    with zipfile.ZipFile(folder / "download.nc", "w") as archive:
        archive.writestr("licence.txt", "GRIB and NetCDF")
        for member in [path, *path.rglob("*")]:
            archive.write(member, member.relative_to(folder))
    return folder / "download.nc"


FORMS = ["Dataset", "DataArray", "NETCDF4", "NETCDF3_CLASSIC", "NETCDF4 zipped"]
FORMS += ["Zarr2", "Zarr3", "Zarr2 zipped"]


@pytest.mark.parametrize("seed", range(48))
def test_any_layout_gives_the_same_wind_or_a_refusal(tmp_path, seed):
    dataset, name, select, is_pressure = laid_out(np.random.default_rng(seed))
    source = stored(dataset, name, FORMS[seed % len(FORMS)], tmp_path)
    if is_pressure:
        assert_is_the_weather(read(source, select=select))
    else:
        with pytest.raises(sglib.InputError, match="Interpolate it to pressure levels"):
            read(source, select=select)


def test_grib_is_read_and_leaves_no_index(tmp_path):
    file = write_grib(tmp_path / "download")
    assert_is_the_weather(read(file, select={"time": TIMES[1], "isobaricInhPa": 500}))
    assert list(tmp_path.iterdir()) == [file]
    with pytest.raises(sglib.InputError, match="its GRIB_typeOfLevel is 'surface'"):
        read(file, variable="surface/z")
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(sglib.InputError, match="not a GRIB file .* cut short"):
        read(file, select={"time": TIMES[1], "isobaricInhPa": 500})


def test_grib_on_model_levels_is_refused(tmp_path):
    file = write_grib(tmp_path / "a.grib", [96], "hybrid")
    with pytest.raises(sglib.InputError, match="of the kind 'hybrid'. Interpolate"):
        read(file, select={"time": TIMES[1]})


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(sglib.InputError, match=r"needs cfgrib.*\[weather\]"):
        read(write_grib(tmp_path / "a.grib"))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_one_time_of_a_huge_file_is_read_in_little_memory(tmp_path, form):
    """The file is 20 GB of holes, which take no room on the disk."""
    members = np.arange(10**8 // (8 * height().size) + 1)
    with netCDF4.Dataset(tmp_path / "huge.nc", "w", format=form) as file:
        file.set_fill_off()
        for name, points in {"member": members, "lat": LAT, "lon": LON}.items():
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", (name,))[:] = points
        file.createDimension("day", 200 if form == "NETCDF4" else None)
        days = file.createVariable("day", "f8", ("day",))
        field = file.createVariable("gh", "f8", ("day", "member", "lat", "lon"))
        field.units = "m"
        days[:] = np.arange(200)
        field[199, -1] = height().values
    assert (tmp_path / "huge.nc").stat().st_size > 19.9e9
    script = (
        "import sglib; level = sglib.from_weather('huge.nc', latitude=45, "
        f"select={{'day': 199, 'member': {members[-1]}}}).units.level;"
        "print(level, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", script], cwd=tmp_path)
    level, kilobytes = map(float, printed.split())
    assert level == pytest.approx(height().mean())
    assert kilobytes < 1e6


def forecast():
    """Its height grows by a metre a day."""
    days = xr.DataArray(np.arange(33.0), {"step": np.arange(33) * np.timedelta64(24, "h")})
    return (height() + days).rename("gh").assign_attrs(units="m")


@pytest.mark.parametrize("step", [24, "24 h", "1 day", timedelta(days=1), np.timedelta64(24, "h")])
def test_a_step_is_the_same_in_a_file_and_in_its_array(tmp_path, step):
    forecast().to_netcdf(tmp_path / "a.nc", encoding={"step": {"units": "hours"}})
    for source in (tmp_path / "a.nc", xr.load_dataarray(tmp_path / "a.nc", decode_timedelta=True)):
        assert read(source, select={"step": step}).units.level == pytest.approx(height().mean() + 1)


def test_a_number_cannot_pick_among_times_that_have_no_unit():
    with pytest.raises(sglib.InputError, match="no value 24, but '0 h', '24 h'"):
        read(forecast(), select={"step": 24})


def test_the_keys_of_select_must_agree_on_one_place():
    field = forecast()[..., :3].assign_coords(expver=("step", ["0001", "0001", "0005"]))
    level = read(field, select={"expver": "0001", "step": "24 h"}).units.level
    assert level == pytest.approx(height().mean() + 1)
    with pytest.raises(sglib.InputError, match="disagree"):
        read(field, select={"step": "48 h", "expver": "0001"})
    with pytest.raises(sglib.InputError, match="more than once along 'step'"):
        read(field, select={"expver": "0001"})


@pytest.mark.parametrize("date", ["2001-02-30T12:00", "2001-02-30 12:00:00"])
def test_a_date_of_another_calendar(tmp_path, date):
    time = "step", [59.0, 59.5], {"units": "days since 2001-01-01", "calendar": "360_day"}
    forecast()[..., :2].assign_coords(step=time).to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        assert read(source, select={"step": date}).units.level == pytest.approx(height().mean() + 1)


def test_pints_and_metpys_objects_are_understood():
    class Projection:
        def to_dict(self):
            return {"grid_mapping_name": "latitude_longitude"}

    field = height().assign_coords(metpy_crs=Projection())
    quantity = pint.UnitRegistry().Quantity(G * field.values, "m^2/s^2")
    assert_is_the_weather(read(field.copy(data=quantity).drop_attrs()))


def test_an_arrays_valid_range_marks_its_gaps(tmp_path):
    field = height()
    field[9, 10] = 0
    with pytest.raises(sglib.InputError, match=r"missing at 15°E, 51°N.*\(1 in all"):
        read(field.assign_attrs(valid_min=100.0))
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5650.0, "_FillValue": 32767}
    packed = height().assign_attrs(valid_range=np.int16([-32000, 32000]))
    packed.to_netcdf(tmp_path / "a.nc", encoding={"gh": packing})
    assert_is_the_weather(read(xr.load_dataarray(tmp_path / "a.nc")), atol=0.1)


def test_a_gap_in_the_longitudes_is_never_filled():
    region = height(np.arange(100.0, 301, 2))
    region = region.assign_coords(lon=(region.lon + 180) % 360 - 180).sortby("lon")
    whole = read(region, None, periodic=(), balance=True, smooth=300)
    np.testing.assert_allclose(np.array(whole.basin.sides[0]) * METRES / ALONG, [100, 300])
    with pytest.raises(sglib.InputError, match="from 100°E to 60°W, which does not cover"):
        read(region, [(-30, 40), (30, 60)], periodic=())
    with pytest.raises(sglib.InputError, match="no data from 40°N to 50°N"):
        read(height(lat=LAT[np.abs(LAT - 45) >= 5]), None, periodic=())


def test_a_mask_matters_only_in_the_basin():
    field = height(np.arange(0, 360, 1.5))
    field.loc[{"lat": slice(40, 36), "lon": slice(300, 306)}] = np.nan
    assert_is_the_weather(read(field))
    with pytest.raises(sglib.InputError, match=r"missing at 60°W, 36°N, .*\(25 in all"):
        read(field, [(0, 360), (30, 60)])


def test_a_sector_that_does_not_repeat_is_refused_in_degrees_and_metres_a_second():
    with pytest.raises(sglib.InputError, match="30°W and 10°E differ by up to 1[0-9] m/s"):
        read(height(np.arange(0, 360, 1.5)), [(-30, 10), (30, 60)])


def curvilinear(field):
    lon, lat = np.meshgrid(field.lon, field.lat)
    places = {"XLONG": (("j", "i"), lon + lat / 9), "XLAT": (("j", "i"), lat + lon / 9)}
    return xr.DataArray(field.values, places, ("j", "i"), "gh", field.attrs)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (curvilinear, "curvilinear.*Regrid"),
        (lambda a: a.rename(lon="rlon", lat="rlat"), "rotated pole.*Regrid"),
        (lambda a: a.stack(point=["lat", "lon"]).reset_index("point"), "list of points.*Regrid"),
        (lambda a: a.assign_attrs(standard_name="surface_altitude"), "is not the geopotential"),
        (lambda a: a.assign_attrs(GRIB_typeOfLevel="theta"), "of the kind 'theta'"),
        (lambda a: a.assign_coords(heightAboveGround=((), 10, {"units": "m"})), "the terrain"),
        (lambda a: xr.Dataset({"HGT": a, "mine": a}), "could be any of"),
        (lambda a: xr.Dataset({"blh": a.assign_attrs(long_name="Layer's height")}), "nothing says"),
        (lambda a: a.assign_coords(lat=a.lat.assign_attrs(units="radian")), "must be lengths"),
        (lambda a: a.assign_coords(lat=2 * a.lat), "beyond the pole"),
    ],
)
def test_what_cannot_be_established_is_refused_with_a_remedy(change, words):
    with pytest.raises(sglib.InputError, match=words):
        read(change(height()))


def test_an_array_that_the_user_chose_may_have_any_description():
    assert_is_the_weather(read(height().rename("mine").assign_attrs(long_name="My own field")))


def test_values_that_the_air_cannot_have_draw_a_warning():
    field = height().assign_coords(level=((), 500.0, {"units": "hPa"}))
    with pytest.warns(sglib.ResolutionWarning, match="500 hPa at a height of 577 m.*near 5,600"):
        read(field.assign_attrs(units="m2 s-2"))
    with pytest.warns(sglib.ResolutionWarning, match="where no weather is"):
        read((height() + 5e4).assign_attrs(units="m"))
    with pytest.warns(sglib.ResolutionWarning, match="outside the basin's 30° to 60°"):
        read(field, latitude=20)
    for size, reading in ((10, "decametres"), (0.1, "decimetres")):
        with pytest.warns(sglib.ResolutionWarning, match=f"read as {reading}"):
            assert_is_the_weather(read((field / size).assign_attrs(units="dm")))


MAPS = {
    "mercator": {"standard_parallel": 0.0},
    "polar_stereographic": {
        "straight_vertical_longitude_from_pole": 10.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
    },
    "lambert_conformal_conic": {
        "standard_parallel": [20.0, 70.0],
        "longitude_of_central_meridian": 10.0,
        "latitude_of_projection_origin": 40.0,
    },
    "lambert_cylindrical_equal_area": {"standard_parallel": 0.0},
}


def projected(kind):
    """A westerly of 15 m of height a degree, round 10°E, 45°N, and that place in km."""
    marks = {"grid_mapping_name": kind, "earth_radius": 6.371e6, "false_easting": 0.0} | MAPS[kind]
    projection = pyproj.Proj(pyproj.CRS.from_cf(marks))
    middle = np.array(projection(10, 45)) / 1e3
    x, y = middle[:, None] + np.arange(-900, 1201, 50)
    lon, lat = projection(*np.meshgrid(1e3 * x, 1e3 * y), inverse=True)
    field = ("y", "x"), 5600 - 15 * (lat - 45), {"units": "m", "grid_mapping": "crs"}
    axes = {"x": ("x", x + 700, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    dataset = xr.Dataset({"gh": field, "crs": ((), 0, marks | {"false_easting": 700.0})}, axes)
    return dataset, {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}, middle + [700, 0]


@pytest.mark.parametrize("from_tables", [False, True])
@pytest.mark.parametrize("kind", list(MAPS)[:3])
def test_a_conformal_maps_scale_factor_is_applied(kind, from_tables):
    warnings.filterwarnings("ignore", ".*crosses the basin's walls")
    dataset, tables, middle = projected(kind)
    source = dataset.gh.assign_coords(tables) if from_tables else dataset
    problem = read(source, None, periodic=())
    shift = problem.initial.gradient(middle[None]) - middle
    assert -shift[0, 1] * problem.units.wind == pytest.approx(G * 15 / METRES / F, rel=1e-3)
    assert problem.units.map_scale * problem.units.width == pytest.approx(1e3)


def test_other_maps_are_refused():
    warnings.filterwarnings("ignore", ".*crosses the basin's walls")
    with pytest.raises(sglib.InputError, match="not conformal"):
        read(projected("lambert_cylindrical_equal_area")[0], None, periodic=())
    dataset, _, middle = projected("mercator")
    with pytest.raises(sglib.InputError, match="grid_mapping 'crs', which is not with it"):
        read(dataset.gh, None, periodic=())
    assert read(dataset, None, periodic=(), beta=True).units.y0 == pytest.approx(middle[1])
    with pytest.raises(sglib.InputError, match="y that points north"):
        read(projected("polar_stereographic")[0], None, periodic=(), beta=True)
