"""The flow at ε = 0: parcels whose places are the centroids of their Laguerre cells."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, warn_unused
from ..fem.geometry import Space
from ..fem.krylov import Options
from ..fem.tape.blocks import Operation, Slopes
from ..laguerre.kernel import Kernel
from ..laguerre.newton import Weights
from ..laguerre.placement import in_basin, in_dual_space
from ..laguerre.potential import CELL, CellAdjoint, CellPotential, U, failures
from ..laguerre.stretching import stretching
from ..model.machine import free_cores
from ..model.placement import MASS, VOLUME
from ..model.problem import Problem
from ..model.support import box_round
from ..parallel import block_of, extremes, joined
from ..results.cells import Cells, CellSnapshot
from ..results.snapshot import Snapshot
from ..shards import Holders, Shards, scattered
from .cell_functions import ParcelFunctions
from .moments import Sample
from .operations import Context, Stage, TimeLevel
from .parcels import ParcelFlow
from .value import Value

_FIRST_TOLERANCE = 1e-8
_TIGHT = 1e-12


class _CellSolve(Operation):
    """(The user's ε, the rows, any state before) → the state at the time t."""

    def __init__(self, potential: CellPotential, adjoint: CellAdjoint, t: float):
        self._potential = potential
        self._adjoint = adjoint
        self._t = t
        self._first: np.ndarray | None = None  # spares a replay the cold start

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        eps, rows, *before = inputs
        if eps.item() != 0:
            raise InputError(
                f"this simulation is for eps = 0: make another for eps = {eps.item():g}"
            )
        if before:
            return self._potential.advance(rows, self._t, before[0])
        state = self._potential.solve(rows, self._t, self._first)
        if self._first is None:
            self._first = state
        return state

    def backward(
        self, seed: np.ndarray, inputs: list[np.ndarray], output: np.ndarray | None, wanted: list
    ) -> Slopes:
        if 0 in wanted:
            raise InputError(
                "a run at eps = 0 has no derivative in eps: take the gradient at a positive eps"
            )
        state = self.forward(*inputs) if output is None else output
        return [None, self._adjoint(seed, state, inputs[1], self._t)]


class CellFlow(ParcelFlow):
    """Its potential is that of semi-discrete optimal transport onto the basin."""

    names = ParcelFunctions.names

    def __init__(self, context: Context):
        super().__init__(context)
        assert self.problem.basin
        if self.problem.boundary != "neumann":
            what = f"the problem's boundary '{self.problem.boundary}'"
            warn_unused(what, "it is a condition on the term in eps")
        threads = self.settings.threads or (free_cores() if fd.COMM_WORLD.size == 1 else 1)
        self.kernel = Kernel(self.problem.basin, threads)
        self.dim = self.box.dim
        self._axes = self.problem.moving_axes
        given = self.kernel, self.comm, self.settings.tolerance, context.options
        self.potential = CellPotential(Weights(*given))
        self._adjoint_weights = Weights(*given, covariances=True)
        self._adjoint = CellAdjoint(self._adjoint_weights)
        self._functions = ParcelFunctions(self)
        self.state_space = cache(partial(self._functions.rows, 2 * self.dim + 2))

    @cached_property
    def real_space(self) -> Space:
        return fd.FunctionSpace(self.row_space().mesh(), "R", 0)

    def placed_parcels(self) -> np.ndarray:
        count = self.settings.parcels or 0
        P = self.problem.initial

        given = self.problem.parcels
        if given:
            return self._with_volumes(np.column_stack([given.X, given.mass, given.mass]))
        if P is None:
            return scattered(self.comm, lambda: in_dual_space(self.problem, count))
        rows, x = in_basin(P, count, self.kernel, self.comm)
        psi = (rows[:, :MASS] * x).sum(axis=1) - P(x)
        self.potential.first_guess = psi - self.box.background(rows[:, :MASS])
        return block_of(self.comm, rows)

    def _with_volumes(self, rows: np.ndarray) -> np.ndarray:
        """This rank's rows of parcels whose α is not given. It is found after a solve.

        That solve is the same on any ranks and at any tolerance, so a restart finds the same rows.
        """
        alone = CellPotential(Weights(self.kernel, MPI.COMM_SELF, _FIRST_TOLERANCE, Options()))
        state = alone.solve(rows, 0.0)
        self.potential.first_guess = state[:, U]
        rows[:, VOLUME] *= stretching(alone.weights)[state[:, CELL].astype(int)]
        return block_of(self.comm, rows)

    def given_density(self, alpha0: fd.Function, problem: Problem) -> Value:
        if not isinstance(alpha0, fd.Function) or alpha0.function_space() != self.row_space():
            raise InputError(
                "at eps = 0, alpha0 must come from this simulation's initial_parcels()"
            )
        return super().given_density(alpha0, problem)

    def check_parcels(self, rows: np.ndarray) -> None:
        super().check_parcels(rows)
        if extremes(self.comm, rows[:, MASS])[0] <= 0:
            raise InputError("at eps = 0 each parcel needs a positive mass, for its cell")

    def first_potential(
        self, alpha: Value, guess: Snapshot | str | None, report: Callable[[float], None]
    ) -> Value:
        if guess:
            raise InputError("this potential finds its own start: leave guess out")
        solve = _CellSolve(self.potential, self._adjoint, 0.0)
        return self.state_slot(0).compute(solve, self.context.eps, alpha)

    def solve(self, alpha: Value, t: float, guess: Value, stage: int = 0) -> Value:
        solve = _CellSolve(self.potential, self._adjoint, t)
        with self.timing("potential"):
            return self.state_slot(stage).compute(solve, self.context.eps, alpha, guess)

    def places(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        return state[:, : self._axes]

    def places_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> tuple:
        return np.zeros_like(rows), np.pad(seed, [(0, 0), (0, state.shape[1] - self._axes)])

    def hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        weights = self._solved(rows, state)
        return weights.diagram.hessians(weights.places)[state[:, CELL].astype(int)]

    def _solved(self, rows: np.ndarray, state: np.ndarray) -> Weights:
        self.potential.return_to(state, joined(self.comm, rows))
        return self.potential.weights

    def response(self, level: Stage, moves: np.ndarray) -> np.ndarray:
        """The cells' own linear response, in which the weights keep their volumes."""
        t, rows, state = level
        whole = joined(self.comm, rows)
        with failures(t, whole):
            weights = self._solved(rows, state)
            leaders, _ = self.potential.cells_of(whole, self.potential.numbers)
            places = weights.velocities(joined(self.comm, moves)[leaders])
        return np.pad(np.hstack([places[state[:, CELL].astype(int)], moves]), [(0, 0), (0, 2)])

    def tighten(self) -> None:
        for weights in self.potential.weights, self._adjoint_weights:
            weights.tolerance = min(weights.tolerance, _TIGHT)

    def residual(self, level: Stage) -> float:
        return self._solved(level.alpha, level.state).residual()

    def measure(self, level: Stage) -> tuple[Sample, float]:
        """The invariant is the energy, summed exactly over the cells."""
        _, rows, state = level
        X = self.box.wrapped(rows[:, :MASS])
        mass = rows[:, MASS]
        x = state[:, : self.dim] + self.box.background_gradient(X)
        energy = self._solved(rows, state).energy(self.problem.horizontal)
        sample = Sample(X.T, mass, x.T, None, mass / rows[:, VOLUME])
        return sample, energy * self.scaling.scale ** (2 + self.dim)

    def snapshot(self, level: Stage, rate: np.ndarray | None, to: Holders) -> Snapshot:
        """Every rank has all the labels, so each gets the whole."""
        box = self.box
        problem = self.problem
        dim = self.dim
        rows = joined(self.comm, level.alpha)
        state = joined(self.comm, level.state)
        X = box.wrapped(rows[:, :MASS])
        mass = rows[:, MASS]
        if rate is not None:
            rate = joined(self.comm, rate[:, :dim] + box.background_gradient(rate[:, dim:U]))
        x = state[:, :dim] + box.background_gradient(X)
        psi = state[:, U] + box.background(X)
        cells = Cells(X, mass, mass / rows[:, VOLUME], x=x, psi=psi, velocity=rate)
        return CellSnapshot(
            level.t, problem.basin, box_round(X, box), cells, problem.model, problem.units
        )

    def function(self, name: str, now: TimeLevel, snapshot: Callable[[], Snapshot]) -> partial:
        return self._functions.get(name, now, snapshot)

    def fingerprint(self, rows: np.ndarray, version: int | None = None) -> Shards:
        """Given labels leave out their volumes, which are only estimated."""
        return Shards.of_blocks(self.comm, rows[:, :VOLUME] if self.problem.parcels else rows)

    def save(self, densities: list[np.ndarray], states: list[np.ndarray]) -> dict[str, Any]:
        cells = Shards.stacked([Shards.of_blocks(self.comm, state) for state in states])
        return {"cells": cells} | self.save_densities(densities)

    def restore(
        self, saved: Mapping[str, np.ndarray], times: Sequence[float]
    ) -> tuple["CellFlow", list[np.ndarray], list[np.ndarray]]:
        densities = self.restore_densities(saved)
        guesses = [np.array(block_of(self.comm, state)) for state in saved["cells"]]
        oldest_first = reversed(list(zip(densities, times, guesses, strict=False)))
        states = [self.potential.solve(*level) for level in oldest_first]
        return self, densities, states[::-1]
