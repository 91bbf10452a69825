"""Direct solves through PETSc, and the border that the multiplier adds to the Jacobian."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import dot, total

_WORKSPACE_ERRORS = (-8, -9, -11, -12, -14, -15, -17, -20)  # MUMPS' codes
_ALLOCATION_ERRORS = (-5, -7, -13, -19)
_MOST_WORKSPACE = 20_000


class Singular(ArithmeticError):
    """A linear system could not be solved."""


class Factor:
    """A MUMPS factorisation that is kept until `update` is called."""

    def __init__(self, matrix: PETSc.Mat, kind: str = "lu"):
        self._rhs, self._solution = matrix.createVecs()
        self._matrix, self._kind = matrix, kind
        self._workspace = 50  # to spare, in per cent of MUMPS' estimate
        self._renew()

    def _renew(self) -> None:
        """Start anew. After a failure, PETSc's factors would report that failure for ever."""
        self._pc = PETSc.PC().create(self._matrix.comm)
        self._pc.setOperators(self._matrix)
        self._configure(self._kind)

    def _configure(self, kind: str) -> None:
        self._pc.setType(kind)
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(14, self._workspace)
        # The mixed Jacobian has zeros on its diagonal. MUMPS' default threshold puts off
        # most pivots, at several times the cost.
        factor.setMumpsCntl(1, 1e-8)

    def update(self) -> None:
        """Factor the matrix as it now stands, with more workspace if MUMPS asks for it."""
        self._pc.setUp()
        while self._pc.getFailedReason():
            code = self._pc.getFactorMatrix().getMumpsInfog(1)
            retry = code in _WORKSPACE_ERRORS and self._workspace < _MOST_WORKSPACE
            self._workspace *= 4 if retry else 1
            self._renew()
            if retry:
                self._pc.setUp()
            elif code in _WORKSPACE_ERRORS + _ALLOCATION_ERRORS:
                raise MemoryError("the direct solver ran out of memory: lower n or the degree")
            else:
                raise Singular(f"MUMPS error {code}")

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._rhs.array_w[:] = rhs.ravel()
        (self._pc.applyTranspose if transpose else self._pc.apply)(self._rhs, self._solution)
        return self._solution.array_r.reshape(rhs.shape).copy()


class _ThinFactor(Factor):
    """PETSc's own factorisation, on one rank."""

    def _configure(self, kind: str) -> None:
        self._pc.setType(kind)
        self._pc.setFactorOrdering("metisnd")


def cholesky(matrix: PETSc.Mat, thin: bool) -> Factor:
    """Factor a positive definite matrix.

    The factors of a 2-D Lagrange mass matrix are `thin`: they have so many tiny fronts that MUMPS
    back-solves several times slower than PETSc does.
    """
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    factor = (_ThinFactor if thin and matrix.comm.size == 1 else Factor)(matrix, "cholesky")
    factor.update()
    return factor


def fix_rows(matrix: PETSc.Mat, rows: np.ndarray) -> None:
    """Make these rows and columns those of the identity. They count from this rank's first."""
    matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType), 1.0)


def pin_row(matrix: PETSc.Mat, pin: np.ndarray, strength: float = 1.0) -> None:
    """Lower one diagonal entry, on one rank, by `strength` times the largest in its row."""
    for row in matrix.getOwnershipRange()[0] + pin:
        size = np.abs(matrix.getRow(row)[1]).max()
        matrix.setValue(row, row, -strength * size, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()


class Pinnable(Protocol):
    """Solves with a singular matrix, made regular by pinning one unknown or fixing several."""

    cost: float = 20.0  # of an update, in iterations of Newton's method
    _matrix: PETSc.Mat

    def fix_and_update(self, fixed: np.ndarray) -> None:
        """Factor the matrix, which has just been assembled, with these unknowns left out."""
        fix_rows(self._matrix, fixed)
        self.update()

    def pin_and_update(self, pin: np.ndarray) -> None:
        """Factor the matrix, which has just been assembled. `pin` is one row, on one rank."""
        pin_row(self._matrix, pin)
        self.update()

    def update(self) -> None: ...

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class PinnedFactor(Factor, Pinnable):
    """MUMPS' factors of such a matrix."""


class BorderedSolver:
    """Solves K δ + λ b = r with c·δ = 0. b is the multiplier's column, and c·δ is ∫δψ.

    K is singular, since ψ enters only through derivatives, and b and c are dense. So K is factored
    with one diagonal entry changed, which pins that value of ψ, and λ is chosen so that the pin
    carries no load. `one` holds the coefficients of the constant 1, which restores the mean.
    """

    def __init__(self, factor: Pinnable, c: np.ndarray, one: np.ndarray, comm: MPI.Comm):
        self.factor, self.c, self.one, self.comm = factor, c, one, comm
        self.volume = dot(comm, c, one)
        # Any value of ψ will do for the pin, but no derivative.
        values = np.flatnonzero(one > 0.5)
        owner = comm.allreduce(comm.rank if len(values) else comm.size, MPI.MIN)
        self.pin = values[: int(comm.rank == owner)]

    def update(self, b: np.ndarray) -> None:
        """Factor K, which has just been assembled."""
        self.factor.pin_and_update(self.pin)
        self._response = self.factor.solve(b)
        self._response_at_pin = self._at_pin(self._response)

    def _at_pin(self, values: np.ndarray) -> float:
        return total(self.comm, values.ravel()[self.pin].sum())

    def solve(self, r: np.ndarray) -> tuple[np.ndarray, float]:
        """δ and λ."""
        delta = self.factor.solve(r)
        multiplier = self._at_pin(delta) / self._response_at_pin
        delta -= multiplier * self._response
        delta -= dot(self.comm, self.c, delta) / self.volume * self.one
        return delta, float(multiplier)

    def solve_transposed(self, g: np.ndarray) -> np.ndarray:
        """The transpose of the map from r to δ: the adjoint, multiplier and mean included."""
        g = g - dot(self.comm, self.one, g) / self.volume * self.c
        g.ravel()[self.pin] -= dot(self.comm, self._response, g) / self._response_at_pin
        return self.factor.solve(g, transpose=True)
