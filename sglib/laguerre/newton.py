"""Finding the weights that give each cell its parcel's mass.

It is the damped Newton method of Kitagawa, Mérigot and Thibert (J. Eur. Math. Soc. 21, 2019), which
converges from any diagram with no empty cell. A cell that a step starves is revived on its own, as
in Oliker and Prussner's method, so that one bad cell does not shorten every other's step.
"""

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from ..fem.factors import Singular
from ..fem.krylov import Options
from ..fem.newton import NewtonFailure
from .diagram import Diagram, Uncertified
from .kernel import Kernel
from .linear import Laplacian

FAILURES = NewtonFailure, Singular, Uncertified
_STARVED = 0.1  # a cell with less than this share of its mass is revived
_REVIVED = 0.5  # the share that it then gets
_MOST_STARVED = 0.05  # the share of the cells that is worth reviving, in all
_WARM = 15  # the most iterations from a good guess
_COLD = 400  # and from none
_HALVINGS = 5  # of a move, before the cells are found afresh
_ROUNDING = 1e-3  # a volume that stalls this near its mass is as near as rounding lets it come
_ACCURACY = 0.03  # of a linear solve


class _Curvature:
    """The second-order change in the weights. It remembers the last, for a move of length 1."""

    def __init__(self, count: int):
        self._last = np.zeros(count)
        self._square = 0.0
        self._trust = 1.0

    def foreseen(self, square: float) -> np.ndarray:
        return self._trust * min(square, 2 * self._square) * self._last

    def learn(self, square: float, change: np.ndarray) -> None:
        """Short moves show only the solver's errors. Trust it as far as it has repeated itself."""
        if square > self._square / 5:
            size = self._last @ self._last
            if size:
                self._trust = min(max(change @ self._last / (square * size), 0), 1)
            self._last = change / square
            self._square = square


class Weights:
    """Follows the solution as the parcels move. `u` and the centroids `places` are the last one's.

    Each volume is then within about `tolerance` of its mass, as a share of that.
    """

    def __init__(
        self,
        kernel: Kernel,
        comm: MPI.Comm,
        tolerance: float,
        options: Options,
        covariances: bool = False,
    ):
        self.kernel = kernel
        self.comm = comm
        self.box = kernel.box
        self.volume = kernel.volume
        self.tolerance = tolerance
        self._options = options
        self._covariances = covariances
        self.mass = np.zeros(0)
        self.diagrams = 0  # how many have been cut

    def start(self, X: np.ndarray, mass: np.ndarray, u: np.ndarray | None = None) -> None:
        """Solve from the guess `u` if that will do, and else from nothing."""
        same_parcels = len(mass) == len(self.mass) and u is not None
        near = getattr(self, "diagram", None) if same_parcels else None
        if near is None:
            self.linear = Laplacian(self.comm, X.shape, self._options)
        self.mass = mass
        self._curvature = _Curvature(len(mass))
        if u is not None:
            with suppress(*FAILURES):
                return self._iterate(self._fed(X, u, near), 2 * _WARM)
        return self._iterate(self._cut(X, self._quadratic(X), None), _COLD)

    def _quadratic(self, X: np.ndarray) -> np.ndarray:
        """The u whose gradient maps the labels linearly into the basin, so that each has a cell."""
        shape = self.kernel.shape
        walled = ~self.box.wraps
        arms = (X - self.mass @ X / self.mass.sum()) * walled
        spread = np.sqrt(self.mass @ arms**2 / self.mass.sum()) + 1e-9 * self.box.lengths
        moves = arms * self.box.lengths / spread
        moves *= min(0.999 / max(self.kernel.reach(moves), 1e-9), 1)
        return (arms * (shape.centroid * walled + moves / 2)).sum(axis=1)

    def move(self, X: np.ndarray, mass: np.ndarray) -> bool:
        """Solve for new labels, in several moves if one is too long. Say if that has worked."""
        self.mass = mass
        targets = [X]
        while 0 < len(targets) <= _HALVINGS:
            try:
                self._move_once(targets[-1])
                targets.pop()
            except FAILURES:
                targets.append((self.diagram.X + targets[-1]) / 2)
        return not targets

    def _move_once(self, X: np.ndarray) -> None:
        """Start from the u that keeps the volumes to first order, and as last time to second."""
        last = self.diagram
        move = X - last.X
        own = self.u - last.u + np.einsum("pi,pi->p", move, self.places)
        square = np.vdot(move, move)
        excess = last.volumes + last.respond(move, own)[0] - self.mass
        u = last.u + own + self.linear.solve(last, excess, _ACCURACY) - self.box.background(move)
        self._iterate(self._fed(X, u + self._curvature.foreseen(square), last), _WARM)
        change = self.u - u
        self._curvature.learn(square, change - change.mean())

    def _cut(self, X: np.ndarray, u: np.ndarray, near: Diagram | None) -> Diagram:
        if not np.isfinite(u).all():
            raise NewtonFailure("the weights are not finite")
        self.diagrams += 1
        return Diagram(self.kernel, self.comm, X, u, near, self._covariances)

    def _fed(self, X: np.ndarray, u: np.ndarray, near: Diagram | None) -> Diagram:
        """The diagram, with any starved cells revived."""
        diagram = self._cut(X, u, near)
        due = self.mass if near is None else np.minimum(self.mass, near.volumes)
        most = _MOST_STARVED * len(u) + 3
        for attempt in range(12):
            starved = np.flatnonzero(diagram.volumes < _STARVED * due)
            if not len(starved):
                return diagram
            most = most - len(starved)
            if most < 0:
                break
            diagram.revive(starved, _REVIVED * due[starved], search=attempt > 3)
        raise NewtonFailure(f"{len(starved)} cells are nearly empty")

    def _iterate(self, diagram: Diagram, iterations: int) -> None:
        halvings = 0
        for _ in range(iterations):
            excess = diagram.volumes - self.mass
            worst = np.abs(excess / self.mass).max()
            enough = self.tolerance**0.5
            # A step squares the error, so it need be no more exact than that.
            step, moved = self._step(diagram, excess, max(min(worst, _ACCURACY), enough))
            tries = range(max(halvings - 2, 0), 50) if worst > _ROUNDING else range(3)
            better = self._damped(diagram, step, tries) if worst > enough else None
            if better:
                diagram, halvings = better
            elif worst > max(enough, _ROUNDING):
                raise NewtonFailure("no step brings the volumes nearer to the masses")
            else:  # the last step is taken without cutting the cells again
                self.diagram = diagram
                self.u = diagram.u + step
                self.places = (diagram.moments + moved) / self.mass[:, None]
                return
        raise NewtonFailure(f"a cell's volume is still off by {worst:.2g} of its mass")

    def _step(self, diagram: Diagram, excess: np.ndarray, accuracy: float) -> tuple:
        """Newton's step, refined until it suits the small cells too, and the moments' change."""
        step = np.zeros_like(excess)
        left = excess
        due = np.minimum(self.mass, diagram.volumes)
        allowed = max(3 * accuracy * min(np.abs(excess / self.mass).max(), 1), self.tolerance) * due
        for refinement in range(4):
            step += self.linear.solve(diagram, left, 1e-4 if refinement else accuracy)
            change, moved = diagram.respond(None, step)
            left = excess + change
            if (np.abs(left) <= allowed).all():
                break
        return step, moved

    def _damped(self, diagram: Diagram, step: np.ndarray, tries: range) -> tuple | None:
        """The first diagram that is nearer, and how often the step was halved for it."""
        size = np.linalg.norm(diagram.volumes - self.mass)
        for halvings in tries:
            with suppress(NewtonFailure):
                trial = self._fed(diagram.X, diagram.u + 0.5**halvings * step, diagram)
                if np.linalg.norm(trial.volumes - self.mass) <= (1 - 0.5**halvings / 4) * size:
                    return trial, halvings
        return None

    def velocities(self, moves: np.ndarray) -> np.ndarray:
        """The rates of the `places`, as the labels change at the rate `moves`."""
        diagram = Diagram(self.kernel, self.comm, self.diagram.X, self.u, self.diagram, True)
        own = np.einsum("pi,pi->p", moves, self.places)
        linear = Laplacian(self.comm, moves.shape, self._options)  # the run's own stays as it is
        rise = linear.solve(diagram, diagram.respond(moves, own)[0], 1e-6)
        return diagram.respond(moves, own + rise)[1] / self.mass[:, None]

    def residual(self) -> float:
        """How far the volumes are from the masses, after the last step."""
        diagram = self._cut(self.diagram.X, self.u, self.diagram)
        return float(np.linalg.norm(diagram.volumes - self.mass))

    def energy(self, horizontal: int) -> float:
        """∫ ½|X − x|² along the horizontal axes, less Xx along the other, over the cells.

        It is the value of the dual problem, in which the volumes' errors hardly show.
        """
        cells = self.diagram
        X = self.diagram.X * ~self.box.wraps
        squares = cells.squares[:, :horizontal].sum() + self.mass @ (X[:, :horizontal] ** 2).sum(
            axis=1
        )
        u = (cells.u + self.u) / 2
        return float(squares / 2 - np.vdot(X, cells.moments) + u @ (cells.volumes - self.mass))
