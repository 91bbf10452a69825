"""Faster back-solves for a 2-D Jacobian on one rank."""

import numpy as np
from firedrake.petsc import PETSc

from .linear import Factor, Pinnable, Singular

_SMALL, _BREAK_EVEN = 10_000, 0.2  # unknowns, and solves over their square root
_COST = 0.4  # likewise
_MOST, _MOST_BLOCKED = 25_000, 60_000  # unknowns, beyond which PETSc's take too long to make


class _BlockFactor(Factor):
    """PETSc's own LU on one rank, in the matrix's dense blocks. It pivots only within a block."""

    def __init__(self, matrix: PETSc.Mat):
        self._source, self._blocked = matrix, matrix.getBlockSize() > 1
        super().__init__(matrix.convert("baij", PETSc.Mat()) if self._blocked else matrix)

    def _configure(self, kind: str) -> None:
        self._pc.setType(kind)
        self._pc.setFactorOrdering("metisnd" if self._blocked else "amd")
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


class PlanarFactor(Pinnable):
    """The factors of a 2-D Jacobian on one rank, by whichever of two solvers pays.

    A 2-D mesh gives many tiny fronts, so PETSc's own factors solve four times as fast as MUMPS'.
    They take longer to make, unless the matrix is small. So they replace MUMPS' once those have
    served for about as long as that takes, and stay for as long as factors last so well.
    """

    def __init__(self, matrix: PETSc.Mat):
        self._matrix, self._mumps, size = matrix, Factor(matrix), matrix.size[0]
        self._break_even = 1.0 if size < _SMALL else _BREAK_EVEN * size**0.5  # in solves
        self.cost = _COST * size**0.5  # of PETSc's factors, in Newton's iterations
        if size > (_MOST_BLOCKED if matrix.getBlockSize() > 1 else _MOST):
            self._break_even, self.cost = np.inf, Pinnable.cost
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
                self._block, self._use_block, self._break_even = None, False, np.inf
        return self._mumps.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._served += 1
        if not self._use_block and self._served > self._break_even:
            self._factor(by_blocks=True)
        if self._use_block and self._block:
            return self._block.solve(rhs, transpose)
        return self._mumps.solve(rhs, transpose)
