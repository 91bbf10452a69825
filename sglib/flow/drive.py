"""A run's forcing: its terms' strengths, which may be controls, and its term in the rate."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from ..errors import finite
from ..fem.geometry import Space
from ..model.forcing import Strengths, Terms, closing
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..parallel import block_of, joined, together, total
from .value import Value

_IMAGINARY = 1e-30  # the complex step, which takes no difference, and so loses no digits
_STEP = 1e-6  # of a difference, over the basin's size


def force_on(
    comm: MPI.Comm, terms: Terms, X: np.ndarray, x: np.ndarray, t: float, strengths: Strengths
) -> np.ndarray:
    """F on this rank's parcels. A user's function gets all the parcels, in order, on any ranks."""
    if terms.has_function:
        return block_of(comm, terms(joined(comm, X), joined(comm, x), t, strengths))
    with together(comm):
        return terms(X, x, t, strengths)


class Forced:
    """The term at the time `t`, with these `strengths`. It takes scaled coordinates."""

    def __init__(
        self, problem: Problem, scaling: Scaling, comm: MPI.Comm, t: float, strengths: Strengths
    ):
        assert problem.terms
        self._terms = problem.terms
        self._shear = problem.shear
        self._scaling = scaling
        self._comm = comm
        self._t = t
        self._strengths = strengths

    def rate(self, X: np.ndarray, x: np.ndarray, **changed: complex) -> np.ndarray:
        """The forcing of the labels X at the places x. `changed` replaces some strengths."""
        strengths = {**self._strengths, **changed}
        X = self._scaling.labels(X)
        x = self._scaling.places(x)
        laps = X.real - self._terms.basin.wrapped(X.real)
        X = X - laps
        x = x - laps
        force = partial(force_on, self._comm, self._terms, t=self._t, strengths=strengths)
        if "deformation" not in strengths:
            return force(X, x) / self._scaling.scale

        # In the walls' frame −dX is gone. The second label grows, and the shear is stronger.
        deformation = strengths["deformation"]
        of_labels, of_places = closing(self._t, deformation)
        own = self._shear * np.column_stack([x[:, 1], X[:, 0] - x[:, 0]])
        rate = force(X * of_labels, x * of_places) / of_labels
        rate = rate + own * (1 / of_places[0] - 1) + X * [0, 2] * deformation
        return rate / self._scaling.scale

    def divergence(
        self, X: np.ndarray, x: np.ndarray, hessians: np.ndarray, rate: np.ndarray
    ) -> np.ndarray:
        """The divergence of this `rate` in X, where x changes with X by its `hessians`."""
        step = _STEP * self._terms.basin.lengths.min() / self._scaling.scale
        found = np.zeros(len(X))
        for axis, move in enumerate(step * np.eye(X.shape[1])):
            found += (self.rate(X + move, x + hessians @ move) - rate)[:, axis] / step
        return found

    def pull_back(
        self, seed: np.ndarray, X: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pull a derivative with respect to the rate back to X, x and the strengths."""

        def slopes(rate: np.ndarray) -> np.ndarray:
            return (seed * rate.imag).sum(axis=1) / _IMAGINARY

        step = 1j * _IMAGINARY
        moves = step * np.eye(X.shape[1])
        by_labels = [slopes(self.rate(X + move, x)) for move in moves]
        by_places = [slopes(self.rate(X, x + move)) for move in moves]
        by_strengths = [
            slopes(self.rate(X, x, **{name: strength + step})).sum()
            for name, strength in self._strengths.items()
        ]
        return (
            np.column_stack(by_labels),
            np.column_stack(by_places),
            total(self._comm, by_strengths),
        )


class Drive:
    """A run's forcing, with a Function for each term's strength.

    With no forcing it has no `strengths`, and changes nothing. They live on `real_space()`.
    """

    def __init__(
        self, problem: Problem, scaling: Scaling, comm: MPI.Comm, real_space: Callable[[], Space]
    ):
        self._setting = problem, scaling, comm
        given = problem.terms.strengths if problem.terms else {}
        self.strengths = {name: Value(real_space, name, value) for name, value in given.items()}

    def numbers(self, values: Sequence[np.ndarray] = ()) -> dict[str, float]:
        """The strengths as they now are, or with these `values`."""
        values = values or [strength.get() for strength in self.strengths.values()]
        return {
            name: finite(f"the strength of {name}", value.item())
            for name, value in zip(self.strengths, values, strict=True)
        }

    @property
    def deformation(self) -> float:
        """The rate at which the walls close in."""
        return self.numbers().get("deformation", 0.0)

    def at(self, t: float, values: Sequence[np.ndarray] = ()) -> Forced | None:
        """The term at the time t, if there is any. `values` are as for `numbers`."""
        return Forced(*self._setting, t, self.numbers(values)) if self.strengths else None
