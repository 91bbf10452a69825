"""Reaching a solution from a cold start, through a sequence of easier problems."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ConvergenceError
from ..numerics.newton import NewtonFailure
from ..numerics.parallel import dot


class Continuation:
    """Starts where the equation is nearly linear, gives the basin its shape, then lowers ε."""

    def __init__(self, potential: Any):
        """The `Potential`'s ε is raised, and its basin is blended with its bounding box."""
        self.potential, self.boundary = potential, potential.boundary
        self.box, self.unit = potential.problem.domain, potential.eps_unit
        self.t, self.eps = float(potential.t), float(potential.eps)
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
        stages = -np.log(ratio) / np.log(4)
        state = self._follow(state, lambda s: (top * ratio**s, 1, tolerance), stages)
        return self._solve(state, self.eps, 1, self.potential.cold_tolerance)

    def _solve(self, state: np.ndarray, eps: float, blend: float, tolerance: float) -> np.ndarray:
        """Solve one of the easier problems."""
        potential = self.potential
        potential.eps.assign(eps)
        potential.blend.assign(blend)
        state = potential.iterate(state, tolerance)
        if blend == 1:
            self.reached = float(eps) * self.unit
        return state

    def _start(self, blend: float, tolerance: float) -> tuple[np.ndarray, float]:
        """Solve at an ε for which εΔ²ψ outweighs det D²ψ on the scale of the whole box."""
        potential, dim, volume = self.potential, self.box.dim, self.box.area
        mean = abs(dot(potential.comm, potential.load, potential.nodal.one)) / volume
        least = max(mean ** (1 - 1 / dim) * volume ** (2 / dim) / 8, self.eps)
        guess = potential.first_guess()
        for eps in least * 10.0 ** np.arange(4):
            try:
                potential.newton.forget()
                return self._solve(guess, eps, blend, tolerance), float(eps)
            except NewtonFailure as failure:
                cause = failure
        raise NewtonFailure(f"Newton's method failed even at eps = {eps * self.unit:.3g}: {cause}")

    def _follow(
        self, state: np.ndarray, path: Callable[[float], tuple], stages: float
    ) -> np.ndarray:
        """Follow (ε, blend, tolerance) along a path from 0 to 1, at best in `stages` steps."""
        done, longest = 0.0, 1 / max(np.ceil(stages), 1)
        step = longest
        while done < 1:
            target = 1.0 if done + step > 1 - 1e-9 else done + step
            try:
                state = self._solve(state, *path(target))
            except NewtonFailure:
                step = (target - done) / 2
                if not step >= longest / 100:
                    raise
            else:
                done, step = target, min(1.5 * step, longest)
        return state

    def _explain(self, failure: NewtonFailure) -> str:
        end = f"stalled at eps = {self.reached:.3g}" if self.reached else "reached no eps at all"
        return (
            f"no solution was found at t = {self.t:g} for eps = {self.eps * self.unit:g}: "
            f"continuation {end} ({failure}). {self.boundary.advice}"
        )
