"""Linear solves with the Jacobian, whose last row and column are λ's:

    K δ + λ b = r,    c·δ + d λ = s

b and c are dense, so only K is factored. It is singular when ψ enters only through derivatives. So
δ is split into a constant m in ψ, and a part that is zero at one pinned node. For that part it
makes no difference if K's diagonal entry at the pin is changed, which makes K regular. Each solve
is then one back-solve, and a 2 × 2 system for m and λ. Where ψ has given values there is no need
for a pin.
"""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import dot, total
from .factors import Factor, PlanarFactor, Singular
from .kernels import ChangingMatrix
from .unknowns import Unknowns


def fix_rows(matrix: PETSc.Mat, rows: np.ndarray) -> None:
    """Make these rows and columns those of the identity. They count from this rank's first."""
    matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType), 1.0)


def pin_row(matrix: PETSc.Mat, pin: np.ndarray, strength: float) -> None:
    """Lower one diagonal entry, on one rank, by `strength` times the largest in its row."""
    for row in matrix.getOwnershipRange()[0] + pin:
        size = np.abs(matrix.getRow(row)[1]).max()
        matrix.setValue(row, row, -strength * size, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()


class Inverse(Protocol):
    """Solves with K, exactly or nearly."""

    cost: float  # of an update, in iterations of Newton's method
    is_exact: bool

    def update(self, pin: np.ndarray, fixed: np.ndarray) -> None:
        """Take K at the present z, with one unknown pinned and others fixed. Either may be none."""

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class LU:
    """The exact inverse, by the factors of K's matrix."""

    is_exact = True

    def __init__(self, jacobian: ChangingMatrix, unknowns: Unknowns):
        self._jacobian = jacobian
        self._strength = 1 / unknowns.area if unknowns.is_mixed else 1  # its largest entry is σ's
        is_planar = unknowns.comm.size == 1 and unknowns.mesh.topological_dimension == 2
        self.factor = (PlanarFactor if is_planar else Factor)(jacobian.matrix)
        self.cost = self.factor.cost

    def update(self, pin: np.ndarray, fixed: np.ndarray) -> None:
        self._jacobian.assemble()
        fix_rows(self._jacobian.matrix, fixed)
        pin_row(self._jacobian.matrix, pin, self._strength)
        self.factor.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.factor.solve(rhs, transpose)


class Bordered:
    """The inverse of the whole Jacobian, from one of K. The `fixed` unknowns do not change."""

    def __init__(self, inverse: Inverse, unknowns: Unknowns, fixed: np.ndarray):
        self.inverse = inverse
        self._comm = comm = unknowns.comm
        self._fixed = fixed
        self._is_pinned = not total(comm, unknowns.one[fixed].sum())
        self.one = self._is_pinned * unknowns.one  # the constant that is split off
        values = np.flatnonzero(self.one)
        owner = comm.allreduce(comm.rank if len(values) else comm.size, MPI.MIN)
        self._pin = values[: int(comm.rank == owner)]

    def update(self, by_constant: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
        """Factor K at the present z. The arguments are K times `one`, (b, d) and (c, d)."""
        self.inverse.update(self._pin, self._fixed)
        self._b = column[:-1]
        self._c = row[:-1]
        self._d = row[-1]
        one = self.one[:-1]
        mass = dot(self._comm, one, self._b)
        self._balance = one / mass if mass else 0 * one
        responses = np.array([self.inverse.solve(by_constant[:-1]), self.inverse.solve(self._b)])
        self._modes = np.array([one, 0 * one]) - responses  # δ for a unit of m, and of λ
        at_pin = -responses[:, self._pin].sum(axis=1)
        (p, q), (r, s) = total(self._comm, [at_pin, self._modes @ self._c])
        p += not self._is_pinned  # the first equation is then m = 0
        s += self._d
        if not abs(p * s - q * r) > 0:
            raise Singular("the equations do not determine ψ's constant and λ")
        self._small_inverse = np.array([[s, -q], [-r, p]]) / (p * s - q * r)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        # With most of λ taken out first, even an inexact inverse is given a load that it can bear.
        first = dot(self._comm, self._balance, rhs[:-1])
        delta = self.inverse.solve(rhs[:-1] - first * self._b)
        at_pin, along = total(self._comm, [delta[self._pin].sum(), self._c @ delta])
        amounts = self._small_inverse @ [-at_pin, rhs[-1] - self._d * first - along]
        return np.append(delta + amounts @ self._modes, first + amounts[1])

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        """The transpose of `solve`, line by line."""
        rhs = rhs.copy()
        rhs[self._fixed] = 0
        by_amounts = total(self._comm, self._modes @ rhs[:-1]) + [0, rhs[-1]]
        by_pin, by_row = by_amounts @ self._small_inverse
        load = rhs[:-1] - by_row * self._c
        load[self._pin] -= by_pin
        load[self._fixed] = 0
        y = self.inverse.solve(load, transpose=True)
        by_first = rhs[-1] - self._d * by_row - dot(self._comm, self._b, y)
        return np.append(y + by_first * self._balance, by_row)
