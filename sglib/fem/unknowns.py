"""The unknown z as one array: the state's values, which are ψ's and perhaps σ's, and last λ."""

import firedrake as fd
import numpy as np

from ..parallel import total
from . import geometry
from .geometry import Space

_LEAST_SCALE = 1e-3  # of the whole norm. Rounding error grows with ψ's constant


class Unknowns:
    """The layout of the values of a Function on this `potential_space`. Every rank has λ."""

    def __init__(self, space: Space):
        self.state_space = space[0].collapse()
        self.mesh = self.state_space.mesh()
        self.comm = self.mesh.comm
        self.is_mixed = bool(self.state_space.value_shape)
        self.degree = self.state_space.finat_element.degree
        self.psi_space = self.state_space
        if self.is_mixed:
            self.psi_space = fd.FunctionSpace(self.mesh, "CG", self.degree, variant="equispaced")
        self.area = geometry.size(self.mesh) ** 2  # ψ's unit
        self._shape = self.state_space.dof_dset.size, *self.state_space.value_shape
        self.one = self.zeros()  # the values of the constant ψ = 1
        self.psi(self.one)[self._point_values()] = 1
        # With these factors the values are pure numbers, and each counts once over all ranks.
        self.weights = self.zeros() + 1
        self.psi(self.weights)[:] = 1 / self.area
        self.weights[-1] = self.comm.size**-0.5

    def zeros(self) -> np.ndarray:
        return np.zeros(np.prod(self._shape) + 1)

    def state(self, u: np.ndarray) -> np.ndarray:
        """A view of all but λ. If mixed, it has a row for each node, which ends with ψ."""
        return u[:-1].reshape(self._shape)

    def psi(self, u: np.ndarray) -> np.ndarray:
        """A view of ψ's values."""
        return self.state(u)[:, -1] if self.is_mixed else self.state(u)

    def with_psi(self, psi: np.ndarray) -> np.ndarray:
        """The transpose of `psi`: these values, and zeros for the rest."""
        u = self.zeros()
        self.psi(u)[:] = psi
        return u

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(total(self.comm, a[:-1] @ b[:-1]) + a[-1] * b[-1])

    def scale_of(self, weighted: np.ndarray) -> float:
        """The norm of weighted values. ψ's mean is arbitrary, so a large one hardly counts."""
        sums = [weighted @ weighted, weighted @ self.one, self.one @ self.one]
        square, along, count = total(self.comm, sums)
        return max(square - along**2 / count, min(square, count), _LEAST_SCALE**2 * square) ** 0.5

    def _point_values(self) -> np.ndarray | slice:
        """Which of ψ's unknowns are its values. A C¹ element's others are derivatives."""
        if self.is_mixed:
            return slice(None)
        at_vertices = self.state_space.finat_element.entity_dofs()[0].values()
        nodes = self.state_space.cell_node_map().values_with_halo
        nodes = nodes[:, [dofs[0] for dofs in at_vertices]]
        return nodes[nodes < self._shape[0]]
