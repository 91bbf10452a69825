"""Projections onto a continuous space: the linear system that gives a step its new density."""

from abc import ABC, abstractmethod

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..errors import ConvergenceError
from .factors import Factor, Singular, cholesky
from .geometry import Space
from .kernels import ChangingMatrix, assembler
from .krylov import Krylov, Options
from .penalty import Courant, jump_penalty, penalty_factor, tuning_for
from .points.polynomials import is_lagrange, nodes_of
from .quadrature import rule_of
from .values import fill


class Projection(ABC):
    """Finds u on `space` from a load, which is an integral under `dx` against each test function.

    If `fixed`, a scalar u is given at the boundary's nodes.
    """

    def __init__(self, space: Space, dx: ufl.Measure, fixed: bool):
        self.space = space
        self.dx = dx
        nodes = space.boundary_nodes("on_boundary") if fixed else np.zeros(0, int)
        self.fixed = np.sort(nodes[nodes < space.dof_dset.size])

    def suit(self, displacements: np.ndarray, diffusion: float) -> None:  # noqa: B027
        """Prepare for a step along these paths, each of which is a row, with this diffusion."""

    @abstractmethod
    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodal values of u. `boundary_values` are those at the `fixed` nodes."""

    @abstractmethod
    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull a derivative with respect to u back to the load, and to the boundary values."""


class Averaging(Projection):
    """The rule's points are a Lagrange space's nodes, so each node gets its cells' average."""

    def __init__(self, space: Space, fixed: bool):
        nodes = nodes_of(space)
        rule = rule_of(list(nodes), [1.0] * len(nodes))
        super().__init__(
            space, fd.dx(space.mesh(), degree=space.finat_element.degree, scheme=rule), fixed
        )
        w = fd.TestFunction(space)
        self._weights = assembler(sum(w[index] for index in np.ndindex(w.ufl_shape)) * self.dx)()

    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float = 0.0) -> np.ndarray:
        values = load / self._weights
        values[self.fixed] = boundary_values
        return values

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.solve(seed), seed[self.fixed]


class Galerkin(Projection):
    """Solves (u, w) + diffusion (∇u, ∇w) + stabilisation c J(u, w) = load.

    c J is the term of `penalty`. In 2-D on one rank the matrix is factored, as a C¹ element's
    always is. Anywhere else its factors would be large, or slow to use, so conjugate gradients
    solve to `tolerance`, with any `options` of the user's.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        dx: ufl.Measure,
        fixed: bool,
        stabilisation: float = 0.0,
        diffuses: bool = False,
        tolerance: float = 1e-13,
        options: Options | None = None,
    ):
        super().__init__(space, dx, fixed)
        self._stabilisation = stabilisation
        self._tolerance = tolerance
        self._options = options or Options().of("density")
        self._strengths = fd.Constant([0.0, 0.0])  # of the penalty and of the diffusion
        u = fd.TrialFunction(space)
        w = fd.TestFunction(space)
        form = fd.inner(u, w) * dx
        if diffuses:
            form += self._strengths[1] * fd.inner(fd.grad(u), fd.grad(w)) * dx
        if stabilisation:
            self._courant = Courant(space.mesh())
            form += self._strengths[0] * jump_penalty(space)
        self._system = ChangingMatrix(form)
        self._inverse: Factor | Krylov | None = None

    def suit(self, displacements: np.ndarray, diffusion: float) -> None:
        penalty = self._stabilisation
        if penalty:
            penalty *= penalty_factor(self._courant(displacements), tuning_for(self.space))
        if [penalty, diffusion] != self._strengths.dat.data_ro.tolist():
            fill(self._strengths, np.array([penalty, diffusion]))
            self._update()

    def solve(self, load: np.ndarray, boundary_values: np.ndarray | float = 0.0) -> np.ndarray:
        inverse = self._inverse or self._update()
        whole, on_boundary = self._vectors
        on_boundary.array_w[:] = np.ravel(boundary_values)
        self._boundary_rows.multTranspose(on_boundary, whole)
        rest = load - whole.array_r.reshape(load.shape)
        rest[self.fixed] = 0
        try:
            values = inverse.solve(rest)
        except Singular as error:
            raise ConvergenceError(f"the density could not be projected: {error}") from None
        values[self.fixed] = boundary_values
        return values

    def adjoint(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_load = self.solve(seed)
        whole, on_boundary = self._vectors
        whole.array_w[:] = by_load.ravel()
        self._boundary_rows.mult(whole, on_boundary)
        return by_load, seed[self.fixed] - on_boundary.array_r.reshape(seed[self.fixed].shape)

    def destroy(self) -> None:
        """Free the matrix now. Firedrake would hold it until Python next looks for cycles."""
        self._system.matrix.destroy()
        del self._inverse

    def _update(self) -> Factor | Krylov:
        self._system.assemble()
        self._eliminate_the_fixed()
        if self._inverse is None:
            self._inverse = self._solver()
        else:
            self._inverse.update()
        return self._inverse

    def _eliminate_the_fixed(self) -> None:
        """Keep the fixed nodes' rows apart, and give the matrix those of the identity."""
        matrix = self._system.matrix
        first, end = matrix.getOwnershipRange()
        rows = PETSc.IS().createGeneral((first + self.fixed).astype(PETSc.IntType), matrix.comm)
        columns = PETSc.IS().createStride(end - first, first, 1, matrix.comm)
        self._boundary_rows = matrix.createSubMatrix(rows, columns)
        self._vectors = self._boundary_rows.createVecs()
        matrix.zeroRowsColumns(rows, 1.0)

    def _solver(self) -> Factor | Krylov:
        matrix = self._system.matrix
        is_planar = self.space.mesh().topological_dimension == 2
        if is_planar and (self.space.comm.size == 1 or not is_lagrange(self.space)):
            return cholesky(matrix, thin=True)
        parameters = {"ksp_type": "cg", "ksp_rtol": self._tolerance, "pc_type": "jacobi"}
        krylov = Krylov(matrix, parameters, self._options)
        krylov.update()
        return krylov
