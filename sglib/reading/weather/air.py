"""A weather field as the model's P: smoothed, balanced, and checked for what it cannot hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...errors import InputError
from ...model.basins import Basin
from ...model.geopotential import Geopotential, SeamError
from ...model.units import GRAVITY, Units
from ..initial import GriddedGeopotential, filled
from .balance import Balance
from .grid import Grid

_SPARE = 12  # nodes beyond the basin, for the spline to forget its end
_REACH = 4  # of the smoothing, over its scale
_PROBES = 100_000
_UNSTABLE = -1e-4  # an eigenvalue of P's Hessian below this is more than rounding
_SCALES = [step * 10**power for power in range(4) for step in (1, 1.5, 2, 3, 5, 7)]  # km
_MOST = 0.5  # the share of the wind that may be taken out unasked
_CROSSING = 0.05  # the share of the wind that may be that of false waves along the walls


class Air(GriddedGeopotential):
    """P, with a warning that names any `instability` in the weather's own terms."""

    instability = ""

    def __reduce__(self) -> tuple:
        return *super().__reduce__(), {"instability": self.instability}


@dataclass(frozen=True)
class Weather:
    """A weather field in the model's coordinates.

    `phi` is φ/f² on `axes`, in the model's units, as is the `basin`.

    The axes may run either way: they are those of the file's `grid`, point for point.
    """

    grid: Grid
    axes: Sequence[np.ndarray]
    phi: np.ndarray
    basin: Basin
    units: Units
    name: str
    beta: float | None  # the strength of β's term, if it is to have one

    @property
    def has_walls(self) -> bool:
        """Whether there are walls that the geostrophic wind could cross."""
        return self.grid.horizontal == 2 and not self.basin.bounds.wraps[:2].all()

    def as_given(self, smooth: float) -> Air:
        """P, after a Gaussian of deviation `smooth` in km."""
        air = self._prepared(smooth, balance=False)
        self._check_seams(air)
        return air

    def air(self, smooth: float, balance: bool) -> Air:
        """The same, perhaps in `balance`. Any fault is named with its cure."""
        air = self._prepared(smooth, balance)
        fault = self._fault(air)
        if fault:
            air.instability = f"{fault}. {self._cure(smooth, balance)}"
        return air

    def imbalance(self, smooth: float) -> dict[str, float]:
        """The rms of what balancing takes off: its height, its wind, and its share of the wind."""
        split = Balance.of(self.basin, *self._smoothed(smooth))
        wind = split.rms_wind(split.harmonic)
        calm = 1e-3 / self.units.wind
        found = {
            "height_m": split.rms(split.harmonic) * self.units.wind**2 / GRAVITY,
            "wind_m_s": wind * self.units.wind,
            "share_of_wind": wind / max(split.rms_wind(split.phi), calm),
        }
        return {name: round(value, 3) for name, value in found.items()}

    def false_waves(self, imbalance: Mapping[str, float]) -> list[str]:
        """A warning, if so much wind crosses the walls that an unbalanced start would slosh."""
        if imbalance.get("share_of_wind", 0) <= _CROSSING:
            return []
        return [
            f"the wind in {self.name} crosses the basin's walls, which sets off false waves of "
            f"{imbalance['height_m']:.3g} m and {imbalance['wind_m_s']:.2g} m/s rms, or "
            f"{imbalance['share_of_wind']:.0%} of the wind. Set balance = true to take them out"
        ]

    def dilemma(self, imbalance: Mapping[str, float]) -> str:
        """Why a start is right neither in balance nor out of it, if that is so."""
        if imbalance.get("share_of_wind", 0) <= _MOST:
            return ""
        channel = ""
        if not self.basin.bounds.periodic and self.grid.on_degrees:
            channel = 'With the whole circle of longitudes and periodic = ["x"], a jet can pass. '
        return (
            f"the basin's walls would stop {imbalance['share_of_wind']:.0%} of the wind in "
            f"{self.name}, so neither start is right. {channel}To run this basin, choose "
            "balance = true, which takes that wind out and turns a jet into gyres, or "
            "balance = false, which keeps it and sloshes. In a problem file that goes in [initial]"
        )

    def _prepared(self, smooth: float, balance: bool) -> Air:
        axes, phi = self._smoothed(smooth)
        if balance:
            split = Balance.of(self.basin, axes, phi)
            axes = split.axes
            phi = split.phi - split.harmonic
        background = sum(x**2 / 2 for x in np.ix_(*axes)[: self.grid.horizontal])
        return Air(axes, phi + background, self.name)

    def _smoothed(self, smooth: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Increasing axes that reach a little beyond the basin, and the smoothed φ on them."""
        scale = smooth * 1e3 / self.units.width
        whole = [np.sort(axis) for axis in self.axes]
        phi = self.phi[np.ix_(*map(np.argsort, self.axes))]
        sides = self.basin.bounds.sides
        kept = [axis[_near(axis, side, 0)] for axis, side in zip(whole, sides, strict=True)]
        read = [_near(axis, side, 0) for axis, side in zip(whole, sides, strict=True)]
        for i in range(self.grid.horizontal):
            read[i] = _near(whole[i], kept[i][[0, -1]], _REACH * scale)
        axes = [axis[part] for axis, part in zip(whole, read, strict=True)]
        phi = filled(axes, phi[tuple(read)])
        for i in range(self.grid.horizontal):
            phi = (phi.swapaxes(i, -1) @ _blur(axes[i], kept[i], scale).T).swapaxes(i, -1)
        return kept, phi

    def _check_seams(self, air: Air) -> None:
        try:
            Geopotential(air, self.basin)
        except SeamError as seam:
            sides = self.basin.bounds.sides[seam.axis]
            ends = [self.grid.along(seam.axis, self._in_file(seam.axis, side)) for side in sides]
            whole = "Join the whole circle of longitudes" if self.grid.on_degrees else "Mend that"
            raise InputError(
                f"the basin is periodic in {'xy'[seam.axis]}, but the winds at {ends[0]} and "
                f"{ends[1]} differ by up to {seam.jump * self.units.wind:.2g} m/s, at "
                f"{self._place(seam.point)}. {whole}, or leave periodic out and set balance = true"
            ) from None

    def _cure(self, smooth: float, balance: bool) -> str:
        horizontal = self.grid.horizontal
        km = self.units.width / 1e3
        finest = km * min(np.abs(np.diff(axis)).min() for axis in self.axes[:horizontal]) / 3
        widest = km * self.basin.bounds.lengths[:horizontal].min() / 2
        for scale in _SCALES:
            in_range = max(smooth, finest) < scale <= widest
            if in_range and not self._fault(self._prepared(scale, balance)):
                return f"smooth = {scale:g} would cure it"
        return (
            "No smooth cures it, so the first solve rearranges the air. Try a basin "
            "further from the equator, and see that φ has its whole rise with height"
        )

    def _fault(self, air: Air) -> str:
        return self._instability(air) or self._roughness(air)

    def _instability(self, air: Air) -> str:
        """A stable state has a convex P. It is looked at on the grid's own nodes."""
        dim = self.basin.dim
        sides = self.basin.bounds.sides
        lines = [np.unique(np.clip(a, *side)) for a, side in zip(air.axes, sides, strict=True)]
        x = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, dim)
        x = np.random.default_rng(0).permutation(x[self.basin.contains(x)])[:_PROBES]
        orders = [a + b for a, b in product(np.eye(dim, dtype=int), repeat=2)]
        hessian = np.transpose([air.spline(x, nu=order) for order in orders]).reshape(-1, dim, dim)
        least = np.linalg.eigvalsh(hessian)[:, 0]
        if least.min(initial=0) >= _UNSTABLE:
            return ""
        worst = least.argmin()
        overturns = (np.diag(hessian[worst])[self.grid.horizontal :] < 0).any()
        cause = "θ falls with height" if overturns else "its shear is too strong for its rotation"
        return (
            f"the air in {self.name} is unstable in {100 * np.mean(least < _UNSTABLE):.3g}% of "
            f"the basin, and most at {self._place(x[worst])}, where {cause}"
        )

    def _roughness(self, air: Air) -> str:
        scatter = air.scatter()
        if scatter is None:
            return ""
        x = np.array([axis[i] for axis, i in zip(air.axes, scatter.node, strict=True)])
        return (
            f"{self.name} is too rough: its scatter from point to point makes a false vorticity "
            f"of {scatter.share:.0%} of the true one, f included, and most near {self._place(x)}"
        )

    def _place(self, x: np.ndarray) -> str:
        return self.grid.place([self._in_file(axis, value) for axis, value in enumerate(x)])

    def _in_file(self, axis: int, value: float) -> float:
        """One of the model's coordinates, in the file's own unit."""
        from scipy.interpolate import make_interp_spline

        order = np.argsort(self.axes[axis])
        line = make_interp_spline(self.axes[axis][order], self.grid.points[axis][order], k=1)
        return round(float(line(value)), 9)


def _near(points: np.ndarray, side: Sequence[float] | np.ndarray, reach: float) -> slice:
    """The points within `reach` of a side, and some to spare."""
    first, last = np.searchsorted(points, np.add(side, [-reach, reach]))
    return slice(max(first - _SPARE, 0), last + _SPARE)


def _blur(points: np.ndarray, at: np.ndarray, scale: float) -> np.ndarray:
    """The weights of a line's fit under a Gaussian. It keeps a uniform wind at the grid's end."""
    arms = (points - at[:, None]) / (scale or 1e-3 * np.diff(points).min())
    weights = np.exp(-(arms**2) / 2) * np.gradient(points)
    weights /= weights.sum(axis=1, keepdims=True)
    centre = (weights * arms).sum(axis=1, keepdims=True)
    spread = (weights * (arms - centre) ** 2).sum(axis=1, keepdims=True)
    return weights * (1 - centre * (arms - centre) / (spread + 1e-12))
