"""Laguerre cells, put together for the time loop."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, warn_unused
from ..fem.krylov import Options
from ..flow.inversion import Inversion
from ..model.machine import free_cores
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..model.support import box_round
from ..numerics.parallel import block_of, joined
from ..numerics.shards import Holders, Shards, scattered
from ..results.cells import Cells, CellSnapshot
from ..results.paraview import Image
from ..results.snapshot import Snapshot
from ..transport.carrier import Sample
from ..transport.parcels import MASS, VOLUME, ParcelMotion
from .functions import ParcelFunctions
from .kernel import Kernel
from .newton import Weights
from .placement import in_basin, in_dual_space
from .potential import CELL, CellAdjoint, CellPotential, U, failures
from .stretching import stretching

_FIRST_TOLERANCE = 1e-8
_TIGHT = 1e-12


class CellInversion(Inversion):
    """The potential at ε = 0, by semi-discrete optimal transport onto the basin."""

    potential: CellPotential
    functions: ParcelFunctions

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        scaling: Scaling,
        comm: MPI.Comm,
        options: Options,
    ):
        super().__init__(problem, settings, scaling, comm, options)
        assert self.problem.basin
        if self.problem.boundary != "neumann":
            what = f"the problem's boundary '{self.problem.boundary}'"
            warn_unused(what, "it is a condition on the term in eps")
        threads = self.settings.threads or (free_cores() if fd.COMM_WORLD.size == 1 else 1)
        self.kernel = Kernel(self.problem.basin, threads)
        self.dim = self.box.dim
        self.grows = False
        self._axes = self.problem.moving_axes
        given = self.kernel, self.comm, self.settings.tolerance, self.options
        self.potential = CellPotential(Weights(*given))
        self._adjoint_weights = Weights(*given, covariances=True)
        self.adjoint = CellAdjoint(self.potential, self._adjoint_weights)
        self.motion = ParcelMotion(self.problem, self.settings, self)
        self.functions = ParcelFunctions(self)

    @cached_property
    def state_space(self) -> fd.FunctionSpace:
        return self.functions.rows(2 * self.dim + 2)

    @cached_property
    def real_space(self) -> fd.FunctionSpace:
        """The space of ε and of the forcing's strengths."""
        return self.functions.real_space

    def checked_eps(self, eps: float) -> float:
        if eps != 0:
            raise InputError(f"this simulation is for eps = 0: make another for eps = {eps:g}")
        return 0.0

    def first_parcels(self) -> np.ndarray:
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
        state = alone.solve(rows, 0.0, 0.0)
        self.potential.first_guess = state[:, U]
        rows[:, VOLUME] *= stretching(alone.weights)[state[:, CELL].astype(int)]
        return block_of(self.comm, rows)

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

    def response(
        self, rows: np.ndarray, state: np.ndarray, moves: np.ndarray, t: float, eps: float
    ) -> np.ndarray:
        """The cells' own linear response, in which the weights keep their volumes."""
        whole = joined(self.comm, rows)
        with failures(t, whole):
            weights = self._solved(rows, state)
            leaders, _ = self.potential.cells_of(whole, self.potential.numbers)
            places = weights.velocities(joined(self.comm, moves)[leaders])
        return np.pad(np.hstack([places[state[:, CELL].astype(int)], moves]), [(0, 0), (0, 2)])

    def tighten(self) -> None:
        for weights in self.potential.weights, self._adjoint_weights:
            weights.tolerance = min(weights.tolerance, _TIGHT)

    def residual(self, rows: np.ndarray, state: np.ndarray, t: float, eps: float) -> float:
        return self._solved(rows, state).residual()

    def measure(self, rows: np.ndarray, state: np.ndarray) -> tuple[Sample, float]:
        """The invariant is the energy, summed exactly over the cells."""
        X = self.box.wrapped(rows[:, :MASS])
        mass = rows[:, MASS]
        x = state[:, : self.dim] + self.box.background_gradient(X)
        energy = self._solved(rows, state).energy(self.problem.horizontal)
        sample = Sample(X.T, mass, x.T, None, mass / rows[:, VOLUME])
        return sample, energy * self.scaling.scale ** (2 + self.dim)

    def snapshot(
        self, t: float, rows: np.ndarray, state: np.ndarray, rate: np.ndarray | None, to: Holders
    ) -> Snapshot:
        """Every rank has all the labels, so each gets the whole."""
        box = self.box
        problem = self.problem
        dim = self.dim
        rows = joined(self.comm, rows)
        state = joined(self.comm, state)
        X = box.wrapped(rows[:, :MASS])
        mass = rows[:, MASS]
        if rate is not None:
            rate = joined(self.comm, rate[:, :dim] + box.background_gradient(rate[:, dim:U]))
        x = state[:, :dim] + box.background_gradient(X)
        psi = state[:, U] + box.background(X)
        cells = Cells(X, mass, mass / rows[:, VOLUME], x=x, psi=psi, velocity=rate)
        return CellSnapshot(
            t, problem.basin, box_round(X, box), cells, problem.model, problem.units
        )

    def image(self, part: Snapshot) -> Image:
        return Image.of(part)

    def fingerprint(self, rows: np.ndarray, version: int | None = None) -> Shards:
        """Given labels leave out their volumes, which are only estimated."""
        return Shards.of_blocks(self.comm, rows[:, :VOLUME] if self.problem.parcels else rows)

    def save(self, states: list[np.ndarray]) -> dict[str, Any]:
        return {"cells": Shards.stacked([Shards.of_blocks(self.comm, state) for state in states])}

    def restore(self, saved: Mapping[str, np.ndarray]) -> tuple[Inversion, list[np.ndarray]]:
        return self, [np.array(block_of(self.comm, state)) for state in saved["cells"]]
