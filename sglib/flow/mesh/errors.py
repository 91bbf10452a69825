"""The errors against an exact solution."""

import itertools

import firedrake as fd
import numpy as np

from ...fem.forms import psi_and_hessian
from ...fem.geometry import Space
from ...fem.kernels import assembler
from ...fem.points.sampling import Points
from ...fem.quadrature import symmetric_rule
from ...fem.unknowns import Unknowns
from ...fem.values import fill
from ...model.exact import ExactSolution
from ...parallel import total
from .problem_form import to_ufl


class ErrorNorms:
    """ψ's errors in the full H¹ and H² norms and in L², and α's in L². If mixed, σ is D²ψ."""

    def __init__(self, exact: ExactSolution, unknowns: Unknowns, densities: Space, scale: float):
        """`scale` is the mesh's unit of length, in the user's units."""
        mesh = unknowns.mesh
        dim = mesh.geometric_dimension
        self._units = scale ** (dim + np.array([0, 4, 2, 0]))
        self._unknowns = unknowns
        self._alpha = fd.Function(densities)
        self._state = fd.Function(unknowns.state_space)
        self._t = fd.Constant(0)
        self._eps = fd.Constant(0)
        pairs = list(itertools.combinations_with_replacement(range(dim), 2))
        psi, hessian = psi_and_hessian(self._state, dim)
        degree = 2 * max(unknowns.degree, 3) + 2
        rule = symmetric_rule(dim, degree)
        ours = fd.as_vector([self._alpha, psi, *fd.grad(psi), *(hessian[pair] for pair in pairs)])
        self._table = None
        if not unknowns.is_mixed:  # then the C¹ element's slow kernel serves every problem
            points = Points.of_rule(mesh, rule, degree)
            self._sample = points.sampler(ours)
            self._table = ours = fd.Function(points.shaped(ours.ufl_shape))
        known = [exact.alpha, exact.psi, *exact.grad_psi, *(exact.hessian[i][j] for i, j in pairs)]
        gaps = ours - to_ufl(known, fd.SpatialCoordinate(mesh), self._t, self._eps)
        squares = [gap**2 for gap in gaps]
        second = sum((1 + (i != j)) * squares[k] for k, (i, j) in enumerate(pairs, 2 + dim))
        parts = fd.as_vector([squares[0], squares[1], sum(squares[2 : 2 + dim]), second])
        dx = fd.dx(mesh, degree=degree, scheme=rule)
        cells = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=4))
        self._by_cell = assembler(fd.dot(parts, cells) * dx)

    def __call__(self, t: float, alpha: np.ndarray, state: np.ndarray, eps: float) -> dict:
        fill(self._t, t)
        fill(self._alpha, alpha)
        fill(self._state, self._unknowns.state(state))
        fill(self._eps, eps)
        if self._table is not None:
            fill(self._table, self._sample())
        density, *potential = self._units * total(self._unknowns.comm, self._by_cell().sum(axis=0))
        norms = np.sqrt([*np.cumsum(potential), density]).tolist()
        return dict(zip(("psi_l2", "psi_h1", "psi_h2", "alpha_l2"), norms, strict=True))
