"""What makes ψ unique, and the linear solves that respect it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..model.exact import ExactSolution
from ..numerics.linear import BorderedSolver, Pinnable
from ..numerics.nodal import NodalValues
from ..numerics.parallel import dot, together
from ..numerics.spaces import Spaces


class Constraint(Protocol):
    """A condition on the state that Newton's steps keep, and the reaction that it causes."""

    def impose(self, state: np.ndarray, t: float) -> np.ndarray:
        """A state like this one that meets the condition."""

    def set_load(self, load: np.ndarray) -> None:
        """Take note of a new right side, if it matters."""
        return

    def refactor(self) -> None:
        """Factor the Jacobian, which has just been assembled."""

    def balance(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """What the reaction leaves of a residual, and the multiplier λ."""

    def solve(self, r: np.ndarray) -> tuple[np.ndarray, float]:
        """The step for the right side r that keeps the condition, and its change in λ."""

    def solve_transposed(self, g: np.ndarray) -> np.ndarray:
        """The transpose of that map from r to the step."""

    def admissible(self, y: np.ndarray) -> np.ndarray:
        """An adjoint state like y on which the reaction does no work."""

    def load_share(self, multiplier: float) -> float:
        """The share of a change in the load that the multiplier's term leaves."""
        return 1.0


class Multiplier(BorderedSolver, Constraint):
    """ψ has the exact solution's mean, or zero, and the equation gains a uniform term λ."""

    def __init__(self, factor: Pinnable, nodal: NodalValues, exact: ExactSolution | None):
        spaces = nodal.spaces
        self.exact = exact
        self.box = nodal.spaces.domain
        super().__init__(factor, spaces.state_integrals, nodal.one, spaces.comm)
        self.column = self.c  # what λ multiplies

    def impose(self, state: np.ndarray, t: float) -> np.ndarray:
        mean = 0.0
        if self.exact:
            points, weights = self._gauss
            mean = weights @ self.exact.evaluate([self.exact.psi], points, t, 0.0)[:, 0]
        return state + (mean - dot(self.comm, self.c, state) / self.volume) * self.one

    @cached_property
    def _gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """A tensor Gauss rule for the mean over the box."""
        box = self.box
        nodes, weights = np.polynomial.legendre.leggauss(64 if box.dim == 2 else 32)
        points = np.stack(np.meshgrid(*[nodes] * box.dim), axis=-1).reshape(-1, box.dim)
        products = np.prod(np.meshgrid(*[weights / 2] * box.dim), axis=0).ravel()
        return box.centroid + points * box.lengths / 2, products

    def refactor(self) -> None:
        self.update(self.column)

    def balance(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        # Testing with w = 1 gives λ, so the factors' own, older column has nothing left to carry.
        multiplier = -dot(self.comm, self.one, residual) / self.volume
        return residual + multiplier * self.column, multiplier

    def admissible(self, y: np.ndarray) -> np.ndarray:
        return y - dot(self.comm, self.column, y) / self.volume * self.one


class WeightedMultiplier(Multiplier):
    """The multiplier's term is λα/ᾱ, where ᾱ is the mean of α.

    A uniform λ > 0 would ask for a negative determinant wherever α = 0, and at small ε no solution
    has one.
    """

    def set_load(self, load: np.ndarray) -> None:
        self._mean = dot(self.comm, load, self.one) / self.volume
        self.column = load / self._mean

    def load_share(self, multiplier: float) -> float:
        return 1 - multiplier / self._mean


class FixedValues(Constraint):
    """ψ takes the given values at the boundary's nodes, and there is no multiplier.

    A C¹ element's form imposes them weakly, so for one of those nothing is fixed.
    """

    def __init__(self, factor: Pinnable, spaces: Spaces, psi: Callable[[np.ndarray, float], Any]):
        self.factor = factor
        self.spaces = spaces
        self._psi = psi
        self._nodes = spaces.psi_nodes.boundary if spaces.mixed else np.zeros(0, dtype=int)

    def _with(self, values: np.ndarray | float, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        self.spaces.psi_part(state)[self._nodes] = values
        return state

    def impose(self, state: np.ndarray, t: float) -> np.ndarray:
        with together(self.spaces.comm):
            values = self._psi(self.spaces.psi_nodes.coordinates[self._nodes], t)
        return self._with(values, state)

    def refactor(self) -> None:
        self.factor.fix_and_update((self._nodes + 1) * self.spaces.state.value_size - 1)

    def balance(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        return self.admissible(residual), 0.0

    def solve(self, r: np.ndarray) -> tuple[np.ndarray, float]:
        return self.factor.solve(self.admissible(r)), 0.0

    def solve_transposed(self, g: np.ndarray) -> np.ndarray:
        return self.factor.solve(self.admissible(g), transpose=True)

    def admissible(self, y: np.ndarray) -> np.ndarray:
        return self._with(0.0, y)
