"""The error of the finest of three runs, from the distances between them.

A run whose spacing is h is taken to be off by hᵖ times the sum of two fields. One is the same for
every run, as the error of a smooth scheme is. The other is the run's own, as the noise of its
parcels is. If their norms are a and b, then two runs are apart by

    d² = a² (h₁ᵖ − h₂ᵖ)² + b² (h₁²ᵖ + h₂²ᵖ)

Three distances give a, b and p. With b = 0 this is Richardson's estimate.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

BEST_ORDER = 2.0  # of a smooth flow
# A front gives the least. Coarse runs often gain more than the next will, so the best is left out.
_ORDERS = np.linspace(0.6, 1.5, 10)
_MARGIN = 1.4  # for what the model leaves out. The survey's seeds below 3,000 have set these
_SMOOTH_SHARES = np.linspace(0, 1, 21)  # a² over a² + b²


class Estimate(NamedTuple):
    error: float
    order: float  # in the spacing


def estimate(spacings: Sequence[float], distances: Sequence[float]) -> Estimate:
    """The spacings fall, and `distances` has one for each pair, as `combinations` lists them.

    With only two runs, it takes the least order and no noise, which gives the greatest error.
    """
    sizes = (np.array(spacings) / spacings[-1]) ** _ORDERS[:, None]
    if len(spacings) == 2 or min(distances) == 0:
        return Estimate(distances[-1] / (sizes[0, -2] - 1), _ORDERS[0])
    coarse, fine = sizes.T[np.transpose([*combinations(range(3), 2)])]
    smooth = _SMOOTH_SHARES[:, None, None]
    squares = smooth * (coarse - fine) ** 2 + (1 - smooth) * (coarse**2 + fine**2)
    # The error that each distance implies, by the smooth share, the pair and the order.
    errors = np.array(distances)[:, None] / np.sqrt(squares)
    misfit = np.log(errors).std(axis=1)
    share, order = np.unravel_index(misfit.argmin(), misfit.shape)
    return Estimate(float(_MARGIN * errors[share, -1, order]), float(_ORDERS[order]))
