"""Parcels on a mesh, by `fem.ParticleInCell`, in a box that may grow with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations

from ... import fem
from ...errors import ConvergenceError, InputError
from ...fem import geometry
from ...fem.geometry import Space
from ...fem.particles import row_space
from ...fem.tape.blocks import Map
from ...model.basins import Box
from ...model.placement import MASS, VOLUME, gauss_parcels, place, spacing
from ...model.problem import Problem
from ...parallel import dot, extremes, total
from ...results.snapshot import Parcels, along_slope
from ...shards import Holders, Shards, scattered
from ..moments import Sample
from ..operations import Context, Flow, Stage, TimeLevel
from ..parcels import ParcelFlow
from ..value import Value
from .initial import checked_values, projected_density
from .potential import MeshFlow
from .shown_density import ShownDensity

_LEAST_ROOM = 0.03  # between the density and the box's edge, over its width: with less, it grows
_NEW_ROOM = 0.15  # the room that it then leaves
_INSTANT = 0.02  # a time to difference over, and the share of the nodes' spacing that it may cross
_KEPT_PLACES = 5
_OUTWARD = np.array([-1, 1])  # from the lower and the upper wall


class ParcelsOnMesh(ParcelFlow, MeshFlow):
    """The parcels deposit the potential's load, and read their places from ∇ψ."""

    @no_annotations
    def __init__(self, context: Context):
        super().__init__(context)
        settings = self.settings
        self.coupling = fem.ParticleInCell(self.state_space(), settings.tolerance / 1000)
        self._axes = self.problem.moving_axes
        self._cell = self.box.lengths / settings.cells(self.box.dim)
        if settings.mesh:
            self._cell = geometry.cell_widths(self.mesh)
        self._gauss_space = cache(lambda: row_space(self._gauss, self.comm))
        self._places: dict[tuple, np.ndarray] = {}
        self._has_grown = False

    def load_space(self) -> Space:
        return self.unknowns.psi_space

    @cached_property
    def to_load(self) -> Map:
        deposit = self.coupling.deposit

        def forward(rows: np.ndarray) -> np.ndarray:
            if not total(self.comm, np.abs(rows).sum()) < 1e100:
                raise ConvergenceError("the parcels have flown apart: raise steps")
            return deposit.forward(rows)

        return Map(forward, deposit.adjoint)

    def places(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Those of the last step's stages are kept, since its error and the next step need them."""
        key = tuple(self.comm.allgather((hash(rows.tobytes()), hash(state.tobytes()))))
        if key not in self._places:
            self._places[key] = self.coupling.gather.forward(rows, state)[:, : self._axes]
        if len(self._places) > _KEPT_PLACES:
            del self._places[next(iter(self._places))]
        return self._places[key]

    def places_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> Sequence:
        whole = np.pad(seed, [(0, 0), (0, self.box.dim - self._axes)])
        return self.coupling.gather.adjoint(whole, rows, state)

    def hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        nodal = self.psi_nodes.function(self.states.derivatives(state)[2])
        return self.coupling.located(rows).values(nodal)

    def response(self, level: Stage, moves: np.ndarray) -> np.ndarray:
        """By a central difference, over a small part of a cell."""
        crossed = np.abs(moves * self.settings.degree / self._cell)
        instant = _INSTANT / max(extremes(self.comm, crossed.ravel())[1], 1)
        change = instant * np.pad(moves, [(0, 0), (0, 2)])
        ahead = self.state_of(level.alpha + change, level.t, level.state)
        behind = self.state_of(level.alpha - change, level.t, level.state)
        return (ahead - behind) / (2 * instant)

    # The first parcels

    def placed_parcels(self) -> np.ndarray:
        count = self.settings.parcels or 0
        return scattered(self.comm, lambda: place(self.problem, count, self._cell))

    @no_annotations
    def initial_nodal_values(self) -> np.ndarray:
        values = projected_density(self.problem, self.alpha_nodes)
        return values * self.mass(self.own_parcels) / dot(self.comm, self.volumes, values)

    def first_density(self, alpha0: fd.Function | None, problem: Problem) -> Value:
        self.read_eps()
        return super().first_density(alpha0, problem)

    def given_density(self, alpha0: fd.Function, problem: Problem) -> Value:
        if isinstance(alpha0, fd.Function) and alpha0.function_space() == self.row_space():
            return super().given_density(alpha0, problem)
        self.functions.require_a_density(alpha0)
        checking = checked_values(problem, self.scaling, self.comm, self.volumes)
        located = self.coupling.locator(self._gauss[:, :MASS])
        weights = np.where(located.outside, 0, self._gauss[:, MASS])

        def forward(values: np.ndarray) -> np.ndarray:
            rows = self._gauss.copy()
            rows[:, MASS] = weights * located.values(
                self.alpha_nodes.function(checking.forward(values))
            )
            return rows

        def adjoint(seed: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
            return [located.spread(weights * seed[:, MASS], self.alpha_nodes.space)]

        sampling = Map(forward, adjoint, is_linear=True)
        return Value(self._gauss_space, "alpha").compute(sampling, Value.of(alpha0))

    @cached_property
    def _gauss(self) -> np.ndarray:
        """A user's density may be anywhere in the box, and its parcels must be linear in it."""
        return scattered(self.comm, lambda: gauss_parcels(self.box, self.settings.parcels or 0))

    # A box that grows

    def begin_step(self, now: TimeLevel) -> tuple[Self, TimeLevel]:
        """Move to a larger box if the step needs one. Earlier levels keep the old one."""
        super().begin_step(now)
        if not self.problem.grows:
            return self, now
        with self.timing("growth"):
            flow = self
            level = now.stage
            room, width = self._room(level, self.dt)
            if (room < _LEAST_ROOM * width).any():
                # It grows by whole notches, so that a slightly different flow gets the same box.
                notch = self.box.lengths[:, None] / 32
                more = notch * np.ceil(np.maximum(_NEW_ROOM * width - room, 0) / notch)
                flow, now = self._grown(self.box.sides + more * _OUTWARD, now)
            flow._confine_replays(now)
            return flow, now

    def _room(
        self, level: Stage, dt: float, *strengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How near a step brings the parcels to each wall, and their width along each axis."""
        X = level.alpha[:, :MASS]
        ends = np.vstack([X, X + dt * self.label_rate(level, self.drive.at(level.t, strengths))])
        reach = np.array([extremes(self.comm, column) for column in ends.T])
        room = (self.box.walls.T - reach) * _OUTWARD
        room[self._axes :] = np.inf
        return room, np.ptp(reach, axis=1, keepdims=True)

    def _on(self, sides: np.ndarray, cells: np.ndarray, jumps: float) -> Self:
        """Make this flow again, on the mesh with these sides and cells."""
        settings = replace(self.settings, n=tuple(cells.tolist()), tolerance=self.solver.tolerance)
        settings.check_size(self.box.dim, "the box has grown: ")
        problem = self.problem.changed(domain=self.box.resized(sides))
        other = type(self)(replace(self.context, problem=problem, settings=settings))
        other.dt = self.dt
        other.jumps = jumps
        other._has_grown = True
        return other

    def _grown(self, sides: np.ndarray, now: TimeLevel) -> tuple[Self, TimeLevel]:
        larger = self._on(sides, self.settings.cells_for(Box(sides), self.box), self.jumps)
        fields = self.states.derivatives(now.psi.get())

        def derivatives(inside: np.ndarray) -> list[np.ndarray]:
            located = self.coupling.locator(inside)
            return [located.values(self.psi_nodes.function(values)) for values in fields]

        guess = larger.states.of(*along_slope(self.box, larger.psi_nodes.coordinates, derivatives))
        before = self.measure(now.stage)[1]
        larger.read_eps()
        now = replace(now, potentials=(larger.solve_afresh(now.alpha, now.t, guess),))
        larger.jumps += larger.measure(now.stage)[1] - before
        return larger, now

    def _confine_replays(self, now: TimeLevel) -> None:
        """A replay keeps the recorded box, so it must stop where the parcels would leave that."""
        dt = self.dt
        if not annotate_tape() or (self._room(now.stage, dt)[0] < 0).any():
            return

        def confined(rows: np.ndarray, state: np.ndarray, *strengths: np.ndarray) -> np.ndarray:
            if (self._room(Stage(now.t, rows, state), dt, *strengths)[0] < 0).any():
                raise InputError(
                    f"after t = {now.t:g} the replayed flow leaves the box that was recorded: "
                    "record it again at these values, or give a domain that holds it"
                )
            return rows

        check = Map(confined, lambda seed, *_: [seed], is_linear=True)
        now.alpha.compute(check, now.alpha, now.psi, *self.drive.strengths.values())

    # Observing

    def _shown(self, shape: np.ndarray) -> ShownDensity:
        first = self.own_parcels if self.problem.terms else None
        return ShownDensity(self.alpha_nodes, self.box, self.volumes, shape, first)

    @cached_property
    def to_nodes(self) -> Map:
        spacings = spacing(self.problem, self.settings.parcels or 0, self._cell)
        shown = self._shown(spacings / spacings.prod() ** (1 / self.box.dim))
        return Map(shown, shown.adjoint)

    def sample(self, level: Stage) -> Sample:
        dim = self.box.dim
        rows = level.alpha
        located = self.coupling.located(rows)
        _, gradient, hessian = self.states.derivatives(level.state)
        nodal = self.psi_nodes.function(np.hstack([gradient, hessian[:, *np.triu_indices(dim)]]))
        gradient, hessian = np.split(located.values(nodal).T, [dim])
        X = self.box.wrapped(rows[:, :MASS]).T
        values = rows[:, MASS] / rows[:, VOLUME]
        return Sample(X, rows[:, MASS], gradient, hessian, values, located.outside)

    def parcels_of(self, level: Stage, to: Holders) -> Parcels:
        return Parcels.of_rows(Shards.of_blocks(self.comm, level.alpha).gather(to), self.box)

    def fingerprint(self, alpha: np.ndarray, version: int | None = None) -> Shards:
        if version in (1, 2):  # those blurred alike along each axis
            return self.alpha_nodes.shards(self._shown(np.ones(self.box.dim))(alpha))
        return super().fingerprint(alpha)

    def save(self, densities: list[np.ndarray], states: list[np.ndarray]) -> dict[str, Any]:
        saved = super().save(densities, states)
        if self._has_grown:  # the box is in the scaled coordinates
            saved |= {"box": np.array(self.box.sides), "jumps": np.array(self.jumps)}
            saved["cells"] = self.settings.cells(self.box.dim)
        return saved

    def restore(
        self, saved: Mapping[str, np.ndarray], times: Sequence[float]
    ) -> tuple[Flow, list[np.ndarray], list[np.ndarray]]:
        flow = self
        if "box" in saved:
            flow = self._on(saved["box"], saved["cells"], float(saved["jumps"]))
        return MeshFlow.restore(flow, saved, times)
