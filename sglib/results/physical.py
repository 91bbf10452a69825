"""From dual space back to the basin: geopotential, pressure, wind and temperature."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, integer, positive
from ..model.basins import Box
from ..model.problem import horizontal_axes
from ..model.scaling import Scaling
from ..model.units import (
    EARTH_RADIUS,
    GAS,
    GRAVITY,
    OWN_PLANE,
    POLAR_F,
    SURFACE,
    THETA0,
    Units,
    shown_axes,
)
from ..version import __version__
from .air import full_velocity, geostrophic_flow, state_at
from .legendre import dual_velocity
from .snapshot import Snapshot, require
from .sphere import on_the_sphere

if TYPE_CHECKING:
    import xarray

DESCRIPTIONS = {
    "dual_point": "the point X of dual space with grad psi(X) = x",
    "geopotential": "P = X.x - psi(X), up to a constant",
    "pressure": "f^2 (P - |x_H|^2 / 2), up to a constant",
    "geostrophic_wind": "f J (X - x)",
    "velocity": "the full velocity",
    "ageostrophic_wind": "the full velocity less the geostrophic wind",
    "potential_vorticity": "potential vorticity, 1 / alpha",
    "cross_wind": "the wind across the slice",
    "potential_temperature": "potential temperature",
    "temperature": "-theta0 f^2 X_3 / g",
}
# What the CF conventions ask of each kind of axis.
AXIS_MARKS = {
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
    "z": {"standard_name": "height", "positive": "up"},
    "longitude": {"standard_name": "longitude"},
    "latitude": {"standard_name": "latitude"},
}
# MetPy knows no "PVU", and takes no unit with a numerical factor.
PVU = "uK m2 kg-1 s-1"
# With no θ, the potential vorticity is the absolute vorticity.
VORTICITY_NAMES = {PVU: "ertel_potential_vorticity", "s-1": "atmosphere_upward_absolute_vorticity"}
_ANGLES = {"degrees_east": "longitude", "degrees_north": "latitude"}


def physical_fields(
    snapshot: Snapshot,
    points: np.ndarray,
    f: float = 1.0,
    theta0: float = 300.0,
    g: float = 9.81,
    in_fluid: bool | None = None,
) -> dict[str, np.ndarray]:
    """Recover the pressure, the winds and the temperature at points of the basin.

    Parameters
    ----------
    snapshot
        The flow, such as a result's `final`.
    points
        Points of the basin, one per row.
    f
        The Coriolis parameter, 1 by default. The run's time is in units of 1/f.
    theta0
        The reference potential temperature in K, 300 by default.
    g
        Gravity in m/s², 9.81 by default. With `theta0` it scales the temperature, which exists in
        3-D. A slice has no use for the three constants.
    in_fluid
        Whether a point at the rim gets the fields of the fluid's edge. By default it does if
        there is a basin.

    Returns
    -------
    dict[str, numpy.ndarray]
        Each field by its name, with a row for each point. With a density on a mesh, the
        `velocity` and the `ageostrophic_wind` need an earlier step, so t = 0 has none.

    Raises
    ------
    InputError
        If a point is outside the basin, or the array has the wrong shape.
    """
    fields = balanced_fields(snapshot, points, f, theta0, g, in_fluid)
    x = np.asarray(points, dtype=float)
    velocity = full_velocity(snapshot, x, in_fluid)
    if velocity is not None:
        f = 1 if snapshot.model == "slice" else f
        fields["velocity"] = f * velocity
        balanced = geostrophic_flow(snapshot, fields["dual_point"], x)
        fields["ageostrophic_wind"] = f * (velocity - balanced)
    return fields


def balanced_fields(
    snapshot: Snapshot,
    points: np.ndarray,
    f: float = 1.0,
    theta0: float = 300.0,
    g: float = 9.81,
    in_fluid: bool | None = None,
) -> dict[str, np.ndarray]:
    """The physical fields that one time level determines. The velocity takes far longer."""
    require(Snapshot, snapshot)
    snapshot.require_whole()
    f = positive("f", f)
    theta0 = positive("theta0", theta0)
    g = positive("g", g)
    x = np.asarray(points, dtype=float)
    dim = snapshot.domain.dim
    if x.ndim != 2 or x.shape[1] != dim:
        raise InputError(f"points must have one row each and {dim} columns, not shape {x.shape}")
    outside = x[~snapshot.basin.contains(x)] if snapshot.basin else x[:0]
    if len(outside):
        raise InputError(f"the point {outside[0].tolist()} is outside the basin")
    # Far from the origin, these formulas would lose all their digits in the user's coordinates.
    scaling = Scaling.around(snapshot.domain, snapshot.basin, snapshot.model)
    inner = snapshot.inward(scaling)
    y = scaling.inverse.places(x)
    scale = scaling.scale
    box = inner.domain
    laps = y - box.wrapped(y)
    y = box.wrapped(y)
    Y, P, alpha = state_at(inner, y, in_fluid)
    if not snapshot.basin:  # the basin is then whatever ∇ψ covers
        missed = np.linalg.norm(inner.gradient(Y) - y, axis=1)
        places = inner.gradient.values[inner.gradient.known]
        if missed.max(initial=0) > 1e-3 * np.ptp(places, axis=0).max():
            raise InputError(f"the point {x[missed.argmax()].tolist()} is not in the range of ∇ψ")

    h = horizontal_axes(snapshot.model)
    X = scaling.labels(Y + laps)
    v = dual_velocity(Y, y, h)
    legendre = scale**2 * P
    pressure = legendre + scale * y[:, h:] @ scaling.origin[h:]
    pressure -= scale**2 * (y[:, :h] ** 2).sum(axis=1) / 2
    legendre += scale**2 * (box.background(y + laps) - box.background(y))
    fields = {"dual_point": X, "geopotential": legendre + scale * (y + laps) @ scaling.origin}
    if h == 1:
        f = 1.0
        fields |= {"pressure": pressure, "cross_wind": scale * v[:, 1]}
        fields["potential_temperature"] = X[:, 1]
    else:
        fields |= {"pressure": f**2 * pressure, "geostrophic_wind": f * scale * v}
    fields["potential_vorticity"] = 1 / alpha
    if dim == 3:
        fields["temperature"] = -theta0 * f**2 * X[:, 2] / g
    return fields


def physical_grid(
    snapshot: Snapshot,
    n: int | None = None,
    f: float = 1.0,
    theta0: float = 300.0,
    g: float = 9.81,
    in_fluid: bool | None = None,
) -> "xarray.Dataset":
    """Recover the physical fields on a grid over the basin, in the problem's units if it has any.

    Parameters
    ----------
    snapshot
        The flow, such as a result's `final`.
    n
        The grid's cells per side. By default 100, or 24 in 3-D.
    f, theta0, g, in_fluid
        As for `physical_fields`. A slice, or a problem with units, has its own constants.

    Returns
    -------
    xarray.Dataset
        The fields at the cells' centres, with NaN outside the basin. The winds of a weather field
        are those on the sphere, with the local f.

    Raises
    ------
    InputError
        If the problem has no basin.
    """
    require(Snapshot, snapshot)
    basin = snapshot.basin
    dim = snapshot.domain.dim
    if basin is None:
        raise InputError("this problem has no basin to lay a grid over: give points instead")
    if (snapshot.units or snapshot.model == "slice") and (f, theta0, g) != (1.0, 300.0, 9.81):
        raise InputError(
            "a slice, or a problem with units, has its own f, theta0 and g: leave them out"
        )
    n = integer("n", (100 if dim == 2 else 24) if n is None else n, 1, 2000 if dim == 2 else 160)
    return fields_on(snapshot, centres(basin.bounds, [n] * dim), f, theta0, g, in_fluid)


def centres(box: Box, counts: Iterable[int]) -> list[np.ndarray]:
    """The centres of so many equal cells, along each of the box's first axes."""
    return [
        a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(box.sides, counts, strict=False)
    ]


def even_counts(lengths: np.ndarray, total: int) -> np.ndarray:
    """About so many cells of a plane. They are square, unless that leaves too few across it."""
    along = np.clip((total * lengths[0] / lengths[1]) ** 0.5, total**0.5 / 4, 4 * total**0.5)
    return np.rint([along, total / along]).astype(int)


def fields_on(
    snapshot: Snapshot,
    axes: Sequence[np.ndarray],
    f: float = 1.0,
    theta0: float = 300.0,
    g: float = 9.81,
    in_fluid: bool | None = None,
    which: Callable[..., dict[str, np.ndarray]] = physical_fields,
) -> "xarray.Dataset":
    """As `physical_grid`, on these axes. A problem with units has its own constants."""
    import xarray

    assert snapshot.basin
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    names = list("xyz"[: len(axes)])
    inside = snapshot.basin.contains(grid)
    units = snapshot.units
    variables = {}
    constants = (1.0, 1.0, 1.0) if units else (f, theta0, g)
    fields = which(snapshot, grid[inside], *constants, in_fluid)
    for name, values in on_the_sphere(snapshot, grid[inside], fields).items():
        whole = np.full(inside.shape + values.shape[1:], np.nan)
        whole[inside] = values
        dims = [*names, "component"][: whole.ndim]
        variables[name] = (dims, whole, {"long_name": DESCRIPTIONS[name]})
    attributes = {"t": snapshot.t, "f": f} | ({"theta0": theta0, "g": g} if "z" in names else {})
    places = dict(zip(names, axes, strict=True)) | {"component": names}
    dataset = xarray.Dataset(variables, places, attributes)
    h = horizontal_axes(snapshot.model)
    if h == 1:
        dataset.pressure.attrs["long_name"] = "P - x^2 / 2, up to a constant"
        dataset.y.attrs |= {"long_name": "height", "positive": "up"}
        del dataset.attrs["f"]
        if "velocity" in dataset:
            dataset.velocity.attrs["long_name"] = "the circulation within the slice"
    return _in_units(dataset, units, h) if units else dataset


def _in_units(dataset: "xarray.Dataset", units: Units, horizontal: int) -> "xarray.Dataset":
    """Convert the fields to km or degrees, m/s and K, with y to the north."""
    names = dataset.component.values.tolist()
    sign = units.poleward
    lengths = [*[units.width, sign * units.width][:horizontal], units.height][: len(names)]
    vorticity = sign * units.wind / units.width  # f
    vorticity_unit = "s-1"
    if len(names) > horizontal:  # the Boussinesq air has the density of the ground
        vorticity *= 1e6 * units.temperature / units.height * GAS * THETA0 / SURFACE
        vorticity_unit = PVU
    scales = {
        "pressure": (units.wind**2, 0, "m2 s-2"),
        "geostrophic_wind": (np.sign(lengths) * units.wind, 0, "m s-1"),
        "cross_wind": (sign * units.wind, 0, "m s-1"),
        "velocity": (np.array(lengths) / units.time, 0, "m s-1"),
        "ageostrophic_wind": (np.array(lengths) / units.time, 0, "m s-1"),
        "potential_vorticity": (vorticity, 0, vorticity_unit),
        "potential_temperature": (units.temperature, units.theta0, "K"),
        "temperature": (-units.temperature, units.theta0, "K"),
    }
    for name in scales.keys() & set(dataset):
        scale, zero, dataset[name].attrs["units"] = scales[name]
        dataset[name].values = zero + scale * dataset[name].values
    dataset.potential_vorticity.attrs |= {
        "long_name": "potential vorticity",
        "standard_name": VORTICITY_NAMES[vorticity_unit],
    }
    if "geostrophic_wind" in dataset:
        dataset.geostrophic_wind.attrs["long_name"] = "geostrophic wind, with the local f"
    if "temperature" in dataset:
        dataset.temperature.attrs["long_name"] = DESCRIPTIONS["potential_temperature"]
    for name, axis in zip(names, shown_axes(units, len(names), horizontal), strict=True):
        marks = dataset[name].attrs | {"units": axis.unit, "problem_unit": axis.scale}
        dataset = dataset.assign_coords({name: (name, dataset[name].values * axis.scale, marks)})
    own = {"f": sign * units.wind / units.width, "theta0": units.theta0, "g": GRAVITY}
    dataset.attrs |= {name: own[name] for name in own.keys() & dataset.attrs.keys()}
    note = "A field without units is in the model's."
    note += " Heights count from where the shear's wind is zero." * (horizontal == 1)
    return dataset.sortby("y").assign_attrs(day=dataset.attrs["t"] / units.day, comment=note)


def with_grid_mapping(dataset: "xarray.Dataset", units: Units | None) -> "xarray.Dataset":
    """Give fields on axes of length a map, since Iris drops such axes where there is none.

    It is a plane that touches the Earth at the grid's middle, at the latitude of the flow's f.
    """
    if "x" not in dataset.dims or dataset.x.attrs["units"].startswith("degree"):
        return dataset
    sine = units.poleward * units.wind / units.width / POLAR_F if units else 1
    has_y = "y" in dataset.dims and dataset.y.attrs["axis"] == "Y"
    marks = {
        "grid_mapping_name": "stereographic",
        "latitude_of_projection_origin": np.degrees(np.arcsin(np.clip(sine, -1, 1))),
        "longitude_of_projection_origin": 0.0,
        "scale_factor_at_projection_origin": units.map_scale if units else 1.0,
        "false_easting": float(dataset.x.mean()),
        "false_northing": float(dataset.y.mean()) if has_y else 0.0,
        "earth_radius": float(EARTH_RADIUS),
        "comment": OWN_PLANE,
    }
    if not has_y:  # a slice lies along the map's x
        across = {"long_name": "distance across the slice", "units": dataset.x.attrs["units"]}
        dataset = dataset.assign_coords(across=((), 0.0, across | AXIS_MARKS["y"]))
    for field in dataset.values():
        field.attrs["grid_mapping"] = "plane"
    return dataset.assign(plane=((), np.int32(0), marks))


def cf_bytes(dataset: "xarray.Dataset", units: Units | None = None) -> bytes:
    """A `physical_grid` as a NetCDF file that follows the CF conventions."""
    dataset = dataset.transpose("component", "z", "y", "x", missing_dims="ignore").copy()
    dataset.attrs |= {"Conventions": "CF-1.8", "title": "Physical fields of a semigeostrophic flow"}
    dataset.attrs["history"] = f"sglib {__version__}"
    note = "Lengths and times are in the problem's own units: read m as its unit of length."
    dataset.attrs.setdefault("comment", note)
    axes = [name for name in "xyz" if name in dataset.dims]
    for name in axes:
        # CF asks for a unit of length even where the problem has none.
        own = {"units": "m", "problem_unit": 1.0} | dataset[name].attrs
        letter = "z" if "positive" in own else name
        marks = {"axis": letter.upper(), "long_name": f"{name} in the basin"}
        dataset[name].attrs = marks | AXIS_MARKS[_ANGLES.get(str(own["units"]), letter)] | own
    dataset["component"].attrs["long_name"] = "component of a vector"
    dataset = with_grid_mapping(dataset, units)
    encoding = {name: {"_FillValue": None} for name in {*axes, "across"} & set(dataset.coords)}
    return bytes(dataset.to_netcdf(engine="scipy", encoding=encoding))
