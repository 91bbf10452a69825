"""What the method needs to know of a mesh: its cells, how they join, and its periods."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from scipy.spatial import ConvexHull
from ufl.core.expr import Expr

from ..errors import InputError
from ..parallel import extremes, total

Space = fd.functionspaceimpl.WithGeometry  # what Firedrake's FunctionSpace gives
WALL = -1  # in place of the cell across a facet
_DENT = 1e-3  # a mesh whose volume and surface are so near to its hull's counts as convex
Found = TypeVar("Found")


def dimension(mesh: fd.MeshGeometry) -> int:
    """The mesh's dimension. Raises InputError unless it is of straight triangles or tetrahedra."""
    dim = mesh.topological_dimension
    straight = mesh.ufl_coordinate_element().embedded_superdegree == 1
    if dim < 2 or not (straight and mesh.ufl_cell().is_simplex):
        raise InputError("the mesh must be of straight triangles or tetrahedra")
    if mesh.geometric_dimension != dim:
        raise InputError("the mesh's triangles have three coordinates. If it is flat, leave out z")
    return dim


def while_it_lies(find: Callable[[fd.MeshGeometry], Found]) -> Callable[[fd.MeshGeometry], Found]:
    """Cache what is found of a mesh until its coordinates change."""
    known: WeakKeyDictionary[fd.MeshGeometry, tuple[np.ndarray, Found]] = WeakKeyDictionary()

    @wraps(find)
    @no_annotations
    def cached(mesh: fd.MeshGeometry) -> Found:
        X = mesh.coordinates.dat.data_ro
        if not mesh.comm.allreduce(mesh in known and np.array_equal(known[mesh][0], X), MPI.LAND):
            known[mesh] = X.copy(), find(mesh)
        return known[mesh][1]

    return cached


@while_it_lies
def size(mesh: fd.MeshGeometry) -> float:
    """The side of a square or a cube with the mesh's volume."""
    return fd.assemble(1 * fd.dx(mesh)) ** (1 / mesh.geometric_dimension)


def bounds(mesh: fd.MeshGeometry) -> np.ndarray:
    """The lower and the upper corner of the least box round the mesh."""
    return np.transpose([extremes(mesh.comm, along) for along in corners(mesh).T])


def cell_widths(mesh: fd.MeshGeometry) -> np.ndarray:
    """The cells' average width along each axis. It is rounded, to be the same on any ranks."""
    widths = np.ptp(corners(mesh), axis=1)
    *sums, count = total(mesh.comm, [*widths.sum(axis=0), len(widths)])
    return np.array([float(f"{along / count:.9g}") for along in sums])


@while_it_lies
def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of this rank's cells, indexed by cell, vertex and axis."""
    X = mesh.coordinates
    if X.ufl_element() not in ufl.H1:  # its nodes need not be the vertices
        X = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(X)
    return X.dat.data_ro_with_halos[X.cell_node_map().values]


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """The gradients of the barycentric coordinates in cells with these `corners`, indexed alike."""
    edges = corners[:, 1:] - corners[:, :1]
    inverse = np.linalg.inv(edges.mT)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


class Joins(NamedTuple):
    """What lies across each facet of this rank's cells. A cell's i-th facet lacks its i-th vertex.

    Cells are numbered rank after rank.
    """

    across: np.ndarray  # the other cell's number, or WALL
    laps: np.ndarray  # what a point's coordinates gain as it crosses: a period at a seam, or zero


@while_it_lies
def joins(mesh: fd.MeshGeometry) -> Joins:
    """Each cell adds what it knows to its facets, so the sum less its own part is the other's."""
    X = corners(mesh)
    count, facets, dim = X.shape
    own = np.empty((count, facets, 1 + 2 * dim))
    middles = slice(1, 1 + dim)
    normals = slice(1 + dim, None)
    own[..., 0] = (mesh.comm.exscan(count) or 0) + 1 + np.arange(count)[:, None]
    own[..., middles] = (X.sum(axis=1, keepdims=True) - X) / dim
    inward = barycentric_gradients(X)
    own[..., normals] = inward / np.linalg.norm(inward, axis=2, keepdims=True)

    space = fd.VectorFunctionSpace(mesh, "HDiv Trace", 0, dim=own.shape[2])
    nodes = space.cell_node_map().values
    sums = fd.Function(space)
    with sums.dat.vec as vector:
        vector.setValuesBlocked(space.dof_dset.lgmap.applyBlock(nodes.ravel()), own, addv=True)
        vector.assemble()
    other = sums.dat.data_ro_with_halos[nodes] - own

    across = np.rint(other[..., 0]).astype(np.int64) - 1
    on_one_side = (own[..., normals] * other[..., normals]).sum(axis=2) > 0.5
    if any(mesh.comm.allgather(on_one_side.any())):
        raise InputError(
            "the mesh is folded: some cells overlap their neighbours. "
            "A periodic one needs at least three cells along each periodic axis"
        )
    laps = other[..., middles] - own[..., middles]
    laps[across == WALL] = 0
    laps[np.abs(laps) < 1e-4 * np.ptp(X, axis=1, keepdims=True)] = 0  # rounding
    return Joins(across, laps)


@while_it_lies
def periods(mesh: fd.MeshGeometry) -> np.ndarray:
    """The period along each axis, or zero where there is none."""
    dim = dimension(mesh)
    laps = np.abs(joins(mesh).laps).reshape(-1, dim)
    laps = np.concatenate(mesh.comm.allgather(laps[laps.any(axis=1)]))
    longest = laps.max(axis=0, initial=0)
    along_an_axis = np.count_nonzero(laps, axis=1) == 1
    if not (along_an_axis.all() and np.allclose(laps, longest * (laps > 0), rtol=1e-8, atol=0)):
        raise InputError("a periodic mesh must repeat along the axes, with one period for each")
    return longest


def periodic_axes(mesh: fd.MeshGeometry) -> np.ndarray:
    """Whether the mesh is periodic along each axis."""
    return periods(mesh) > 0


def background(mesh: fd.MeshGeometry) -> Expr:
    """½X² over the periodic axes. ψ less this is periodic, and is what is solved for."""
    X = fd.SpatialCoordinate(mesh)
    return ufl.as_ufl(sum(X[int(axis)] ** 2 / 2 for axis in np.flatnonzero(periodic_axes(mesh))))


@no_annotations
def require_periodic(expression: Expr, measure: ufl.Measure, what: str) -> None:
    """Refuse a ψ that, less the `background`, jumps across a seam where the measure sees it."""
    mesh = measure.ufl_domain()
    if not periodic_axes(mesh).any():
        return
    part = expression - background(mesh)
    joined = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(part)
    broken = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(part)
    size = fd.assemble((joined**2 + background(mesh) ** 2) * measure)
    if fd.assemble((broken - joined) ** 2 * measure) > 1e-16 * size:
        raise InputError(
            f"on a periodic mesh {what} must be ½X² along each periodic axis, "
            "plus a periodic function"
        )


@while_it_lies
def is_aligned(mesh: fd.MeshGeometry) -> bool:
    """Whether each facet of the boundary is normal to an axis."""
    tilt = sum(abs(part) for part in fd.FacetNormal(mesh)) - 1
    return fd.assemble(tilt * fd.ds) <= 1e-9 * fd.assemble(1 * fd.ds(mesh))


@no_annotations
def is_convex(mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh is convex. A periodic one is if it is straight, and its section is."""
    lengths = periods(mesh)
    closed = lengths == 0
    if not closed.any():
        return True
    at_a_wall = corners(mesh)[(joins(mesh).across == WALL).any(axis=1)]
    points = np.concatenate(mesh.comm.allgather(at_a_wall[..., closed].reshape(-1, closed.sum())))
    if closed.sum() == 1:
        volume = np.ptp(points)
        surface = 2
    else:
        hull = ConvexHull(points - points.mean(axis=0))
        volume = hull.volume
        surface = hull.area
    length = lengths[~closed].prod()
    fills_its_hull = fd.assemble(1 * fd.dx(mesh)) >= (1 - _DENT) * volume * length
    has_no_slit = fd.assemble(1 * fd.ds(mesh)) <= (1 + _DENT) * surface * length
    return bool(fills_its_hull and has_no_slit)
