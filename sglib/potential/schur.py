"""An approximate inverse of the mixed Jacobian, for Newton's iteration to refine.

The Jacobian is never assembled. σ is eliminated through its mass matrix, and the Schur complement
in ψ is replaced by a system in Δψ and ψ alone, which PETSc solves by multigrid. Neither solve need
be accurate, since that system is itself only near the complement.

That system has σ's negative eigenvalues set to zero. Newton's accelerated iteration makes up the
difference, and so does the adjoint's.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem.krylov import Krylov
from ..numerics import forms
from ..numerics.assembly import Action, ChangingMatrix, Operator, fill
from ..numerics.linear import Pinnable, pin_row
from ..numerics.multigrid import attach_levels, coarser
from ..numerics.spaces import Spaces

_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
PARAMETERS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 0.03,
    "ksp_max_it": 60,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_esteig": "0,0.15,0,1.1",
    "mg_levels_ksp_max_it": 3,
    "mg_levels_pc_type": "pbjacobi",
    **{f"mg_coarse_{name}": value for name, value in _MUMPS.items()},
}
# Fixed values make the residual large at the boundary, where it would hide a smooth error.
_FIXED = {"ksp_type": "gmres", "ksp_pc_side": "left", "ksp_rtol": 0.01}
_DIRECT = {"ksp_type": "preonly", **_MUMPS}
_MASS = {"ksp_type": "cg", "ksp_rtol": 0.03, "pc_type": "jacobi"}
_UNIT = 0.03  # of Δψ, over the nodes' squared spacing: it weighs the two fields in Krylov's norms
_PIN = 1e-5  # so weak that it settles ψ's constant alone, and multigrid sees no spike


class SchurFactor(Pinnable):
    """Stands in for the Jacobian's `PinnedFactor`."""

    cost = 8.0

    def __init__(
        self,
        blocks: list[Action],
        spaces: Spaces,
        sigma: Expr,
        eps: Expr,
        dx: fd.Measure,
        boundary: Callable[[Expr, Expr], fd.Form],
        direct: bool,
    ):
        """`blocks` are the Jacobian's `coupling_blocks`.

        `direct` factors the reduced system, as is done anyway on a mesh too small to coarsen.
        """
        self._nodes = nodes = spaces.psi_nodes
        self._blocks = blocks
        self._dim = spaces.dim
        self._fields = spaces.state.value_size
        options = spaces.options
        self._fixed: np.ndarray | None = None
        dx = dx(degree=2 * nodes.lattice.degree, scheme="default")
        mass = Operator(fd.TrialFunction(spaces.psi) * fd.TestFunction(spaces.psi) * dx)
        self._mass = Krylov(mass.matrix, _MASS, options.of("mass"))
        self._mass.update()

        self._sigma = nodes.sampling(fd.as_vector([sigma[i] for i in np.ndindex(sigma.ufl_shape)]))
        self._cofactor = fd.Function(fd.TensorFunctionSpace(spaces.mesh, spaces.psi.ufl_element()))
        pair = nodes.vector_space(2)
        unit = fd.Constant(_UNIT / nodes.lattice.spacing.min() ** 2)
        u, psi = fd.TrialFunction(pair)
        mu, w = fd.TestFunction(pair)
        trial = fd.as_vector([unit * u, psi])
        test = fd.as_vector([eps * unit * mu, w])  # with this ε the system is symmetric
        form = forms.reduced_jacobian(trial, test, self._cofactor, eps, dx)
        self._reduced = ChangingMatrix(form + boundary(trial, test))
        self._direct = direct or not any(coarser(nodes.lattice))
        self._matrix = self._reduced.matrix
        self._options = options

    @cached_property
    def krylov(self) -> Krylov:
        """The reduced system's solver, once it is known whether ψ is pinned or fixed."""
        if self._direct:
            return Krylov(self._matrix, _DIRECT, self._options)
        fixed = self._fixed is not None
        krylov = Krylov(self._matrix, PARAMETERS | (_FIXED if fixed else {}), self._options)
        attach_levels(krylov.ksp.pc, self._nodes, 2, fixed)
        return krylov

    def pin_and_update(self, pin: np.ndarray) -> None:
        """Set the reduced system up at the present σ, with ψ pinned at the same node."""
        self._assemble()
        pin_row(self._matrix, 2 * (pin // self._fields) + 1, _PIN)
        self.update()

    def fix_and_update(self, fixed: np.ndarray) -> None:
        """Factor the Jacobian again, with ψ fixed at the boundary's nodes."""
        self._assemble()
        self._fixed = fixed // self._fields
        super().fix_and_update(2 * self._fixed + 1)

    def update(self) -> None:
        self.krylov.update()

    def _assemble(self) -> None:
        """σ loses its negative eigenvalues, which would defeat the smoother."""
        values, axes = np.linalg.eigh(self._sigma().reshape(-1, self._dim, self._dim))
        others = np.where(np.eye(self._dim), 1, np.maximum(values, 0)[:, None]).prod(axis=2)
        fill(self._cofactor, axes * others[:, None] @ axes.transpose(0, 2, 1))
        self._reduced.assemble()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A block LU solve: eliminate σ, solve for ψ, and substitute back."""
        by_sigma, by_psi = [b.transpose for b in self._blocks[::-1]] if transpose else self._blocks
        z = np.zeros_like(rhs)
        z[:, :-1] = self._solve_sigma(rhs)
        z = np.column_stack([0 * z[:, :-1], self._solve_psi(rhs - by_sigma(z).reshape(z.shape))])
        z[:, :-1] = self._solve_sigma(rhs - by_psi(z).reshape(z.shape))
        return z

    def _solve_sigma(self, rhs: np.ndarray) -> np.ndarray:
        counts = 2 - np.equal(*np.triu_indices(self._dim))  # how often each entry occurs in σ
        return np.column_stack([self._mass.solve(load) for load in rhs.T[:-1]]) / counts

    def _solve_psi(self, rhs: np.ndarray) -> np.ndarray:
        """The reduced system is symmetric, so this is its own transpose."""
        load = np.column_stack([np.zeros(len(rhs)), rhs[:, -1]])
        if self._fixed is not None:
            load[self._fixed] = 0
        return self.krylov.solve(load)[:, 1]
