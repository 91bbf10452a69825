"""A density on the mesh as point masses, at the points of a quadrature rule."""

import firedrake as fd
import numpy as np

from ..fem.quadrature import symmetric_rule
from ..numerics.spaces import Points, Spaces
from .carrier import Sample


class MeshSampler:
    def __init__(self, spaces: Spaces):
        self.spaces = spaces
        # Degree 5 integrates a cubic density's second moments exactly.
        points = Points.of_rule(spaces.mesh, symmetric_rule(spaces.dim, 5), 5)
        self.X, self.weights = np.array(points.coordinates.T, order="C"), points.weights
        psi, pairs = fd.TrialFunction(spaces.psi), np.transpose(np.triu_indices(spaces.dim))
        second = [psi] if spaces.mixed else [psi.dx(i).dx(j) for i, j in pairs.tolist()]
        self._alpha = points.sampler(fd.as_vector([fd.TrialFunction(spaces.alpha)]))
        self._gradient = points.sampler(fd.grad(psi))
        self._second = points.sampler(fd.as_vector(second))

    def __call__(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        count = len(self.weights)
        gradient = self._gradient(self.spaces.psi_part(state)).reshape(count, self.spaces.dim).T
        if self.spaces.mixed:
            hessian = np.array([self._second(entry) for entry in state.T[:-1]])
        else:
            hessian = self._second(state).reshape(count, 3).T
            hessian[::2] += self.spaces.domain.wraps[:, None]
        return Sample(self.X, self._alpha(alpha) * self.weights, gradient, hessian, alpha)
