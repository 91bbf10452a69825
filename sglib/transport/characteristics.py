"""Tracing the flow v = J(X − ∇ψ) back over one step, and the derivative of that trace."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from .. import fem
from ..fem.forms import quarter_turn
from ..fem.transport import displacement
from ..model.basins import Box
from ..numerics.assembly import owned
from ..numerics.spaces import Points, Spaces

J = np.array(quarter_turn(list(np.eye(2))))  # for points that are rows, v is (X − ∇ψ) @ J.T


class _Velocity:
    """The horizontal part of `fem.velocity` at some points, as an affine map of ψ."""

    def __init__(self, spaces: Spaces, points: Points, model: str):
        psi = fd.Function(spaces.psi)
        whole = fem.velocity(psi + spaces.background, model)
        v = expand_derivatives(fd.as_vector([whole[0], whole[1]]))
        self.change = points.sampler(ufl.derivative(v, psi, fd.TrialFunction(spaces.psi)))
        at_zero = ufl.replace(v, {fd.grad(psi): ufl.zero(spaces.dim)})
        self._at_zero = owned(fd.Function(points.vector_space(2)).interpolate(at_zero))

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        return self._at_zero + self.change(psi).reshape(-1, 2)


class Tracer:
    """The displacement X − X̄ of each arrival point X, by Euler's rule or the midpoint rule.

    It is `fem`'s rule with `midpoint="averaged"`, for a box.
    """

    def __init__(
        self, spaces: Spaces, arrivals: Points, dt: float, midpoint: bool, model: str = "standard"
    ):
        self.dt = dt
        self.domain = spaces.domain
        self.nodes = spaces.psi_nodes
        self.X = arrivals.coordinates
        self._at_arrivals = _Velocity(spaces, arrivals, model)
        # Midpoints move with ψ, so they read a continuous velocity: the step then has no jumps.
        self._at_nodes = _Velocity(spaces, self.nodes, model) if midpoint else None

    def displacement(self, psi: np.ndarray) -> np.ndarray:
        def velocity_behind(shift: np.ndarray) -> np.ndarray:
            """A midpoint outside the box is moved onto it."""
            assert self._at_nodes
            midpoints = moved(self.X, shift, self.domain)
            return self.nodes.locate(midpoints).evaluate(self._at_nodes(psi))

        return displacement(self._at_arrivals(psi), velocity_behind, self.dt, bool(self._at_nodes))

    def adjoint(self, psi: np.ndarray, seed: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the displacement back to ψ."""
        by_velocity = self.dt * seed
        if self._at_nodes is None:
            return self._at_arrivals.change.transpose(by_velocity)
        midpoints = moved(self.X, self.dt / 2 * self._at_arrivals(psi), self.domain)
        locator = self.nodes.locate(midpoints)
        slopes = locator.slopes(self._at_nodes(psi))[..., :2]
        lower, upper = self.domain.walls
        inside = (midpoints > lower) & (midpoints < upper)
        by_midpoints = np.einsum("pi,pij->pj", by_velocity, slopes) * inside[:, :2]
        through_euler = self._at_arrivals.change.transpose(-self.dt / 2 * by_midpoints)
        return through_euler + self._at_nodes.change.transpose(locator.spread(by_velocity))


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
        step = displacement[entering]
        crossed = np.array([o[entering] for o in outside]).T
        room = (X[entering] - start[entering])[:, :2]
        fractions = np.divide(room, step, out=np.ones_like(step), where=crossed & (step != 0))
        fraction = np.ones(len(X))
        fraction[entering] = fractions.min(axis=1)
        start[entering] = moved(X[entering], fraction[entering, None] * step, box)
        return cls(X, displacement, start, fraction, entering, fractions.argmin(axis=1))
