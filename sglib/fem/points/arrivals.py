"""The points at which paths arrive: those of a quadrature rule, or a Lagrange space's nodes."""

import numpy as np
import ufl
from mpi4py import MPI

from ..geometry import Space
from .cells import Cells, Ends
from .polynomials import is_lagrange, nodes_of
from .sampling import Points

_INWARD = 1e-9  # of its way to the middle: a walk from a cell's facet starts so far inside


class Arrivals(Points):
    """Such points, on the mesh as it now lies. Each has a home, which is a cell that holds it."""

    def __init__(self, space: Space, dx: ufl.Measure):
        super().__init__(space, dx)
        self._vertices = self.mesh.coordinates.dat.data_ro.copy()
        self.cells = Cells(self.mesh)
        nodes = space.cell_node_map().values
        places = np.empty(space.dof_dset.total_size, np.int32)
        places[nodes.ravel()] = np.arange(nodes.size)
        self._homes, within = np.divmod(places[: space.dof_dset.size], nodes.shape[1])
        self._inward = None
        if is_lagrange(space):
            corners = self.cells.corners[self._homes]
            reference = np.array(nodes_of(space))[within]
            edges = corners[:, 1:] - corners[:, :1]
            points = corners[:, 0] + np.einsum("pi,pij->pj", reference, edges)
            self._inward = _INWARD * (corners.mean(axis=1) - points)
            self._starts = points + self._inward
        else:
            self._starts = self.coordinates

    def walk(self, shifts: np.ndarray, sliding: bool, out: np.ndarray) -> Ends:
        """Go back by its shift from each point, as `Cells.walk` does."""
        if self._inward is not None:
            shifts = shifts + self._inward
        return self.cells.walk(self._homes, self._starts, shifts, sliding, out)

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since."""
        same = np.array_equal(self._vertices, self.mesh.coordinates.dat.data_ro)
        return not self.mesh.comm.allreduce(same, MPI.LAND)
