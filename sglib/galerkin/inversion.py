"""All that is built on one mesh, and the larger mesh that a growing box moves on to."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from ..fem.krylov import Options
from ..flow.inversion import Inversion
from ..model.basins import Box
from ..model.exact import ExactSolution
from ..model.methods import CARRIERS, load
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import TOLERANCE, Settings
from ..numerics.parallel import dot, extremes, together, total
from ..numerics.shards import Holders, Shards, holds
from ..numerics.spaces import Spaces
from ..potential.adjoint import PotentialAdjoint
from ..potential.energy import Energy, energy_of
from ..potential.solver import Potential
from ..results.paraview import Image
from ..results.snapshot import Parcels, Snapshot, along_slope
from ..transport.carrier import Coupling, Sample
from .accuracy import ErrorNorms
from .functions import MeshFunctions

_LEAST_ROOM = 0.03  # between the density and the box's edge, over its width: with less, it grows
_NEW_ROOM = 0.15  # the room that it then leaves
_INSTANT = 0.02  # a time to difference over, and the share of the nodes' spacing that it may cross
_OUTWARD = np.array([-1, 1])  # from the lower and the upper wall


class MeshInversion(Inversion):
    """The regularised potential, by finite elements on a uniform mesh of the box."""

    potential: Potential

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        scaling: Scaling,
        comm: MPI.Comm,
        options: Options,
    ):
        super().__init__(problem, settings, scaling, comm, options)
        spaces = Spaces(self.box, settings, comm, options)
        self.spaces = spaces
        self.nodes = spaces.psi_nodes
        self.alpha_nodes = spaces.alpha_nodes
        self.nodal = spaces.nodal
        coupling = load(CARRIERS[settings.transfer])
        self.coupling: Coupling = coupling(problem, settings, spaces)
        self.potential = Potential(problem, settings, spaces, self.coupling)
        self.potential.eps_unit = self.eps_unit
        self.motion = self.coupling.motion
        self.adjoint = PotentialAdjoint(self.potential)
        self.state_space = spaces.state
        self.real_space = fd.FunctionSpace(spaces.mesh, "R", 0)
        self.functions = MeshFunctions(self.scaling, spaces, self.coupling)
        self._has_grown = False

    def _on(self, sides: np.ndarray, cells: np.ndarray, jumps: float) -> "MeshInversion":
        """Make this inversion again, on the mesh with these sides and cells."""
        settings = replace(self.settings, n=tuple(cells.tolist()))
        settings.check_size(self.box.dim, "the box has grown: ")
        problem = self.problem.changed(domain=self.box.resized(sides))
        other = MeshInversion(problem, settings, self.scaling, self.comm, self.options)
        other.jumps = jumps
        other._has_grown = True
        return other

    def _room(self, alpha: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How near the next step brings the density to each wall, and its width along each axis."""
        reach = self.motion.reach(alpha, self.motion.psi_of(state))
        room = (self.box.walls.T - reach) * _OUTWARD
        room[self.problem.moving_axes :] = np.inf
        return room, np.ptp(reach, axis=1, keepdims=True)

    def holds(self, alpha: np.ndarray, state: np.ndarray) -> bool:
        room, _ = self._room(alpha, state)
        return bool((room >= 0).all())

    @no_annotations
    def grown(self, alpha: np.ndarray, state: np.ndarray) -> tuple[Inversion, np.ndarray] | None:
        box = self.box
        room, width = self._room(alpha, state)
        if (room >= _LEAST_ROOM * width).all():
            return None
        # It grows by whole notches, so that a slightly different flow gets the very same box.
        notch = box.lengths[:, None] / 32
        more = notch * np.ceil(np.maximum(_NEW_ROOM * width - room, 0) / notch)
        sides = box.sides + more * _OUTWARD
        larger = self._on(sides, self.settings.cells_for(Box(sides), box), self.jumps)
        fields = self.nodal.derivatives(state)
        X = larger.nodes.coordinates
        guess = along_slope(box, X, lambda inside: map(self.nodes.locate(inside).evaluate, fields))
        return larger, larger.nodal.state_of(*guess)

    @no_annotations
    def guessed(self, guess: Snapshot | str) -> np.ndarray:
        X = self.nodes.coordinates
        dim = self.box.dim
        scaling = self.scaling
        if not isinstance(guess, str):
            psi, hessian = guess.continued(scaling.labels(X))
            return self.potential.state_of(scaling.inner_psi(psi, X), hessian)
        formula = ExactSolution(guess, dim).moved(scaling)
        with together(self.comm):
            values = formula.evaluate([formula.psi, *chain(*formula.hessian)], X, 0.0, 0.0)
        return self.potential.state_of(values[:, 0], values[:, 1:].reshape(-1, dim, dim))

    def response(
        self, rows: np.ndarray, state: np.ndarray, moves: np.ndarray, t: float, eps: float
    ) -> np.ndarray:
        """By a central difference, over a small part of a cell."""
        potential = self.potential
        cells = extremes(self.comm, np.abs(moves / self.nodes.lattice.spacing).ravel())[1]
        instant = _INSTANT / max(cells, 1)
        change = instant * np.pad(moves, [(0, 0), (0, 2)])
        multiplier = potential.multiplier
        ahead, behind = (potential.solve(rows + side * change, t, eps, state) for side in (1, -1))
        potential.set_data(rows, t, eps)  # as `measure` expects to find them
        potential.multiplier = multiplier
        return (ahead - behind) / (2 * instant)

    @cached_property
    def _norms(self) -> ErrorNorms | None:
        exact = self.problem.exact
        return ErrorNorms(exact, self.spaces, self.scaling.scale) if exact else None

    @no_annotations
    def errors(self, alpha: np.ndarray, state: np.ndarray, t: float, eps: float) -> dict | None:
        return self._norms(self.coupling.to_mesh(alpha), state, t, eps) if self._norms else None

    def tighten(self) -> None:
        self.settings = replace(self.settings, tolerance=min(self.settings.tolerance, TOLERANCE))
        self.potential.settings = self.settings

    def residual(self, alpha: np.ndarray, state: np.ndarray, t: float, eps: float) -> float:
        self.potential.set_data(alpha, t, eps)
        return self.potential.residual_norm(state)

    @cached_property
    def _energy(self) -> Energy | None:
        return None if self.settings.viscosity else energy_of(self.potential)

    @no_annotations
    def measure(self, alpha: np.ndarray, state: np.ndarray) -> tuple[Sample, float]:
        sample = self.coupling.sample(alpha, state)
        basin = self.problem.basin
        if self.box.periodic:
            gradient = sample.gradient + self.box.background_gradient(sample.X.T).T
            sample = replace(sample, gradient=gradient)
        if self._energy is None or basin is None:
            return sample, np.nan
        own = self.problem.inertial @ sample.X[:2] ** 2 / 2
        mass, own = total(self.comm, [sample.mass.sum(), sample.mass @ own])
        # The potential scales the density to fill the basin, so the invariant does too.
        own = (own - dot(self.comm, self.potential.load, state)) * basin.area / mass
        unit = self.scaling.scale ** (2 + basin.dim)
        return sample, (own + self._energy(state)) * unit - self.jumps

    def snapshot(
        self, t: float, alpha: np.ndarray, state: np.ndarray, rate: np.ndarray | None, to: Holders
    ) -> Snapshot:
        problem = self.problem
        gather = partial(self.nodes.gather, to=to)
        psi, gradient, hessian = map(gather, self.nodal.derivatives(state))
        change = None if rate is None else gather(self.nodal.derivatives(rate)[1])
        density = self.alpha_nodes.gather(self.coupling.to_mesh(alpha), to)
        parcels = None
        rows = self.motion.parcels(alpha)
        if rows is not None:
            parcels = Parcels.of_rows(Shards.of_blocks(self.comm, rows).gather(to), self.box)
        fields = density, psi, gradient, hessian, change, parcels
        whole = self.comm.size == 1 or holds(self.comm, to)
        periodic = Snapshot(t, problem.basin, *fields, problem.model, problem.units, whole)
        return periodic.with_background(self.box)

    def image(self, part: Snapshot) -> Image:
        lattice = replace(self.alpha_nodes.lattice, domain=self.scaling.outer_box(self.box))
        partition = self.alpha_nodes.partition
        return Image(part, lattice, partition.subdomain.steps, self.comm)

    def fingerprint(self, alpha: np.ndarray, version: int | None = None) -> Shards:
        to_mesh = self.coupling.to_mesh_of_format_2 if version in (1, 2) else self.coupling.to_mesh
        return self.alpha_nodes.shards(to_mesh(alpha))

    def save(self, states: list[np.ndarray]) -> dict[str, Any]:
        levels = [self.nodal.of_state(state) for state in states]
        for nodal in levels:
            nodal[:, -1] = self.scaling.outer_psi(nodal[:, -1], self.nodes.coordinates)
        saved: dict[str, Any] = {"states": Shards.stacked([*map(self.nodes.shards, levels)])}
        if self._has_grown:  # the box is in the scaled coordinates
            saved |= {"box": np.array(self.box.sides), "jumps": np.array(self.jumps)}
            saved["cells"] = self.settings.cells(self.box.dim)
        return saved

    def restore(self, saved: Mapping[str, np.ndarray]) -> tuple[Inversion, list[np.ndarray]]:
        on = self
        if "box" in saved:
            on = self._on(saved["box"], saved["cells"], float(saved["jumps"]))
        levels = [np.array(nodal[on.nodes.index]) for nodal in saved["states"]]
        for nodal in levels:
            nodal[:, -1] = self.scaling.inner_psi(nodal[:, -1], on.nodes.coordinates)
        return on, [on.nodal.to_state(nodal) for nodal in levels]
