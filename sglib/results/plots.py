"""Pictures of flows and of convergence. Each function draws on the axes that it is given."""

import io
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image
from scipy.ndimage import maximum_filter, minimum_filter

from ..errors import InputError
from ..model.problem import horizontal_axes
from ..model.units import Units, shown_axes
from .cells import CellSnapshot
from .chart import charts, weather_map
from .field_maps import ageostrophic_map, trajectory_map, vorticity_map
from .lattice import Field
from .physical import physical_grid
from .result import Result
from .section import circulation_map, front_map, when, wind_history
from .snapshot import Snapshot, require

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

__all__ = [
    "ERROR_LABELS",
    "ageostrophic_map",
    "animation",
    "bars",
    "cell_map",
    "charts",
    "circulation_map",
    "convergence",
    "drift",
    "dual_map",
    "error_panels",
    "front_map",
    "outline",
    "panels",
    "parcel_map",
    "physical_grid",
    "png",
    "summary",
    "surface",
    "trajectory_map",
    "vorticity_map",
    "weather_map",
    "when",
    "wind_history",
]

ERROR_LABELS = {
    "psi_l2": "ψ error in L²",
    "psi_h1": "ψ error in H¹",
    "psi_h2": "ψ error in H²",
    "alpha_l2": "α error in L²",
}
_MARKERS = "osD^v<>PX*"


def panels(rows: int, columns: int, size: float = 3.2, **options: Any) -> tuple[Figure, np.ndarray]:
    """Make a figure with a grid of axes.

    Parameters
    ----------
    rows, columns
        The size of the grid.
    size
        The height of each panel in inches, 3.2 by default.
    **options
        Keywords for each axes, such as `projection`.

    Returns
    -------
    tuple[Figure, numpy.ndarray]
        The figure, and its axes in reading order.
    """
    figure = Figure(figsize=(1.15 * size * columns, size * rows), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw=options).ravel()


def _plane(field: Field, pixels: int, cut: tuple | None) -> tuple[np.ndarray, list[int]]:
    """Points of a plane through the box, and its two axes. In 3-D `cut` is (axis, position)."""
    require(Field, field)
    box = field.lattice.domain
    fixed, position = cut or (2, box.centroid[-1])
    shown = [axis for axis in range(box.dim) if axis != fixed]
    points = np.full((pixels, pixels, box.dim), float(position))
    grids = np.meshgrid(*(np.linspace(box.lower[a], box.upper[a], pixels) for a in shown))
    points[..., shown] = np.stack(grids, axis=-1)
    return points, shown


def dual_map(
    axes: Axes, field: Field, label: str, cut: tuple | None = None, bar: bool = True, **style: Any
) -> None:
    """Draw a scalar field over dual space.

    Parameters
    ----------
    axes
        The axes to draw on.
    field
        The field, such as a snapshot's `alpha`.
    label
        The colour bar's label.
    cut
        In 3-D, the plane to show, as (axis, position). By default it is at mid-height.
    bar
        Whether to add a colour bar, as it does by default.
    **style
        Keywords for matplotlib's `imshow`.
    """
    points, shown = _plane(field, 240, cut)
    extent = np.ravel([field.lattice.domain.sides[axis] for axis in shown])
    image = axes.imshow(field(points), origin="lower", extent=tuple(extent), **style)
    axes.set(xlabel="XYZ"[shown[0]], ylabel="XYZ"[shown[1]])
    if bar:
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.8)


def parcel_map(
    axes: Axes,
    snapshot: Snapshot,
    label: str = "density α",
    colours: np.ndarray | None = None,
    bar: bool = True,
    **style: Any,
) -> None:
    """Draw the parcels' labels, as seen from above.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        The flow.
    label
        The colour bar's label, "density α" by default.
    colours
        A value for each parcel to colour it by. By default it is the parcel's α.
    bar
        Whether to add a colour bar, as it does by default.
    **style
        Keywords for matplotlib's `scatter`.

    Raises
    ------
    InputError
        If the run had no parcels.
    """
    require(Snapshot, snapshot)
    snapshot.require_whole()
    parcels = snapshot.parcels
    box = snapshot.domain
    if parcels is None:
        raise InputError("parcel_map needs a run on parcels: use dual_map for a density on a mesh")
    style = {"s": min(8000 / len(parcels.X), 12), "linewidths": 0, "rasterized": True} | style
    if colours is None:
        colours = parcels.alpha
        style = {"vmin": 0} | style
    order = np.argsort(np.abs(parcels.mass))  # the heaviest on top
    dots = axes.scatter(parcels.X[order, 0], parcels.X[order, 1], c=colours[order], **style)
    axes.set(xlabel="X", ylabel="Y", xlim=box.sides[0], ylim=box.sides[1], aspect="equal")
    if bar:
        axes.figure.colorbar(dots, ax=axes, label=label, shrink=0.8)


def cell_map(
    axes: Axes, snapshot: Snapshot, label: str = "", colours: np.ndarray | None = None, **style: Any
) -> None:
    """Draw the Laguerre cells of a run at ε = 0. In 3-D it cuts them at mid-height.

    Parameters
    ----------
    axes
        The axes to draw on.
    snapshot
        The flow.
    label
        The colour bar's label, for `colours`.
    colours
        A value for each parcel to colour its cell by. By default it is the last coordinate of its
        label, or with units and a vertical axis its θ.
    **style
        Keywords for matplotlib's `imshow`.

    Raises
    ------
    InputError
        If the run was not at ε = 0.
    """
    if not isinstance(snapshot, CellSnapshot):
        raise InputError("cell_map needs a run at eps = 0")
    assert snapshot.basin
    box = snapshot.basin.bounds
    units = snapshot.units
    cells = snapshot.parcels
    points = np.full((500, 1000, box.dim), box.centroid[-1])
    points[..., 0], points[..., 1] = np.meshgrid(
        *map(np.linspace, box.lower, box.upper, (1000, 500))
    )
    owners = snapshot.owners(points.reshape(-1, box.dim)).reshape(points.shape[:2])
    edges = maximum_filter(owners, 3) != minimum_filter(owners, 3)
    h = horizontal_axes(snapshot.model)
    if colours is None:
        colours = cells.X[:, -1]
        label = f"label {'XYZ'[box.dim - 1]}"
        if units and box.dim > h:
            colours = units.theta0 + units.temperature * colours
            label = "θ (K)"
    x, y = shown_axes(units, 2, h)
    aspect = "auto" if units and h == 1 else abs(x.scale / y.scale)
    place: dict[str, Any] = {"origin": "lower", "aspect": aspect}
    place["extent"] = tuple(np.ravel(np.array(box.sides[:2]) * [[x.scale], [y.scale]]))
    style.setdefault("cmap", "RdYlBu_r")
    outside = ~snapshot.basin.contains(points)
    shown = np.ma.array(colours[owners], mask=outside)
    image = axes.imshow(shown, **place | style)
    axes.imshow(np.dstack([0 * edges] * 3 + [0.5 * (edges & ~outside)]), **place)
    axes.set(xlabel=x.label, ylabel=y.label, ylim=sorted(place["extent"][2:]))
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.8)


def surface(axes: "Axes3D", field: Field, label: str) -> None:
    """Draw a 2-D scalar field as a surface.

    Parameters
    ----------
    axes
        Axes that were made with projection="3d".
    field
        The field.
    label
        The title.
    """
    points, _ = _plane(field, 61, None)
    x, y = np.moveaxis(points, -1, 0)
    axes.plot_surface(x, y, field(points), cmap="viridis", rstride=1, cstride=1, antialiased=False)
    axes.set(xlabel="X", ylabel="Y", title=label)
    axes.set_box_aspect(None, zoom=0.85)
    axes.locator_params(nbins=4)


def outline(axes: Axes, field: Field, level: float) -> None:
    """Draw one contour of a 2-D scalar field, to lay over a `dual_map`.

    Parameters
    ----------
    axes
        The axes to draw on.
    field
        The field.
    level
        Its value on the contour.
    """
    points, _ = _plane(field, 160, None)
    x, y = np.moveaxis(points, -1, 0)
    axes.contour(x, y, field(points), [level], colors="white", linewidths=0.9, linestyles="--")


def convergence(
    axes: Axes, curves: Mapping[str, tuple], xlabel: str, ylabel: str, slopes: Sequence[float] = ()
) -> None:
    """Draw curves on log–log axes, with reference slopes below the first.

    Parameters
    ----------
    axes
        The axes to draw on.
    curves
        Each curve's x and y, by its label.
    xlabel, ylabel
        The axes' labels.
    slopes
        Up to three reference slopes. By default there are none.
    """
    # Each marker is smaller than the last, so that curves which coincide all show.
    sizes = np.linspace(min(3 + 2.5 * len(curves), 10), 4, len(curves))
    for (label, (x, y)), marker, size in zip(curves.items(), cycle(_MARKERS), sizes, strict=False):
        axes.loglog(x, y, marker=marker, markersize=size, fillstyle="none", label=label)
    x, y = map(np.asarray, next(iter(curves.values())))
    ends = np.array([x.min(), x.max()])
    for slope, dashes in zip(slopes, ("--", ":", "-."), strict=False):
        line = 0.6 * y[x.argmax()] * (ends / ends[1]) ** slope
        axes.loglog(ends, line, dashes, color="0.4", linewidth=1, label=f"slope {slope:g}")
    left, right = axes.get_xlim()
    if right < 5 * left and len(x) < 7:  # round numbers would be too few
        axes.set_xticks(x, [f"{value:.2g}" for value in x])
    elif right < 100 * left:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right > 5 * left else "all"))
        axes.xaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    if high < 12 * low:  # show a decade at least, so that a small change looks small
        axes.set_ylim(np.sqrt(low * high / 12), np.sqrt(low * high * 12))
    if high < 30 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def bars(axes: Axes, table: pd.DataFrame, ylabel: str) -> None:
    """Draw a group of labelled bars for each column of a table.

    Parameters
    ----------
    axes
        The axes to draw on.
    table
        Up to three rows. The first is the paper's, and is grey.
    ylabel
        The vertical axis's label.
    """
    table.T.plot.bar(ax=axes, rot=0, width=0.85, color=["0.45", "C0", "C1"])
    for row in axes.containers:
        axes.bar_label(cast(BarContainer, row), fmt="%.2f", fontsize="small")
    axes.set(ylabel=ylabel, ylim=(0, 1.25 * table.max().max()))
    axes.legend(ncols=3, loc="upper center", fontsize="small", columnspacing=0.8, handlelength=1)


def error_panels(
    table: pd.DataFrame, x: str, xlabel: str, by: str, slopes: Sequence[float] = ()
) -> Figure:
    """Draw the four errors of a sweep, each in a panel of its own.

    Parameters
    ----------
    table
        What `analysis.tabulate` gives.
    x
        The column for the horizontal axes, such as "h".
    xlabel
        Those axes' label.
    by
        A column with a curve for each of its values, such as "element".
    slopes
        Up to three reference slopes. By default there are none.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = panels(2, 2, size=3.6)
    for panel, (norm, label) in zip(axes, ERROR_LABELS.items(), strict=True):
        curves = {str(name): (rows[x], rows[norm]) for name, rows in table.groupby(by, sort=False)}
        convergence(panel, curves, xlabel, label, slopes)
        panel.get_legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def drift(axes: Axes, diagnostics: pd.DataFrame, units: Units | None = None) -> None:
    """Draw the changes in the mass, the energy and the invariant since t = 0, and any work.

    Parameters
    ----------
    axes
        The axes to draw on.
    diagnostics
        A result's diagnostics.
    units
        The problem's units, to show the time in days. By default it shows t.
    """
    first = diagnostics.iloc[0]
    t = diagnostics.t / (units.day if units else 1)
    for name in ("mass", "energy"):
        axes.plot(t, 100 * (diagnostics[name] / first[name] - 1), label=name)
    if "invariant" in diagnostics and diagnostics.invariant.notna().all():
        change = (diagnostics.invariant - first.invariant) / first.energy
        axes.plot(t, 100 * change, "--", label="invariant")
    if "work" in diagnostics and diagnostics.work.abs().max() > 0:
        axes.plot(t, 100 * diagnostics.work / first.energy, ":", color="black", label="work")
    axes.set(xlabel="day" if units else "t", ylabel="change (%)")
    axes.grid(alpha=0.3)
    axes.legend()


def summary(result: Result | Snapshot, f: float = 1.0) -> Figure:
    """Draw a flow at a glance, as `summary.png` shows it.

    That is its density and its potential, and for a basin its weather map and a run's invariants. A
    slice shows its front, and a flow with units its chart.

    Parameters
    ----------
    result
        A result, or a snapshot.
    f
        The Coriolis parameter of a flow with no units, 1 by default.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(result, Result):
        require(Snapshot, result)
        return _plain_summary(result, when(result), f)
    final = result.final
    final.require_whole()
    title = f"{result.parameters['problem']['name']} at {when(final)}"
    if result.accuracy is not None:
        title += f", estimated error {100 * result.accuracy:.2g}%"
    if final.model == "slice":
        return _slice_summary(result, title)
    if final.units and final.basin:
        return _weather_summary(result, title)
    return _plain_summary(final, title, f, result.diagnostics)


def _plain_summary(
    snapshot: Snapshot, title: str, f: float, diagnostics: pd.DataFrame | None = None
) -> Figure:
    if snapshot.basin and diagnostics is not None:
        figure, axes = panels(2, 2, size=4)
        drift(axes[3], diagnostics)
    else:
        figure, axes = panels(1, 3 if snapshot.basin else 2, size=4)
    _density_map(axes[0], snapshot)
    dual_map(axes[1], snapshot.psi, "potential ψ", cmap="cividis")
    if snapshot.basin:
        weather_map(axes[2], snapshot, f)
    figure.suptitle(title + ", mid-height" * (snapshot.domain.dim == 3), parse_math=False)
    return figure


def _density_map(axes: Axes, snapshot: Snapshot) -> None:
    if snapshot.parcels and snapshot.domain.dim == 2:
        return parcel_map(axes, snapshot, cmap="plasma_r")
    return dual_map(axes, snapshot.alpha, "density α")


def _weather_summary(result: Result, title: str) -> Figure:
    figure = Figure(figsize=(11, 7), dpi=80, layout="constrained")
    final = result.final
    axes = figure.subplot_mosaic("aa;bc", height_ratios=[2, 1])
    weather_map(axes["a"], final, height=0)
    wind_history(axes["b"], result.diagnostics, final)
    drift(axes["c"], result.diagnostics, final.units)
    figure.suptitle(title + ", lowest level" * (final.domain.dim == 3), parse_math=False)
    return figure


def _slice_summary(result: Result, title: str) -> Figure:
    figure = Figure(figsize=(11, 7), dpi=80, layout="constrained")
    final = result.final
    front, dual, flow, history = figure.subplots(2, 2, width_ratios=[2, 1]).ravel()
    front_map(front, final)
    circulation_map(flow, final)
    _density_map(dual, final)
    dual.set_aspect("auto")
    wind_history(history, result.diagnostics, final)
    figure.suptitle(title, parse_math=False)
    return figure


def png(figure: Figure) -> bytes:
    """Encode a figure as a PNG with 256 colours, which takes a third of the usual room.

    Parameters
    ----------
    figure
        The figure.

    Returns
    -------
    bytes
        The file's content.
    """
    buffer = io.BytesIO()
    _image(figure, 256).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def animation(draw: Callable[[Snapshot], Figure], snapshots: Sequence[Snapshot]) -> bytes:
    """Make a GIF that loops.

    Parameters
    ----------
    draw
        A function that makes the figure of one snapshot.
    snapshots
        The flow at each frame.

    Returns
    -------
    bytes
        The file's content.
    """
    first, *rest = (_image(draw(s), 96) for s in snapshots)
    buffer = io.BytesIO()
    frames = {"save_all": True, "append_images": rest, "duration": 300, "loop": 0}
    first.save(buffer, "gif", optimize=True, **frames)
    return buffer.getvalue()


def _image(figure: Figure, colours: int) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    image = Image.open(buffer).convert("RGB")
    return image.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
