"""Solving the potential's equation, from a guess or from nothing."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..model.problem import Problem
from ..model.settings import TOLERANCE, Settings
from ..numerics.assembly import ChangingMatrix
from ..numerics.linear import Pinnable, PinnedFactor
from ..numerics.newton import Newton, NewtonFailure, Predictor, Predictors
from ..numerics.parallel import dot, norm
from ..numerics.planar import PlanarFactor
from ..numerics.spaces import Spaces
from .continuation import Continuation
from .equation import Equation
from .load import Load
from .schur import SchurFactor


class Potential(Equation):
    """The equation, with the linear solver and the Newton iteration that solve it."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        spaces: Spaces,
        source: Load | None = None,
        eps_unit: float = 1.0,
    ):
        """`eps_unit` turns this problem's ε into the user's, for messages."""
        super().__init__(problem, spaces, source)
        self.settings, self.nodal = settings, spaces.nodal
        self.eps_unit = eps_unit
        # A solve that is no step of a run is rare, and may be all that its caller wants.
        self.cold_tolerance = min(max(settings.tolerance / 1000, TOLERANCE), settings.tolerance)
        self.report: Callable[[float], None] | None = None  # hears of each iteration, and its ε
        self.multiplier = 0.0  # of the last solve
        self._jacobian: ChangingMatrix | None = None
        factor: Pinnable
        if problem.dim == 3 or settings.linear_solver == "multigrid":
            s, direct = self.symbols, settings.linear_solver == "direct"
            reduced, blocks = partial(self.boundary.reduced, s), self.coupling_blocks()
            factor = SchurFactor(blocks, spaces, s.hessian, s.eps, s.dx, reduced, direct)
        else:
            self._jacobian = ChangingMatrix(self.jacobian_form)
            factor = (PinnedFactor if self.comm.size > 1 else PlanarFactor)(self._jacobian.matrix)
        self.linear = self.boundary.constraint(factor, self.nodal)
        self.newton = Newton(self.comm, factor.cost, exact=self._jacobian is not None)
        self._predictor = Predictor(self.comm)
        self._stages = Predictors(self.comm)

    def set_data(self, alpha: np.ndarray, t: float, eps: float) -> None:
        super().set_data(alpha, t, eps)
        self.linear.set_load(self.load)

    def solve(
        self,
        alpha: np.ndarray,
        t: float,
        eps: float,
        guess: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        """The state for this density. Without a guess, it needs no earlier solve."""
        self.set_data(alpha, t, eps)
        with suppress(NewtonFailure):
            if guess is not None:
                return self.iterate(self.linear.impose(guess, t), tolerance)
            self.newton.forget()
            if self.boundary.guess_is_close:
                return self.iterate(self.first_guess())
        return Continuation(self).solve()

    def advance(self, alpha: np.ndarray, t: float, eps: float, previous: np.ndarray) -> np.ndarray:
        """Solve for the time level after `previous`, from a guess that the last levels give."""
        if not self._predictor.continues(previous):
            self._predictor = Predictor(self.comm)
            self._predictor.add(previous)
        state = self.solve(alpha, t, eps, self._predictor.predict(), self.settings.tolerance)
        self._predictor.add(state)
        return state

    def advance_stage(
        self, alpha: np.ndarray, t: float, eps: float, previous: np.ndarray, stage: int
    ) -> np.ndarray:
        """Solve for the stage after `previous`, with its change guessed from the last steps'."""
        changes = self._stages.of(stage, t)
        guess = previous + changes.predict() if changes.differences else previous
        state = self.solve(alpha, t, eps, guess, self.settings.tolerance)
        changes.add(state - previous)
        return state

    def iterate(self, state: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Newton's method from `state`, for the data as they stand."""
        tolerance = tolerance or self.cold_tolerance
        return self.newton.solve(self.correction, self.factor, state, tolerance)

    def factor(self, state: np.ndarray) -> None:
        self.set_state(state)
        if self._jacobian:
            self._jacobian.assemble()
        self.linear.refactor()

    def correction(self, state: np.ndarray) -> np.ndarray:
        if self.report:
            self.report(float(self.eps) * self.eps_unit)
        residual, multiplier = self.linear.balance(self.residual(state))
        delta, rest = self.linear.solve(-residual)
        self.multiplier = multiplier + rest
        return delta

    def multiplier_of(self, residual: np.ndarray) -> float:
        return self.linear.balance(residual)[1]

    def residual_norm(self, state: np.ndarray) -> float:
        """The size of the whole residual, the constraint's reaction included."""
        return norm(self.comm, self.linear.balance(self.residual(state))[0])

    def first_guess(self) -> np.ndarray:
        t = float(self.t)
        return self.linear.impose(
            self.state_of(*self.boundary.first_guess(self.spaces.psi_nodes.coordinates, t)), t
        )

    def state_of(self, psi: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The state with these nodal values of the whole ψ."""
        return self.nodal.state_of(
            psi - self.spaces.domain.bowl(self.spaces.psi_nodes.coordinates), hessian
        )

    def mean_density(self) -> float:
        return dot(self.comm, self.load, self.nodal.one) / self.problem.domain.area

    def time_and_eps(self) -> tuple[float, float]:
        return float(self.t), float(self.eps)

    def solve_stage(
        self, state: np.ndarray, eps: float, blend: float, tolerance: float, afresh: bool = False
    ) -> np.ndarray:
        """Solve one of continuation's easier problems. `afresh` drops the present factors."""
        self.eps.assign(eps)
        self.blend.assign(blend)
        if afresh:
            self.newton.forget()
        return self.iterate(state, tolerance)

    def from_nodal(self, values: np.ndarray) -> np.ndarray:
        return self.nodal.to_state(values)

    def to_nodal(self, state: np.ndarray) -> np.ndarray:
        return self.nodal.of_state(state)
