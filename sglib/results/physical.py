"""From dual space back to the basin: geopotential, pressure, wind and temperature."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, integer, positive
from ..model.problem import horizontal_axes
from ..model.scaling import Scaling
from ..model.units import Units
from .cells import CellSnapshot
from .legendre import air_at, dual_velocity
from .snapshot import Snapshot

if TYPE_CHECKING:
    import xarray

DESCRIPTIONS = {
    "dual_point": "the point X of dual space with grad psi(X) = x",
    "geopotential": "P = X.x - psi(X), up to a constant",
    "pressure": "f^2 (P - |x_H|^2 / 2), up to a constant",
    "geostrophic_wind": "f J (X - x)",
    "velocity": "the full velocity, f (d/dt grad psi + hess psi . v)",
    "cross_wind": "the wind across the slice",
    "potential_temperature": "potential temperature",
    "temperature": "-theta0 f^2 X_3 / g",
}


def physical_fields(
    snapshot: Snapshot,
    points: np.ndarray,
    f: float = 1.0,
    theta0: float = 300.0,
    g: float = 9.81,
    in_fluid: bool | None = None,
) -> dict[str, np.ndarray]:
    """The physical fields at points of the basin, one per row.

    `f` is the Coriolis parameter; the run's time is in units of 1/f. `theta0` and `g` scale the
    temperature, which exists in 3-D. The velocity needs an earlier step, so t = 0 has none.
    `in_fluid` gives a point at the rim the fields of the fluid's edge, and is on for parcels
    and for a slice. A slice has no use for the constants.
    """
    snapshot.require_whole()
    f, theta0, g = positive("f", f), positive("theta0", theta0), positive("g", g)
    x, dim = np.asarray(points, dtype=float), snapshot.domain.dim
    if x.ndim != 2 or x.shape[1] != dim:
        raise InputError(f"points must have one row each and {dim} columns, not shape {x.shape}")
    if snapshot.basin and not (inside := snapshot.basin.contains(x)).all():
        raise InputError(f"the point {x[inside.argmin()].tolist()} is outside the basin")
    # Far from the origin, these formulas would lose all their digits in the user's coordinates.
    scaling = Scaling.around(snapshot.domain, snapshot.basin, snapshot.model)
    inner, y, scale = snapshot.inward(scaling), scaling.inverse.places(x), scaling.scale
    if in_fluid is None:
        in_fluid = snapshot.parcels is not None or snapshot.model == "slice"
    box = inner.domain
    laps, y = y - box.wrapped(y), box.wrapped(y)
    Y, P, velocity = (
        inner.air_at(y) if isinstance(inner, CellSnapshot) else air_at(inner, y, in_fluid)
    )
    if not snapshot.basin:  # the basin is then whatever ∇ψ covers
        missed = np.linalg.norm(inner.gradient(Y) - y, axis=1)
        if missed.max(initial=0) > 1e-3 * np.ptp(inner.gradient.values, axis=0).max():
            raise InputError(f"the point {x[missed.argmax()].tolist()} is not in the range of ∇ψ")

    h, X = horizontal_axes(snapshot.model), scaling.labels(Y + laps)
    v, legendre = dual_velocity(Y, y, h), scale**2 * P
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
    if velocity is not None:
        fields["velocity"] = f * scale * velocity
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
    """The physical fields at the centres of n cells per side, with NaN outside the basin."""
    import xarray

    basin, dim = snapshot.basin, snapshot.domain.dim
    if basin is None:
        raise InputError("this problem has no basin to lay a grid over: give points instead")
    n = integer("n", (100 if dim == 2 else 24) if n is None else n, 1, 2000 if dim == 2 else 160)
    grid, names = basin.bounds.grid(n), list("xyz"[:dim])
    inside = basin.contains(grid)
    variables = {}
    for name, values in physical_fields(snapshot, grid[inside], f, theta0, g, in_fluid).items():
        whole = np.full(inside.shape + values.shape[1:], np.nan)
        whole[inside] = values
        dims = [*names, "component"][: whole.ndim]
        variables[name] = (dims, whole, {"long_name": DESCRIPTIONS[name]})
    axes = {name: np.unique(grid[..., axis]) for axis, name in enumerate(names)}
    attributes = {"t": snapshot.t, "f": f} | ({"theta0": theta0, "g": g} if dim == 3 else {})
    dataset = xarray.Dataset(variables, axes | {"component": names}, attributes)
    return _in_slice(dataset, snapshot.units) if snapshot.model == "slice" else dataset


def _in_slice(dataset: "xarray.Dataset", units: Units | None) -> "xarray.Dataset":
    """Name a slice's fields as such, and with `units` give them in km, m/s and K."""
    dataset.pressure.attrs["long_name"] = "P - x^2 / 2, up to a constant"
    dataset.y.attrs |= {"long_name": "height", "positive": "up"}
    del dataset.attrs["f"]
    if "velocity" in dataset:
        dataset.velocity.attrs["long_name"] = "the circulation within the slice"
    if units is None:
        return dataset
    lengths = np.array([units.width, units.height])
    scales = {
        "pressure": (units.wind**2, "m2 s-2"),
        "cross_wind": (units.wind, "m s-1"),
        "potential_temperature": (units.temperature, "K"),
        "velocity": (lengths / units.time, "m s-1"),
    }
    for name in scales.keys() & set(dataset):
        dataset[name].values *= scales[name][0]
        dataset[name].attrs["units"] = scales[name][1]
    dataset.potential_temperature.values += units.theta0
    dataset.attrs |= {"day": dataset.attrs["t"] / units.day}
    note = "Heights count from mid-level. A field without units is in the model's."
    for name, km in zip("xy", lengths / 1000, strict=True):
        marks = dataset[name].attrs | {"units": "km", "problem_unit": km}
        dataset = dataset.assign_coords({name: (name, dataset[name].values * km, marks)})
    return dataset.assign_attrs(comment=note)


def cf_bytes(dataset: "xarray.Dataset") -> bytes:
    """A `physical_grid` as a NetCDF file that follows the CF conventions."""
    dataset = dataset.transpose("component", "z", "y", "x", missing_dims="ignore").copy()
    dataset.attrs |= {"Conventions": "CF-1.8", "title": "Physical fields of a semigeostrophic flow"}
    dataset.attrs.setdefault("comment", "Lengths and times are in the problem's own units.")
    axes = [name for name in "xyz" if name in dataset.dims]
    for name in axes:
        own = dataset[name].attrs
        axis = "Z" if "positive" in own else name.upper()
        dataset[name].attrs = {"axis": axis, "long_name": f"{name} in the basin"} | own
    if "z" in axes:
        dataset["z"].attrs["positive"] = "up"
    dataset["component"].attrs["long_name"] = "component of a vector"
    encoding = {name: {"_FillValue": None} for name in axes}
    return bytes(dataset.to_netcdf(engine="scipy", encoding=encoding))
