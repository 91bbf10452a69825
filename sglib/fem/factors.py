"""Factorisations that are kept, and used for many solves."""

import numpy as np
from firedrake.petsc import PETSc

COST = 20.0  # of a factorisation, in iterations of Newton's method, unless it is known better
_SMALL = 10_000  # unknowns
_BREAK_EVEN = 0.2  # solves, over the square root of the unknowns
_COST = 0.4  # likewise
_MOST = 25_000  # unknowns, beyond which PETSc's factors take too long to make
_MOST_BLOCKED = 60_000  # the same, for a matrix of dense blocks
_WORKSPACE_ERRORS = (-8, -9, -11, -12, -14, -15, -17, -20)  # MUMPS' codes
_ALLOCATION_ERRORS = (-5, -7, -13, -19)
_MOST_WORKSPACE = 20_000
ZERO_PIVOT = 1e-300  # PETSc's own is 2e-14, whatever the unit of length


class Singular(ArithmeticError):
    """A linear system could not be solved."""


class Factor:
    """A MUMPS factorisation that is kept until `update` is called."""

    cost = COST

    def __init__(self, matrix: PETSc.Mat, kind: str = "lu"):
        self._rhs, self._solution = matrix.createVecs()
        self._matrix = matrix
        self._kind = kind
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
        self._pc.setFactorPivot(zeropivot=ZERO_PIVOT)


def cholesky(matrix: PETSc.Mat, thin: bool) -> Factor:
    """Factor a positive definite matrix.

    The factors of a 2-D Lagrange mass matrix are `thin`: they have so many tiny fronts that MUMPS
    back-solves several times slower than PETSc does.
    """
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    factor = (_ThinFactor if thin and matrix.comm.size == 1 else Factor)(matrix, "cholesky")
    factor.update()
    return factor


class _BlockFactor(Factor):
    """PETSc's own LU on one rank, in the matrix's dense blocks. It pivots only within a block."""

    def __init__(self, matrix: PETSc.Mat):
        self._source = matrix
        self._blocked = matrix.getBlockSize() > 1
        super().__init__(matrix.convert("baij", PETSc.Mat()) if self._blocked else matrix)

    def _configure(self, kind: str) -> None:
        self._pc.setType(kind)
        self._pc.setFactorOrdering("metisnd" if self._blocked else "amd")
        self._pc.setFactorPivot(zeropivot=ZERO_PIVOT)
        self._pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)

    def update(self) -> None:
        """Raises `Singular` if the matrix needed the pivoting."""
        if self._blocked:
            self._source.convert("baij", self._matrix)
        self._pc.setUp()
        rhs, found = self._matrix.createVecs()
        found.array_w[:] = np.cos(np.arange(found.size))
        self._matrix.mult(found, rhs)
        self.solve(rhs.array_r)
        self._matrix.mult(self._solution, found)
        if self._pc.getFailedReason() or not (found - rhs).norm() <= 1e-9 * rhs.norm():
            raise Singular("the factors are inexact")


class PlanarFactor:
    """The factors of a 2-D Jacobian on one rank, by whichever of two solvers pays.

    A 2-D mesh gives many tiny fronts, so PETSc's own factors solve four times as fast as MUMPS'.
    They take longer to make, unless the matrix is small. So they replace MUMPS' once those have
    served for about as long as that takes, and stay for as long as factors last so well.
    """

    def __init__(self, matrix: PETSc.Mat):
        self._matrix = matrix
        self._mumps = Factor(matrix)
        size = matrix.size[0]
        self._break_even = 1.0 if size < _SMALL else _BREAK_EVEN * size**0.5  # in solves
        self.cost = _COST * size**0.5  # of PETSc's factors, in Newton's iterations
        if size > (_MOST_BLOCKED if matrix.getBlockSize() > 1 else _MOST):
            self._break_even = np.inf
            self.cost = COST
        self._served = 0
        self._block: _BlockFactor | None = None
        self._use_block = False

    def update(self) -> None:
        self._factor(self._served >= self._break_even / 2)
        self._served = 0

    def _factor(self, by_blocks: bool) -> None:
        self._use_block = by_blocks
        if by_blocks:
            self._block = self._block or _BlockFactor(self._matrix)
            try:
                return self._block.update()
            except Singular:
                self._block = None
                self._use_block = False
                self._break_even = np.inf
        return self._mumps.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._served += 1
        if not self._use_block and self._served > self._break_even:
            self._factor(by_blocks=True)
        if self._use_block and self._block:
            return self._block.solve(rhs, transpose)
        return self._mumps.solve(rhs, transpose)
