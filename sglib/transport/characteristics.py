"""Tracing the flow v = J(X − ∇ψ) back over one step, and the derivative of that trace."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..model.basins import Box
from ..numerics.spaces import Points, Spaces

# Points are rows, so v is (X − ∇ψ) @ J.T. Only the first two components move.
J = np.array([[0.0, -1.0], [1.0, 0.0]])


class Tracer:
    """The displacement X − X̄ of each arrival point X, by Euler's rule or the midpoint rule."""

    def __init__(
        self, spaces: Spaces, arrivals: Points, dt: float, midpoint: bool, inertial: Any = 1.0
    ):
        """`inertial` is the problem's."""
        self.inertial = inertial
        self.dt, self.domain, self.nodes = dt, spaces.domain, spaces.psi_nodes
        self.X = arrivals.coordinates
        psi = fd.TrialFunction(spaces.psi)
        gradient = fd.as_vector([psi.dx(0), psi.dx(1)])
        self._at_arrivals = arrivals.sampler(gradient)
        # Midpoints move with ψ, so they read a continuous gradient: the step then has no jumps.
        self._at_nodes = self.nodes.sampler(gradient) if midpoint else None

    def _step(self, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (self.inertial * points[:, :2] - gradient) @ (self.dt * J.T)

    def _euler(self, psi: np.ndarray) -> np.ndarray:
        return self._step(self.X, self._at_arrivals(psi).reshape(-1, 2))

    def _midpoints(self, psi: np.ndarray) -> np.ndarray:
        """One outside the box is moved onto it. Its path leaves the box too, and is cut short."""
        return moved(self.X, self._euler(psi) / 2, self.domain)

    def displacement(self, psi: np.ndarray) -> np.ndarray:
        if self._at_nodes is None:
            return self._euler(psi)
        midpoints = self._midpoints(psi)
        gradient = self.nodes.locate(midpoints).evaluate(self._at_nodes(psi).reshape(-1, 2))
        return self._step(midpoints, gradient)

    def adjoint(self, psi: np.ndarray, seed: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the displacement back to ψ."""
        seed = seed @ (self.dt * J)
        if self._at_nodes is None:
            return -self._at_arrivals.transpose(seed)
        midpoints, box = self._midpoints(psi), self.domain
        locator = self.nodes.locate(midpoints)
        slopes = locator.slopes(self._at_nodes(psi).reshape(-1, 2))[..., :2]
        through_points = self.inertial * seed - np.einsum("pi,pij->pj", seed, slopes)
        inside = (midpoints > box.walls[0]) & (midpoints < box.walls[1])
        through_points *= inside[:, :2]
        through_euler = self._at_arrivals.transpose(through_points @ (self.dt / 2 * J))
        return through_euler - self._at_nodes.transpose(locator.spread(seed))


def moved(X: np.ndarray, displacement: np.ndarray, box: Box) -> np.ndarray:
    """X − displacement, brought back to the box if it is beyond a wall."""
    points = X.copy()
    for axis, ends in enumerate(box.walls.T[:2]):
        points[:, axis] = np.clip(X[:, axis] - displacement[:, axis], *ends)
    return points


@dataclass(frozen=True)
class Paths:
    """Straight paths that end at X, each cut where it enters the box.

    A path starts at `start`, and lasts `fraction` of the step. `entering` lists the paths that
    were cut, and `wall` the axis of the face that cut each of them.
    """

    X: np.ndarray
    displacement: np.ndarray
    start: np.ndarray
    fraction: np.ndarray
    entering: np.ndarray
    wall: np.ndarray

    @classmethod
    def within(cls, box: Box, X: np.ndarray, displacement: np.ndarray) -> "Paths":
        start = moved(X, displacement, box)
        outside = [start[:, axis] != X[:, axis] - displacement[:, axis] for axis in (0, 1)]
        entering = np.flatnonzero(outside[0] | outside[1])
        step, crossed = displacement[entering], np.array([o[entering] for o in outside]).T
        room = (X[entering] - start[entering])[:, :2]
        fractions = np.divide(room, step, out=np.ones_like(step), where=crossed & (step != 0))
        fraction = np.ones(len(X))
        fraction[entering] = fractions.min(axis=1)
        start[entering] = moved(X[entering], fraction[entering, None] * step, box)
        return cls(X, displacement, start, fraction, entering, fractions.argmin(axis=1))
