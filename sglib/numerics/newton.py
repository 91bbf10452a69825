"""Newton's method with a lagged Jacobian, Anderson acceleration and damping.

A factorisation costs as much as dozens of back-solves, and the Jacobian changes little in a time
step. So the factors are kept across solves, and renewed only when that pays. Progress is measured
on the correction, not the residual, which makes the tests independent of how equations are scaled.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..model.settings import TOLERANCE
from .linear import Singular
from .parallel import norm, total

ROUNDING = 1e-8  # corrections that stall below this are rounding error
MAX_FACTORISATIONS = 12  # in one solve
_SLOW = 0.8  # a worse contraction than this asks for new factors
_COST = 20  # of a factorisation, in iterations
_MEMORY = 8  # of Anderson's method
_SHORT, _KEPT = 6, 4  # a solve of so few iterations hands this many secants on

Secant = tuple[np.ndarray, np.ndarray]  # a change in the correction, and in the corrected iterate


class NewtonFailure(ArithmeticError):
    """Newton's method did not converge from this start."""


class Newton:
    """Drives a correction to zero, and decides when to factor.

    The choice rests on counts, never on the clock, so that runs repeat exactly.
    """

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self.iterations = self.factorisations = 0
        self._stale = True
        self._kept: tuple[object, list[Secant]] = None, []  # the last solve's map and secants
        self._spent = self._solves = 0  # since the last factorisation

    def forget(self) -> None:
        """Factor anew at the next solve."""
        self._stale = True

    def solve(
        self,
        correction: Callable[[np.ndarray], np.ndarray],
        factor: Callable[[np.ndarray], None],
        u: np.ndarray,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray:
        """Iterate from u.

        `factor(u)` factors the Jacobian at u. `correction(u)` is the Newton step from u under
        the latest factors.
        """

        def measured(u: np.ndarray) -> tuple[np.ndarray, float]:
            self.iterations += 1
            delta = correction(u)
            return delta, norm(self.comm, delta)

        for _ in range(MAX_FACTORISATIONS):
            fresh, (last_map, kept) = self._stale, self._kept
            secants = deque(kept if last_map == correction and not fresh else [], _MEMORY)
            self._stale, before = True, self.iterations  # unless this attempt converges
            try:
                if fresh:
                    factor(u)
                    self.factorisations += 1
                    self._spent, self._solves = _COST, 0
                u, converged = self._iterate(measured, u, fresh, tolerance, secants)
            except Singular as error:
                raise NewtonFailure(f"the Jacobian is singular: {error}") from None
            if converged:
                # Factor again once a solve costs more than the average since the last time.
                used = self.iterations - before
                self._spent, self._solves = self._spent + used, self._solves + 1
                self._stale = used > 1 + self._spent / self._solves
                # After a short solve the next one's error lies in much the same directions.
                self._kept = correction, list(secants)[-_KEPT:] if used <= _SHORT else []
                return u
        raise NewtonFailure(f"no convergence in {MAX_FACTORISATIONS} Newton steps")

    def _iterate(
        self,
        measured: Callable[[np.ndarray], tuple[np.ndarray, float]],
        u: np.ndarray,
        fresh: bool,
        tolerance: float,
        secants: deque[Secant],
    ) -> tuple[np.ndarray, bool]:
        """Go as far as the current factors allow. Gives the best iterate, and if it converged."""
        delta, size = measured(u)
        scale = max(norm(self.comm, u), size)
        if not np.isfinite(scale + size):
            if fresh:
                raise NewtonFailure("the residual is not finite")
            return u, False
        inherited = bool(secants)
        contraction = 1.0
        for _ in range(_COST + 10):
            trial = u + self._anderson(delta, secants)
            if size * contraction <= tolerance * scale:
                return trial, True
            new_delta, new_size = measured(trial)
            contraction = new_size / size
            if contraction > 0.5 and max(size, new_size) <= ROUNDING * scale:
                return trial, True
            if inherited and not contraction < _SLOW:  # the earlier solves may be to blame
                secants.clear()
                inherited, contraction = False, 1.0
                continue
            if not contraction < _SLOW:
                if fresh and not secants:
                    return self._damp(measured, u, delta, size), False
                return (trial if contraction < 1 else u), False
            secants.append((new_delta - delta, trial + new_delta - u - delta))
            u, delta, size = trial, new_delta, new_size
            if inherited:  # they took out the easy part of the error, so the next step gains less
                inherited, contraction = False, contraction**0.5
        return u, False

    def _anderson(self, delta: np.ndarray, secants: deque) -> np.ndarray:
        """The step that earlier corrections suggest would leave the least correction."""
        if not secants:
            return delta
        changes = np.array([change.ravel() for change, _ in secants])
        gram = total(self.comm, changes @ changes.T)
        sizes = np.sqrt(np.diag(gram))
        rhs = total(self.comm, changes @ delta.ravel()) / sizes
        weights = np.linalg.lstsq(gram / np.outer(sizes, sizes), rhs, rcond=1e-10)[0] / sizes
        return delta - sum(
            weight * step for weight, (_, step) in zip(weights, secants, strict=True)
        )

    @staticmethod
    def _damp(
        measured: Callable[[np.ndarray], tuple[np.ndarray, float]],
        u: np.ndarray,
        delta: np.ndarray,
        size: float,
    ) -> np.ndarray:
        """Shorten the Newton step until it passes Deuflhard's natural monotonicity test."""
        for damping in 0.5 ** np.arange(1, 6):
            if measured(u + damping * delta)[1] <= (1 - damping / 4) * size:
                return u + damping * delta
        raise NewtonFailure("damping found no better iterate")


class Predictor:
    """Extrapolates a sequence of solutions, to the order that their smoothness supports."""

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self.differences: list[np.ndarray] = []  # backward differences at the last solution

    def add(self, u: np.ndarray) -> None:
        differences = [u]
        for earlier in self.differences[:6]:
            differences.append(differences[-1] - earlier)
        self.differences = differences

    def continues(self, u: np.ndarray) -> bool:
        """Whether u is the last solution added."""
        return bool(self.differences) and norm(self.comm, u - self.differences[0]) == 0

    def predict(self) -> np.ndarray:
        """Sum Newton's backward series up to its least term, which is then about the error."""
        sizes = total(self.comm, [np.vdot(d, d) for d in self.differences])
        least = int(np.argmin(sizes))
        count = len(sizes) if least == len(sizes) - 1 else max(least, 1)
        return np.sum(self.differences[:count], axis=0)


class Predictors:
    """A predictor for each stage of a time step. One starts anew when its time does not go on."""

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self._last: dict[int, tuple[float, Predictor]] = {}

    def of(self, stage: int, t: float) -> Predictor:
        before, predictor = self._last.get(stage, (np.inf, None))
        if predictor is None or t <= before:
            predictor = Predictor(self.comm)
        self._last[stage] = t, predictor
        return predictor
