"""How the values that arrive change with their paths and with ε."""

import numpy as np

from .advection import Advection


def arrival_slopes(step: Advection, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of each arriving value in its path's displacement, and in ε.

    `gradient` is the density's, at each path's start.
    """
    paths, exact, dt = step.paths, step.exact, step.dt
    cut, D, s = paths.entering, paths.displacement, paths.fraction[:, None]

    # The derivatives of each arriving value in x, y and t at its path's start, and in ε.
    slopes = np.zeros((len(D), 4))
    slopes[:, :2] = gradient[:, :2]
    slopes[cut] = exact.evaluate(exact.alpha_slopes, *step.entry, step.eps) if exact else 0
    by_fraction = np.zeros(len(cut))
    if exact and exact.forced:
        wanted = [*exact.source_slopes, exact.source]
        source = dt * exact.evaluate(wanted, *step.source_point, step.eps)
        lag = 0.5 if step.second_order else 0.0  # how far back along the path F is read
        slopes += s * source[:, :4] * [lag, lag, lag, 1]
        by_fraction += source[cut, 4]
    by_fraction -= (D[cut] * slopes[cut, :2]).sum(axis=1) + dt * slopes[cut, 2]

    by_displacement = -s * slopes[:, :2]  # the term ∇α(X̄)·δX̄
    across = D[cut, paths.wall]
    by_displacement[cut, paths.wall] -= by_fraction * s[cut, 0] / np.where(across, across, 1)
    return by_displacement, slopes[:, 3]
