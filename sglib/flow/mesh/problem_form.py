"""A problem's data as the arguments of `fem.residual`, with any term of the user's."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import sympy
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from ... import fem
from ...errors import InputError, quote
from ...fem import geometry
from ...fem.forms import known_hessian
from ...fem.kernels import Assembler, assembler
from ...fem.points.sampling import Points
from ...fem.quadrature import measures
from ...fem.tape.blocks import Map, apply, holding
from ...fem.values import fill
from ...model.exact import SMOOTH, ExactSolution, translate
from ...model.problem import Problem

_FUNCTIONS = {name: getattr(ufl, "ln" if name == "log" else name) for name in SMOOTH}
_FEW_CELLS = 3000  # on so coarse a mesh, an exact ψ's mean needs a finer rule
_MARKS = 8  # times at which a term is told from another


def to_ufl(expressions: Sequence[sympy.Expr], X: Expr, t: Expr, eps: Expr) -> Expr:
    """A vector of an exact solution's expressions."""
    variables = dict(zip("xyz", X, strict=False)) | {"t": t, "eps": eps}
    return ufl.as_vector(translate(expressions, variables, _FUNCTIONS))


class TermSymbols(NamedTuple):
    """What a user's term is written in."""

    psi: Expr
    sigma: Expr
    w: Expr
    alpha: Expr
    eps: Expr
    t: Expr
    X: Expr
    nu: Expr  # the boundary's normal


class ProblemForm:
    """The residual `F` in the unknown z, for the Functions `alpha` and `eps`, at the time `t`."""

    def __init__(
        self,
        problem: Problem,
        term: Callable[[TermSymbols], ufl.Form] | None,
        z: fd.Function,
        alpha: fd.Function,
        eps: fd.Function,
    ):
        space = z.function_space()[0]
        self._mesh = space.mesh()
        self._is_mixed = bool(space.value_shape)
        self._exact = problem.exact
        self._term = term
        self._table: tuple[fd.Function, Map] | None = None
        self._mean = fd.Constant(0)
        self._integral: Assembler | None = None  # of the exact ψ, if that gives the mean
        self.t = fd.Constant(0)
        self.dx, self.ds = measures(self._mesh, space.finat_element.degree, self._is_mixed)
        psi, sigma, _ = fem.split(z)
        w, _, _ = fem.split(fd.TestFunction(z.function_space()))
        geometric = fd.SpatialCoordinate(self._mesh), fd.FacetNormal(self._mesh)
        self.symbols = TermSymbols(psi, sigma, w, alpha, eps, self.t, *geometric)
        convex = problem.model == "slice"
        self.F = fem.residual(z, alpha, eps, convex=convex, **self._boundary(problem))
        if term:
            self.F += self._term_at(self.symbols)
        if term and problem.exact:
            self.F -= self._term_at(self._exact_symbols(problem.exact))

    def formulas(self, *expressions: sympy.Expr) -> Expr:
        """The exact solution's expressions, in UFL."""
        return to_ufl(expressions, self.symbols.X, self.t, self.symbols.eps)

    def set_time(self, t: float) -> None:
        """Give the data their values at this time."""
        fill(self.t, t)
        if self._integral:
            volume = geometry.size(self._mesh) ** self._mesh.geometric_dimension
            fill(self._mean, self._integral().item() / volume)
        if self._table:
            table, tabulation = self._table
            apply(tabulation, [self.t], table)

    def _boundary(self, problem: Problem) -> dict[str, Any]:
        """What an exact solution does not give is the paper's: g = 0 and φ = ε."""
        exact = problem.exact
        if problem.basin:
            natural = problem.boundary == "natural"
            mean = geometry.background(self._mesh)
            return {"boundary": problem.basin, "natural": natural, "mean": mean}
        data = {"boundary": problem.boundary, "phi": self.symbols.eps}
        if exact is None:
            return data
        if problem.boundary == "dirichlet":
            g, phi = self.formulas(exact.psi, exact.laplacian)
        else:
            nu = self.symbols.nu
            g = ufl.dot(self.formulas(*exact.grad_psi), nu)
            phi = ufl.dot(self.formulas(*exact.flux), nu)
            self._integral = self._integrator(self.formulas(exact.psi)[0])
            data["mean"] = self._mean
        if not self._is_mixed and (g != 0 or phi != 0):
            g, phi = self._tabulated(ufl.as_vector([g, phi]))
        return data | ({"g": g, "phi": phi} if exact.regularised else {"g": g})

    def _integrator(self, formula: Expr) -> Assembler | None:
        if formula == 0:
            return None
        is_coarse = self._mesh.comm.allreduce(self._mesh.cell_set.size) < _FEW_CELLS
        one = fd.TestFunction(fd.FunctionSpace(self._mesh, "R", 0))
        return assembler(formula * one * fd.dx(degree=14 if is_coarse else 6))

    def _tabulated(self, data: Expr) -> fd.Function:
        """The data's values on the boundary.

        A C¹ element's kernels take seconds to compile. With this between the element and a
        problem's formulas, they are compiled once and serve every problem.
        """
        points = Points.on_boundary(self.ds)
        sample = points.sampler(data)

        def at_the_time(t: np.ndarray) -> np.ndarray:
            with holding([self.t], [t]):
                return sample()

        table = fd.Function(points.shaped(data.ufl_shape))
        self._table = table, Map(at_the_time, lambda *_: [])
        return table

    def _exact_symbols(self, exact: ExactSolution) -> TermSymbols:
        psi, alpha = self.formulas(exact.psi, exact.alpha)
        sigma = known_hessian(psi, self._mesh.geometric_dimension)
        return self.symbols._replace(psi=psi, sigma=sigma, alpha=alpha)

    def _term_at(self, symbols: TermSymbols) -> ufl.Form:
        """The user's term. An integral that names no degree has the residual's own rule."""
        assert self._term
        form = self._term(symbols)
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"term must give a form, as in s.psi * s.w * dx, and not {quote(form)}"
            )
        if form.empty():
            return form
        if form.arguments() != self.F.arguments():
            raise InputError("term's form must be linear in s.w, and have no other argument")
        domains = {one.ufl_function_space().mesh().unique() for one in form.coefficients()}
        domains |= {
            ufl.domain.extract_unique_domain(one) for one in extract_type(form, GeometricQuantity)
        }
        if not domains.issubset([self._mesh]) or form.ufl_domains() != self.F.ufl_domains():
            raise InputError(
                "term's form holds something of another mesh: use s.X for the coordinates, "
                "or give that mesh to the Simulation"
            )
        integrals = []
        for integral in form.integrals():
            measure = self.dx if integral.integral_type() == "cell" else self.ds
            integrals.append(
                integral.reconstruct(metadata=integral.metadata() or measure.metadata())
            )
        return ufl.Form(integrals)

    def term_marks(self, t: float) -> np.ndarray:
        """The term's integral for fields that are always the same, at some times up to t."""
        if self._probe is None:
            return np.zeros(0)
        marks = []
        for time in np.linspace(0, t, _MARKS):
            with holding([self.t], [np.array(time)]):
                marks.append(self._probe().item())
        return np.array(marks)

    @cached_property
    def _probe(self) -> Assembler | None:
        if self._term is None:
            return None
        mesh = self._mesh
        lower, upper = geometry.bounds(mesh)
        Y = (fd.SpatialCoordinate(mesh) - fd.Constant(lower)) / fd.Constant((upper - lower).max())
        wave = ufl.exp(ufl.dot(Y, fd.Constant([0.3, 0.7, 0.5][: len(Y)])))
        psi = fd.Constant((upper - lower).max() ** 2) * (ufl.dot(Y, Y) / 2 + wave / 10)
        probes = {"psi": psi, "sigma": ufl.grad(ufl.grad(psi)), "alpha": 1 + wave * Y[0]}
        one = fd.TestFunction(fd.FunctionSpace(mesh, "R", 0))
        form = self._term(self.symbols._replace(w=wave * one, **probes))
        return assembler(form, {"quadrature_degree": 5}) if form.integrals() else None
