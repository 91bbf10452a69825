"""Keeping the density within bounds without losing mass.

A polynomial lies between the least and the greatest of its Bernstein coefficients. Clipping those
bounds α everywhere, where clipping its nodal values would bound it at the nodes alone.
"""

import firedrake as fd
import numpy as np

from ..numerics.assembly import Operator, owned
from ..numerics.parallel import dot
from ..numerics.spaces import Spaces


class Limiter:
    """Clips a density, then restores its mass where there is room between the bounds."""

    def __init__(self, spaces: Spaces):
        self.comm = spaces.comm
        degree = spaces.alpha_nodes.lattice.degree
        bernstein = fd.FunctionSpace(spaces.mesh, "Bernstein", degree)
        self._to_bernstein = Operator(fd.interpolate(fd.TrialFunction(spaces.alpha), bernstein))
        self._to_nodal = Operator(fd.interpolate(fd.TrialFunction(bernstein), spaces.alpha))
        self._volumes = owned(fd.assemble(fd.TestFunction(bernstein) * fd.dx(degree=degree)))

    def __call__(self, alpha: np.ndarray, lower: float, upper: float, mass: float) -> np.ndarray:
        c = np.clip(self._to_bernstein(alpha), lower, upper)
        for _ in range(60):
            # Values on a bound stay there, so empty regions stay empty.
            room = (c - lower) * (upper - c)
            capacity = dot(self.comm, self._volumes, room)
            if capacity <= 0:
                break
            wanted = (mass - dot(self.comm, self._volumes, c)) / capacity
            most = 1 / (upper - lower)
            c += np.clip(wanted, -most, most) * room
            if abs(wanted) <= most:
                break
        return np.clip(self._to_nodal(c), lower, upper)  # this clip removes rounding error alone
