"""The model's true condition ∇ψ(U) = Ω, as ∂ψ/∂ν = g.

On all of ∂U, ∇ψ must lie on ∂Ω. On a face of U with normal ν and tangent τ, that part of ∂Ω is the
graph of a concave function of p = ∂ψ/∂τ, the envelope of the basin's supporting lines:

    g(p) = min over |s| ≤ S of [support(ν + sτ) − sp]

S = 0 gives a box round the basin. A finite S keeps the condition oblique, and is exact wherever
the basin's normal at ∇ψ is within atan S of ν. docs/method.md says when that is so. A basin's
numbers are Constants or Functions, so that another of its kind needs no new kernel.
"""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..errors import InputError, quote

MAX_SLOPE = 4.0
ROUNDING = 0.01  # of a square's corners, as a fraction of its side; Newton needs a smooth g


@no_annotations
def datum(basin: Any, psi: Expr, ds: ufl.Measure) -> Expr:
    """g on any mesh, for an `sglib.Box`, `Ellipse` or `Polygon`."""
    mesh = ds.ufl_domain()
    nu = fd.FacetNormal(mesh)
    if getattr(basin, "dim", None) != len(nu) or basin.bounds.periodic:
        raise InputError(f"the boundary needs a closed {len(nu)}-D basin, not {quote(basin)}")
    aligned = fd.assemble((sum(map(abs, nu)) - 1) * ds) < 1e-9 * fd.assemble(1 * ds)
    if aligned and basin == basin.bounds:
        return box_support(basin, nu)
    if len(nu) == 3:
        raise InputError("in 3-D a basin needs a mesh whose faces are parallel to its own")
    tau = fd.perp(nu)
    if hasattr(basin, "semi_axes"):
        return ellipse_graph(basin, nu, tau, fd.dot(fd.grad(psi), tau))
    # Each facet has its own lines. Those that it does not need lie too high to count.
    corners, facets = basin.outline()[:-1], "HDiv Trace"
    normals = fd.assemble(fd.dot(nu, fd.TestFunction(fd.VectorFunctionSpace(mesh, facets, 0))) * ds)
    lines = fd.Function(fd.TensorFunctionSpace(mesh, facets, 0, shape=(len(corners) + 2, 2)))
    lines.dat.data[..., 0] = 1e3 * np.abs(corners).max()
    for facet in np.flatnonzero(normals.dat.data_ro.any(axis=1)):
        normal = normals.dat.data_ro[facet] / np.linalg.norm(normals.dat.data_ro[facet])
        own = polygon_lines(basin, normal, np.array([-normal[1], normal[0]]))
        lines.dat.data[facet, : len(own)] = own
    lines.dat.data_wo  # noqa: B018  every rank must mark its halo as out of date
    return polygon_graph(basin, lines, fd.dot(fd.grad(psi), tau))


def box_support(box: Any, nu: Expr) -> Expr:
    """The greatest x·ν over the box."""
    sides = fd.Constant(box.sides)
    ends = ((sign, axis, end) for axis in range(box.dim) for end, sign in enumerate((-1, 1)))
    return sum(ufl.max_value(sign * nu[i], 0) * sign * sides[i, end] for sign, i, end in ends)


def ellipse_graph(basin: Any, nu: Expr, tau: Expr, p: Expr) -> Expr:
    """The ellipse's arc, continued along its tangents once it is steeper than MAX_SLOPE."""
    centre, axes = fd.Constant(basin.centre), fd.Constant(basin.semi_axes)
    normal, tangent = ufl.elem_mult(axes, nu), ufl.elem_mult(axes, tau)
    along = ufl.sqrt(ufl.dot(tangent, tangent))
    across, lean = axes[0] * axes[1] / along, ufl.dot(normal, tangent) / along
    q = (p - ufl.dot(centre, tau)) / along
    steepest = lean - MAX_SLOPE * along, lean + MAX_SLOPE * along
    low, high = (s / ufl.sqrt(across**2 + s**2) for s in steepest)
    touch = ufl.max_value(ufl.min_value(q, high), low)
    return ufl.dot(centre, nu) + lean * q + across * (1 - q * touch) / ufl.sqrt(1 - touch**2)


def polygon_lines(basin: Any, nu: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The height and the slope s of each line that carries an edge, and of the two steepest."""
    corners = basin.outline()
    normals = np.diff(corners, axis=0) @ [[0, -1], [1, 0]]
    facing = normals[np.abs(normals @ tau) < (MAX_SLOPE - 1e-6) * (normals @ nu)]
    slopes = np.array([-MAX_SLOPE, *(facing @ tau / (facing @ nu)), MAX_SLOPE])
    return np.column_stack([((nu + np.outer(slopes, tau)) @ corners.T).max(axis=1), slopes])


def polygon_graph(basin: Any, lines: Expr, p: Expr) -> Expr:
    """A smooth minimum of the lines. A thin basin has less room for rounded corners."""
    size = min(math.sqrt(basin.area), 4 * basin.area / basin.bounds.lengths.max())
    width = fd.Constant(ROUNDING * size * min(1, 4 / (len(basin.outline()) - 1)))
    heights = [lines[i, 0] - lines[i, 1] * p for i in range(lines.ufl_shape[0])]
    return _smooth_minimum(heights, width)


def _smooth_minimum(terms: Sequence[Expr], width: Expr) -> Expr:
    """−width · ln Σ exp(−term/width), taken in pairs so that nothing overflows."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    a, b = _smooth_minimum(terms[:half], width), _smooth_minimum(terms[half:], width)
    gap = ufl.conditional(a < b, b - a, a - b)
    return (a + b - gap) / 2 - width * ufl.ln(1 + ufl.exp(-gap / width))
