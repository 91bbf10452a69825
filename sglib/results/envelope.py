"""A smooth convex function from its values and slopes at scattered points, with its kinks kept.

The function is the envelope of its tangent planes. At each point, a linear fit is made to the
slopes of the planes that come nearest to it there. Beyond a kink the planes fall away at once, so a
fit never reaches across a front.
"""

import numpy as np
from scipy.spatial import KDTree

from ..model.basins import Box

_PLANES = {2: 16, 3: 40}  # in each fit
_BATCH = 4096  # points


def _ranges(points: np.ndarray) -> np.ndarray:
    """Along each axis. None is zero."""
    ranges = np.array([np.ptp(column) for column in points.T])
    return ranges + 1e-9 * ranges.max() + 1e-100


class Envelope:
    """Along the periodic axes of the `box`, the function less its `background` repeats."""

    def __init__(self, sites: np.ndarray, slopes: np.ndarray, values: np.ndarray, box: Box):
        laps = box.laps[:, None]
        values = values + (laps * (sites + laps / 2)).sum(axis=2)
        self.sites, self.slopes = ((a + laps).reshape(-1, box.dim) for a in (sites, slopes))
        self.values = values.ravel()
        self._middle = sites.mean(axis=0)
        # The highest plane is the nearest point, once each is lifted. The stretch keeps that low.
        spread, self._widths = (_ranges(a) for a in (self.slopes, self.sites))
        self._stretch = np.sqrt(spread / self._widths)
        arms = self.sites - self._middle
        centred = self.slopes - slopes.mean(axis=0)
        heights = self.values - (self.slopes * arms).sum(axis=1)
        lift = -2 * heights - ((centred / self._stretch) ** 2).sum(axis=1)
        lifted = np.column_stack([centred / self._stretch, np.sqrt(lift - lift.min())])
        self._tree = KDTree(lifted, balanced_tree=False)

    def best(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """How far each of the highest planes is below the first, and their numbers."""
        lifted = np.pad((points - self._middle) * self._stretch, [(0, 0), (0, 1)])
        distances, numbers = self._tree.query(lifted, range(1, min(count, len(self.sites)) + 1))
        return (distances**2 - distances[:, :1] ** 2) / 2, numbers

    def __call__(self, points: np.ndarray, carried: np.ndarray | None = None) -> tuple:
        """The value, the gradient, the Hessian, and a like fit to what the sites have `carried`."""
        dim = points.shape[1]
        data = self.slopes
        if carried is not None:
            data = np.hstack([data, np.tile(carried, (len(data) // len(carried), 1))])
        batches = np.array_split(points, len(points) // _BATCH + 1)
        value, fit, rates = map(
            np.concatenate, zip(*(self._fit(b, data) for b in batches), strict=True)
        )
        return value, fit[:, :dim], rates[..., :dim], None if carried is None else fit[:, dim:]

    def _fit(self, points: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
        dim = points.shape[1]
        gaps, near = self.best(points, _PLANES[dim])
        weights = (1 - gaps / (gaps[:, -1:] * (1 + 1e-6) + 1e-300)) ** 2
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
        arms = self.sites[near] - points[:, None]
        data = data[near]
        centre = weights @ arms
        mean = weights @ data
        weighted = (arms - centre).mT * weights
        gram = weighted @ (arms - centre)
        # Sites that lie in a line or a plane say nothing of the slope across it.
        ridge = 1e-3 * gram + 1e-3 * centre**2 + (1e-9 * self._widths) ** 2
        rates = np.linalg.solve(gram + ridge * np.eye(dim), weighted @ (data - mean))
        low = data.min(axis=1)
        high = data.max(axis=1)
        fit = np.clip(
            (mean - centre @ rates)[:, 0], low - (high - low) / 2, high + (high - low) / 2
        )
        rises = ((data[..., :dim] + fit[:, None, :dim]) * arms).sum(axis=2) / 2
        return ((self.values[near] - rises) * weights[:, 0]).sum(axis=1), fit, rates
