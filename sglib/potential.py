"""The regularised Monge–Ampère equation: from a density to its potential."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from ufl.core.expr import Expr

from . import forms
from .boundary import boundary_data, is_oblique
from .continuation import Continuation
from .linear import BorderedSolver, Factor, PinnedFactor, cholesky
from .newton import TOLERANCE, Newton, NewtonFailure, Predictor
from .parallel import dot, norm
from .problem import Problem
from .quadrature import symmetric_rule
from .schur import SchurFactor
from .settings import Settings
from .spaces import Operator, Spaces, assembler, fill, owned


def psi_and_hessian(state: Expr, dim: int) -> tuple[Expr, Expr]:
    """ψ and its Hessian, which is σ in the mixed formulation."""
    return forms.unpack(state, dim) if state.ufl_shape else (state, fd.grad(fd.grad(state)))


class Potential:
    """Solves −εΔ²ψ + det D²ψ + λ = α. A state is the array of ψ's values, and σ's if mixed.

    With a basin, the multiplier's term is λα/ᾱ, where ᾱ is the mean of α. A uniform λ > 0 would
    ask for a negative determinant wherever α = 0, and at small ε no solution has one.
    """

    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        self.problem, self.settings, self.spaces, self.comm = problem, settings, spaces, spaces.comm
        self.state, self.alpha = fd.Function(spaces.state), fd.Function(spaces.alpha)
        self.t, self.eps, self.blend = fd.Constant(0), fd.Constant(problem.eps), fd.Constant(1)
        self.multiplier = 0.0  # of the last solve
        self._build_forms()

        self._residual = assembler(self.form)
        self._jacobian = get_assembler(self.jacobian_form, mat_type="aij")
        self._matrix = self._jacobian.assemble()
        matrix, (_, sigma) = self._matrix.petscmat, psi_and_hessian(self.state, problem.dim)
        self.linear = BorderedSolver(
            PinnedFactor(matrix)
            if problem.dim == 2
            else SchurFactor(matrix, spaces, sigma, self.eps, self.dx),
            c=owned(fd.assemble(self.w * self.dx)),
            one=self._quadratic(np.zeros(problem.dim), np.zeros(problem.dim), 1.0).round(),
            comm=self.comm,
        )
        self.newton = Newton(self.comm)
        self._predictor = Predictor(self.comm)

    def _build_forms(self) -> None:
        mesh, dim, k = self.spaces.mesh, self.problem.dim, self.settings.degree
        degree = 2 * k + 2 if self.settings.mixed else 8
        self.dx = dx = fd.dx(mesh, degree=degree)
        if (dim, degree) == (3, 6):
            self.dx = dx = fd.dx(mesh, degree=degree, scheme=symmetric_rule(dim, degree))
        ds = fd.ds(mesh, degree=2 * k + 2)
        X, nu = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
        psi, hessian = psi_and_hessian(self.state, dim)
        self.w, mu = psi_and_hessian(fd.TestFunction(self.spaces.state), dim)
        g, phi = boundary_data(self.problem, psi, X, nu, self.t, self.eps, self.blend)

        self.form = forms.monge_ampere(hessian, self.alpha, self.w, dx)
        if self.settings.mixed:
            self.form += self.eps * forms.mixed_moment(hessian, self.w, phi, dx, ds)
            if not is_oblique(self.problem):
                grad_g = fd.grad(g) if self.problem.exact else fd.zero(dim)
                self.form += self.eps * forms.shear_condition(hessian, grad_g, self.w, nu, ds)
            self.form += forms.discrete_hessian(psi, hessian, mu, g, nu, dx, ds)
        else:
            h = fd.CellVolume(mesh) * 2 / fd.FacetArea(mesh)  # the cell's height above the facet
            self.form += self.eps * forms.conforming_moment(psi, self.w, g, phi, nu, h, dx, ds)
            self.form += forms.nitsche_determinant(psi, self.w, g, nu, ds)
        self.jacobian_form = fd.derivative(self.form, self.state)

    def set_data(self, alpha: np.ndarray, t: float, eps: float) -> None:
        fill(self.alpha, alpha)
        self.t.assign(t)
        self.eps.assign(eps)
        self.blend.assign(1)
        self.column = self.linear.c
        if self.problem.basin:
            self.column = np.zeros_like(self.column)
            self.spaces.psi_part(self.column)[:] = self.coupling(alpha)
            self.density_mean = dot(self.comm, self.column, self.linear.one) / self.linear.volume
            self.column /= self.density_mean

    @cached_property
    def coupling(self) -> Operator:
        """The matrix of (α, w)."""
        spaces = self.spaces
        return Operator(fd.TrialFunction(spaces.alpha) * fd.TestFunction(spaces.psi) * self.dx)

    def residual(self, state: np.ndarray) -> np.ndarray:
        """The residual, without the multiplier's term."""
        fill(self.state, state)
        return self._residual()

    def eps_derivative(self, state: np.ndarray) -> np.ndarray:
        """∂residual/∂ε. The residual is quadratic in ε, so a central difference is exact."""
        eps = float(self.eps)
        self.eps.assign(eps + 1)
        above = self.residual(state)
        self.eps.assign(eps - 1)
        below = self.residual(state)
        self.eps.assign(eps)
        return (above - below) / 2

    def factor(self, state: np.ndarray) -> None:
        fill(self.state, state)
        self._jacobian.assemble(tensor=self._matrix)
        self.linear.update(self.column)

    def correction(self, state: np.ndarray) -> np.ndarray:
        residual = self.residual(state)
        # Testing with w = 1 gives λ, so the factors' own, older column has nothing left to carry.
        multiplier = self.multiplier_of(residual)
        delta, rest = self.linear.solve(-residual - multiplier * self.column)
        self.multiplier = multiplier + rest
        return delta

    def multiplier_of(self, residual: np.ndarray) -> float:
        return -dot(self.comm, self.linear.one, residual) / self.linear.volume

    def residual_norm(self, state: np.ndarray) -> float:
        """The size of the whole residual, the multiplier's term included."""
        residual = self.residual(state)
        return norm(self.comm, residual + self.multiplier_of(residual) * self.column)

    def iterate(self, state: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """Newton's method from `state`, for the data as they stand."""
        return self.newton.solve(self.correction, self.factor, state, tolerance)

    def solve(
        self, alpha: np.ndarray, t: float, eps: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """The state for this density. Without a guess, it needs no earlier solve."""
        self.set_data(alpha, t, eps)
        if guess is None:
            self.newton.forget()
        # From far away Newton may find a solution that is not convex, unless the data are smooth.
        if guess is not None or self.problem.exact:
            try:
                return self.iterate(self.first_guess() if guess is None else self._with_mean(guess))
            except NewtonFailure:
                pass
        return Continuation(self).solve()

    def advance(self, alpha: np.ndarray, t: float, eps: float, previous: np.ndarray) -> np.ndarray:
        """Solve for the time level after `previous`, from a guess that the last levels give."""
        if not self._predictor.continues(previous):
            self._predictor = Predictor(self.comm)
            self._predictor.add(previous)
        state = self.solve(alpha, t, eps, self._predictor.predict())
        self._predictor.add(state)
        return state

    def first_guess(self) -> np.ndarray:
        """The quadratic whose gradient meets the boundary data in the middle of each face."""
        box, exact = self.problem.domain, self.problem.exact
        if exact:
            middles = box.centroid + np.vstack([-np.diag(box.lengths), np.diag(box.lengths)]) / 2
            slopes = exact.evaluate(exact.grad_psi, middles, float(self.t), 0.0)
            lower, upper = np.diag(slopes[: box.dim]), np.diag(slopes[box.dim :])
        elif self.problem.basin:
            lower, upper = self.problem.basin.bounds.lower, self.problem.basin.bounds.upper
        else:
            lower = upper = np.zeros(box.dim)
        curvature, slope = (upper - lower) / box.lengths, (upper + lower) / 2
        return self._with_mean(self._quadratic(curvature, slope, 0.0))

    def _quadratic(self, curvature: np.ndarray, slope: np.ndarray, constant: float) -> np.ndarray:
        X = self.spaces.psi_nodes.coordinates - self.problem.domain.centroid
        entries = np.diag(curvature)[np.triu_indices(len(curvature))]
        psi = constant + X @ slope + X**2 @ curvature / 2
        return self.from_nodal(np.column_stack([np.tile(entries, (len(X), 1)), psi]))

    def from_nodal(self, values: np.ndarray) -> np.ndarray:
        """The state nearest to rows of nodal values, which end with ψ's and may begin with σ's."""
        if self.settings.mixed:
            return values
        load, mass = self._projection
        return mass.solve(load(values[:, -1]))

    @cached_property
    def _projection(self) -> tuple[Operator, Factor]:
        """The L² projection onto a C¹ space, which Firedrake cannot interpolate into."""
        dx = fd.dx(degree=2 * self.settings.degree)
        mass = cholesky(Operator(fd.TrialFunction(self.spaces.psi) * self.w * dx).matrix, False)
        return Operator(fd.TrialFunction(self.spaces.psi_nodes.space) * self.w * dx), mass

    def to_nodal(self, state: np.ndarray) -> np.ndarray:
        """The inverse of `from_nodal`. It is exact for every element but HCT."""
        if self.settings.mixed:
            return state
        psi = fill(self.state, state)
        return owned(fd.Function(self.spaces.psi_nodes.space).interpolate(psi))[:, None]

    def _with_mean(self, state: np.ndarray) -> np.ndarray:
        """Shift ψ to the exact solution's mean, or to zero. Newton's steps keep the mean."""
        mean, exact = 0.0, self.problem.exact
        if exact:
            points, weights = self._gauss
            mean = weights @ exact.evaluate([exact.psi], points, float(self.t), 0.0)[:, 0]
        shift = mean - dot(self.comm, self.linear.c, state) / self.linear.volume
        return state + shift * self.linear.one

    @cached_property
    def _gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """A tensor Gauss rule for the mean over the box."""
        box = self.problem.domain
        nodes, weights = np.polynomial.legendre.leggauss(64 if box.dim == 2 else 32)
        points = np.stack(np.meshgrid(*[nodes] * box.dim), axis=-1).reshape(-1, box.dim)
        products = np.prod(np.meshgrid(*[weights / 2] * box.dim), axis=0).ravel()
        return box.centroid + points * box.lengths / 2, products
