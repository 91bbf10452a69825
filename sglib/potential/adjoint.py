"""The adjoint of the potential's solve, under its boundary's constraint."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import adjoint

from ..errors import ConvergenceError
from ..numerics.assembly import assembler, fill
from ..numerics.newton import NewtonFailure, Predictors
from ..numerics.parallel import dot
from ..numerics.spaces import Spaces
from .solver import Potential

_TOLERANCE = 1e-8


class PotentialAdjoint:
    """Solves the transposed linearisation by iteration, with the forward run's lagged factors."""

    def __init__(self, potential: Potential):
        self.potential = potential
        self.comm = potential.comm
        self._space = potential.spaces.state
        self._predictors = Predictors(self.comm)

    @cached_property
    def _transposed_jacobian(self) -> tuple[fd.Function, Callable[[], np.ndarray]]:
        y = fd.Function(self._space)
        return y, assembler(fd.action(adjoint(self.potential.jacobian_form), y))

    def __call__(
        self,
        seed: np.ndarray,
        state: np.ndarray,
        alpha: np.ndarray,
        t: float,
        eps: float,
        eps_wanted: bool,
        stage: int = 0,
    ) -> tuple[float, np.ndarray]:
        """Pull a derivative with respect to the state back to ε, if that is wanted, and to α."""
        potential = self.potential
        linear = self.potential.linear
        potential.set_data(alpha, t, eps)
        potential.set_state(state)
        function, action = self._transposed_jacobian

        def correction(y: np.ndarray) -> np.ndarray:
            fill(function, linear.admissible(y))
            return linear.solve_transposed(seed - action())

        predictor = self._predictors.of(stage, -t)  # a sweep goes back in time
        y = np.zeros_like(seed) + predictor.predict()
        try:
            y = potential.newton.solve(correction, lambda _: potential.factor(state), y, _TOLERANCE)
        except NewtonFailure as failure:
            raise ConvergenceError(f"the adjoint failed at t = {t:g}: {failure}", t) from None
        y = linear.admissible(y)
        predictor.add(y)

        share = linear.load_share(potential.multiplier_of(potential.residual(state)))
        by_w = share * Spaces.psi_part(y)
        source = potential.source
        by_alpha = (
            source.load_adjoint(by_w, alpha) if source else potential.coupling.transpose(by_w)
        )
        by_eps = -dot(self.comm, y, potential.eps_derivative(state)) if eps_wanted else 0.0
        return by_eps, by_alpha
