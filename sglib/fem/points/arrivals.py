"""The points at which paths arrive: those of a quadrature rule, in every cell."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..geometry import Space
from ..quadrature import point_space, symmetric_rule
from .cells import Cells, Ends


class Arrivals:
    """The points of a rule of this `degree`, on the mesh as it now lies."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int):
        self.mesh = mesh
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        self._degree = degree
        self._rule = symmetric_rule(mesh.topological_dimension, degree)
        self.dx = fd.dx(mesh, degree=degree, scheme=self._rule)
        self.cells = Cells(mesh)

        X = fd.SpatialCoordinate(mesh)
        self._points = fd.Function(self.space(X.ufl_shape)).interpolate(X).dat.data_ro
        nodes = self.space(()).cell_node_map().values
        self._homes = np.empty(nodes.size, np.int64)
        self._homes[nodes] = np.arange(len(nodes))[:, None]

    def space(self, shape: tuple[int, ...]) -> Space:
        """The space of a value of this shape at each point."""
        return point_space(self.mesh, self._rule, self._degree, shape)

    def walk(self, shifts: np.ndarray) -> Ends:
        """Go back by its shift from each point."""
        return self.cells.walk(self._homes, self._points, shifts)

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since."""
        same = np.array_equal(self._coordinates, self.mesh.coordinates.dat.data_ro)
        return not self.mesh.comm.allreduce(same, MPI.LAND)
