"""Pictures of a slice, in its `units` if it has any."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .physical import PVU, physical_grid
from .snapshot import Snapshot

if TYPE_CHECKING:
    import xarray

_SHOWN = {"m s-1": "m/s", "s-1": "1/s", "degrees_east": "°E", "degrees_north": "°N", PVU: "PVU"}


def label_of(field: "xarray.DataArray", name: str) -> str:
    """The name, with the field's unit."""
    unit = field.attrs.get("units", "")
    unit = _SHOWN.get(unit, unit)
    return f"{name} ({unit})" if unit else name


def _shade(axes: Axes, grid: "xarray.Dataset", field: str, name: str, **style: Any) -> None:
    shading = axes.pcolormesh(grid.x, grid.y, grid[field].T, shading="gouraud", **style)
    axes.set(xlabel=label_of(grid.x, "x"), ylabel=label_of(grid.y, "height"))
    axes.figure.colorbar(shading, ax=axes, label=label_of(grid[field], name))


def when(snapshot: Snapshot) -> str:
    """Name a snapshot's time, for a title.

    Parameters
    ----------
    snapshot
        The flow.

    Returns
    -------
    str
        Its day if it has units, and otherwise its t.
    """
    return f"day {snapshot.t / snapshot.units.day:.3g}" if snapshot.units else f"t = {snapshot.t:g}"


def front_map(axes: Axes, snapshot: Snapshot, top_speed: float | None = None, n: int = 120) -> None:
    """Draw the wind across a slice, with lines of equal potential temperature.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        A slice's flow.
    top_speed
        The wind at the ends of the colour scale. By default it is the greatest.
    n
        The grid's cells per side, 120 by default.
    """
    grid = physical_grid(snapshot, n)
    top = top_speed or float(np.abs(grid.cross_wind).max()) or 1.0
    _shade(axes, grid, "cross_wind", "wind across the slice", cmap="RdBu_r", vmin=-top, vmax=top)
    theta = grid.potential_temperature.T
    # A front leaves films of extreme θ on the lids, whose lines would merge into a smear.
    levels = MaxNLocator(14).tick_values(*np.nanquantile(theta, [0.04, 0.96]))
    thin: dict[str, Any] = {"colors": "0.15", "linewidths": 0.6, "linestyles": "-"}
    lines = axes.contour(grid.x, grid.y, theta, levels, **thin)
    unit = " K" if snapshot.units else ""
    axes.clabel(lines, list(lines.levels)[::2], fmt=f"%g{unit}", fontsize=7, inline_spacing=2)


def circulation_map(axes: Axes, snapshot: Snapshot, n: int = 120) -> None:
    """Draw a slice's potential temperature, and its ageostrophic circulation with a key.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        A slice's flow. One with no earlier step gets no arrows.
    n
        The grid's cells per side, 120 by default.
    """
    grid = physical_grid(snapshot, n)
    _shade(axes, grid, "potential_temperature", "θ", cmap="RdYlBu_r")
    if "ageostrophic_wind" not in grid:
        return
    flow = grid.ageostrophic_wind
    flow = flow.coarsen(x=max(n // 20, 1), y=max(n // 10, 1), boundary="trim").mean()
    # An arrow is the air's path over some time, so each axis has a scale of its own.
    metres = np.ones(2)
    units = snapshot.units
    if units:
        metres = np.array([units.width, units.height]) / [grid[a].problem_unit for a in "xy"]
    spans = metres * [np.ptp(grid[name].values) for name in "xy"]
    top = np.nanmax(np.linalg.norm(flow.to_numpy() / spans, axis=-1))
    if not top:
        return
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
    axes.quiver(flow.x, flow.y, *(flow.to_numpy() / metres).T, scale=7 * top, **style)
    speeds = [float(f"{top * span / 2:.1g}") for span in spans]
    unit = " m/s" if units else ""
    _key(axes, speeds / (7 * top * spans), f"u = {speeds[0]:g}{unit}", f"w = {speeds[1]:g}{unit}")


def _key(axes: Axes, lengths: np.ndarray, across: str, upward: str) -> None:
    """Two arrows in a corner, with their texts. Their `lengths` are shares of the axes' sides."""
    corner = np.array([0.03, 0.04])
    style = {"arrowstyle": "-|>", "color": "crimson", "shrinkA": 0, "shrinkB": 0, "linewidth": 1.5}
    paper = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    for arrow, text in zip(np.diag(lengths), (across, upward), strict=True):
        axes.annotate("", tuple(corner + arrow), tuple(corner), "axes fraction", arrowprops=style)
        x, y = corner + arrow + [0.02, 0]
        axes.text(x, y, text, transform=axes.transAxes, size="small", va="center", bbox=paper)


def wind_history(axes: Axes, diagnostics: pd.DataFrame, snapshot: Snapshot, **style: Any) -> None:
    """Draw the root mean square wind against time.

    Parameters
    ----------
    axes
        The axes to draw on.
    diagnostics
        A result's diagnostics.
    snapshot
        Any snapshot of that run, for its units.
    **style
        Keywords for matplotlib's `plot`.
    """
    units = snapshot.units
    day, wind = (units.day, units.wind) if units else (1, 1)
    axes.plot(diagnostics.t / day, diagnostics.rms_v * wind, **style)
    axes.set(xlabel="day" if units else "t", ylabel="rms wind (m/s)" if units else "rms wind")
    axes.grid(alpha=0.3)
