"""Reaching a solution from a cold start, through a sequence of easier problems."""

from typing import Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import ConvergenceError
from ..fem import cold_start
from ..model.problem import Problem
from ..numerics.newton import Newton, NewtonFailure
from ..numerics.nodal import NodalValues
from ..numerics.parallel import dot
from .boundaries import Boundary


class Adjustable(Protocol):
    """What continuation needs of a `Potential`. It sets `eps` and `blend`, and iterates."""

    problem: Problem
    boundary: Boundary
    comm: MPI.Comm
    nodal: NodalValues
    newton: Newton
    load: np.ndarray
    t: fd.Constant
    eps: fd.Constant
    blend: fd.Constant
    eps_unit: float
    cold_tolerance: float

    def first_guess(self) -> np.ndarray:
        """A state that needs no earlier solve."""

    def iterate(self, state: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Newton's method from `state`, for the data as they stand."""


class Continuation:
    """Starts where the equation is nearly linear, gives the basin its shape, then lowers ε."""

    def __init__(self, potential: Adjustable):
        """The `Potential`'s ε is raised, and its basin is blended with its bounding box."""
        self.potential = potential
        self.boundary = potential.boundary
        self.box = potential.problem.domain
        self.unit = potential.eps_unit
        self.t = float(potential.t)
        self.eps = float(potential.eps)
        self.reached: float | None = None  # the least ε solved so far, in the user's units

    def solve(self) -> np.ndarray:
        for tolerance in self.boundary.stage_tolerances:
            try:
                return self._attempt(tolerance)
            except NewtonFailure as failure:
                message = self._explain(failure)
        raise ConvergenceError(message, self.t, self.reached)

    def _attempt(self, tolerance: float) -> np.ndarray:
        self.reached = None
        top = self._start(0.0 if self.boundary.curved else 1.0, tolerance)

        def shape(share: float) -> None:
            self._solve(top, share, tolerance)

        def lower(share: float) -> None:
            self._solve(cold_start.between(top, self.eps, share), 1, tolerance)

        if self.boundary.curved:
            cold_start.follow(shape, 2, NewtonFailure)
        cold_start.follow(lower, cold_start.stages(top, self.eps), NewtonFailure)
        self._solve(self.eps, 1, self.potential.cold_tolerance)
        return self._state

    def _solve(self, eps: float, blend: float, tolerance: float) -> None:
        """Solve one of the easier problems, from the last solution."""
        potential = self.potential
        potential.eps.assign(eps)
        potential.blend.assign(blend)
        self._state: np.ndarray = potential.iterate(self._state, tolerance)
        if blend == 1:
            self.reached = float(eps) * self.unit

    def _start(self, blend: float, tolerance: float) -> float:
        """Solve from the first guess at a large ε, and give that."""
        potential = self.potential
        volume = self.box.area
        mean = abs(dot(potential.comm, potential.load, potential.nodal.one)) / volume
        least = max(cold_start.easy_eps(volume, mean, self.box.dim), self.eps)
        self._state = potential.first_guess()

        def afresh(eps: float) -> None:
            potential.newton.forget()
            self._solve(eps, blend, tolerance)

        try:
            return cold_start.first_that_works(afresh, least, NewtonFailure)
        except NewtonFailure as cause:
            eps = float(potential.eps) * self.unit
            raise NewtonFailure(
                f"Newton's method failed even at eps = {eps:.3g}: {cause}"
            ) from None

    def _explain(self, failure: NewtonFailure) -> str:
        end = f"stalled at eps = {self.reached:.3g}" if self.reached else "reached no eps at all"
        return (
            f"no solution was found at t = {self.t:g} for eps = {self.eps * self.unit:g}: "
            f"continuation {end} ({failure}). {self.boundary.advice}"
        )
