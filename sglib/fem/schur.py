"""An approximate inverse of the mixed Jacobian, for Newton's iteration to refine.

The Jacobian is never assembled. σ is eliminated through its mass matrix. The Schur complement in ψ
is then of fourth order, and dense. It is replaced by the same operator as two of second order, in
u = Δψ and ψ:

    (u, μ) + (∇ψ, ∇μ) + ε(∇u, ∇w) − (cof σ ∇ψ, ∇w)

That has two fields where the Jacobian has four, or seven in 3-D. PETSc solves it by multigrid, or
factors it. Neither solve need be accurate, since the system is itself only near the complement. It
has σ's negative eigenvalues set to zero, and none of a user's terms. Anderson's acceleration makes
up the difference, in the adjoint too.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, grad
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..parallel import total
from . import geometry
from .bordered import fix_rows, pin_row
from .forms import psi_and_hessian
from .grid import Grid
from .kernels import ChangingMatrix
from .krylov import Krylov, Options
from .linear_maps import MatrixFree
from .multigrid import attach_levels, coarser
from .points.sampling import Points
from .unknowns import Unknowns
from .values import fill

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


class Schur:
    """The `Inverse` of a mixed `jacobian` at z. With no `grid` for multigrid, it uses factors."""

    cost = 8.0
    is_exact = False

    def __init__(
        self,
        jacobian: ufl.Form,
        unknowns: Unknowns,
        z: fd.Function,
        eps: Expr,
        grid: Grid | None,
        options: Options,
    ):
        mesh = unknowns.mesh
        self._dim = mesh.geometric_dimension
        self._fields = unknowns.state_space.value_size
        self._nodes = Points.lagrange(mesh, unknowns.degree)
        self._blocks = _coupling_blocks(jacobian)
        self._eps = eps
        self._grid = grid if grid and any(coarser(grid)) else None
        self._options = options
        self._dx = fd.dx(mesh, degree=2 * unknowns.degree)
        space = self._nodes.space
        mass = ChangingMatrix(fd.TrialFunction(space) * fd.TestFunction(space) * self._dx)
        mass.assemble()
        self._mass = Krylov(mass.matrix, _MASS, options.of("mass"))
        self._mass.update()
        _, sigma = psi_and_hessian(fd.split(z)[0], self._dim)
        self._sigma = self._nodes.sampler(sigma)
        self._cofactor = fd.Function(self._nodes.shaped(sigma.ufl_shape))
        self._spacing = geometry.cell_widths(mesh).min() / unknowns.degree

    @cached_property
    def _reduced(self) -> ChangingMatrix:
        pair = self._nodes.shaped((2,))
        unit = fd.Constant(_UNIT / self._spacing**2)
        eps = self._eps
        u, psi = fd.TrialFunction(pair)
        mu, w = fd.TestFunction(pair)
        u = unit * u
        mu = eps * unit * mu  # with this ε the system is symmetric
        flux = eps * grad(u) - dot(self._cofactor, grad(psi))
        form = (u * mu + dot(grad(psi), grad(mu)) + dot(flux, grad(w))) * self._dx
        if self._has_fixed:
            nu = fd.FacetNormal(self._nodes.mesh)
            form -= dot(grad(psi) * mu + eps * u * grad(w), nu) * fd.ds(
                metadata=self._dx.metadata()
            )
        return ChangingMatrix(form)

    @cached_property
    def krylov(self) -> Krylov:
        """The reduced system's solver."""
        if self._grid is None:
            return Krylov(self._reduced.matrix, _DIRECT, self._options)
        parameters = PARAMETERS | (_FIXED if self._has_fixed else {})
        krylov = Krylov(self._reduced.matrix, parameters, self._options)
        attach_levels(krylov.ksp.pc, self._grid, self._nodes.coordinates, 2, self._has_fixed)
        return krylov

    def update(self, pin: np.ndarray, fixed: np.ndarray) -> None:
        """Set the reduced system up at the present σ, with ψ pinned or fixed at the same nodes."""
        self._fixed = fixed // self._fields
        self._has_fixed = bool(total(self._nodes.mesh.comm, len(fixed)))
        # σ loses its negative eigenvalues, which would defeat the smoother.
        values, axes = np.linalg.eigh(self._sigma())
        others = np.where(np.eye(self._dim), 1, np.maximum(values, 0)[:, None]).prod(axis=2)
        fill(self._cofactor, axes * others[:, None] @ axes.mT)
        self._reduced.assemble()
        fix_rows(self._reduced.matrix, 2 * self._fixed + 1)
        pin_row(self._reduced.matrix, 2 * (pin // self._fields) + 1, _PIN)
        self.krylov.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A block LU solve: eliminate σ, solve for ψ, and substitute back."""
        by_sigma, by_psi = [b.transpose for b in self._blocks[::-1]] if transpose else self._blocks
        rhs = rhs.reshape(-1, self._fields)
        found = np.zeros_like(rhs)
        found[:, :-1] = self._solve_sigma(rhs)
        found[:, -1] = self._solve_psi(rhs - by_sigma(found))
        found[:, :-1] = self._solve_sigma(rhs - by_psi(found))
        return found.ravel()

    def _solve_sigma(self, rhs: np.ndarray) -> np.ndarray:
        counts = 2 - np.equal(*np.triu_indices(self._dim))  # how often each entry occurs in σ
        return np.column_stack([self._mass.solve(load) for load in rhs.T[:-1]]) / counts

    def _solve_psi(self, rhs: np.ndarray) -> np.ndarray:
        """The reduced system is symmetric, so this is its own transpose."""
        load = np.column_stack([np.zeros(len(rhs)), rhs[:, -1]])
        load[self._fixed] = 0
        return self.krylov.solve(load)[:, 1]


def _coupling_blocks(jacobian: ufl.Form) -> list[MatrixFree]:
    """The blocks of a mixed Jacobian by which σ enters ψ's equations, and ψ enters σ's."""
    test, trial = jacobian.arguments()
    form = expand_derivatives(jacobian)

    def part(argument: fd.Argument, psi: bool) -> Expr:
        last = len(argument) - 1
        return fd.as_vector([v if (i == last) == psi else 0 for i, v in enumerate(argument)])

    return [
        MatrixFree(fd.replace(form, {test: part(test, psi), trial: part(trial, not psi)}))
        for psi in (True, False)
    ]
