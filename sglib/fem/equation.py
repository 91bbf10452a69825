"""F(z) = 0 as a function of z's values, and Newton's method for it."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from .bordered import LU, Bordered, Inverse
from .kernels import Assembler, ChangingMatrix, assembler, block, derivative_assembler
from .newton import Newton
from .unknowns import Unknowns
from .values import fill, owned

_STEP = 1e-4  # in ψ's constant, over its unit, for a difference


class Equation:
    """A residual `F` in the unknown `z`, under the conditions `bcs`. z is its workspace.

    `inverse` makes what stands for the Jacobian's factors, and `parameters` are the form
    compiler's.
    """

    def __init__(
        self,
        F: ufl.Form,
        z: fd.Function,
        bcs: list[fd.DirichletBC],
        inverse: Callable[[ufl.Form, Unknowns], Inverse] | None = None,
        parameters: dict | None = None,
    ):
        self.F = F
        self.z = z
        self.bcs = bcs
        self.parameters = parameters
        self.unknowns = Unknowns(z.function_space())
        self.mesh = self.unknowns.mesh
        self.comm = self.mesh.comm
        self.monitor: Callable[[], object] | None = None  # is called at each iteration
        self._inverse = inverse

    @cached_property
    @no_annotations
    def _fixed(self) -> np.ndarray:
        """The unknowns whose values are given."""
        marks = fd.Function(self.z.function_space())
        for condition in self.bcs:
            condition.set(marks, 1)
        return np.flatnonzero(owned(marks))

    @cached_property
    def _residual(self) -> Assembler:
        return assembler(self.F, self.parameters)

    @cached_property
    def _last_row(self) -> tuple[Assembler, Assembler]:
        """What assembles λ's equation, and its gradient."""
        row = block(self.F, 1)
        one = fd.Function(row.arguments()[0].function_space(), val=1.0)
        gradient = derivative_assembler(fd.action(row, one), self.z, self.parameters)
        return assembler(row, self.parameters), gradient

    @cached_property
    def linear(self) -> Bordered:
        """The inverse of the Jacobian where it was last factored."""
        jacobian = block(fd.derivative(self.F, self.z), 0, 0)
        if self._inverse:
            inverse = self._inverse(jacobian, self.unknowns)
        else:
            inverse = LU(ChangingMatrix(jacobian, self.parameters), self.unknowns)
        return Bordered(inverse, self.unknowns, self._fixed)

    @cached_property
    def newton(self) -> Newton:
        inverse = self.linear.inverse
        return Newton(self.comm, inverse.cost, inverse.is_exact)

    def residual(self, u: np.ndarray) -> np.ndarray:
        fill(self.z, u)
        residual = self._residual()
        residual[self._fixed] = 0
        return residual

    def factor(self, u: np.ndarray) -> None:
        """Factor the Jacobian at u. Differences give its dense parts, and need no other kernels."""
        step = _STEP * self.unknowns.area
        raised = self.residual(u + step * self.linear.one)
        multiplied = self.residual(np.append(u[:-1], u[-1] + 1))
        here = self.residual(u)
        self.linear.update((raised - here) / step, multiplied - here, self._last_row[1]())

    def correction(self, u: np.ndarray) -> np.ndarray:
        """Newton's step from u, under the latest factors."""
        if self.monitor:
            self.monitor()
        return -self.linear.solve(self.residual(u))

    def solve(self, guess: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution for the data as they stand. It raises NewtonFailure if it finds none."""
        weights = self.unknowns.weights
        found = self.newton.solve(
            lambda weighted: weights * self.correction(weighted / weights),
            lambda weighted: self.factor(weighted / weights),
            weights * self._constrained(guess),
            tolerance,
            self.unknowns.scale_of,
        )
        return found / weights

    def solve_transposed(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        u: np.ndarray,
        guess: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """The y for which `residual(y)`, which is a load less Jᵀy, is zero. J is taken at u."""
        weights = np.append(np.ones(len(u) - 1), self.unknowns.weights[-1])
        found = self.newton.solve(
            lambda weighted: weights * self.linear.solve_transposed(residual(weighted / weights)),
            lambda _: self.factor(u),
            weights * guess,
            tolerance,
        )
        return found / weights

    def _constrained(self, u: np.ndarray) -> np.ndarray:
        """Give u its boundary values and its mean.

        Newton's first step would do so too, and its size would then hide how slow the rest is.
        """
        fill(self.z, u)
        for condition in self.bcs:
            condition.apply(self.z)
        if not self._slope_of_the_mean:
            return owned(self.z)
        misfit = self._last_row[0]().item()
        return owned(self.z) - misfit / self._slope_of_the_mean * self.unknowns.one

    @cached_property
    def _slope_of_the_mean(self) -> float:
        """How λ's equation changes with ψ's constant. It is zero unless that gives ψ's mean."""
        return self.unknowns.dot(self._last_row[1](), self.linear.one)
