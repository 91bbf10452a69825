"""From Firedrake's Functions on any mesh to fields on a lattice over its bounding box."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from scipy.spatial import KDTree
from ufl.core.expr import Expr

from .. import fem
from ..errors import InputError, choice, finite, integer, quote
from ..fem import geometry
from ..fem.points.cells import Cells
from ..fem.points.polynomials import polynomials_of
from ..fem.points.sampling import Points
from ..fem.points.templates import degree_of
from ..fem.potential import Datum
from ..fem.quadrature import shaped_space, standard_rule
from ..model.basins import Basin, Box
from ..parallel import joined
from .distance import MeshSnapshot, Quadrature
from .lattice import Field, Lattice
from .snapshot import Snapshot

_CELLS = {2: (120, 400), 3: (16, 40)}  # the least and the most of the lattice's, along an axis


@no_annotations
def snapshot_of(
    z: fd.Function,
    alpha: Datum,
    t: float = 0,
    basin: Basin | None = None,
    model: str = "standard",
    n: int | None = None,
) -> Snapshot:
    """Convert a state of `sglib.fem`, for the plots, the physical fields and `analysis.distance`.

    Its fields are NaN beyond a cell of its lattice outside the mesh. Every rank gets all of it.

    Parameters
    ----------
    z
        The state, on a `fem.potential_space`.
    alpha
        The density, as a number, a Function or an expression.
    t
        The time.
    basin
        The `Box`, `Ellipse` or `Polygon` that ∇ψ fills. Charts and grids need it.
    model
        "standard", or "slice" for an Eady slice.
    n
        The lattice's quadratic cells along each axis. By default they are smaller than most of the
        mesh's, up to 400 in 2-D and 40 in 3-D.

    Returns
    -------
    Snapshot
        The flow, on a uniform lattice over the mesh's bounding box.
    """
    if not (isinstance(z, fd.Function) and len(z.subfunctions) == 2):
        raise InputError(f"z must be a Function on a fem.potential_space, not {quote(z)}")
    if not isinstance(alpha, Expr):
        alpha = fd.Constant(finite("alpha", alpha))
    if alpha.ufl_shape:
        raise InputError("alpha must be a scalar")
    mesh = z.function_space()[0].mesh()
    dim = mesh.geometric_dimension
    if basin is not None and getattr(basin, "dim", None) != dim:
        raise InputError(f"basin must be a {dim}-D Box, Ellipse or Polygon, not {quote(basin)}")
    t = finite("t", float(t))
    model = choice("model", model, ("standard", "slice"))

    sampler = Resampling(mesh, n)
    psi, hessian, _ = fem.split(z)
    periodic_part = psi - geometry.background(mesh)
    degree = degree_of(z)
    density = fd.Function(fd.FunctionSpace(mesh, "DG", max(3, degree_of(alpha))))
    snapshot = Snapshot(
        t,
        basin,
        alpha=sampler(density.interpolate(alpha)),
        psi=sampler(_continuous(periodic_part, mesh, degree)),
        gradient=sampler(_continuous(ufl.grad(periodic_part), mesh, degree)),
        hessian=sampler(_continuous(hessian, mesh, degree)),
        model=model,
    )
    snapshot = snapshot.with_background(sampler.lattice.domain)
    return MeshSnapshot(**vars(snapshot), quadrature=quadrature_of(z, alpha))


def quadrature_of(z: fd.Function, alpha: Expr) -> Quadrature:
    """The flow at the points of a rule that measures its element's errors, on every rank."""
    mesh = z.function_space()[0].mesh()
    degree = 2 * max(degree_of(z), 3) + 2
    points = Points.of_rule(mesh, standard_rule(mesh.geometric_dimension, degree), degree)
    psi, hessian, _ = fem.split(z)
    fields = {"psi": psi, "gradient": ufl.grad(psi), "hessian": hessian, "alpha": alpha}
    values = {name: joined(mesh.comm, points.sampler(field)()) for name, field in fields.items()}
    coordinates = joined(mesh.comm, points.coordinates)
    return Quadrature(coordinates, joined(mesh.comm, points.weights), values)


def _continuous(expression: Expr, mesh: fd.MeshGeometry, degree: int) -> fd.Function:
    element = fd.FiniteElement("CG", mesh.ufl_cell(), degree)
    result = fd.Function(shaped_space(mesh, element, expression.ufl_shape))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    return result.project(expression, solver_parameters=options)


class Resampling:
    """Reads Functions at the nodes of a lattice. Each is reached from the nearest cell's middle."""

    def __init__(self, mesh: fd.MeshGeometry, n: int | None):
        self._mesh = mesh
        self._cells = Cells(mesh)
        comm = mesh.comm
        corners = np.concatenate(comm.allgather(self._cells.corners))
        self.lattice = _lattice_over(corners, geometry.periodic_axes(mesh), n)

        middles = corners.mean(axis=1)
        nearest = KDTree(middles, balanced_tree=False).query(self.lattice.points)[1]
        cells = nearest - (comm.exscan(self._cells.owned) or 0)
        self._nodes = np.flatnonzero((cells >= 0) & (cells < self._cells.owned))
        starts = middles[nearest[self._nodes]]
        shifts = starts - self.lattice.points[self._nodes]
        self._ends = self._cells.walk(cells[self._nodes], starts, shifts)

        self._beyond = (self._ends.points[:, -1:] - 1) * shifts  # from the walk's end to the node
        # A cell of the lattice that meets the mesh has no node farther beyond a wall than this.
        normals = self._ends.normals
        allowed = np.abs(normals) @ (self.lattice.domain.lengths / self.lattice.cells)
        distances = np.abs(np.vecdot(normals, self._beyond[self._ends.walled]))
        self._outside = self._ends.walled[distances > allowed]

    def __call__(self, function: fd.Function) -> Field:
        """Just outside the mesh, the field goes on along its slope."""
        polynomials = polynomials_of(function)
        samples = fd.Function(polynomials.space(self._mesh, function.ufl_shape))
        where = samples.interpolate(function), self._cells, self._ends
        slopes = polynomials.gradients(*where)
        own = polynomials.values(*where) + np.einsum("pci,pi->pc", slopes, self._beyond)
        own[self._outside] = np.nan
        values = np.empty((self.lattice.size, own.shape[1]))
        for nodes, part in self._mesh.comm.allgather((self._nodes, own)):
            values[nodes] = part
        return Field(self.lattice, values.reshape(-1, *function.ufl_shape))


def _lattice_over(corners: np.ndarray, periodic: np.ndarray, n: int | None) -> Lattice:
    if periodic[2:].any():
        raise InputError("a snapshot cannot be periodic in the vertical")
    sides = np.column_stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
    box = Box(sides, [name for name, wraps in zip("xy", periodic, strict=False) if wraps])
    if n is not None:
        return Lattice(box, integer("n", n, 1, 2000 if box.dim == 2 else 100), 2)
    small_cell = np.quantile(np.ptp(corners, axis=1), 0.1, axis=0)
    counts = np.clip(np.rint(2 * box.lengths / small_cell), *_CELLS[box.dim])
    return Lattice(box, tuple(counts.astype(int).tolist()), 2)
