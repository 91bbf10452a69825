"""Solves with a diagram's Laplacian, by PETSc's conjugate gradients."""

from contextlib import suppress

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem.factors import Singular
from ..fem.krylov import Krylov, Options
from ..parallel import block_of, joined
from .diagram import Diagram

_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_FACTORS = _CG | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "ksp_max_it": 30}
_JACOBI = _CG | {"pc_type": "jacobi", "ksp_max_it": 2000}
_SHARE = 2000  # with fewer rows than this for each rank, each solves alone
_KEPT = 12  # solutions, to guess the next from
_COST = 40  # of a factorisation, in iterations


def _split(first: int, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple:
    """A rank's own columns, and the others. PETSc would copy the rows one by one to part them."""
    own = (columns >= first) & (columns < first + len(starts) - 1)
    others = np.flatnonzero(~own)
    before = np.searchsorted(others, starts).astype(starts.dtype)
    inner = starts - before, columns[own] - first, values[own]
    return inner, (before, columns[others], values[others])


class _Past:
    """The last few solutions. Successive steps have much the same loads, so they guess the next."""

    def __init__(self, size: int):
        self._solutions = np.zeros((_KEPT, size))
        self._loads = np.zeros((_KEPT, size))
        self._count = 0

    def add(self, solution: np.ndarray, load: np.ndarray) -> None:
        """Keep a solution, and the load that it solves for exactly, in place of the oldest."""
        size = np.sqrt(abs(solution @ load)) or 1.0
        self._solutions[self._count % _KEPT] = solution / size
        self._loads[self._count % _KEPT] = load / size
        self._count += 1

    def guess(self, load: np.ndarray) -> np.ndarray:
        """The mix of the solutions that is nearest to this load's, by Galerkin's method."""
        matrix = self._solutions @ self._loads.T
        return np.linalg.lstsq(matrix, self._solutions @ load, rcond=1e-8)[0] @ self._solutions


class _Solver:
    """Each rank of `comm` has a block of rows. A `lagged` preconditioner serves while it pays."""

    def __init__(self, comm: MPI.Comm, parameters: dict, options: Options, lagged: bool):
        self.comm = comm
        self._given = (parameters, options)
        self._lagged = lagged
        self._krylov: Krylov | None = None
        self._diagram: Diagram | None = None
        self._spent = 0
        self._solves = 0
        self._stale = True

    def _use(self, diagram: Diagram) -> None:
        starts, columns, values = diagram.laplacian(self.comm)
        csr: tuple = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values
        sizes = [(len(starts) - 1, len(diagram.X))] * 2
        if self.comm.size > 1:
            csr = _split(block_of(self.comm, np.arange(len(diagram.X)))[0].item(), *csr)
        self._matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=self.comm)
        self._diagram = diagram
        self._stale = self._stale or not self._lagged
        if self._krylov and not self._stale:
            self._krylov.ksp.setOperators(self._matrix, self._factored)

    def __call__(self, diagram: Diagram, load: np.ndarray, accuracy: float) -> np.ndarray:
        if diagram is not self._diagram:
            self._use(diagram)
        if not self._stale:
            with suppress(Singular):
                return self._iterate(load, accuracy)
        self._factored = self._matrix
        if self._lagged:  # ψ's constant is free, so the matrix that is factored has it pinned
            self._factored = self._matrix.copy()
            self._factored[0, 0] *= 2
            self._factored.assemble()
            self._factored.setOption(PETSc.Mat.Option.SPD, True)
        self._krylov = self._krylov or Krylov(self._matrix, *self._given)
        self._krylov.ksp.pc.reset()
        self._krylov.ksp.setOperators(self._factored, self._factored)
        try:
            self._krylov.update()
        except PETSc.Error as error:  # rounding has cut the cells' graph in two
            raise Singular("the cells' Laplacian is singular") from error
        self._spent = _COST
        self._solves = 0
        # Fresh factors solve in one iteration, as well as rounding allows.
        return self._iterate(load, 0.1 if self._lagged else accuracy)

    def product(self, diagram: Diagram, u: np.ndarray) -> np.ndarray:
        """The diagram's Laplacian times u."""
        if diagram is not self._diagram:
            self._use(diagram)
        given, found = self._matrix.createVecs()
        given.array_w[:] = block_of(self.comm, u)
        self._matrix.mult(given, found)
        return joined(self.comm, found.array_r.copy())

    def _iterate(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        assert self._krylov
        self._krylov.ksp.rtol = accuracy
        before = self._krylov.iterations
        self._stale = True
        found = self._krylov.solve(block_of(self.comm, load))
        # Factor again once a solve costs more than the average since the last time.
        used = self._krylov.iterations - before
        self._spent += used
        self._solves += 1
        self._stale = self._lagged and used > 1 + self._spent / self._solves
        return joined(self.comm, found)


class Laplacian:
    """Old factors precondition in 2-D. In 3-D they cost too much, unless nothing else will do."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], options: Options):
        """`shape` is that of the labels."""
        comm = comm if shape[0] > _SHARE * comm.size else MPI.COMM_SELF
        dim = shape[1]
        self._direct = _Solver(MPI.COMM_SELF, _FACTORS, options, lagged=True)
        self._iterative = _Solver(comm, _JACOBI, options, lagged=False) if dim == 3 else None
        self._past = _Past(shape[0] if self._iterative else 0)

    def solve(self, diagram: Diagram, load: np.ndarray, accuracy: float) -> np.ndarray:
        """The rise in u that takes so much volume from each cell."""
        if len(load) == 1 or not load.any():
            return np.zeros_like(load)
        load = load - load.sum() / diagram.kernel.volume * diagram.volumes  # rounding unbalances it
        if self._iterative:
            with suppress(Singular):
                return self._from_the_past(self._iterative, diagram, load, accuracy)
        return self._direct(diagram, load, accuracy)

    def _from_the_past(
        self, solver: _Solver, diagram: Diagram, load: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """Solve for what a guess leaves of the load, unless the guess is worse than none."""
        guess = self._past.guess(load)
        left = load - solver.product(diagram, guess)
        share = float(np.linalg.norm(left) / np.linalg.norm(load))
        if share <= accuracy:
            found = guess
        elif guess @ (load + left) > 0:  # its error has less energy than the solution
            found = guess + solver(diagram, left - left.mean(), accuracy / share)
        else:
            found = solver(diagram, load, accuracy)
        self._past.add(found, solver.product(diagram, found))
        return found
