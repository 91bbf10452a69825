"""Newton's iteration with old factors: the preconditioner that keeps them, and when to stop.

A factorisation costs as much as dozens of back-solves, and a time step changes the Jacobian little.
"""

import ctypes

import numpy as np
from firedrake.petsc import PETSc

from .factors import Factor, PlanarFactor, Singular

TOLERANCE = 1e-10  # on the error that remains, relative to the solution
_SLOW = 0.5  # corrections that shrink by no more than this ask for new factors
_MOST = 25  # and so do more iterations than this
_LARGEST_SCALE = 1e3  # over what a solve changes. A large constant in ψ must not hide its error
_ROUNDING = 10  # a residual within so many times Newton's last one is rounding error

# PETSc's lags of the Jacobian.
KEEP = -1
RENEW_ONCE = -2
RENEW_ALWAYS = 1

_Reason = PETSc.SNES.ConvergedReason
_PETSC = ctypes.CDLL(PETSc.__file__)


def set_lag(snes: PETSc.SNES, lag: int) -> None:
    """Say when the Jacobian is to be made anew. petsc4py does not wrap this call of PETSc's."""
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    code = _PETSC.SNESSetLagJacobian(ctypes.c_void_p(snes.handle), integer(lag))
    if code:
        raise PETSc.Error(code)


class Bordered:
    """A preconditioner that inverts [[K, b], [c, d]], whose last row and column are λ's.

    They are dense, so only K is factored. K⁻¹b is kept too, so each use is one back-solve.
    """

    def __init__(self) -> None:
        self.factor: Factor | PlanarFactor | None = None
        self._response: np.ndarray | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        self._state, self._multiplier = matrix.getNestISs()[0]
        block = matrix.getNestSubMatrix(0, 0)
        if self.factor is None:
            planar = pc.comm.size == 1 and pc.getAttr("dimension") == 2
            self.factor = (PlanarFactor if planar else Factor)(block)
        self._row = matrix.getNestSubMatrix(1, 0)

        unit, column = matrix.createVecs()
        unit.isset(self._multiplier, 1)
        matrix.mult(unit, column)
        try:
            self.factor.update()
            self._response, self._pivot = self._eliminate(column)
        except Singular:  # the solver then reports that it has diverged
            self._response = None

    def _eliminate(self, vector: PETSc.Vec) -> tuple[np.ndarray, float]:
        """K⁻¹ of the vector's state, and what that leaves of its last entry."""
        assert self.factor
        state, multiplier = self._row.createVecs()
        count = state.local_size
        state.array_w[:] = self.factor.solve(vector.array_r[:count])
        self._row.mult(state, multiplier)
        multiplier.array[:] -= vector.array_r[count:]
        return state.array_r.copy(), -multiplier.sum()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        if self._response is None or self._pivot == 0:
            step.set(np.nan)
            return
        state, rest = self._eliminate(residual)
        multiplier = rest / self._pivot
        step.array_w[: len(state)] = state - multiplier * self._response
        step.array_w[len(state) :] = multiplier


class Convergence:
    """PETSc's test for one solve with old factors.

    Its own tests would stop at a small step, or at a fall in the residual. Either leaves an error
    that is small only with new factors. `floor` is the residual at which full Newton last stopped,
    and `change` how far the first guess has been moved. A `fall` that the user asks for is enough.
    """

    def __init__(self, floor: float, change: float, fall: float = 0):
        self._floor = floor
        self._change = change
        self._fall = fall
        self._residuals: list[float] = []
        self._last_step = np.inf

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        size, step, residual = norms
        rtol, atol, stol, _ = snes.getTolerances()
        self._residuals.append(residual)
        if residual < atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _Reason.ITERATING
        if residual <= self._fall * self._residuals[0]:
            return _Reason.CONVERGED_FNORM_RELATIVE

        contraction = step / self._last_step if iteration > 1 else _SLOW
        self._last_step = step
        self._change = max(self._change, step)
        at_rounding = residual <= _ROUNDING * self._floor
        if contraction > _SLOW or step == 0:
            stalled = at_rounding and step <= stol * size
            return _Reason.CONVERGED_SNORM_RELATIVE if stalled else _Reason.DIVERGED_DTOL
        if not at_rounding:  # the first step removes all that is linear, so it flatters the next
            contraction = np.clip(residual / self._residuals[-2], contraction, _SLOW)
        error = step * contraction / (1 - contraction)
        allowed = min(rtol, stol, TOLERANCE) * min(size, _LARGEST_SCALE * self._change)
        # Factors of a much larger matrix give small steps too, but these leave the residual.
        if error <= allowed and (at_rounding or residual <= _SLOW * self._residuals[0]):
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.ITERATING if iteration < _MOST else _Reason.DIVERGED_MAX_IT
