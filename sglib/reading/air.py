"""A weather field as the model's P: smoothed, and checked for air that the model cannot hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..model.basins import Basin
from ..model.units import Units, shown_axes
from .initial import GriddedGeopotential, filled

_SPARE = 12  # nodes beyond the basin, for the spline to forget its end
_REACH = 4  # of the smoothing, over its scale
_PROBES = 100_000
_SCALES = [step * 10**power for power in range(4) for step in (1, 1.5, 2, 3, 5, 7)]  # km


class Air(GriddedGeopotential):
    instability = ""

    def __reduce__(self) -> tuple:
        return *super().__reduce__(), {"instability": self.instability}


@dataclass(frozen=True)
class Weather:
    """`phi` is φ/f², on increasing `axes`. They and the basin are in the model's units."""

    axes: Sequence[np.ndarray]
    phi: np.ndarray
    basin: Basin
    units: Units
    horizontal: int
    name: str

    def air(self, smooth: float) -> Air:
        """P, after a Gaussian of that deviation in km. Any fault is named with its cure."""
        air = self._smoothed(smooth)
        if fault := self._fault(air):
            finest = min(np.diff(axis).min() for axis in self.axes[: self.horizontal]) / 3
            widest = self.basin.bounds.lengths[: self.horizontal].min() / 2
            km = self.units.width / 1e3
            scales = (s for s in _SCALES if max(smooth, finest * km) < s <= widest * km)
            cure = next((s for s in scales if not self._fault(self._smoothed(s))), None)
            air.instability = f"{fault}. " + (
                f"smooth = {cure:g} would cure it"
                if cure
                else "No smooth cures it, so the first solve rearranges the air. Try a basin "
                "further from the equator, and see that φ has its whole rise with height"
            )
        return air

    def _smoothed(self, smooth: float) -> Air:
        scale = smooth * 1e3 / self.units.width
        sides, level = self.basin.bounds.sides, range(self.horizontal)
        kept = [_near(axis, side, 0) for axis, side in zip(self.axes, sides, strict=True)]
        read = [_near(self.axes[i], self.axes[i][kept[i]][[0, -1]], _REACH * scale) for i in level]
        read += kept[self.horizontal :]
        axes = [axis[part] for axis, part in zip(self.axes, read, strict=True)]
        values = filled(axes, self.phi[tuple(read)])
        for i in level:
            points = self.axes[i][kept[i]]
            values = (values.swapaxes(i, -1) @ _blur(axes[i], points, scale).T).swapaxes(i, -1)
            axes[i] = points
        background = sum(x**2 / 2 for x in np.ix_(*axes)[: self.horizontal])
        return Air(axes, values + background, self.name)

    def _fault(self, air: Air) -> str:
        """A stable state has a convex P. It is looked at on the grid's own nodes."""
        bounds, dim = self.basin.bounds, self.basin.dim
        lines = [
            np.unique(np.clip(a, *side)) for a, side in zip(air.axes, bounds.sides, strict=True)
        ]
        x = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, dim)
        x = np.random.default_rng(0).permutation(x[self.basin.contains(x)])[:_PROBES]
        orders = [a + b for a, b in product(np.eye(dim, dtype=int), repeat=2)]
        hessian = np.transpose([air.spline(x, nu=order) for order in orders]).reshape(-1, dim, dim)
        if (least := np.linalg.eigvalsh(hessian)[:, 0]).min(initial=0) < -1e-4:
            worst = least.argmin()
            upright = (np.diag(hessian[worst])[self.horizontal :] < 0).any()
            cause = "θ falls with height" if upright else "its shear is too strong for its rotation"
            return (
                f"the air in {self.name} is unstable in {100 * np.mean(least < -1e-4):.3g}% of the "
                f"basin, and most at {self._place(x[worst])}, where {cause}"
            )
        if found := air.scatter():
            _, _, share, node = found
            where = self._place(np.array([a[i] for a, i in zip(air.axes, node, strict=True)]))
            return (
                f"{self.name} is too rough: its scatter from point to point makes a false "
                f"vorticity of {share:.0%} of the true one, f included, and most near {where}"
            )
        return ""

    def _place(self, x: np.ndarray) -> str:
        pairs = zip(shown_axes(self.units, len(x), self.horizontal), x, strict=True)
        return ", ".join(f"{axis.label} {axis.scale * value:.5g}" for axis, value in pairs)


def _near(points: np.ndarray, side: np.ndarray, reach: float) -> slice:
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
