"""What arrives at a point after one step of ∂α/∂t + v·∇α = F, and its derivatives."""

from dataclasses import dataclass

import numpy as np

from ..fem.transport import SOURCE_LAG
from ..model.basins import Box
from ..model.exact import ExactSolution
from .characteristics import Paths, moved


@dataclass(frozen=True)
class Advection:
    """One step along the given paths, which end at time t. Without `exact`, nothing is added."""

    paths: Paths
    box: Box
    exact: ExactSolution | None
    t: float
    dt: float
    eps: float
    second_order: bool

    @property
    def entry(self) -> tuple[np.ndarray, np.ndarray]:
        """Where and when the paths that were cut enter the box."""
        cut = self.paths.entering
        return self.paths.start[cut], self.t - self.dt * self.paths.fraction[cut]

    @property
    def source_point(self) -> tuple[np.ndarray, np.ndarray | float]:
        """Where and when F is read: at a path's end, or for second order in its middle."""
        paths = self.paths
        lag = SOURCE_LAG[self.second_order]
        if not lag:
            return paths.X, self.t
        back = lag * paths.fraction
        return moved(paths.X, back[:, None] * paths.displacement, self.box), self.t - self.dt * back

    def boundary_values(self, nodes: np.ndarray) -> list[np.ndarray]:
        """The density that each cut path brings in, and that at these nodes at the step's end."""
        places, times = self.entry
        if self.exact is None:
            return [np.zeros(len(places)), np.zeros(len(nodes))]
        # In one call, since a call's overhead outweighs so few points.
        times = np.append(times, np.full(len(nodes), self.t))
        values = self.exact.density(np.vstack([places, nodes]), times, self.eps)
        return np.split(values, [len(places)])

    def gain(self) -> np.ndarray:
        """What the source adds along each path."""
        if not (self.exact and self.exact.forced):
            return np.zeros(1)
        source = self.exact.evaluate([self.exact.source], *self.source_point, self.eps)
        return self.dt * self.paths.fraction * source[:, 0]

    def slopes(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of each arriving value in its path's displacement, and in ε.

        `gradient` is the density's, at each path's start.
        """
        paths = self.paths
        exact = self.exact
        dt = self.dt
        cut = paths.entering
        D = paths.displacement
        s = paths.fraction[:, None]

        # The derivatives of each arriving value in x, y and t at its path's start, and in ε.
        slopes = np.zeros((len(D), 4))
        slopes[:, :2] = gradient[:, :2]
        slopes[cut] = exact.evaluate(exact.alpha_slopes, *self.entry, self.eps) if exact else 0
        by_fraction = np.zeros(len(cut))
        if exact and exact.forced:
            wanted = [*exact.source_slopes, exact.source]
            source = dt * exact.evaluate(wanted, *self.source_point, self.eps)
            lag = SOURCE_LAG[self.second_order]
            slopes += s * source[:, :4] * [lag, lag, lag, 1]
            by_fraction += source[cut, 4]
        by_fraction -= (D[cut] * slopes[cut, :2]).sum(axis=1) + dt * slopes[cut, 2]

        by_displacement = -s * slopes[:, :2]  # the term ∇α(X̄)·δX̄
        across = D[cut, paths.wall]
        by_displacement[cut, paths.wall] -= by_fraction * s[cut, 0] / np.where(across, across, 1)
        return by_displacement, slopes[:, 3]
