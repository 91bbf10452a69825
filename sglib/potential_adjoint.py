"""The adjoint of the potential's solve, with the multiplier and the constraint on the mean."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.ufl_expr import adjoint

from .errors import ConvergenceError
from .newton import NewtonFailure, Predictor
from .parallel import dot
from .potential import Potential
from .spaces import assembler, fill

_TOLERANCE = 1e-8


class PotentialAdjoint:
    """Solves the transposed linearisation by iteration, with the forward run's lagged factors."""

    def __init__(self, potential: Potential):
        self.potential, self.comm = potential, potential.comm
        self._predictor, self._t = Predictor(self.comm), -np.inf

    @cached_property
    def _transposed_jacobian(self) -> tuple[fd.Function, Callable[[], np.ndarray]]:
        y = fd.Function(self.potential.spaces.state)
        return y, assembler(fd.action(adjoint(self.potential.jacobian_form), y))

    def _constrained(self, y: np.ndarray) -> np.ndarray:
        """Shift y by a constant to meet the multiplier's adjoint equation, column·y = 0."""
        linear = self.potential.linear
        return y - dot(self.comm, self.potential.column, y) / linear.volume * linear.one

    def __call__(
        self,
        seed: np.ndarray,
        state: np.ndarray,
        alpha: np.ndarray,
        t: float,
        eps: float,
        eps_wanted: bool,
    ) -> tuple[float, np.ndarray]:
        """Pull a derivative with respect to the state back to ε, if that is wanted, and to α."""
        potential = self.potential
        potential.set_data(alpha, t, eps)
        fill(potential.state, state)
        function, action = self._transposed_jacobian

        def correction(y: np.ndarray) -> np.ndarray:
            fill(function, self._constrained(y))
            return potential.linear.solve_transposed(seed - action())

        if t >= self._t:  # a new sweep
            self._predictor = Predictor(self.comm)
        y = self._predictor.predict() if self._predictor.differences else np.zeros_like(seed)
        try:
            y = potential.newton.solve(correction, lambda _: potential.factor(state), y, _TOLERANCE)
        except NewtonFailure as failure:
            raise ConvergenceError(f"the adjoint failed at t = {t:g}: {failure}", t) from None
        y, self._t = self._constrained(y), t
        self._predictor.add(y)

        by_alpha = potential.coupling.transpose(potential.spaces.psi_part(y))
        if potential.problem.basin:  # the multiplier's term holds α too
            by_alpha *= (
                1 - potential.multiplier_of(potential.residual(state)) / potential.density_mean
            )
        by_eps = -dot(self.comm, y, potential.eps_derivative(state)) if eps_wanted else 0.0
        return by_eps, by_alpha
