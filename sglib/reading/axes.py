"""Along one axis of a grid: how it repeats in a periodic basin, and how smooth its values are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WIDEST = 1.5  # a gap at the seam of so many of the widest cells still closes the circle


def one_period(points: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, bool]:
    """The places of the points of one period, with no end repeated, and if they go all round."""
    period = upper - lower
    steps = np.diff(points)
    start = np.clip(lower, points[0], max(points[0], points[-1] - period)) - 1e-2 * steps.min()
    kept = np.flatnonzero((points >= start) & (points < start + period))
    return kept, bool(len(kept) and period - np.ptp(points[kept]) <= _WIDEST * steps.max())


def repeated(
    points: np.ndarray, lower: float, upper: float, margin: int
) -> tuple[np.ndarray, np.ndarray]:
    """One period's images from `lower` to `upper`, and a margin of more, with their places."""
    count = len(points)
    period = upper - lower
    laps = np.floor((lower - points[0]) / period) + np.arange(-margin - 1, margin + 3)
    images = (points + period * laps[:, None]).ravel()
    first, last = np.searchsorted(images, [lower, upper])
    chosen = np.arange(first - margin, last + margin)
    return images[chosen], chosen % count


def differences(points: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """The sizes of the divided differences along the first axis. White noise keeps its own size."""
    windows = sliding_window_view((points - points[0]) / np.ptp(points), order + 1)
    weights = 1 / (windows[:, :, None] - windows[:, None] + np.eye(order + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.abs(np.einsum("ik,i...k->i...", weights, sliding_window_view(values, order + 1, 0)))
