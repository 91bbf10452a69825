"""Solving the potential's equation, from a guess or from nothing.

Newton's method stops at the relative error `tolerance`, or where rounding error stalls it below
1e-8. A first solve goes a thousand times further, down to 1e-10. If it fails it damps its steps,
and then restarts by continuation from a large ε.

In 2-D the factors are MUMPS' at first. If MUMPS runs short of workspace, it gets more and factors
again. On one rank, and up to some tens of thousands of unknowns, PETSc's own block factors replace
them once they have served long enough, since those solve four times as fast. They pivot only within
a node, so each is checked. In 3-D, multigrid stands in for the factors.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import firedrake as fd
import numpy as np

from ..fem.predictor import Predictor
from ..model.problem import Problem
from ..model.settings import TOLERANCE, Settings
from ..numerics.assembly import Action, ChangingMatrix, Operator, assembler, fill, number, owned
from ..numerics.linear import Pinnable, PinnedFactor, PinnedPlanarFactor
from ..numerics.newton import Newton, NewtonFailure, Predictors
from ..numerics.parallel import norm
from ..numerics.spaces import Spaces
from .boundaries import Symbols, boundary_for
from .continuation import Continuation
from .equation import coupling_blocks, left_side
from .schur import SchurFactor


class Source(Protocol):
    """Tests a density against ψ's basis functions, as a `transport.Coupling` does."""

    def load(self, alpha: np.ndarray) -> np.ndarray:
        """(α, w) for each of ψ's test functions w."""

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the load back to the density."""


class Potential:
    """A state is the array of ψ's values, and σ's if mixed."""

    def __init__(
        self, problem: Problem, settings: Settings, spaces: Spaces, source: Source | None = None
    ):
        """With no `source`, the density is given by its nodal values."""
        self.problem = problem
        self.settings = settings
        self.spaces = spaces
        self.comm = spaces.comm
        self.boundary = boundary_for(problem)
        self.source = source
        self.nodal = spaces.nodal
        self._box = spaces.domain
        self._nodes = spaces.psi_nodes
        self.state = fd.Function(spaces.state)
        self.t = fd.Constant(0)
        self.eps = fd.Constant(problem.eps)
        self.blend = fd.Constant(1)
        self.load = np.zeros_like(owned(self.state))
        given = self.state, fd.TestFunction(spaces.state), self.eps, spaces.dx, spaces.ds
        self.symbols = s = Symbols.of(*given, t=self.t, blend=self.blend)
        self.form, self._data = left_side(s, self.boundary, spaces)
        self._data_for: list[float] = []
        self.jacobian_form = fd.derivative(self.form, self.state)
        self._assemble = assembler(self.form)
        self.eps_unit = 1.0  # turns this problem's ε into the user's, for messages
        # A solve that is no step of a run is rare, and may be all that its caller wants.
        self.cold_tolerance = min(max(settings.tolerance / 1000, TOLERANCE), settings.tolerance)
        self.report: Callable[[float], None] | None = None  # hears of each iteration, and its ε
        self.multiplier = 0.0  # of the last solve
        self._jacobian: ChangingMatrix | None = None
        factor: Pinnable
        if problem.dim == 3 or settings.linear_solver == "multigrid":
            direct = settings.linear_solver == "direct"
            reduced = partial(self.boundary.reduced, s)
            blocks = coupling_blocks(self.jacobian_form)
            factor = SchurFactor(blocks, spaces, s.hessian, s.eps, s.dx, reduced, direct)
        else:
            self._jacobian = ChangingMatrix(self.jacobian_form)
            kind = PinnedFactor if self.comm.size > 1 else PinnedPlanarFactor
            factor = kind(self._jacobian.matrix)
        self.linear = self.boundary.constraint(factor, self.nodal)
        self.newton = Newton(self.comm, factor.cost, exact=self._jacobian is not None)
        self._predictor = Predictor(self.comm)
        self._stages = Predictors(self.comm)

    @property
    def coupling(self) -> Operator | Action:
        """The operator of (α, w), for a density on the mesh."""
        return self.spaces.coupling

    def set_data(self, alpha: np.ndarray, t: float, eps: float) -> None:
        Spaces.psi_part(self.load)[:] = (self.source.load if self.source else self.coupling)(alpha)
        for constant, value in ((self.t, t), (self.eps, eps), (self.blend, 1)):
            fill(constant, value)
        self.linear.set_load(self.load)

    def set_state(self, state: np.ndarray) -> None:
        """Make the forms ready to be assembled at this state."""
        fill(self.state, state)
        if not self._data:
            return
        now = [number(self.t), number(self.eps), number(self.blend)]
        if self._data_for != now:
            self._data.update()
            self._data_for = now

    def residual(self, state: np.ndarray) -> np.ndarray:
        """The residual, without the constraint's reaction."""
        self.set_state(state)
        return self._assemble() - self.load

    def eps_derivative(self, state: np.ndarray) -> np.ndarray:
        """∂residual/∂ε. The residual is quadratic in ε, so a central difference is exact."""
        eps = float(self.eps)
        residuals = []
        for change in (1, -1):
            fill(self.eps, eps + change)
            residuals.append(self.residual(state))
        fill(self.eps, eps)
        return (residuals[0] - residuals[1]) / 2

    def solve(
        self,
        alpha: np.ndarray,
        t: float,
        eps: float,
        guess: np.ndarray | None = None,
        tolerance: float = 0.0,
    ) -> np.ndarray:
        """The state for this density. Without a state to `guess`, it needs no earlier solve."""
        self.set_data(alpha, t, eps)
        with suppress(NewtonFailure):
            if guess is not None:
                return self.iterate(self.linear.impose(guess, t), tolerance)
            self.newton.forget()
            if self.boundary.guess_is_close:
                return self.iterate(self.first_guess())
        return Continuation(self).solve()

    def advance(
        self, alpha: np.ndarray, t: float, eps: float, previous: np.ndarray, stage: int = 0
    ) -> np.ndarray:
        """Solve for the time level after `previous`, from a guess that the last levels give.

        At a Runge–Kutta `stage`, the change is guessed from that stage's in the last steps.
        """
        if not (stage or self._predictor.continues(previous)):
            self._predictor = Predictor(self.comm)
            self._predictor.add(previous)
        known, base = (self._stages.of(stage, t), previous) if stage else (self._predictor, 0)
        state = self.solve(alpha, t, eps, base + known.predict(), self.settings.tolerance)
        known.add(state - base)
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
        X = self._nodes.coordinates
        return self.linear.impose(self.state_of(*self.boundary.first_guess(X, t)), t)

    def state_of(self, psi: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The state with these nodal values of the whole ψ."""
        return self.nodal.state_of(psi - self._box.background(self._nodes.coordinates), hessian)

    def to_nodal(self, state: np.ndarray) -> np.ndarray:
        return self.nodal.of_state(state)
