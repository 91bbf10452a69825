"""A problem from a field of a weather archive, read by its own units. See docs/weather.md."""

import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, choice, finite, positive, quote
from ..model.basins import Basin, Box, pairs, stretched
from ..model.problem import MODELS, Problem, horizontal_axes
from ..model.units import DEGREE, GRAVITY, KAPPA, SURFACE, THETA0, TOP, Units, duration, measure
from .air import Weather
from .conventions import angle, numbers, size, text
from .initial import over
from .layout import Layout
from .netcdf import axes_of, field_in, on_grid

_SPIN = 2 * 7.292115e-5  # f at the pole
_CELLS = {2: 1500, 3: 4000}  # of the mesh, at ε > 0
_PARCELS = {2: 10_000, 3: 30_000}


@dataclass(frozen=True)
class Atmosphere:
    """The latitude in degrees or f, then N, and for a slice θ's gradient towards the pole."""

    latitude: float | None = None
    f: float | None = None
    N: float | None = None
    theta_y: float = -3e-6

    def __post_init__(self) -> None:
        if (self.latitude is None) == (self.f is None):
            raise InputError("the atmosphere needs either its latitude or its f")
        if self.latitude is not None and not 5 <= abs(finite("latitude", self.latitude)) < 90:
            raise InputError(
                f"latitude must be 5 to 90 degrees from the equator, not {self.latitude:g}: "
                "the model needs the Earth's rotation"
            )
        if self.f is not None:
            positive("the size of f", abs(finite("f", self.f)))
        if self.N is not None:
            positive("N", self.N)
        if finite("theta_y", self.theta_y) >= 0:
            raise InputError(f"theta_y must be negative, for a cold pole, not {self.theta_y:g}")

    def units(self, length: float, dim: int, horizontal: int) -> Units:
        if dim > horizontal and self.N is None:
            raise InputError("with heights, the atmosphere needs N, which is about 0.01 per second")
        f, N = self.f or _SPIN * math.sin(math.radians(self.latitude or 0)), self.N or 0.01
        units = Units.of(f, length, N)
        return (
            units if horizontal == 2 else replace(units, time=N * THETA0 / GRAVITY / -self.theta_y)
        )


def from_weather(
    field: Any,
    basin: Any = None,
    *,
    periodic: Sequence[str] = (),
    latitude: float | None = None,
    f: float | None = None,
    N: float | None = None,
    theta_y: float = Atmosphere.theta_y,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    smooth: float | str = 0.0,
    t_end: float | str = "1 day",
    eps: float = 0.0,
    model: str = "standard",
) -> Problem:
    """The flow that starts from a geopotential or a height: a DataArray, or a NetCDF file's.

    The keywords are a problem file's. The basin, or a box's sides with its `periodic` axes, is in
    the units of the field's axes. It is the whole grid if it is left out.
    """
    atmosphere, h = (
        Atmosphere(latitude, f, N, theta_y),
        horizontal_axes(choice("model", model, MODELS)),
    )
    layout = Layout(variable, axes, signed=True, in_slice=h == 1, select=select, weather=True)
    km = (measure(smooth, "km") or smooth) if isinstance(smooth, str) else smooth
    if not 0 <= (km := finite("smooth", km)) < 1e5:
        raise InputError(f"smooth is a length in km, from 0 up, and cannot be {quote(smooth)}")
    if periodic and (basin is None or isinstance(basin, Basin)):
        raise InputError("periodic goes with a box's sides, given as a list of pairs")
    path, content = _source(field)
    with field_in(path, layout, content) as found:
        weather = _read(found, layout, basin, periodic, atmosphere, path.name)
    basin, units = weather.basin, weather.units
    lengths = basin.bounds.lengths * np.where(np.arange(basin.dim) < h, 1, 4)  # ψ bends most there
    cells = np.rint(lengths * (_CELLS[basin.dim] / lengths.prod()) ** (1 / basin.dim)).astype(int)
    defaults: dict[str, Any] = {"transfer": "parcels", "scheme": "rk4"}
    defaults["n"] = np.maximum(cells, 6).tolist()
    defaults |= {"parcels": _PARCELS[basin.dim], "dt": duration("dt", "1 hour", units)}
    defaults["cells"] = {}
    given: dict[str, Any] = {"domain": None, "eps": eps, "t_end": t_end, "name": path.stem}
    air = weather.air(km)
    return Problem(
        **given, basin=basin, geopotential=air, model=model, units=units, defaults=defaults
    )


def _source(field: Any) -> tuple[Path, bytes | None]:
    """A DataArray is read as the file that it would be."""
    if isinstance(field, str | os.PathLike):
        return Path(field), None
    import xarray

    if not isinstance(field, xarray.DataArray):
        raise InputError(f"expected an xarray DataArray or a file's name, not {quote(type(field))}")
    name = str(field.name or "field").replace("/", " ")
    dataset = field.drop_encoding().to_dataset(name=name).copy()
    packing = ("scale_factor", "add_offset", "_FillValue", "missing_value")  # if it is undecoded
    for part in dataset.variables.values():
        part.attrs = {k: v for k, v in part.attrs.items() if isinstance(v, str) or k in packing}
    with tempfile.TemporaryDirectory() as folder:  # only a recent xarray can write one to memory
        file = Path(folder, "field.nc")
        dataset.to_netcdf(file, engine="netcdf4")
        return Path(name), file.read_bytes()


def _read(
    field: Any,
    layout: Layout,
    basin: Any,
    periodic: Sequence[str],
    atmosphere: Atmosphere,
    name: str,
) -> Weather:
    height = size(field, "m")
    if not (unit := GRAVITY * height if height else size(field, "m^2/s^2")):
        raise InputError(
            f"{quote(field.name)} must be a geopotential in m2 s-2 or a height in m, but its "
            f"attribute units is {quote(text(field, 'units'))}"
        )
    (lines, index), h = axes_of(field, layout), 2 - layout.in_slice
    metres, degrees = _horizontal_sizes(lines[:h])
    points = [numbers(line) for line in lines]
    if degrees:  # a region across the file's seam may run 350, 0, 10
        points[0] = np.unwrap(points[0], period=360)
    axes, phi = on_grid(field, lines, index, points, layout)
    if not isinstance(basin, Basin):
        basin = _box([a[[0, -1]] for a in axes] if basin is None else basin, periodic, degrees)
    if len(axes) > basin.dim:
        raise InputError(
            f"the basin is 2-D, so pick one value of {quote(lines[-1].name)} by select"
        )
    if degrees:
        axes[0], phi = _round_the_earth(axes[0], phi, basin.bounds.sides[0])
    axes, phi = over(basin, axes, unit * phi, is_p=False)

    units = atmosphere.units(metres[0], len(axes), h)
    factors = np.array(metres) / metres[0] * [1, units.poleward][:h]
    if degrees:
        units = replace(units, latitude=_tangent(atmosphere, basin.bounds.sides[1:h]))
        factors[0] = math.cos(math.radians(units.latitude or 0))
    if len(axes) > h:
        z, walls = (_heights(lines[-1], a) for a in (axes[-1], np.array(basin.bounds.sides[-1])))
        basin = Box([*basin.bounds.sides[:h], np.sort(walls)], basin.bounds.periodic)
        axes[-1], phi, factors = z, phi - GRAVITY * z, np.append(factors, 1 / units.height)
    else:
        inside = basin.contains(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        units = replace(
            units, level=float(np.nanmean(phi[inside] if inside.any() else phi)) / GRAVITY
        )
    axes = [factor * axis for factor, axis in zip(factors, axes, strict=True)]
    phi = (phi[np.ix_(*map(np.argsort, axes))] - GRAVITY * units.level) / units.wind**2
    return Weather([*map(np.sort, axes)], phi, stretched(basin, factors), units, h, name)


def _horizontal_sizes(lines: Sequence[Any]) -> tuple[list[float], bool]:
    """Each axis's unit in metres, and whether they are degrees."""
    if [angle(line) for line in lines] == list("xy"[: len(lines)]):
        return [DEGREE] * len(lines), True
    sizes = [metres for line in lines if (metres := size(line, "m"))]
    if len(sizes) < len(lines):
        found = " and ".join(
            f"{quote(line.name)} is in {quote(text(line, 'units'))}" for line in lines
        )
        raise InputError(f"the axes must be lengths, or longitude and then latitude, but {found}")
    return sizes, False


def _box(sides: Any, periodic: Sequence[str], degrees: bool) -> Box:
    """Longitudes run east, as from 340 to 20. Latitudes and levels may go either way."""
    given = np.reshape(pairs("a box", sides), (-1, 2))
    given[:1, 1] += 360 * degrees * (given[:1, 1] < given[:1, 0])
    return Box([*given[:1], *np.sort(given[1:])], periodic)


def _round_the_earth(
    longitudes: np.ndarray, phi: np.ndarray, side: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The grid, counted as the basin counts its longitudes."""
    if side[1] - side[0] > 360 + 1e-6:
        raise InputError(
            f"the basin spans {side[1] - side[0]:g} degrees, which is more than the Earth"
        )
    middle, step = np.mean(side), np.diff(longitudes).max(initial=0)
    if np.ptp(longitudes) + 1.5 * step < 360:
        return longitudes + 360 * np.rint((middle - longitudes.mean()) / 360), phi
    once = np.flatnonzero(longitudes < longitudes[0] + 360 - 1e-2 * step)
    laps = np.rint((middle - longitudes.mean()) / 360) + np.array([[-1], [0], [1]])
    return (longitudes[once] + 360 * laps).ravel(), phi[np.tile(once, 3)]


def _tangent(atmosphere: Atmosphere, sides: Sequence[Sequence[float]]) -> float:
    """The latitude at which the plane touches the Earth. A slice has no `sides` in latitude."""
    if atmosphere.latitude is None and not sides:
        raise InputError("a slice on longitudes needs the latitude, in place of f")
    for lower, upper in sides:
        sign = atmosphere.latitude or atmosphere.f or 0
        if min(sign * lower, sign * upper) < 0:
            raise InputError(
                f"the basin's latitudes, {lower:g} to {upper:g}, must all be in the atmosphere's "
                f"hemisphere, the {'north' if sign > 0 else 'south'}. In the south, the latitude "
                "and f are negative"
            )
    return float(atmosphere.latitude or np.mean(sides))


def _heights(line: Any, values: np.ndarray) -> np.ndarray:
    """In metres. A pressure has the pseudo-height of Hoskins and Bretherton."""
    if (pascals := size(line, "Pa")) and values.min() >= 0:
        return TOP * (1 - (pascals * values / SURFACE) ** KAPPA)
    if metres := size(line, "m"):
        return values * (-metres if text(line, "positive") == "down" else metres)
    raise InputError(
        f"the levels {quote(line.name)} must be heights or positive pressures, but their "
        f"attribute units is {quote(text(line, 'units'))}"
    )
