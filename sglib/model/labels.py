"""An initial state that is given as parcels: an array of their labels, and one of their masses."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, quote
from .basins import Basin, Box


class Labels:
    """Copies of the arrays, checked. `mass` is scaled to fill the `basin`, and by default even."""

    def __init__(self, labels: ArrayLike, masses: ArrayLike | None, basin: Basin):
        self.basin = basin
        self.X = _numbers("labels", labels)
        if self.X.ndim != 2 or self.X.shape[1] != basin.dim or not len(self.X):
            raise InputError(
                f"labels must have a row for each parcel and {basin.dim} columns, "
                f"not the shape {self.X.shape}"
            )
        mass = np.ones(len(self.X)) if masses is None else _numbers("masses", masses)
        if mass.shape != self.X.shape[:1]:
            raise InputError(
                f"masses must have one number for each of the {len(self.X)} labels, "
                f"not the shape {mass.shape}"
            )
        if mass.min() <= 0:
            raise InputError(
                f"masses must be positive, but number {mass.argmin()} is {mass.min():g}"
            )
        is_scaled = np.isclose(mass.sum(), basin.area, rtol=1e-13, atol=0)  # again would round them
        self.mass = mass if is_scaled else mass * (basin.area / mass.sum())
        self.X.flags.writeable = self.mass.flags.writeable = False

    @property
    def support(self) -> Box:
        """A box round the labels. It has a width even if they lie in a line."""
        room = 1e-3 * self.basin.bounds.lengths
        return Box(np.column_stack([self.X.min(axis=0) - room, self.X.max(axis=0) + room]))


def _numbers(what: str, given: ArrayLike) -> np.ndarray:
    try:
        values: np.ndarray = np.ma.asarray(given)
    except ValueError:
        values = np.ma.asarray(None)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{what} must be an array of real numbers, not {quote(given)}")
    filled = np.array(np.ma.filled(values.astype(float), np.nan), order="C")
    gaps = np.argwhere(~np.isfinite(np.atleast_1d(filled)))
    if len(gaps):
        raise InputError(f"{what} must be finite, but those of parcel {gaps[0, 0]} are not")
    return filled
