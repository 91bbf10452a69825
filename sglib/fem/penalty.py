"""The penalty on the jumps in α's derivatives, which makes the transport's step stable.

With exact integrals, the projection of the carried α cannot make its norm grow. A quadrature rule
misses the kinks that the paths carry across facets, and its error can. So the step solves

    (α, w) + c J(α, w) = (carried α, w)

J is zero for a smooth α, so the step keeps its order. c is about the cells crossed in the step, so
the damping goes with the distance travelled, and a step with no wind changes nothing.

c is one number for the whole mesh, and is rounded to a power of two. The matrix then seldom
changes, and a small change in the wind leaves it as it is, so the adjoint has no term for it.
"""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import CellCoordinate

from . import geometry
from .geometry import Space


class Tuning(NamedTuple):
    """The strength of the penalty. Its c is `longest` × (the cells crossed / `longest`)^`power`."""

    weights: list[float]  # of the first derivative's jump, the second's, and so on
    longest: float = 1 / 8  # the rule's error in a step grows no further, and so neither does c
    power: float = 1


# By the dimension and α's degree. Each is about the least that keeps a wave of any length from
# growing by 0.1% in a cell's travel. Long waves decide that, so a small mesh would hide the need.
_TUNINGS = {
    (2, 1): Tuning([0.3], power=4 / 3),
    (2, 2): Tuning([0.1]),
    (2, 3): Tuning([0.018, 4e-4, 1.5e-4], longest=1 / 2),
    (3, 1): Tuning([1.1]),
    (3, 2): Tuning([0.35]),
    (3, 3): Tuning([0.2, 1e-3]),
}
_AT_HIGHER_DEGREES = Tuning([0.2, 5e-3, 1e-4, 1e-5])
_NO_STEP = 1e-6  # in cells
# c is halved or doubled where the Courant number is this times a power of two. A round Courant
# number is never there, where rounding error would choose.
_THRESHOLD = math.log(2)


def _degree(space: Space) -> int:
    return space.ufl_element().embedded_superdegree


def tuning_for(space: Space) -> Tuning:
    return _TUNINGS.get((space.mesh().geometric_dimension, _degree(space)), _AT_HIGHER_DEGREES)


def jump_penalty(space: Space) -> ufl.Form:
    """J, on a continuous space.

    Each derivative is taken along the line between the two cells' centroids. So J is the same on
    any stretched or sheared copy of a mesh, as the step is.
    """
    mesh = space.mesh()
    dim = mesh.geometric_dimension
    centroid = ufl.as_vector([1 / (dim + 1)] * dim)
    from_centroid = ufl.Jacobian(mesh) * (CellCoordinate(mesh) - centroid)
    between_centroids = ufl.jump(from_centroid)
    height = ufl.avg(dim * ufl.CellVolume(mesh) / ufl.FacetArea(mesh))

    def jump_in_derivative(function: ufl.Argument, order: int) -> ufl.core.expr.Expr:
        derivative = function
        for _ in range(order):
            derivative = ufl.grad(derivative)
        jump = ufl.jump(derivative)
        for _ in range(order):
            jump = ufl.dot(jump, between_centroids)
        return jump

    alpha = fd.TrialFunction(space)
    w = fd.TestFunction(space)
    jumps = sum(
        weight * jump_in_derivative(alpha, order) * jump_in_derivative(w, order)
        for order, weight in enumerate(tuning_for(space).weights, 1)
    )
    return height * jumps * ufl.dS(mesh, degree=2 * _degree(space) - 2)


class Courant:
    """Measures a step in the cells of a mesh, as that now lies."""

    def __init__(self, mesh: fd.MeshGeometry):
        self._comm = mesh.comm
        slopes = geometry.barycentric_gradients(geometry.corners(mesh))
        # Over a cell's longest chord, its barycentric coordinates change by 2 in all.
        per_length = np.abs(slopes).sum(axis=1) / 2
        self._cells_per_length = self._greatest(per_length.max(axis=0, initial=0))

    def __call__(self, displacements: np.ndarray) -> float:
        """A bound on the cells that these paths cross. A path is a row, and may leave out z."""
        longest = self._greatest([np.abs(along).max(initial=0) for along in displacements.T])
        return math.hypot(*longest * self._cells_per_length[: len(longest)])

    def _greatest(self, own: np.ndarray | list[float]) -> np.ndarray:
        greatest = np.array(own)
        self._comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
        return greatest


def penalty_factor(courant: float, tuning: Tuning) -> float:
    """The c of a step with this Courant number."""
    if not courant > _NO_STEP:
        return 0.0
    rounded = 2.0 ** math.floor(math.log2(min(courant, tuning.longest) / _THRESHOLD))
    return tuning.longest * (rounded / tuning.longest) ** tuning.power
