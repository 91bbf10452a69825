"""The errors against an exact solution."""

import itertools

import firedrake as fd
import numpy as np

from ..fem.forms import psi_and_hessian
from ..fem.quadrature import symmetric_rule
from ..model.exact import ExactSolution
from ..numerics.assembly import assembler, fill
from ..numerics.forms import to_ufl
from ..numerics.parallel import total
from ..numerics.spaces import Points, Spaces, Tabulated


class ErrorNorms:
    """ψ's errors in the full H¹ and H² norms and in L², and α's in L². If mixed, σ is D²ψ."""

    def __init__(self, exact: ExactSolution, spaces: Spaces, scale: float = 1.0):
        """`scale` is the mesh's unit of length, in the user's units."""
        self._units = scale ** (spaces.dim + np.array([0, 4, 2, 0]))
        mesh = spaces.mesh
        dim = spaces.dim
        self.comm = spaces.comm
        self._alpha = fd.Function(spaces.alpha)
        self._state = fd.Function(spaces.state)
        self._t = fd.Constant(0)
        self._eps = fd.Constant(0)
        pairs = list(itertools.combinations_with_replacement(range(dim), 2))
        psi, hessian = psi_and_hessian(self._state, dim)
        degree = 2 * max(spaces.psi_nodes.lattice.degree, 3) + 2
        rule = symmetric_rule(dim, degree)
        ours = fd.as_vector([self._alpha, psi, *fd.grad(psi), *(hessian[pair] for pair in pairs)])
        self._table = None if spaces.mixed else Tabulated(ours, Points.of_rule(mesh, rule, degree))
        if self._table:
            ours = self._table.function
        known = [exact.alpha, exact.psi, *exact.grad_psi, *(exact.hessian[i][j] for i, j in pairs)]
        gaps = ours - to_ufl(known, fd.SpatialCoordinate(mesh), self._t, self._eps)
        squares = [gap**2 for gap in gaps]
        second = sum((1 + (i != j)) * squares[k] for k, (i, j) in enumerate(pairs, 2 + dim))
        parts = fd.as_vector([squares[0], squares[1], sum(squares[2 : 2 + dim]), second])
        dx = fd.dx(mesh, degree=degree, scheme=rule)
        cells = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=4))
        self._by_cell = assembler(fd.dot(parts, cells) * dx)

    def __call__(self, alpha: np.ndarray, state: np.ndarray, t: float, eps: float) -> dict:
        for pair in (self._alpha, alpha), (self._state, state), (self._t, t), (self._eps, eps):
            fill(*pair)
        if self._table:
            self._table.update()
        density, *potential = self._units * total(self.comm, self._by_cell().sum(axis=0))
        norms = np.sqrt([*np.cumsum(potential), density]).tolist()
        return dict(zip(("psi_l2", "psi_h1", "psi_h2", "alpha_l2"), norms, strict=True))
