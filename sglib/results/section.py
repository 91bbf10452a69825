"""Pictures of a slice, in its `units` if it has any."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .physical import physical_grid
from .snapshot import Snapshot


def _label(field: Any, name: str) -> str:
    unit = field.attrs.get("units", "").replace("m s-1", "m/s").replace("degrees_east", "°E")
    return f"{name} ({unit})" if unit else name


def _shade(axes: Axes, grid: Any, field: str, name: str, **style: Any) -> None:
    shading = axes.pcolormesh(grid.x, grid.y, grid[field].T, shading="gouraud", **style)
    axes.set(xlabel=_label(grid.x, "x"), ylabel=_label(grid.y, "height"))
    axes.figure.colorbar(shading, ax=axes, label=_label(grid[field], name))


def when(snapshot: Snapshot) -> str:
    """The snapshot's time, for a title."""
    return f"day {snapshot.t / snapshot.units.day:.3g}" if snapshot.units else f"t = {snapshot.t:g}"


def front_map(axes: Axes, snapshot: Snapshot, top_speed: float | None = None, n: int = 120) -> None:
    """The wind across the slice, with lines of equal potential temperature."""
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
    """The potential temperature, and the flow within the slice less the mean at each height."""
    grid = physical_grid(snapshot, n)
    _shade(axes, grid, "potential_temperature", "θ", cmap="RdYlBu_r")
    if "velocity" not in grid:
        return
    flow = grid.velocity - grid.velocity.mean("x")
    flow = flow.coarsen(x=n // 20, y=n // 10, boundary="trim").mean()
    spans = np.array([np.ptp(grid[name].values) for name in "xy"])
    if top := np.nanmax(np.linalg.norm(flow.to_numpy() / spans, axis=-1)):
        arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
        axes.quiver(flow.x, flow.y, *flow.to_numpy().T, scale=7 * top, **arrows)


def wind_history(axes: Axes, diagnostics: Any, snapshot: Snapshot, **style: Any) -> None:
    """`rms_v` against time, in the units of the run's `snapshot`. `style` goes to `plot`."""
    units = snapshot.units
    day, wind = (units.day, units.wind) if units else (1, 1)
    axes.plot(diagnostics.t / day, diagnostics.rms_v * wind, **style)
    axes.set(xlabel="day" if units else "t", ylabel="rms wind (m/s)" if units else "rms wind")
    axes.grid(alpha=0.3)
