"""Weather charts of one level: labelled isobars, the wind, and in 3-D the temperature."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.units import GAS, GRAVITY, KAPPA, SURFACE, THETA0, TOP, shown_axes
from .cells import CellSnapshot
from .physical import balanced_fields, even_counts, fields_on
from .section import front_map, when
from .snapshot import Snapshot, require

if TYPE_CHECKING:
    import xarray

_POINTS = 7000
_ARROWS = 160
_SHORT = 0.02  # of the basin's width: a place that the fluid misses by more is left blank
_KNOT = 1852 / 3600  # m/s


@dataclass(frozen=True)
class _Level:
    """What a chart draws, with a row for each y."""

    snapshot: Snapshot
    x: np.ndarray
    y: np.ndarray
    wind: np.ndarray
    pressure: np.ndarray
    shading: np.ndarray
    names: tuple[str, str]  # of the pressure and of the shading

    @classmethod
    def of(cls, snapshot: Snapshot, height: float, f: float = 1.0) -> "_Level":
        require(Snapshot, snapshot)
        if snapshot.basin is None or snapshot.model == "slice":
            raise InputError("a chart needs a flow in a basin, and not a slice")
        box = snapshot.basin.bounds
        units = snapshot.units
        z = [np.array([lower + height * (upper - lower)]) for lower, upper in box.sides[2:]]
        axes = [*map(np.linspace, box.lower, box.upper, even_counts(box.lengths, _POINTS)), *z]
        grid = fields_on(snapshot, axes, f, in_fluid=True, which=balanced_fields)
        grid = grid.squeeze().transpose(..., "y", "x")
        filled = _filled(snapshot, grid)
        if filled.any():
            grid = grid.where(filled)
        wind = grid.geostrophic_wind.values[:2]
        pressure = grid.pressure - grid.pressure.mean()
        shading = np.hypot(*wind)
        names = ("pressure", "geostrophic wind speed")
        if z and not units:
            shading = grid.dual_point.values[2]
            names = ("pressure", "potential temperature Z")
        elif z:
            thinning = max(1 - 1e3 * grid.z.item() / TOP, 0.01) ** (1 / KAPPA - 1)
            pressure = pressure * thinning * SURFACE / (GAS * THETA0) / 100
            shading = grid.temperature.values
            names = ("pressure less its mean (hPa)", "θ (K)")
        elif units:
            pressure = units.level + pressure / GRAVITY
            names = ("height (m)", "wind speed (m/s)")
        return cls(snapshot, grid.x.values, grid.y.values, wind, pressure.values, shading, names)

    def draw(self, axes: Axes, scales: "_Scales") -> QuadContourSet:
        snapshot = self.snapshot
        units = self.snapshot.units
        assert snapshot.basin
        x, y = shown_axes(units, 2, 2)
        shading = axes.contourf(self.x, self.y, self.shading, **scales.shading)
        lines = axes.contour(
            self.x, self.y, self.pressure, scales.isobars, colors="0.1", linewidths=0.8
        )
        axes.clabel(lines, fmt="%g", fontsize=7, inline_spacing=2)
        rows, columns = even_counts(snapshot.basin.bounds.lengths, _ARROWS)[::-1]
        j, i = (
            ((np.arange(n) + 0.5) * len(a) / n).astype(int)
            for n, a in ((rows, self.y), (columns, self.x))
        )
        u, v = wind = self.wind[:, j][:, :, i]
        if units:
            barbs: dict[str, Any] = {"length": 4.2, "linewidth": 0.5, "sizes": {"emptybarb": 0.05}}
            axes.barbs(self.x[i], self.y[j], u / _KNOT, v / _KNOT, flip_barb=units.south, **barbs)
        else:
            arrows: dict[str, Any] = {"color": "crimson", "pivot": "middle", "width": 0.005}
            wind = wind / np.maximum(np.hypot(u, v) / scales.speed, 1)
            axes.quiver(self.x[i], self.y[j], *wind, scale=columns * scales.speed, **arrows)
        rim = (snapshot.basin.outline() * [x.scale, y.scale]).T
        axes.plot(*rim, color="black", clip_on=False)
        axes.set(xlim=(rim[0].min(), rim[0].max()), ylim=(rim[1].min(), rim[1].max()))
        axes.set(xlabel=x.label, ylabel=y.label, aspect=abs(x.scale / y.scale))
        return shading


def _filled(snapshot: Snapshot, grid: "xarray.Dataset") -> "xarray.DataArray":
    """Where the fluid is. ε keeps it out of the corners, and any wind there would be false."""
    X = grid.dual_point.transpose(..., "component")
    if isinstance(snapshot, CellSnapshot):
        return X.notnull().all("component")
    assert snapshot.basin
    wide = snapshot.tiled()
    places = wide.gradient(np.clip(X.fillna(0).values, wide.domain.lower, wide.domain.upper))
    axes = zip("xy", shown_axes(snapshot.units, 2, 2), snapshot.basin.bounds.lengths, strict=False)
    x, y = (
        abs(X[..., i].copy(data=places[..., i]) - grid[name] / axis.scale) <= _SHORT * length
        for i, (name, axis, length) in enumerate(axes)
    )
    return x.drop_vars("component") & y.drop_vars("component")


class _Scales:
    """One set of colours, isobars and arrows for all these levels."""

    def __init__(self, levels: Sequence[_Level], top_speed: float | None = None):
        def ticks(values: ArrayLike, count: int) -> np.ndarray:
            locator = MaxNLocator(count, steps=[1, 2, 2.5, 4, 5, 10])
            return np.asarray(locator.tick_values(np.nanmin(values), np.nanmax(values)))

        self.speed = top_speed or max(np.nanmax(np.hypot(*one.wind)) for one in levels) or 1.0
        flat = levels[0].snapshot.domain.dim == 2
        # The darkest colours would hide the isobars.
        name, low, high = ("YlGnBu", 0, 0.65) if flat else ("RdYlBu_r", 0.1, 0.9)
        self.shading: dict[str, Any] = {
            "levels": ticks([0, self.speed] if flat else [one.shading for one in levels], 16),
            "cmap": ListedColormap(colormaps[name](np.linspace(low, high, 256))),
            "extend": "max" if flat and top_speed else "neither",
        }
        self.isobars = ticks([one.pressure for one in levels], 12 if len(levels) == 1 else 16)


def weather_map(
    axes: Axes,
    snapshot: Snapshot,
    f: float = 1.0,
    top_speed: float | None = None,
    height: float = 0.5,
) -> None:
    """Draw a weather chart: isobars, the wind, and in 3-D the temperature.

    A slice gets its `front_map`.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        A flow in a basin.
    f
        The Coriolis parameter of a flow with no units, 1 by default.
    top_speed
        The wind at the top of the scale. By default it is the greatest.
    height
        In 3-D, the level as a share of the depth, 0.5 by default.

    Raises
    ------
    InputError
        If the flow has no basin.
    """
    require(Snapshot, snapshot)
    if snapshot.model == "slice":
        return front_map(axes, snapshot, top_speed)
    level = _Level.of(snapshot, height, f)
    shading = level.draw(axes, _Scales([level], top_speed))
    axes.figure.colorbar(shading, ax=axes, label=level.names[1], shrink=0.7)
    return None


def charts(snapshots: Sequence[Snapshot], height: float = 0.0, columns: int = 2) -> Figure:
    """Draw a weather chart of each snapshot, all with the same scales.

    Parameters
    ----------
    snapshots
        A flow in a basin, at several times.
    height
        In 3-D, the level as a share of the depth. By default it is the ground.
    columns
        The number of charts in a row, 2 by default.

    Returns
    -------
    Figure
        The figure.

    Raises
    ------
    InputError
        If the flow has no basin, or is a slice.
    """
    levels = [_Level.of(snapshot, height) for snapshot in snapshots]
    first = levels[0]
    columns = min(columns, len(levels))
    assert first.snapshot.basin
    width, depth = first.snapshot.basin.bounds.lengths[:2]
    rows = -(-len(levels) // columns)
    tall = rows * (min(9.5 / columns * depth / width, 4) + 0.45) + 0.8
    figure = Figure(figsize=(11, tall), dpi=90, layout="constrained")
    scales = _Scales(levels)
    for number, level in enumerate(levels, 1):
        axes = figure.add_subplot(rows, columns, number, title=when(level.snapshot))
        shading = level.draw(axes, scales)
        axes.label_outer()
    figure.colorbar(shading, ax=figure.axes, label=first.names[1], shrink=0.8)
    wind = "Barbs: geostrophic wind (knots)" if first.snapshot.units else "Arrows: geostrophic wind"
    figure.supxlabel(f"Lines: {first.names[0]}. {wind}", fontsize="medium")
    return figure
