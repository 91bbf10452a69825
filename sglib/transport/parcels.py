"""The density as points of fixed mass, each of which obeys X′ = J(X − x) + F. They need no mesh.

The density is then an array with a row for each parcel: its label X, its mass and its volume. Each
rank has a block of the rows. Along a periodic axis a parcel goes on counting its laps.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.meshes import row_space
from ..numerics.parallel import block_of, extremes, total
from ..numerics.shards import Shards
from .carrier import Motion
from .characteristics import J
from .forced import Forced

MASS = -2  # the column of a parcel's row that has its mass
VOLUME = -1  # and that which has its volume in dual space
_MOST_DIVERGENCE = 0.9  # times the step
_MOST_RESCALING = 25  # of a fitted determinant


class Places(Protocol):
    """What parcels ask of a potential."""

    comm: MPI.Comm

    def first_parcels(self) -> np.ndarray:
        """This rank's rows of the problem's own parcels, laid out to suit the potential."""

    def places(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Each parcel's place x along the `moving_axes`, less its label's periodic coordinates."""

    def places_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> tuple:
        """Pull a derivative with respect to those back to the rows and the state."""

    def hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """∂x/∂X at each parcel. Only a forced flow asks."""


class ParcelMotion(Motion):
    def __init__(self, problem: Problem, settings: Settings, potential: Places):
        super().__init__(problem, settings)
        self.potential = potential
        self.comm = potential.comm
        self._inertial = problem.inertial
        self._turn = problem.shear * J
        self._forced: Forced | None = None
        if problem.terms and problem.terms.has_function:
            self.no_derivative = (
                "a forcing that is a function has no known derivative: give a formula"
            )

    @cached_property
    def _own(self) -> np.ndarray:
        assert self.problem.basin
        rows = self.potential.first_parcels()
        rows[:, MASS] *= self.problem.basin.area / self.mass(rows)
        return rows

    @cached_property
    def space(self) -> fd.FunctionSpace:
        return row_space(self._own, self.comm)

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return self._own, np.zeros_like(self._own)

    def force(self, forced: Forced) -> None:
        self._forced = forced

    def label_rate(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """X′ = J(X − x) + F."""
        rate = self._unforced_rate(rows, self.potential.places(rows, state))
        return rate + self._forced.rate(*self.positions(rows, state)) if self._forced else rate

    def _unforced_rate(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        rate = np.zeros_like(rows[:, :MASS])
        rate[:, :2] = (self._inertial * rows[:, :2] - places[:, :2]) @ self._turn.T
        return rate

    def wind(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """X − x along the horizontal axes."""
        gaps = self._inertial * rows[:, :2] - self.potential.places(rows, state)[:, :2]
        return gaps[:, : self.problem.horizontal]

    def positions(self, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A forced flow's labels X and places x."""
        return self._whole(rows, self.potential.places(rows, state))

    def velocity(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        places = self.potential.places(rows, state)
        rate = np.zeros_like(rows)
        rate[:, :MASS] = self._unforced_rate(rows, places)
        if self._forced:
            X, x = self._whole(rows, places)
            force = self._forced.rate(X, x)
            rate[:, :MASS] += force
            # The volume only tells α, and has no part in the flow. No step may empty it.
            divergence = self._forced.divergence(X, x, self._hessians(rows, state), force)
            most = _MOST_DIVERGENCE / self.dt
            rate[:, VOLUME] = rows[:, VOLUME] * np.clip(divergence, -most, most)
        return rate

    def _hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """∂x/∂X, scaled so that its determinant is the α that the parcel carries.

        The fit's own determinant is noisy, and its errors would add up in α for ever. With this
        one, an α that is too large makes friction lower it.
        """
        hessians = self.potential.hessians(rows, state)
        dim = hessians.shape[1]
        alpha = np.abs(rows[:, MASS] / rows[:, VOLUME])
        fitted = np.linalg.det(hessians)
        ratio = np.divide(alpha, fitted, out=np.ones_like(alpha), where=fitted > 0)
        return hessians * np.minimum(ratio, _MOST_RESCALING)[:, None, None] ** (1 / dim)

    def velocity_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> tuple:
        by_places = -seed[:, :2] @ self._turn
        by_labels = -self._inertial * by_places
        if self._forced:
            X, x = self._whole(rows, self.potential.places(rows, state))
            by_X, by_x = self._forced.pull_back(seed[:, :MASS], X, x)
            wider = [(0, 0), (0, X.shape[1] - 2)]
            by_places = np.pad(by_places, wider) + by_x
            by_labels = np.pad(by_labels, wider) + by_X + self.problem.domain.wraps * by_x
        by_rows, by_state = self.potential.places_adjoint(by_places, rows, state)
        by_rows[:, : by_labels.shape[1]] += by_labels
        return by_rows, by_state

    def _whole(self, rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels, and the places with their periodic part."""
        X = rows[:, :MASS]
        return X, places + self.problem.domain.background_gradient(X)

    def _midway(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Where a step reads the velocity: at its start, or for second order in its middle."""
        return rows + self.dt / 2 * self.velocity(rows, state) if self.second_order else rows

    def step(self, rows: np.ndarray, state: np.ndarray, t: float, eps: float) -> np.ndarray:
        return rows + self.dt * self.velocity(self._midway(rows, state), state)

    def adjoint(
        self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        by_rows, by_state = self.velocity_adjoint(self.dt * seed, self._midway(rows, state), state)
        if self.second_order:
            earlier = self.velocity_adjoint(self.dt / 2 * by_rows, rows, state)
            by_rows = by_rows + earlier[0]
            by_state = by_state + earlier[1]
        return seed + by_rows, by_state, 0.0

    def reach(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        ends = np.vstack([rows, rows + self.dt * self.velocity(rows, state)])
        return np.array([extremes(self.comm, column) for column in ends.T[:MASS]])

    def parcels(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def mass(self, rows: np.ndarray) -> float:
        return float(total(self.comm, rows[:, MASS].sum()))

    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray | Shards]:
        return {"parcels": Shards.stacked([Shards.of_blocks(self.comm, rows) for rows in levels])}

    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return [np.array(block_of(self.comm, rows)) for rows in saved["parcels"]]
