"""What a boundary condition gives the potential's equation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...fem import forms
from ...model.problem import Problem
from ...numerics.linear import Pinnable
from ...numerics.nodal import NodalValues
from ..constraints import Constraint


@dataclass(frozen=True)
class Symbols(forms.Symbols):
    """The forms' symbols, and two that a problem's data may depend on."""

    t: Expr
    blend: Expr  # continuation takes a `curved` boundary from 0, a box, to 1, its true shape


class Boundary(ABC):
    """A problem's two conditions on ∂U: their forms, their constraint, and a first guess."""

    curved = False
    # Those to try for the stages of continuation, each of which only starts the next.
    stage_tolerances: tuple[float, ...] = (1e-4,)
    conservative = False  # whether the regularised flow has an invariant
    advice = "Try a larger eps, a finer mesh (n), or more steps"  # when no solution is found

    def __init__(self, problem: Problem):
        self.problem = problem

    @abstractmethod
    def data(self, psi: Expr, X: Expr, nu: Expr, t: Expr, eps: Expr, blend: Expr) -> tuple:
        """g and φ: the data of the condition on ψ, and of the one on Δψ."""

    @abstractmethod
    def mixed(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        """The mixed form of −εΔ²ψ and of σ = D²ψ, with the boundary's terms."""

    @abstractmethod
    def conforming(self, s: Symbols, g: Expr, phi: Expr) -> Form:
        """The form of −εΔ²ψ for a C¹ element, with the boundary's terms."""

    def reduced(self, s: Symbols, trial: Expr, test: Expr) -> Form:
        """The boundary's terms in `forms.reduced_jacobian`, which preconditions a 3-D solve."""
        return Form([])

    @abstractmethod
    def constraint(self, factor: Pinnable, nodal: NodalValues) -> Constraint:
        """What makes ψ unique: a multiplier, or values that are fixed."""

    @property
    def guess_is_close(self) -> bool:
        """Whether Newton may start from the first guess. From afar it can miss the convex ψ."""
        return self.problem.exact is not None

    def slopes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """A guess at ∂ψ/∂X_i in the middle of the lower and the upper face of each axis i."""
        box = self.problem.domain
        exact = self.problem.exact
        if exact is None:
            return np.zeros(box.dim), np.zeros(box.dim)
        middles = box.centroid + np.vstack([-np.diag(box.lengths), np.diag(box.lengths)]) / 2
        slopes = exact.evaluate(exact.grad_psi, middles, t, 0.0)
        return np.diag(slopes[: box.dim]), np.diag(slopes[box.dim :])

    def first_guess(self, points: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The quadratic with those slopes: its values at the points, and its Hessian."""
        box = self.problem.domain
        lower, upper = self.slopes(t)
        X = points - box.centroid
        curvature = (upper - lower) / box.lengths
        return X @ (upper + lower) / 2 + X**2 @ curvature / 2, np.diag(curvature)
