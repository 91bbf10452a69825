"""The paper's transport: follow each point's path back over a step, and project what it finds."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations
from scipy.spatial import KDTree
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..errors import InputError, finite
from .forms import dimension
from .potential import on_boundary
from .quadrature import symmetric_rule


class SemiLagrangian:
    """Steps of ∂α/∂t + v·∇α = F, for α in `space`.

    α is `inflow` on the boundary, and a path that enters the mesh brings that in. If the data are
    formulas in a Constant `t`, give it here and set it to each step's end. They are then read at
    the time when a path enters, and not only at the place.
    """

    @no_annotations
    def __init__(self, space: Any, inflow: Any = 0, t: fd.Constant | None = None):
        self.mesh = mesh = space.mesh()
        self.inflow, self.t, dim = inflow, t, dimension(mesh)
        rule = symmetric_rule(dim, degree := max(6, 2 * space.finat_element.degree))
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme=rule)
        self._points = fd.Function(fd.VectorFunctionSpace(mesh, element))
        self._carried, self._times = (fd.Function(fd.FunctionSpace(mesh, element)) for _ in "ct")
        self._arrivals = self._here(fd.SpatialCoordinate(mesh))
        self._facets, self._new = _boundary_facets(mesh), fd.Function(space)
        w, dx = fd.TestFunction(space), fd.dx(degree=degree, scheme=rule)
        sides = fd.TrialFunction(space) * w * dx, self._carried * w * dx
        edge = on_boundary(space, inflow)
        problem = fd.LinearVariationalProblem(*sides, self._new, edge, constant_jacobian=True)
        self._projection = fd.LinearVariationalSolver(problem)

    def step(
        self, alpha: fd.Function, velocity: Any, dt: Any, source: Any = 0, midpoint: bool = False
    ) -> fd.Function:
        """α a step later, as a new Function. The paths follow Euler's rule, as in Algorithm 1.

        The `midpoint` rule has second order, if `velocity` is that of the middle of the step.
        """
        if annotate_tape():  # pyadjoint would take the departure points for constants
            raise InputError("this step has no adjoint: use sglib.Simulation for gradients")
        dt, X = finite("dt", float(dt)), self._arrivals
        shift = dt * self._here(velocity)
        if midpoint:
            shift = dt * self._at(velocity, X - self._lasting(shift / 2)[:, None] * shift / 2)
        lasting = self._lasting(shift)
        starts, entered = X - lasting[:, None] * shift, lasting < 1
        inflow = self._at(self.inflow, starts, dt * lasting)
        carried = np.where(entered, inflow, self._at(alpha, starts))
        back = lasting / 2 * midpoint  # how far back along its path the source is read
        gain = self._at(source, X - back[:, None] * shift, dt * back)
        self._carried.dat.data_wo[:] = carried + dt * lasting * gain
        self._projection.solve()
        return self._new.copy(deepcopy=True)

    def _here(self, expression: Any) -> np.ndarray:
        """Its values at the arrival points, which are those of a quadrature rule."""
        like = self._points if ufl.as_ufl(expression).ufl_shape else self._carried
        values = fd.Function(like.function_space()).interpolate(expression).dat.data_ro.copy()
        if any(self.mesh.comm.allgather(not np.isfinite(values).all())):
            raise InputError("the velocity, the inflow or the source is not finite")
        return values

    def _at(self, expression: Any, points: np.ndarray, earlier: Any = 0.0) -> np.ndarray:
        """Its values at a point for each arrival point. A formula is read so much `earlier`."""
        expression = expand_derivatives(ufl.as_ufl(expression))
        if extract_coefficients(expression):
            cloud = fd.VertexOnlyMesh(self.mesh, points, redundant=False)
            space = fd.VectorFunctionSpace if expression.ufl_shape else fd.FunctionSpace
            found, ordered = (fd.Function(space(m, "DG", 0)) for m in (cloud, cloud.input_ordering))
            return ordered.interpolate(found.interpolate(expression)).dat.data_ro.copy()
        self._points.dat.data_wo[:] = points
        moved = {fd.SpatialCoordinate(self.mesh): self._points}
        if self.t is not None:
            self._times.dat.data_wo[:] = float(self.t) - earlier
            moved[self.t] = self._times
        return self._here(ufl.replace(expression, moved))

    def _lasting(self, shift: np.ndarray) -> np.ndarray:
        """The share of each path that lies after its last crossing of the boundary."""
        X, facets, lasting = self._arrivals, self._facets, np.ones(len(shift))
        middles = facets.mean(axis=1)
        reach = np.linalg.norm(facets - middles[:, None], axis=2).max()
        reach += np.linalg.norm(shift, axis=1).max(initial=0) / 2
        paths, walls = (KDTree(p, balanced_tree=False) for p in (X - shift / 2, middles))
        near = paths.sparse_distance_matrix(walls, reach, output_type="ndarray")
        for pairs in np.array_split(near, len(near) // 100_000 + 1):
            # X − s·shift = the facet's first corner + Σ βₖ · its k-th edge from there
            path, corners = pairs["i"], facets[pairs["j"]]
            columns = np.hstack([shift[path, None], corners[:, 1:] - corners[:, :1]]).mT
            meets = np.linalg.det(columns) != 0
            gaps = (X[path] - corners[:, 0])[meets, :, None]
            s, *beta = np.linalg.solve(columns[meets], gaps)[..., 0].T
            crosses = (s > 0) & (np.min([*beta, 1 - sum(beta)], axis=0) > -1e-9)
            np.minimum.at(lasting, path[meets][crosses], s[crosses])
        return lasting


def _boundary_facets(mesh: fd.MeshGeometry) -> np.ndarray:
    """The corners of those of every rank, since a path may end far from where it enters."""
    X = mesh.coordinates
    cells = X.dat.data_ro_with_halos[X.exterior_facet_node_map().values]
    # A simplex's i-th facet lacks its i-th vertex.
    own = np.arange(cells.shape[1]) != mesh.exterior_facets.local_facet_dat.data_ro.reshape(-1, 1)
    return np.concatenate(mesh.comm.allgather(cells[own].reshape(-1, len(X), len(X))))
