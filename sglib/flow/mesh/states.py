"""The potential's state as values at Lagrange nodes, whatever its element."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ...fem import geometry
from ...fem.forms import psi_and_hessian
from ...fem.kernels import Assembler
from ...fem.linear_maps import Assembled
from ...fem.projection import Galerkin
from ...fem.unknowns import Unknowns
from ...fem.values import fill
from .nodes import Nodes


class NodalStates:
    """Converts z's values to and from a row for each node, which ends with ψ and begins with σ.

    On a periodic mesh, ψ and ∇ψ are here those of its periodic part.
    """

    def __init__(self, unknowns: Unknowns, nodes: Nodes):
        self._unknowns = unknowns
        self.nodes = nodes
        self._dim = unknowns.mesh.geometric_dimension
        self._state = fd.Function(unknowns.state_space)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """The nearest state, with λ = 0. A C¹ element needs ψ's values alone."""
        if self._unknowns.is_mixed:
            return np.append(rows, 0.0)
        load, projection = self._projection
        return np.append(projection.solve(load(rows[:, -1])), 0.0)

    @cached_property
    def _projection(self) -> tuple[Assembled, Galerkin]:
        """The L² projection onto a C¹ space, which Firedrake cannot interpolate into."""
        space = self._unknowns.psi_space
        dx = fd.dx(degree=2 * self._unknowns.degree)
        load = Assembled(fd.TrialFunction(self.nodes.space) * fd.TestFunction(space) * dx)
        return load, Galerkin(space, dx, fixed=False)

    def rows(self, state: np.ndarray) -> np.ndarray:
        """The inverse of `from_rows`. It is exact for every element but HCT."""
        if self._unknowns.is_mixed:
            return self._unknowns.state(state).copy()
        return self.derivatives(state)[0][:, None]

    def of(self, psi: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The state with these nodal values of ψ. `hessian` is one matrix, or one for each node."""
        i, j = np.triu_indices(self._dim)
        entries = np.broadcast_to(hessian[..., i, j], (len(psi), len(i)))
        return self.from_rows(np.column_stack([entries, psi]))

    def derivatives(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ, ∇ψ and D²ψ at the nodes, where broken derivatives are averaged."""
        fill(self._state, self._unknowns.state(state))
        values = self._sample()
        dim = self._dim
        return values[:, 0], values[:, 1 : 1 + dim], values[:, 1 + dim :].reshape(-1, dim, dim)

    @cached_property
    def _sample(self) -> Assembler:
        dim = self._dim
        psi, hessian = psi_and_hessian(self._state, dim, geometry.background(self._unknowns.mesh))
        entries = [hessian[index] for index in np.ndindex(dim, dim)]
        return self.nodes.points.sampler(fd.as_vector([psi, *fd.grad(psi), *entries]))
