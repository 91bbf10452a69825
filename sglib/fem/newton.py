"""Newton's method with a lagged Jacobian, Anderson acceleration and damping.

A factorisation costs as much as dozens of back-solves, and the Jacobian changes little in a time
step. So the factors are kept across solves, and renewed only when that pays. Progress is measured
on the correction, not the residual, which makes the tests independent of how equations are scaled.

With old factors, Newton's step u → u + δ(u) is a fixed-point iteration that converges linearly.
Anderson's method keeps the last changes in u and in δ, and takes the combination of them that would
leave the least δ. On a linear problem that is GMRES, so it also makes up for inexact factors. If
the corrections stop shrinking, the Jacobian is factored anew. If new factors do no better, the step
is halved until the next correction is smaller than this one.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg.lapack import dposv

from ..parallel import norm, total
from .factors import COST, Singular

TOLERANCE = 1e-10  # on the error that remains, relative to the solution
ROUNDING = 1e-8  # corrections that stall below this are rounding error
MAX_FACTORISATIONS = 12  # in one solve
_SLOW = 0.8  # a worse contraction than this asks for new factors
_PATIENCE = 25  # one slow step is borne for so much of a factorisation's cost, in iterations
_GRACE = 4  # more such steps, for inexact factors
_MEMORY = 16  # of Anderson's method
Measured = Callable[[np.ndarray], tuple[np.ndarray, float]]  # gives a correction and its size


class _Anderson:
    """Anderson's memory: the latest changes in the correction, and in the corrected iterate."""

    def __init__(self, comm: MPI.Comm, size: int):
        self.comm = comm
        self.count = 0  # those in the rows count % _MEMORY and on are the oldest
        self.changes, self.steps = np.empty((2, _MEMORY, size))
        self.gram = np.empty((_MEMORY, _MEMORY))

    def add(self, change: np.ndarray, step: np.ndarray) -> None:
        row = self.count % _MEMORY
        held = min(self.count + 1, _MEMORY)
        size = norm(self.comm, change)
        self.changes[row] = change.ravel() / size
        self.steps[row] = step.ravel() / size
        products = total(self.comm, self.changes[:held] @ self.changes[row])
        products[row] += 1e-10  # secants can be nearly dependent
        self.gram[row, :held] = self.gram[:held, row] = products
        self.count += 1

    def step(self, delta: np.ndarray) -> np.ndarray:
        """The step that they suggest would leave the least correction."""
        held = min(self.count, _MEMORY)
        if not held:
            return delta
        rhs = total(self.comm, self.changes[:held] @ delta.ravel())
        weights = dposv(self.gram[:held, :held], rhs)[1]
        return delta - (weights @ self.steps[:held]).reshape(delta.shape)


class NewtonFailure(ArithmeticError):
    """Newton's method did not converge from this start."""


class Newton:
    """Drives a correction to zero, and decides when to factor.

    The choice rests on counts, never on the clock, so that runs repeat exactly.
    """

    def __init__(self, comm: MPI.Comm, cost: float = COST, exact: bool = True):
        """`cost` is that of a factorisation, in iterations. `exact` factors invert the Jacobian."""
        self.comm = comm
        self.cost = round(cost)
        self.exact = exact
        self.iterations = self.factorisations = 0
        self._stale = True
        self._spent = self._solves = 0  # since the last factorisation

    def forget(self) -> None:
        """Factor anew at the next solve."""
        self._stale = True

    def solve(
        self,
        correction: Callable,
        factor: Callable,
        u: np.ndarray,
        tolerance: float,
        scale_of: Callable[[np.ndarray], float] | None = None,
    ) -> np.ndarray:
        """Iterate from u.

        `factor(u)` factors the Jacobian at u. `correction(u)` is the Newton step from u under
        the latest factors. The `tolerance` is relative to `scale_of(u)`, by default u's norm.
        """

        def measured(u: np.ndarray) -> tuple[np.ndarray, float]:
            self.iterations += 1
            delta = correction(u)
            return delta, norm(self.comm, delta)

        for _ in range(MAX_FACTORISATIONS):
            fresh = self._stale
            self._stale = True  # unless this attempt converges
            before = self.iterations
            try:
                if fresh:
                    factor(u)
                    self.factorisations += 1
                    self._spent = self.cost
                    self._solves = 0
                scale = scale_of(u) if scale_of else norm(self.comm, u)
                u, converged = self._iterate(measured, u, scale, fresh, tolerance)
            except Singular as error:
                raise NewtonFailure(f"the linear solve failed: {error}") from None
            if converged:
                # Refactorise when a solve takes more iterations than the average since last time.
                used = self.iterations - before
                self._spent = self._spent + used
                self._solves = self._solves + 1
                self._stale = used > 1 + self._spent / self._solves
                return u
        raise NewtonFailure(f"no convergence in {MAX_FACTORISATIONS} Newton steps")

    def _iterate(
        self, measured: Measured, u: np.ndarray, scale: float, fresh: bool, tolerance: float
    ) -> tuple[np.ndarray, bool]:
        """Go as far as the current factors allow. Gives the best iterate, and if it converged."""
        delta, size = measured(u)
        scale = max(scale, size)
        if not np.isfinite(scale + size):
            if fresh:
                raise NewtonFailure("the residual is not finite")
            return u, False
        secants = _Anderson(self.comm, u.size)
        contraction = 1.0
        patience = self.cost // _PATIENCE  # Anderson's steps need not all gain
        # Inexact factors may overshoot however near the solution is, until the secants know them.
        grace = 0 if self.exact else _GRACE
        start = (u, delta, size)
        for _ in range(max(self.cost, round(COST)) + 10):
            trial = u + secants.step(delta)
            if size * contraction <= tolerance * scale:
                return trial, True
            new_delta, new_size = measured(trial)
            contraction = new_size / size
            if contraction > 0.5 and max(size, new_size) <= ROUNDING * scale:
                return trial, True
            if _SLOW <= contraction < 2 and patience and secants.count:
                patience -= 1
            elif _SLOW <= contraction < 4 and grace:
                grace -= 1
            elif not contraction < _SLOW:
                if size >= start[2] and (fresh or secants.count):  # nothing has been gained
                    return (self._damp(measured, *start) if fresh else start[0]), False
                return (trial if contraction < 1 else u), False
            secants.add(new_delta - delta, trial + new_delta - u - delta)
            u = trial
            delta = new_delta
            size = new_size
        return u, False

    @staticmethod
    def _damp(measured: Measured, u: np.ndarray, delta: np.ndarray, size: float) -> np.ndarray:
        """Shorten the Newton step until it passes Deuflhard's natural monotonicity test."""
        for damping in 0.5 ** np.arange(1, 6):
            if measured(u + damping * delta)[1] <= (1 - damping / 4) * size:
                return u + damping * delta
        raise NewtonFailure("damping found no better iterate")
