"""The density as points of fixed mass, each of which obeys X′ = J(X − x) + F. They need no mesh.

The density is then an array with a row for each parcel: its label X, its mass and its volume. Each
rank has a block of the rows. Along a periodic axis a parcel goes on counting its laps.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Self

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from ..errors import InputError
from ..fem.forms import quarter_turn
from ..fem.particles import row_space
from ..fem.tape.blocks import COPY, Map, combination
from ..model.placement import MASS, VOLUME
from ..model.problem import Problem
from ..parallel import block_of, extremes, norm, total
from ..shards import Shards
from .drive import Forced
from .operations import Context, Flow, Stage, TimeLevel, midway_weights, refuse_to_record
from .value import Value

_J = np.array(quarter_turn(list(np.eye(2))))  # for points that are rows, v is (X − x) @ J.T
_MOST_DIVERGENCE = 0.9  # times the step
_MOST_RESCALING = 25  # of a fitted determinant


class ParcelFlow(Flow):
    """Moves parcels by the places x that a subclass's potential gives them."""

    def __init__(self, context: Context):
        super().__init__(context)
        self._inertial = self.problem.inertial
        self._turn = self.problem.shear * _J
        self.row_space = cache(lambda: row_space(self.own_parcels, self.comm))

    @abstractmethod
    def placed_parcels(self) -> np.ndarray:
        """This rank's rows of the problem's own parcels, laid out to suit the potential."""

    @abstractmethod
    def places(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Each parcel's place x along the `moving_axes`, less its label's periodic coordinates."""

    @abstractmethod
    def places_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> Sequence:
        """Pull a derivative with respect to those back to the rows and the state."""

    @abstractmethod
    def hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """∂x/∂X at each parcel. Only a forced flow asks."""

    @abstractmethod
    def response(self, level: Stage, moves: np.ndarray) -> np.ndarray:
        """The rate of a level's state, as its labels change at the rate `moves`."""

    @cached_property
    def own_parcels(self) -> np.ndarray:
        assert self.problem.basin
        rows = self.placed_parcels()
        rows[:, MASS] *= self.problem.basin.area / self.mass(rows)
        return rows

    def mass(self, rows: np.ndarray) -> float:
        return float(total(self.comm, rows[:, MASS].sum()))

    def first_density(self, alpha0: fd.Function | None, problem: Problem) -> Value:
        if problem.terms and problem.terms.has_function:
            refuse_to_record("a forcing that is a function has no known derivative: give a formula")
        if alpha0 is None:
            return Value(self.row_space, "alpha", self.own_parcels)
        return self.given_density(alpha0, problem)

    def given_density(self, alpha0: fd.Function, problem: Problem) -> Value:
        """The user's parcels as rows. A replay checks them again."""
        shift, scale = self.scaling.of_parcels

        def inward(rows: np.ndarray) -> np.ndarray:
            self.check_parcels(rows)
            problem.check_mass(self.mass(rows), "scale their masses to match")
            return (rows - shift) / scale

        taking = Map(inward, lambda seed, _: [seed / scale], is_linear=True)
        return Value(self.row_space, "alpha").compute(taking, Value.of(alpha0))

    def check_parcels(self, rows: np.ndarray) -> None:
        if not np.isfinite(norm(self.comm, rows)) or extremes(self.comm, rows[:, VOLUME])[0] <= 0:
            raise InputError("each parcel needs a finite place and mass, and a positive volume")

    def begin_step(self, now: TimeLevel) -> tuple[Self, TimeLevel]:
        super().begin_step(now)
        if annotate_tape():  # a schedule drops what a step's adjoint would need of the last step
            now.alpha.compute(COPY, now.alpha)
            now.psi.compute(COPY, now.psi)
        return self, now

    def carry(self, alpha: Value, potentials: Sequence[Value], t: float) -> Value:
        """By Euler's rule, or for second order by the midpoint rule."""
        dt = self.dt
        if self.drive.strengths:
            self.stages.append(Stage(t - dt, alpha.get(), potentials[0].get()))
        if self.settings.scheme == "paper":
            return self.add(alpha, [dt], [self._rate(alpha, potentials[0], t - dt)])
        psi = self.slot("midway", self.state_space)
        psi.compute(combination(midway_weights(potentials)), *potentials)
        halfway = self.add(alpha, [dt / 2], [self._rate(alpha, psi, t - dt / 2)], trial=True)
        return self.add(alpha, [dt], [self._rate(halfway, psi, t - dt / 2)])

    def velocity(self, alpha: Value, psi: Value, t: float) -> Value:
        """The rows' rate of change, at one stage of a Runge–Kutta step."""
        self.stages.append(Stage(t, alpha.get(), psi.get()))
        return self._rate(alpha, psi, t)

    def add(self, alpha: Value, weights: list, rates: list[Value], trial: bool = False) -> Value:
        """α + Σ weight · rate: the next level's density, unless it is a stage's `trial`."""
        result = self.slot("trial" if trial else "alpha", alpha.space)
        with self.timing("transport"):
            return result.compute(combination([1, *weights]), alpha, *rates)

    def _rate(self, alpha: Value, psi: Value, t: float) -> Value:
        dt = self.dt

        def forward(rows: np.ndarray, state: np.ndarray, *strengths: np.ndarray) -> np.ndarray:
            return self._row_rates(rows, state, self.drive.at(t, strengths), dt)

        def adjoint(
            seed: np.ndarray, rows: np.ndarray, state: np.ndarray, *strengths: np.ndarray
        ) -> list:
            return self._row_rates_adjoint(seed, rows, state, self.drive.at(t, strengths))

        rate = self.slot("rate", alpha.space, 4)
        with self.timing("transport"):
            return rate.compute(Map(forward, adjoint), alpha, psi, *self.drive.strengths.values())

    def label_rate(self, level: Stage, forced: Forced | None) -> np.ndarray:
        """X′ = J(X − x) + F."""
        places = self.places(level.alpha, level.state)
        rate = self._unforced_rate(level.alpha, places)
        return rate + forced.rate(*self._whole(level.alpha, places)) if forced else rate

    def state_rate(self, now: TimeLevel) -> np.ndarray:
        level = now.stage
        return self.response(level, self.label_rate(level, self.drive.at(level.t)))

    def _unforced_rate(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        rate = np.zeros_like(rows[:, :MASS])
        rate[:, :2] = (self._inertial * rows[:, :2] - places[:, :2]) @ self._turn.T
        return rate

    def wind(self, level: Stage) -> np.ndarray:
        """X − x along the horizontal axes."""
        gaps = self._inertial * level.alpha[:, :2] - self.places(level.alpha, level.state)[:, :2]
        return gaps[:, : self.problem.horizontal]

    def positions(self, level: Stage) -> tuple[np.ndarray, np.ndarray]:
        """A forced flow's labels X and places x."""
        return self._whole(level.alpha, self.places(level.alpha, level.state))

    def _row_rates(
        self, rows: np.ndarray, state: np.ndarray, forced: Forced | None, dt: float
    ) -> np.ndarray:
        places = self.places(rows, state)
        rate = np.zeros_like(rows)
        rate[:, :MASS] = self._unforced_rate(rows, places)
        if forced:
            X, x = self._whole(rows, places)
            force = forced.rate(X, x)
            rate[:, :MASS] += force
            # The volume only tells α, and has no part in the flow. No step may empty it.
            divergence = forced.divergence(X, x, self._carried_hessians(rows, state), force)
            most = _MOST_DIVERGENCE / dt
            rate[:, VOLUME] = rows[:, VOLUME] * np.clip(divergence, -most, most)
        return rate

    def _carried_hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """∂x/∂X, scaled so that its determinant is the α that the parcel carries.

        The fit's own determinant is noisy, and its errors would add up in α for ever. With this
        one, an α that is too large makes friction lower it.
        """
        hessians = self.hessians(rows, state)
        dim = hessians.shape[1]
        alpha = np.abs(rows[:, MASS] / rows[:, VOLUME])
        fitted = np.linalg.det(hessians)
        ratio = np.divide(alpha, fitted, out=np.ones_like(alpha), where=fitted > 0)
        return hessians * np.minimum(ratio, _MOST_RESCALING)[:, None, None] ** (1 / dim)

    def _row_rates_adjoint(
        self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray, forced: Forced | None
    ) -> list:
        by_places = -seed[:, :2] @ self._turn
        by_labels = -self._inertial * by_places
        by_strengths = np.zeros(0)
        if forced:
            X, x = self._whole(rows, self.places(rows, state))
            by_X, by_x, by_strengths = forced.pull_back(seed[:, :MASS], X, x)
            wider = [(0, 0), (0, X.shape[1] - 2)]
            by_places = np.pad(by_places, wider) + by_x
            by_labels = np.pad(by_labels, wider) + by_X + self.box.wraps * by_x
        by_rows, by_state = self.places_adjoint(by_places, rows, state)
        by_rows[:, : by_labels.shape[1]] += by_labels
        return [by_rows, by_state, *by_strengths]

    def _whole(self, rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels, and the places with their periodic part."""
        X = rows[:, :MASS]
        return X, places + self.box.background_gradient(X)

    def save_densities(self, densities: list[np.ndarray]) -> dict[str, Shards]:
        return {
            "parcels": Shards.stacked([Shards.of_blocks(self.comm, rows) for rows in densities])
        }

    def restore_densities(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return [np.array(block_of(self.comm, rows)) for rows in saved["parcels"]]
