"""`Level`: what a run's callback sees of each time level."""

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.values import owned
from ..results.result import made
from ..results.snapshot import Snapshot
from .stepper import Stepper


class Level:
    """The flow at one time level, as a run's callback gets it. Read it before the next step.

    What it gives is a copy, which may be kept. An edit could not reach the flow, so it is refused.

    Parameters
    ----------
    stepper
        The run's own state. Only a `Simulation` makes a level.

    Attributes
    ----------
    step
        The number of steps taken.
    t
        The time.
    """

    def __init__(self, stepper: Stepper):
        self.step = stepper.step
        self.t = stepper.t
        self._stepper = stepper
        self._changes = stepper.changes
        self._given: list[tuple[str, fd.Function, np.ndarray]] = []

    @property
    def _current(self) -> Stepper:
        if self._changes != self._stepper.changes:
            raise InputError(
                f"the flow has moved on from the level at t = {self.t:g}: keep level.alpha, "
                "level.psi or level.snapshot() in the callback, and not the level itself"
            )
        return self._stepper

    def _function(self, name: str) -> Expr:
        found = made(name, self._current.function(name))
        for function in extract_coefficients(found):
            self._given.append((name, function, owned(function)))
        return found

    @property
    def alpha(self) -> fd.Function:
        """The density α."""
        return self._function("alpha")

    @property
    def psi(self) -> Expr:
        """The potential ψ: a Function, or on a periodic mesh a UFL expression."""
        return self._function("psi")

    @property
    def sigma(self) -> Expr:
        """D²ψ, as a UFL expression."""
        return self._function("sigma")

    @property
    def labels(self) -> fd.Function:
        """At ε = 0, the parcels' labels X."""
        return self._function("labels")

    @property
    def places(self) -> fd.Function:
        """At ε = 0, the parcels' places x in the basin."""
        return self._function("places")

    @property
    def masses(self) -> fd.Function:
        """At ε = 0, the parcels' masses."""
        return self._function("masses")

    def snapshot(self) -> Snapshot:
        """The level as a `Snapshot`, for the plots and the physical fields."""
        return self._current.snapshot()

    def refuse_edits(self) -> None:
        """Raise InputError if any Function that this level has given has been changed."""
        for name, function, values in self._given:
            if not np.array_equal(function.dat.data_ro, values, equal_nan=True):
                raise InputError(
                    f"the callback has changed level.{name}, which is a copy, so the flow would "
                    "not change. To change the flow, start a run from your own alpha0. To work "
                    f"on the values, take level.{name}.copy(deepcopy=True)"
                )
