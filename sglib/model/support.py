"""Finding where a density is, from its values alone."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from .basins import Box

Sampler = Callable[[np.ndarray], np.ndarray]

_FAINT = 1e-6  # of its peak: a box that is chosen holds the density down to this
_ROOM = 0.25  # on each side of it, over its width
_ROUND = 2.5  # the greatest ratio of its sides that counts as nearly round
_REACH = 4.0 ** np.arange(1, 9)  # the widths to search, over the basin's


def _on_grid(sample: Sampler, box: Box, cells: int) -> np.ndarray:
    return sample(box.grid(cells).reshape(-1, box.dim)).reshape((cells,) * box.dim)


def _around(held: np.ndarray, box: Box) -> Box:
    """The part of the box that has these cells of its grid, and half a cell more."""
    sides = []
    for axis, (lower, upper) in enumerate(box.sides):
        found = np.flatnonzero(np.moveaxis(held, axis, 0).reshape(len(held), -1).any(axis=1))
        ends = np.clip((found[[0, -1]] + [-0.5, 1.5]) / len(held), 0, 1)
        sides.append(lower + (upper - lower) * ends)
    return Box(sides)


def survey(sample: Sampler, box: Box) -> tuple[float, Box]:
    """The mass in the box, and a box round the support: the midpoint rule, and again on that."""
    for _ in range(2):
        values = _on_grid(sample, box, 768 if box.dim == 2 else 96)
        if not values.any():
            raise InputError("the density is zero throughout the domain")
        mass = float(values.mean() * box.area)
        box = _around(values > 1e-12 * values.max(), box)
    return mass, box


def find(sample: Sampler, axes: Sequence[np.ndarray] | None, basin: Box) -> Box:
    """A box round a density that has no domain. `axes` are those of its grid, if it has one."""
    found = Box([(axis[0], axis[-1]) for axis in axes]) if axes else _search(sample, basin)
    values = _on_grid(sample, found, 256 if found.dim == 2 else 64)
    if not values.any():
        raise InputError("the density is zero throughout its grid")
    return _around(values > _FAINT * values.max(), found)


def box_for(support: Box, basin: Box) -> Box:
    """A box that holds the support with room to spare along each axis.

    A density that is nearly round gets a square, to turn in. A long one would lie within a few of
    a square's cells, so its box waits to grow.
    """
    lengths = np.where(basin.wraps, basin.lengths, (1 + 2 * _ROOM) * support.lengths)
    if lengths[:2].max() <= _ROUND * lengths[:2].min():
        lengths[:2] = lengths[:2].max()
    return basin.resized(support.centroid[:, None] + np.outer(lengths, [-0.5, 0.5]))


def box_round(points: np.ndarray, box: Box) -> Box:
    """The box, or if the points have left it, one with room for them."""
    if box.contains(points).all():
        return box
    room = _ROOM / 4 * np.ptp(points, axis=0)
    lower = np.minimum(box.lower, points.min(0) - room)
    upper = np.maximum(box.upper, points.max(0) + room)
    return box.resized(np.column_stack([lower, upper]))


def _search(sample: Sampler, basin: Box) -> Box:
    """Look ever further from the basin, until the density ends and a wider look finds no more.

    A thin basin's density may slip between the points of a square's grid, so thin looks come first.
    """
    found = None
    peak = 0.0
    squares = basin.lengths.max() * _REACH
    thin = [np.minimum(basin.lengths * reach, squares[0]) for reach in _REACH]
    for widths in [*(w for w in thin if _ROUND * w.min() < squares[0]), *squares]:
        box = basin.resized(basin.centroid[:, None] + np.outer(widths, [-0.5, 0.5]))
        cells = 256 if box.dim == 2 else 64
        values = _on_grid(sample, box, cells)
        peak = max(peak, values.max())
        held = values > _FAINT * peak
        if found and found.contains(box.grid(cells)[held]).all():
            if np.min(widths) > squares[0]:
                return found
        elif held.any():
            ends = np.hstack([part.sides for part in (_around(held, box), found) if part])
            found = Box(np.column_stack([ends.min(axis=1), ends.max(axis=1)]))
    raise InputError(
        "no box can be chosen for a density that "
        + ("does not fall to zero far from the basin" if found else "is not found near the basin")
        + ": give domain.box"
    )
