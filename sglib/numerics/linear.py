"""Direct solves with a singular Jacobian, and the border that the multiplier adds to it."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem.factors import Factor, PlanarFactor
from .parallel import dot, total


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

    cost: float  # of an update, in iterations of Newton's method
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


class PinnedPlanarFactor(PlanarFactor, Pinnable):
    """The factors of the pinned Jacobian in 2-D, on one rank."""


class BorderedSolver:
    """Solves K δ + λ b = r with c·δ = 0. b is the multiplier's column, and c·δ is ∫δψ.

    K is singular, since ψ enters only through derivatives, and b and c are dense. So K is factored
    with one diagonal entry changed, which pins that value of ψ, and λ is chosen so that the pin
    carries no load. `one` holds the coefficients of the constant 1, which restores the mean.
    """

    def __init__(self, factor: Pinnable, c: np.ndarray, one: np.ndarray, comm: MPI.Comm):
        self.factor = factor
        self.c = c
        self.one = one
        self.comm = comm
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
