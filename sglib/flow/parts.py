"""All that is built on one mesh, and the larger mesh that a growing box moves on to."""

from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from ..model.basins import Box
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.krylov import Options
from ..numerics.parallel import dot, total
from ..numerics.shards import Holders, Shards, holds
from ..numerics.spaces import Spaces
from ..potential import Potential
from ..potential.adjoint import PotentialAdjoint
from ..potential.energy import Energy, energy_of
from ..results.snapshot import Parcels, Snapshot, along_slope
from ..transport.carrier import Sample, carrier_for
from .view import UserView

KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t
_LEAST_ROOM, _NEW_ROOM = 0.03, 0.15  # between the density and the box's edge, over its width


class Parts:
    """The problem and the settings are in the frame's coordinates."""

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        frame: Frame,
        comm: MPI.Comm,
        options: Options | None,
    ):
        self.problem, self.settings, self.frame, self.comm = problem, settings, frame, comm
        self.spaces = spaces = Spaces(problem.domain, settings, comm, options)
        self.transport = carrier_for(problem, settings, spaces)
        self.potential = Potential(problem, settings, spaces, self.transport, frame.scale**2)
        self.adjoint = PotentialAdjoint(self.potential)
        self.view = UserView(frame, spaces.nodal)
        self.states = [fd.Function(spaces.state) for _ in range(KEPT)]

    def on(self, box: Box, cells: np.ndarray) -> "Parts":
        """The same on another mesh."""
        settings = replace(self.settings, n=tuple(cells.tolist()))
        settings.check_size(box.dim, "the box has grown: ")
        return Parts(
            self.problem.changed(domain=box), settings, self.frame, self.comm, self.spaces.options
        )

    def with_room_for(self, reach: np.ndarray) -> "Parts":
        """These parts, or if the density nears the edge, new ones with more such cells.

        `reach` has its least and greatest coordinate along each axis.
        """
        box = self.problem.domain
        outward, width = np.array([-1, 1]), np.ptp(reach, axis=1, keepdims=True)
        room = (np.array(box.sides) - reach) * outward
        room[box.wraps] = room[2:] = np.inf  # nothing moves along a third axis
        if (room >= _LEAST_ROOM * width).all():
            return self
        # It grows by whole notches, so that a slightly different flow gets the very same box.
        notch = box.lengths[:, None] / 32
        more = notch * np.ceil(np.maximum(_NEW_ROOM * width - room, 0) / notch)
        larger = Box(box.sides + more * outward, box.periodic)
        return self.on(larger, self.settings.cells_for(larger, box))

    @no_annotations
    def continued(self, state: np.ndarray, larger: "Parts") -> np.ndarray:
        """A guess at this state on the larger box."""
        fields, visit = self.spaces.nodal.derivatives(state), self.spaces.psi_nodes.visit
        points = larger.spaces.psi_nodes.coordinates
        guess = along_slope(self.problem.domain, points, lambda X: map(visit(X).evaluate, fields))
        return larger.spaces.nodal.state_of(*guess)

    def places(self, state: np.ndarray, X: np.ndarray) -> np.ndarray:
        """∇ψ at this rank's labels, one per row. Both are in the user's coordinates."""
        frame, box = self.frame, self.problem.domain
        X = (X - frame.origin) / frame.scale
        visit = self.spaces.psi_nodes.visit(np.clip(box.wrapped(X), box.lower, box.upper))
        gradient = visit.evaluate(self.spaces.nodal.derivatives(state)[1]) + box.wraps * X
        return frame.tilt + frame.scale * gradient

    def snapshot(
        self, t: float, alpha: np.ndarray, state: np.ndarray, change: np.ndarray | None, to: Holders
    ) -> Snapshot:
        """A level in the frame's coordinates. `change` is that of its state in a step, if known."""
        problem, box, derivatives = self.problem, self.problem.domain, self.spaces.nodal.derivatives
        gather = partial(self.spaces.psi_nodes.gather, to=to)
        rate = None if change is None else gather(derivatives(change / self.transport.dt)[1])
        psi, gradient, hessian = map(gather, derivatives(state))
        density = self.spaces.alpha_nodes.gather(self.transport.to_mesh(alpha), to)
        rows = self.transport.parcels(alpha)
        parcels = Parcels.of_rows(
            None if rows is None else Shards.of_blocks(self.comm, rows).gather(to)
        )
        if box.periodic:
            X, unjoined = psi.lattice.points, Box(psi.lattice.domain.sides)
            psi = psi.over(unjoined, psi.values + box.bowl(X))
            gradient = gradient.over(unjoined, gradient.values + box.wraps * X)
            parcels = parcels and replace(parcels, X=box.wrapped(parcels.X))
        fields = density, psi, gradient, hessian, rate, parcels
        whole = self.comm.size == 1 or holds(self.comm, to)
        return Snapshot(t, problem.basin, *fields, problem.model, problem.units, whole)

    @cached_property
    def _energy(self) -> Energy | None:
        return None if self.settings.viscosity else energy_of(self.potential)

    @no_annotations
    def invariant(self, sample: Sample, state: np.ndarray) -> float:
        """H in the user's units, or NaN if the flow has none, just after `state` was solved for.

        Its heights are the frame's, and not yet the user's.
        """
        if self._energy is None or self.problem.basin is None:
            return np.nan
        own = self.problem.turned @ sample.X[:2] ** 2 / 2
        mass, own = total(self.comm, [sample.mass.sum(), sample.mass @ own])
        # The potential scales the density to fill the basin, so H does too.
        own = (own - dot(self.comm, self.potential.load, state)) * self.problem.basin.area / mass
        return (own + self._energy(state)) * self.frame.scale ** (2 + self.problem.dim)
