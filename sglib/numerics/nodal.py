"""The potential's unknown as values at Lagrange nodes, whatever its element."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.factors import Factor, cholesky
from .assembly import Operator, fill, owned


class NodalValues:
    """Converts states to and from rows of nodal values, which end with ψ's and begin with σ's."""

    def __init__(self, spaces: Any):
        """`spaces` is the `Spaces` that keeps this as its `nodal`."""
        self.spaces = spaces
        self._work = fd.Function(spaces.state)

    def to_state(self, values: np.ndarray) -> np.ndarray:
        """The nearest state. A C¹ element needs ψ's values alone."""
        if self.spaces.mixed:
            return values
        load, mass = self._projection
        return mass.solve(load(values[:, -1]))

    @cached_property
    def _projection(self) -> tuple[Operator, Factor]:
        """The L² projection onto a C¹ space, which Firedrake cannot interpolate into."""
        psi = self.spaces.psi
        nodes = self.spaces.psi_nodes
        w = fd.TestFunction(psi)
        dx = fd.dx(degree=2 * nodes.lattice.degree)
        mass = cholesky(Operator(fd.TrialFunction(psi) * w * dx).matrix, thin=False)
        return Operator(fd.TrialFunction(nodes.space) * w * dx), mass

    def of_state(self, state: np.ndarray) -> np.ndarray:
        """The inverse of `to_state`. It is exact for every element but HCT."""
        if self.spaces.mixed:
            return state
        psi = fill(self._work, state)
        return owned(fd.Function(self.spaces.psi_nodes.space).interpolate(psi))[:, None]

    def state_of(self, psi: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The state with these nodal values of ψ. `hessian` is one matrix, or one for each node."""
        i, j = np.triu_indices(self.spaces.dim)
        entries = np.broadcast_to(hessian[..., i, j], (len(psi), len(i)))
        return self.to_state(np.column_stack([entries, psi]))

    @cached_property
    def one(self) -> np.ndarray:
        """The state of the constant ψ = 1."""
        dim = self.spaces.dim
        count = len(self.spaces.psi_nodes.index)
        return self.state_of(np.ones(count), np.zeros((dim, dim))).round()

    def derivatives(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ, ∇ψ and D²ψ at the nodes, where broken derivatives are averaged.

        On a periodic box the first two leave out its `background`.
        """
        fill(self._work, state)
        values = self._sample()
        dim = self.spaces.dim
        return values[:, 0], values[:, 1 : 1 + dim], values[:, 1 + dim :].reshape(-1, dim, dim)

    @cached_property
    def _sample(self) -> Callable[[], np.ndarray]:
        dim = self.spaces.dim
        psi, hessian = self.spaces.unknowns(self._work)
        entries = [hessian[index] for index in np.ndindex(dim, dim)]
        return self.spaces.psi_nodes.sampling(fd.as_vector([psi, *fd.grad(psi), *entries]))
