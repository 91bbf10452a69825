"""The model's true condition ∇ψ(U) = Ω, as ∂ψ/∂ν = g.

On all of ∂U, ∇ψ must lie on ∂Ω. On a face of U with normal ν and tangent τ, that part of ∂Ω is the
graph of a concave function of p = ∂ψ/∂τ, the envelope of the basin's supporting lines:

    g(p) = min over |s| ≤ S of [support(ν + sτ) − sp]

S = 0 gives a box round the basin. A finite S keeps the condition oblique, and is exact wherever
the basin's normal at ∇ψ is within atan S of ν. docs/method.md says when that is so. A basin's
numbers are Constants, so that another of its kind needs no new kernel.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, runtime_checkable

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError, quote
from . import geometry

MAX_SLOPE = 4.0
ROUNDING = 0.01  # of a square's corners, as a fraction of its side; Newton needs a smooth g


class Basin(Protocol):
    """The physical domain Ω: an `sglib.Box`, `Ellipse` or `Polygon`."""

    @property
    def area(self) -> float:
        """Its area, or in 3-D its volume."""

    @property
    def bounds(self) -> "_Box":
        """The least box round it."""

    def outline(self) -> np.ndarray:
        """Its corners, anticlockwise, with the first repeated at the end."""


class _Box(Protocol):
    @property
    def dim(self) -> int: ...

    @property
    def sides(self) -> Sequence[Sequence[float]]: ...

    @property
    def lengths(self) -> np.ndarray: ...

    @property
    def wraps(self) -> np.ndarray: ...


@runtime_checkable
class _Ellipse(Protocol):
    centre: Sequence[float]
    semi_axes: Sequence[float]


def check(basin: Basin, mesh: fd.MeshGeometry) -> None:
    """Raise InputError unless ∇ψ can take this mesh to this basin."""
    dim = geometry.dimension(mesh)
    if getattr(basin, "dim", None) != dim:
        raise InputError(f"the boundary needs a {dim}-D basin, not {quote(basin)}")
    ours = geometry.periods(mesh)
    theirs = basin.bounds.lengths * basin.bounds.wraps
    if not np.allclose(ours, theirs, rtol=1e-8, atol=0):
        raise InputError(
            f"the basin must have the mesh's periods, {ours.tolist()}, and not {theirs.tolist()}"
        )
    if not geometry.is_convex(mesh):
        raise InputError("a basin's condition holds only on a convex mesh: mesh its convex hull")
    if dim == 3 and not geometry.is_aligned(mesh):
        raise InputError("in 3-D a basin needs a mesh whose faces are parallel to its own")


def datum(basin: Basin, gradient: Expr, nu: Expr, aligned: bool, blend: Expr | float = 1) -> Expr:
    """g, for the given `gradient` of ψ and the mesh's normal `nu`.

    `aligned` says that the mesh's faces are normal to the axes. As `blend` goes from 0 to 1, the
    basin goes from its bounding box to its true shape.
    """
    box = _box_support(basin.bounds, nu)
    if aligned and basin == basin.bounds:
        return box
    tau = ufl.perp(nu)
    p = ufl.dot(gradient, tau)
    if isinstance(basin, _Ellipse):
        graph = _ellipse_graph(basin, nu, tau, p)
    else:
        graph = _polygon_graph(basin, nu, tau, p)
    return blend * graph + (1 - blend) * box


def _box_support(box: _Box, nu: Expr) -> Expr:
    """The greatest x·ν over the box."""
    sides = fd.Constant(box.sides)
    ends = ((sign, axis, end) for axis in range(box.dim) for end, sign in enumerate((-1, 1)))
    return sum(ufl.max_value(sign * nu[i], 0) * sign * sides[i, end] for sign, i, end in ends)


def _ellipse_graph(basin: _Ellipse, nu: Expr, tau: Expr, p: Expr) -> Expr:
    """The ellipse's arc, continued along its tangents once it is steeper than MAX_SLOPE."""
    centre = fd.Constant(basin.centre)
    axes = fd.Constant(basin.semi_axes)
    normal = ufl.elem_mult(axes, nu)
    tangent = ufl.elem_mult(axes, tau)
    along = ufl.sqrt(ufl.dot(tangent, tangent))
    across = axes[0] * axes[1] / along
    lean = ufl.dot(normal, tangent) / along
    q = (p - ufl.dot(centre, tau)) / along
    steepest = lean - MAX_SLOPE * along, lean + MAX_SLOPE * along
    low, high = (s / ufl.sqrt(across**2 + s**2) for s in steepest)
    touch = ufl.max_value(ufl.min_value(q, high), low)
    return ufl.dot(centre, nu) + lean * q + across * (1 - q * touch) / ufl.sqrt(1 - touch**2)


def _polygon_graph(basin: Basin, nu: Expr, tau: Expr, p: Expr) -> Expr:
    """A smooth minimum of the two steepest lines, and of those that carry an edge facing ν."""
    outline = np.ascontiguousarray(basin.outline())  # a Constant ignores an array's strides
    count = len(outline) - 1
    corners = fd.Constant(outline[:-1])
    normals = fd.Constant(np.diff(outline, axis=0) @ [[0, -1], [1, 0]])
    too_high = fd.Constant(1e3 * np.abs(outline).max())

    heights = []
    for slope in -MAX_SLOPE, MAX_SLOPE:
        reaches = [ufl.dot(corners[k, :], nu + slope * tau) for k in range(count)]
        heights.append(_in_pairs(ufl.max_value, reaches) - slope * p)
    for k in range(count):
        across = ufl.dot(normals[k, :], nu)
        along = ufl.dot(normals[k, :], tau)
        facing = abs(along) < (MAX_SLOPE - 1e-6) * across
        support = ufl.dot(normals[k, :], corners[k, :])
        height = (support - along * p) / ufl.conditional(facing, across, 1)
        heights.append(ufl.conditional(facing, height, too_high))

    # A thin basin has less room for rounded corners.
    size = min(math.sqrt(basin.area), 4 * basin.area / basin.bounds.lengths.max())
    width = fd.Constant(ROUNDING * size * min(1, 4 / count))
    return _in_pairs(partial(_smooth_minimum, width=width), heights)


def _smooth_minimum(a: Expr, b: Expr, width: Expr) -> Expr:
    """−width · ln(exp(−a/width) + exp(−b/width)), in a form that cannot overflow."""
    least = ufl.conditional(a < b, a, b)
    gap = ufl.conditional(a < b, b - a, a - b)
    return least - width * ufl.ln(1 + ufl.exp(-gap / width))


def _in_pairs(combine: Callable[[Expr, Expr], Expr], terms: Sequence[Expr]) -> Expr:
    """Combine the terms in a balanced tree, since UFL cannot take a deep one."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return combine(_in_pairs(combine, terms[:half]), _in_pairs(combine, terms[half:]))
