"""A problem from a field of a weather archive. See docs/weather.md.

The reader establishes in turn what the field is (`field`), what its axes are (`roles`), what
surface it lies on (`levels`), and that the basin holds data (`grid`). What it cannot establish it
refuses. `plane` then puts the field in the model's units, and `air` makes P of it.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, ResolutionWarning, choice, finite, flag, quote
from ...model.assumed import Assumed
from ...model.basins import Basin
from ...model.forcing import Forcing
from ...model.problem import MODELS, Problem, horizontal_axes
from ...model.units import GRAVITY, duration, measure
from ..cf import Array, text, values_of
from ..layout import Layout
from ..selection import selected
from ..sources import Source, chosen_field, name_of, opened
from . import levels
from .air import Weather
from .atmosphere import Atmosphere
from .field import doubts, field_among, unit_of
from .grid import Grid
from .maps import is_projected, map_of
from .plane import Plane
from .roles import axes_of

_CELLS = {2: 1500, 3: 4000}  # of the mesh, at ε > 0
_PARCELS = {2: 10_000, 3: 30_000}


def from_weather(
    field: Source,
    basin: Basin | Sequence[Sequence[float]] | None = None,
    *,
    periodic: Sequence[str] = (),
    latitude: float | None = None,
    f: float | None = None,
    N: float | None = None,
    theta_y: float = Atmosphere.theta_y,
    beta: bool | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    smooth: float | str = 0.0,
    balance: bool | None = None,
    t_end: float | str = "1 day",
    eps: float = 0.0,
    model: str = "standard",
) -> Problem:
    """The flow that starts from the geopotential, or the height, of pressure surfaces.

    The keywords are also the keys of a problem file.

    Parameters
    ----------
    field
        An xarray DataArray or Dataset, or the name of a NetCDF file, a GRIB file, a Zarr store or
        a zip of those. In 3-D it is the whole of φ, with its rise with height.
    basin
        A basin, or a box's sides, in the units of the field's axes. Longitudes run east, as in
        (-30, 40) or (330, 40), however the file counts them. By default, the whole grid.
    periodic
        The axes whose ends are joined, as in ["x"], where `basin` is a box's sides.
    latitude
        Where the plane touches the Earth, in degrees, negative in the south. It sets f. By default
        it is the basin's middle, where the field says where that is.
    f
        The Coriolis parameter per second, in place of `latitude`. The plane then touches at the
        basin's middle.
    N
        The buoyancy frequency per second, for 3-D and slices, 0.01 by default. It only scales the
        heights: the stratification is the field's own.
    theta_y
        In a slice, the gradient of θ towards the pole, in K/m.
    beta
        Whether f grows towards the pole, which gives Rossby waves. By default it does wherever
        y points north and has walls. It becomes the problem's `Forcing`.
    variable
        The field's name, where the attributes do not single one out.
    axes
        The names of the axes x, y and any levels, where the attributes do not say.
    select
        A value for each other coordinate: a number, a quantity such as "500 hPa" or "24 h", or a
        date such as "2020-02-09T06:00". It must be one that the field has. `level` picks a
        pressure in hPa, whatever the field calls its levels.
    smooth
        The deviation of a Gaussian along the horizontal axes: km, or a text such as "100 km".
    balance
        Whether to make the walls streamlines, so that the flow does not slosh. The vorticity stays
        as it is, and the result's summary says how much the field changed. By default it is done,
        unless it would take out most of the wind. A `Simulation` then asks you to choose.
    t_end
        The final time: a text such as "36 hours", or a number in units of 1/f.
    eps
        The regularisation ε, in the square of the unit of x, or of a degree of latitude. Above 0,
        the run has parcels on a mesh of about 1,500 cells, or 4,000 in 3-D.
    model
        "standard", or "slice" for a field along x and the height.

    Returns
    -------
    Problem
        It has `units`, so its pictures and files are in degrees or km, m/s and days.

    Raises
    ------
    InputError
        If the field, an axis or the kind of level cannot be established, or the basin lacks data.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> lon, lat = np.arange(0.0, 360, 3), np.arange(30.0, 61, 3)
    >>> jet = 5500 - 200 * np.tanh((lat[:, None] - 45) / 8) + 0 * lon
    >>> height = xr.DataArray(jet, {"lat": lat, "lon": lon}, attrs={"units": "m"})
    >>> channel = [(0, 360), (30, 60)]
    >>> problem = from_weather(height, channel, periodic=["x"])
    >>> round(problem.units.level)
    5500
    """
    atmosphere = Atmosphere(latitude, f, N, theta_y, beta)
    in_slice = horizontal_axes(choice("model", model, MODELS)) == 1
    layout = Layout(variable, axes, signed=True, in_slice=in_slice, select=select)
    smooth = _in_km(smooth)
    if periodic and (basin is None or isinstance(basin, Basin)):
        raise InputError("periodic goes with a box's sides, given as a list of pairs")

    weather, messages = _read(field, layout, basin, periodic, atmosphere)
    if balance is not None and flag("balance", balance) and not weather.has_walls:
        raise InputError("balance is for a basin with walls that the geostrophic wind can cross")
    as_given = weather.as_given(smooth)
    imbalance = weather.imbalance(smooth) if weather.has_walls else {}
    assumed = Assumed(beta=weather.beta if beta is None else None)
    if balance is None:
        dilemma = weather.dilemma(imbalance)
        balance = weather.has_walls and not dilemma
        assumed = replace(assumed, unbalanced=as_given if balance else None, dilemma=dilemma)
    elif not balance:
        messages += weather.false_waves(imbalance)
    problem = Problem(
        eps=eps,
        t_end=duration("t_end", t_end, weather.units),
        basin=weather.basin,
        geopotential=weather.air(smooth, balance),
        name=name_of(field).stem,
        model=model,
        units=weather.units,
        defaults={"usual": _usual_settings(weather)},
        accuracy_of="height",
        forcing=None if weather.beta is None else Forcing(beta=weather.beta),
        balance=imbalance if balance else None,
        assumed=assumed,
        warnings=tuple(messages),
    )
    for message in messages:
        warnings.warn(message, ResolutionWarning, stacklevel=2)
    return problem


def _in_km(smooth: float | str) -> float:
    km = measure(smooth, "km") if isinstance(smooth, str) else None
    km = finite("smooth", smooth if km is None else km)
    if not 0 <= km < 1e5:
        raise InputError(f"smooth is a length in km, from 0 up, and cannot be {quote(smooth)}")
    return km


def _read(
    source: Source,
    layout: Layout,
    basin: Basin | Sequence[Sequence[float]] | None,
    periodic: Sequence[str],
    atmosphere: Atmosphere,
) -> tuple[Weather, list[str]]:
    """The weather, and any warnings about it."""
    horizontal = 1 if layout.in_slice else 2
    with opened(source, layout.select or ()) as variables:
        field = field_among(variables, layout.variable or chosen_field(source), layout.select)
        field = selected(field, levels.with_level_named(field, layout.select))
        axes = axes_of(field, layout.axes, horizontal)
        level = levels.level_of(field, axes[horizontal:])
        whole = Grid.read(field, axes, horizontal)
        if not isinstance(basin, Basin):
            basin = whole.box(basin, periodic)
        grid = whole.over(basin)
        projection = None
        if not grid.on_degrees and is_projected(field):
            projection = map_of(field, whole, basin)
        unit, messages = _unit(field, level, grid, basin)
        plane = Plane(grid, basin, atmosphere, projection).settled()
        return plane.weather(unit, name_of(source).name), messages + plane.doubts()


def _unit(field: Array, level: Array | None, grid: Grid, basin: Basin) -> tuple[float, list[str]]:
    """The field's unit in m²/s², and warnings if its heights do not suit its levels."""
    means = grid.level_means(basin)
    if len(grid.axes) > grid.horizontal:
        values = grid.points[-1]
    else:
        values = np.ravel(np.nan if level is None else values_of(level))
    pressures = levels.pressures_of(level, values)
    highest = int(np.nanargmax(means))
    pressure = None if pressures is None else pressures[highest]
    unit, messages = unit_of(field, means[highest], pressure)
    heights = unit * means / GRAVITY
    if level is not None and not text(level, "units") and len(heights) == 1:
        pressures = np.array([levels.unitless_pressure(level, values[0], heights[0])])
    return unit, messages + doubts(field, heights, pressures)


def _usual_settings(weather: Weather) -> dict[str, Any]:
    dim = weather.basin.dim
    lengths = weather.basin.bounds.lengths
    lengths[weather.grid.horizontal :] *= 4  # ψ bends most along the vertical
    cells = np.rint(lengths * (_CELLS[dim] / lengths.prod()) ** (1 / dim)).astype(int)
    shared = {"parcels": _PARCELS[dim], "dt": duration("dt", "1 hour", weather.units)}
    mesh = {"transfer": "parcels", "scheme": "rk4", "n": np.maximum(cells, 6).tolist()}
    return mesh | shared | {"cells": shared}
