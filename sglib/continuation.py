"""Reaching a solution from a cold start, through a sequence of easier problems."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from .boundary import is_oblique
from .errors import ConvergenceError
from .newton import NewtonFailure

if TYPE_CHECKING:
    from .potential import Potential

_STAGE_TOLERANCE = 1e-4  # enough for a stage, which only starts the next


class Continuation:
    """Starts where the equation is nearly linear, gives the basin its shape, then lowers ε."""

    def __init__(self, potential: "Potential"):
        self.potential, self.problem = potential, potential.problem
        self.t, self.eps = float(potential.t), float(potential.eps)
        self.reached: float | None = None  # the least ε solved so far

    def solve(self) -> np.ndarray:
        potential, curved = self.potential, is_oblique(self.problem)
        potential.blend.assign(0 if curved else 1)
        try:
            state = self._start()
            if curved:
                state = self._follow(state, potential.blend.assign, 2)
            top, ratio = float(potential.eps), self.eps / float(potential.eps)
            stages = -np.log(ratio) / np.log(4)
            state = self._follow(state, lambda s: potential.eps.assign(top * ratio**s), stages)
            potential.eps.assign(self.eps)
            return potential.iterate(state)
        except NewtonFailure as failure:
            raise ConvergenceError(self._explain(failure), self.t, self.reached) from None

    def _stage(self, state: np.ndarray) -> np.ndarray:
        state = self.potential.iterate(state, _STAGE_TOLERANCE)
        if float(self.potential.blend) == 1:
            self.reached = float(self.potential.eps)
        return state

    def _start(self) -> np.ndarray:
        """Solve at an ε for which εΔ²ψ outweighs det D²ψ on the scale of the whole box."""
        potential, dim, volume = self.potential, self.problem.dim, self.problem.domain.area
        mean = abs(fd.assemble(potential.alpha * potential.dx)) / volume
        least = max(mean ** (1 - 1 / dim) * volume ** (2 / dim) / 8, self.eps)
        guess = potential.first_guess()
        for eps in least * 10.0 ** np.arange(4):
            potential.eps.assign(eps)
            potential.newton.forget()
            try:
                return self._stage(guess)
            except NewtonFailure:
                continue
        raise NewtonFailure(f"Newton's method failed even at eps = {eps:.3g}")

    def _follow(
        self, state: np.ndarray, move: Callable[[float], object], stages: float
    ) -> np.ndarray:
        """Take a parameter from 0 to 1, in about `stages` steps if all goes well."""
        done, longest = 0.0, 1 / max(np.ceil(stages), 1)
        step = longest
        while done < 1:
            target = 1.0 if done + step > 1 - 1e-9 else done + step
            move(target)
            try:
                state = self._stage(state)
            except NewtonFailure:
                step = (target - done) / 2
                if step < longest / 100:
                    raise
            else:
                done, step = target, min(1.5 * step, longest)
        return state

    def _explain(self, failure: NewtonFailure) -> str:
        if self.reached is None:
            progress = "continuation reached no eps at all"
        else:
            progress = f"continuation stalled at eps = {self.reached:.3g}"
        advice = "Try a larger eps, a finer mesh (n), or more steps"
        if not (self.problem.basin or self.problem.exact):
            advice = (
                "With zero Neumann data no convex solution exists. "
                "Try a larger eps, or give the density a basin, as the case test3 does"
            )
        return (
            f"no solution was found at t = {self.t:g} for eps = {self.eps:g}: "
            f"{progress} ({failure}). {advice}"
        )
