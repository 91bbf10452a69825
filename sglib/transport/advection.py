"""What arrives at a point after one step of ∂α/∂t + v·∇α = F."""

from dataclasses import dataclass

import numpy as np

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
        if not self.second_order:
            return paths.X, self.t
        half = paths.fraction / 2
        return moved(paths.X, half[:, None] * paths.displacement, self.box), self.t - self.dt * half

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
