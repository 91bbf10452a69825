"""An approximate inverse of the mixed Jacobian in 3-D, for Newton's iteration to refine.

Factoring the seven coupled fields takes about 40 times the work of factoring two. So σ is
eliminated through its mass matrix, and the Schur complement in ψ is replaced by a system in ψ and
Δψ alone, which is factored. The iteration count does not grow with the mesh.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..numerics import forms
from ..numerics.assembly import ChangingMatrix, Operator
from ..numerics.linear import Factor, PinnedFactor, cholesky, fix_rows
from ..numerics.spaces import Spaces

_ENTRY_WEIGHTS = (1, 2, 2, 1, 2, 1)  # how often each entry of σ's upper triangle occurs in σ


class SchurFactor:
    """Stands in for the Jacobian's `PinnedFactor`."""

    cost = PinnedFactor.cost

    def __init__(
        self,
        matrix: PETSc.Mat,
        spaces: Spaces,
        sigma: Expr,
        eps: Expr,
        dx: fd.Measure,
        boundary: Callable[[Expr, Expr], fd.Form] | None = None,
    ):
        self._jacobian, self._vectors = matrix, matrix.createVecs()
        mass = Operator(fd.TrialFunction(spaces.psi) * fd.TestFunction(spaces.psi) * dx)
        self._mass: Factor = cholesky(mass.matrix, thin=False)
        pair = spaces.psi_nodes.vector_space(2)
        trial, test = fd.TrialFunction(pair), fd.TestFunction(pair)
        form = forms.reduced_jacobian(trial, test, sigma, eps, dx)
        if boundary:
            form += boundary(trial, test)
        self._reduced = ChangingMatrix(form)
        self._schur = PinnedFactor(self._reduced.matrix)

    def pin_and_update(self, pin: np.ndarray) -> None:
        """Factor the reduced system at the present σ, with ψ pinned at the same node."""
        self._reduced.assemble()
        self._schur.pin_and_update(2 * (pin // 7) + 1)

    def fix_and_update(self, fixed: np.ndarray) -> None:
        """Likewise, with ψ fixed at the same nodes in both systems."""
        fix_rows(self._jacobian, fixed)
        self._reduced.assemble()
        self._schur.fix_and_update(2 * (fixed // 7) + 1)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A block LU solve: eliminate σ, solve for ψ, and substitute back."""
        z = np.zeros_like(rhs)

        def left_over() -> np.ndarray:
            x, y = self._vectors
            x.array_w[:] = z.ravel()
            (self._jacobian.multTranspose if transpose else self._jacobian.mult)(x, y)
            return rhs - y.array_r.reshape(rhs.shape)

        def add_sigma(load: np.ndarray) -> None:
            for entry, weight in enumerate(_ENTRY_WEIGHTS):
                z[:, entry] += self._mass.solve(load[:, entry]) / weight

        add_sigma(rhs)
        pair = np.column_stack([np.zeros(len(rhs)), left_over()[:, -1]])
        z[:, -1] = self._schur.solve(pair, transpose)[:, -1]
        add_sigma(left_over())
        return z
