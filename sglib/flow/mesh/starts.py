"""Where Newton's method starts when it has no earlier solution, and what to say if it fails."""

import numpy as np

from ...model.problem import Problem
from ...model.settings import Settings


def quadratic_guess(
    problem: Problem, points: np.ndarray, t: float
) -> tuple[np.ndarray, np.ndarray]:
    """The quadratic with the boundary's slopes: its values at the points, and its Hessian."""
    box = problem.domain
    lower, upper = _slopes(problem, t)
    X = points - box.centroid
    curvature = (upper - lower) / box.lengths
    psi = X @ (upper + lower) / 2 + X**2 @ curvature / 2
    if problem.exact:
        psi += problem.exact.evaluate([problem.exact.psi], box.centroid[None], t, 0.0).item()
    return psi, np.diag(curvature)


def _slopes(problem: Problem, t: float) -> tuple[np.ndarray, np.ndarray]:
    """A guess at ∂ψ/∂X_i in the middle of the lower and the upper face of each axis i."""
    box = problem.domain
    exact = problem.exact
    if problem.basin:
        return problem.basin.bounds.lower, problem.basin.bounds.upper
    if exact is None:
        return np.zeros(box.dim), np.zeros(box.dim)
    middles = box.centroid + np.vstack([-np.diag(box.lengths), np.diag(box.lengths)]) / 2
    slopes = exact.evaluate(exact.grad_psi, middles, t, 0.0)
    return np.diag(slopes[: box.dim]), np.diag(slopes[box.dim :])


def advice_for(problem: Problem, settings: Settings) -> str:
    """What to try when no solution is found."""
    if settings.term:
        return "See that the term allows a convex solution, or try a larger eps or a finer mesh"
    if problem.exact or problem.basin or problem.boundary == "dirichlet":
        return "Try a larger eps, a finer mesh (n), or more steps"
    return (
        "With zero Neumann data no convex solution exists. "
        "Try a larger eps, or boundary dirichlet, or a basin, as the case test3 has"
    )
