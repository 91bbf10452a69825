"""The linear system by which a transport step finds the new density."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..errors import ConvergenceError
from .factors import Factor, Singular, cholesky
from .geometry import Space
from .krylov import Krylov, Options
from .penalty import Courant, jump_penalty, penalty_factor, tuning_for


class Projector:
    """Solves (u, w) + diffusion (∇u, ∇w) + stabilisation c J(u, w) = load, under the measure dx.

    c J is the term of `penalty`. If `fixed`, a scalar u is given at the boundary's nodes. In 2-D
    on one rank the matrix is factored. Anywhere else its factors would be large, or slow to use,
    so conjugate gradients solve to `tolerance`, with any `options` of the user's.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        dx: ufl.Measure,
        fixed: bool,
        stabilisation: float = 0.0,
        diffusion: float = 0.0,
        tolerance: float = 1e-13,
        options: Options | None = None,
    ):
        self.space = space
        self.dx = dx
        self._stabilisation = stabilisation
        nodes = space.boundary_nodes("on_boundary") if fixed else np.zeros(0, int)
        self.fixed = np.sort(nodes[nodes < space.dof_dset.size])

        u = fd.TrialFunction(space)
        w = fd.TestFunction(space)
        self._form = fd.inner(u, w) * dx
        if diffusion:
            self._form += fd.Constant(diffusion) * fd.inner(fd.grad(u), fd.grad(w)) * dx
        self._tuning = tuning_for(space)
        self._factor = self._tuning.longest
        self._weight = fd.Constant(stabilisation * self._factor)
        if stabilisation:
            self._courant = Courant(space.mesh())
            self._form += self._weight * jump_penalty(space)
        self._matrix = fd.assemble(self._form, mat_type="aij")
        self._eliminate_the_fixed()
        self._inverse = self._solver(tolerance, options or Options().of("density"))

    @no_annotations
    def suit(self, displacements: np.ndarray) -> None:
        """Give the penalty the strength for a step along these paths, each of which is a row."""
        if not self._stabilisation:
            return
        factor = penalty_factor(self._courant(displacements), self._tuning)
        if factor == self._factor:
            return
        self._factor = factor
        self._weight.assign(self._stabilisation * factor)
        fd.assemble(self._form, tensor=self._matrix)
        self._eliminate_the_fixed()
        self._inverse.update()

    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodal values of u. `boundary_values` are those at the `fixed` nodes."""
        whole, on_boundary = self._vectors
        on_boundary.array_w[:] = np.ravel(boundary_values)
        self._boundary_rows.multTranspose(on_boundary, whole)
        rest = load - whole.array_r.reshape(load.shape)
        rest[self.fixed] = 0
        try:
            values = self._inverse.solve(rest)
        except Singular as error:
            raise ConvergenceError(f"the density could not be projected: {error}") from None
        values[self.fixed] = boundary_values
        return values

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative with respect to u back to the load, and to the boundary values."""
        by_load = self.solve(seed)
        whole, on_boundary = self._vectors
        whole.array_w[:] = by_load.ravel()
        self._boundary_rows.mult(whole, on_boundary)
        return by_load, seed[self.fixed] - on_boundary.array_r.reshape(seed[self.fixed].shape)

    def destroy(self) -> None:
        """Free the matrix now. Firedrake would hold it until Python next looks for cycles."""
        self._matrix.petscmat.destroy()
        del self._inverse

    def _eliminate_the_fixed(self) -> None:
        """Keep the fixed nodes' rows apart, and give the matrix those of the identity."""
        matrix = self._matrix.petscmat
        first, end = matrix.getOwnershipRange()
        rows = PETSc.IS().createGeneral((first + self.fixed).astype(PETSc.IntType), matrix.comm)
        columns = PETSc.IS().createStride(end - first, first, 1, matrix.comm)
        self._boundary_rows = matrix.createSubMatrix(rows, columns)
        self._vectors = self._boundary_rows.createVecs()
        matrix.zeroRowsColumns(rows, 1.0)

    def _solver(self, tolerance: float, options: Options) -> Factor | Krylov:
        matrix = self._matrix.petscmat
        if self.space.comm.size == 1 and self.space.mesh().topological_dimension == 2:
            return cholesky(matrix, thin=True)
        parameters = {"ksp_type": "cg", "ksp_rtol": tolerance, "pc_type": "jacobi"}
        krylov = Krylov(matrix, parameters, options)
        krylov.update()
        return krylov
