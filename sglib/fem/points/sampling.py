"""An expression's values at fixed points of every cell: those of a rule, or Lagrange nodes.

They are found by assembly, since Firedrake cannot interpolate every expression in a C¹ element.
Where cells share a point, its value is their average.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from finat.quadrature import QuadratureRule
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..geometry import Space
from ..kernels import Assembler, assembler
from ..linear_maps import linear_map
from ..quadrature import nodal_rule, point_space, shaped_space
from ..values import owned


class Points:
    """The nodes of a scalar `space`, each of which is a point of the measure `dx`."""

    def __init__(self, space: Space, dx: ufl.Measure):
        self.space = space
        self.dx = dx
        self.mesh = space.mesh()

    @classmethod
    def of_rule(cls, mesh: fd.MeshGeometry, rule: QuadratureRule, degree: int) -> "Points":
        """The points of a quadrature rule that is exact to this `degree`."""
        return cls(point_space(mesh, rule, degree), fd.dx(mesh, degree=degree, scheme=rule))

    @classmethod
    def lagrange(cls, mesh: fd.MeshGeometry, degree: int) -> "Points":
        """The equispaced nodes of the continuous elements of this `degree`."""
        space = fd.FunctionSpace(mesh, "CG", degree, variant="equispaced")
        return cls(space, fd.dx(mesh, scheme=nodal_rule(mesh.topological_dimension, degree)))

    @classmethod
    def on_boundary(cls, ds: ufl.Measure) -> "Points":
        """The points of this measure's rule. Those on inner facets have no weight."""
        mesh = ds.ufl_domain()
        degree = ds.metadata()["quadrature_degree"]
        cell = mesh.ufl_cell()
        element = fd.FiniteElement("Boundary Quadrature", cell, degree, quad_scheme="default")
        return cls(fd.FunctionSpace(mesh, element), ds)

    def shaped(self, shape: tuple[int, ...]) -> Space:
        """The space of a value of this shape at each point."""
        return shaped_space(self.mesh, self.space.ufl_element(), shape)

    @cached_property
    @no_annotations
    def coordinates(self) -> np.ndarray:
        X = fd.SpatialCoordinate(self.mesh)
        return owned(fd.Function(self.shaped(X.ufl_shape)).interpolate(X))

    @cached_property
    def weights(self) -> np.ndarray:
        """The volume that each point stands for."""
        return assembler(fd.TestFunction(self.space) * self.dx)()

    @cached_property
    def _divisors(self) -> np.ndarray:
        return np.where(self.weights, self.weights, 1)

    def per_weight(self, integrals: np.ndarray) -> np.ndarray:
        """Divide each point's row by its weight. A point with no weight keeps its zero."""
        return (integrals.T / self._divisors).T

    def tested(self, expression: Expr) -> ufl.Form:
        return fd.inner(expression, fd.TestFunction(self.shaped(expression.ufl_shape))) * self.dx

    def sampler(self, expression: Expr) -> Assembler:
        """A function that gives the expression's present values, with a row for each point."""
        assemble = assembler(self.tested(expression))
        return lambda: self.per_weight(assemble())


class Sampling:
    """The linear map that gives an expression in a trial function at the `points`."""

    def __init__(self, points: Points, expression: Expr):
        self._points = points
        self._integrals = linear_map(points.tested(expression))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._points.per_weight(self._integrals(values))

    def transpose(self, values: np.ndarray) -> np.ndarray:
        return self._integrals.transpose(self._points.per_weight(values))
