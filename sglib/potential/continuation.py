"""Reaching a solution from a cold start, through a sequence of easier problems."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..errors import ConvergenceError
from ..model.problem import Problem
from ..numerics.newton import NewtonFailure
from .boundaries import Boundary


class Family(Protocol):
    """A problem whose ε can be raised, and whose basin can be blended with its bounding box."""

    problem: Problem
    boundary: Boundary
    eps_unit: float
    cold_tolerance: float

    def time_and_eps(self) -> tuple[float, float]: ...

    def mean_density(self) -> float: ...

    def first_guess(self) -> np.ndarray: ...

    def solve_stage(
        self, state: np.ndarray, eps: float, blend: float, tolerance: float, afresh: bool = False
    ) -> np.ndarray: ...


class Continuation:
    """Starts where the equation is nearly linear, gives the basin its shape, then lowers ε."""

    def __init__(self, potential: Family):
        self.family, self.problem, self.boundary = potential, potential.problem, potential.boundary
        self.t, self.eps = potential.time_and_eps()
        self.reached: float | None = None  # the least ε solved so far, in the user's units

    def solve(self) -> np.ndarray:
        for tolerance in self.boundary.stage_tolerances:
            try:
                return self._attempt(tolerance)
            except NewtonFailure as failure:
                message = self._explain(failure)
        raise ConvergenceError(message, self.t, self.reached)

    def _attempt(self, tolerance: float) -> np.ndarray:
        self.reached = None
        state, top = self._start(0.0 if self.boundary.curved else 1.0, tolerance)
        if self.boundary.curved:
            state = self._follow(state, lambda s: (top, s, tolerance), 2)
        ratio = self.eps / top
        state = self._follow(
            state, lambda s: (top * ratio**s, 1, tolerance), -np.log(ratio) / np.log(4)
        )
        return self.family.solve_stage(state, self.eps, 1, self.family.cold_tolerance)

    def _stage(
        self, state: np.ndarray, eps: float, blend: float, tolerance: float, afresh: bool = False
    ) -> np.ndarray:
        state = self.family.solve_stage(state, eps, blend, tolerance, afresh)
        if blend == 1:
            self.reached = float(eps) * self.family.eps_unit
        return state

    def _start(self, blend: float, tolerance: float) -> tuple[np.ndarray, float]:
        """Solve at an ε for which εΔ²ψ outweighs det D²ψ on the scale of the whole box."""
        dim, volume = self.problem.dim, self.problem.domain.area
        mean = abs(self.family.mean_density())
        least = max(mean ** (1 - 1 / dim) * volume ** (2 / dim) / 8, self.eps)
        guess = self.family.first_guess()
        for eps in least * 10.0 ** np.arange(4):
            try:
                return self._stage(guess, eps, blend, tolerance, afresh=True), float(eps)
            except NewtonFailure as failure:
                cause = failure
        raise NewtonFailure(
            f"Newton's method failed even at eps = {eps * self.family.eps_unit:.3g}: {cause}"
        )

    def _follow(
        self, state: np.ndarray, path: Callable[[float], tuple[float, float, float]], stages: float
    ) -> np.ndarray:
        """Follow (ε, blend, tolerance) along a path from 0 to 1, at best in `stages` steps."""
        done, longest = 0.0, 1 / max(np.ceil(stages), 1)
        step = longest
        while done < 1:
            target = 1.0 if done + step > 1 - 1e-9 else done + step
            try:
                state = self._stage(state, *path(target))
            except NewtonFailure:
                step = (target - done) / 2
                if not step >= longest / 100:
                    raise
            else:
                done, step = target, min(1.5 * step, longest)
        return state

    def _explain(self, failure: NewtonFailure) -> str:
        if self.reached is None:
            progress = "continuation reached no eps at all"
        else:
            progress = f"continuation stalled at eps = {self.reached:.3g}"
        eps = self.eps * self.family.eps_unit
        return (
            f"no solution was found at t = {self.t:g} for eps = {eps:g}: "
            f"{progress} ({failure}). {self.boundary.advice}"
        )
