"""Checking a run's wind. Parcels keep their mass and orbit however wrong that is.

At the start it is held against the geopotential that was given. Parcels start in step with the
mesh's cells and leave more noise in the wind as they move, so that is measured at the end too.
"""

from contextlib import suppress
from typing import Protocol, cast

import numpy as np
from pyadjoint import no_annotations

from ..fem.factors import Singular
from ..flow.stepper import Stepper
from ..flow.wind import Probes, WindError, missed_in_all
from ..model.basins import Box
from ..model.geopotential import Geopotential
from ..numerics.nodal import NodalValues
from ..numerics.parallel import block_of, total
from ..numerics.spaces import Nodes, Spaces
from ..potential.solver import Potential
from ..transport.carrier import Coupling, Sample
from ..transport.characteristics import J

_INSTANT = 0.01  # a time to difference over
_AHEAD = 2.0  # the longest time for which an error's first rate of change is trusted
_UNEXPLAINED = 0.7  # if no other cause leaves less of the error than this, it is the mesh's


class OnAMesh(Protocol):
    """What the check needs of a `MeshInversion`."""

    box: Box
    nodes: Nodes
    nodal: NodalValues
    potential: Potential
    coupling: Coupling


class WindCheck:
    """Probes a level that has just been solved for, in the user's coordinates."""

    def __init__(self, stepper: Stepper):
        assert stepper.problem.basin
        self.problem = stepper.problem
        self.basin = stepper.problem.basin
        self.comm = stepper.comm
        mesh = cast(OnAMesh, stepper.inversion)
        self.mesh = mesh
        self.potential = mesh.potential
        self.coupling = mesh.coupling
        self.scaling = stepper.scaling
        self.alpha, self.state = stepper.arrays
        self.eps = stepper.inner_eps
        self.h = self.problem.horizontal
        self.parcels = stepper.settings.parcels

    @no_annotations
    def at_start(self, P: Geopotential, rms_wind: float) -> WindError:
        """The first solve should put the air with the label ∇P(x) at x."""
        x, X = (block_of(self.comm, rows) for rows in (P.points, P.labels))
        h = self.h
        self.X = X
        places = self._places(self.state)
        # The winds are compared where the solve has put the air, if P may be asked about it.
        known = np.where(P.holds(places)[:, None], places, x)
        labels = P.gradient(known)
        probes = Probes(self.basin, self.h, self.comm, known, labels - known, np.ones(len(x)))
        if probes.calm:
            return WindError(0.0, "", at_rest=True)
        curvature = P.hessian(x)

        def at_fixed_places(moves: np.ndarray) -> np.ndarray:
            """How the labels at x change, if the air moves by so much."""
            return -np.einsum("pij,pj->pi", curvature, moves)

        winds = (P.labels - P.points)[:, :h]
        ahead = min(self.problem.t_end, _AHEAD)
        error = X - labels + at_fixed_places(places - known)
        noise = at_fixed_places(self._of_load(self.coupling.aliasing(self.alpha)))
        in_all = missed_in_all(self.problem, rms_wind)
        size, smooth = (max(probes.share(part), in_all) for part in (error, error - noise))
        later = probes.share(error + ahead * at_fixed_places(self._drift(places - x)))

        by_eps = self._response(-self.eps * self.potential.eps_derivative(self.state))
        parts = {
            "mean": -P.box.background_gradient(np.pad(winds.mean(axis=0), (0, P.box.dim - h))),
            "parcels": noise,
            "eps": 1.5 * at_fixed_places(by_eps),  # its error goes as ε, or as the root of ε
        }
        where = np.ones(len(x)) if size == in_all else probes.inner
        left = {name: probes.rms((error - part)[:, :h], where) for name, part in parts.items()}
        cause = min(left, key=left.__getitem__)
        if left[cause] > _UNEXPLAINED * probes.rms(error[:, :h], where):
            cause = "xy"[np.argmax([probes.rms(along[:, None], where) for along in error.T[:2]])]
        return WindError(size, cause, smooth, later, ahead)

    @no_annotations
    def noise(self, sample: Sample) -> WindError:
        """The part of the wind that comes of the parcels' being points."""
        self.X = sample.X.T
        x = sample.gradient.T
        load = self.coupling.aliasing(self.alpha)
        if not np.ndim(load):  # the density has no noise
            return WindError(0.0, "parcels")
        probes = Probes(self.basin, self.h, self.comm, x, self.X - x, sample.mass)
        return WindError(0.0 if probes.calm else probes.share(self._of_load(load)), "parcels")

    def _places(self, state: np.ndarray) -> np.ndarray:
        """∇ψ at the labels `X`."""
        mesh = self.mesh
        X = self.scaling.inverse.labels(self.X)
        located = mesh.nodes.locate(np.clip(X, *mesh.box.walls))
        periodic = located.evaluate(mesh.nodal.derivatives(state)[1])
        return self.scaling.places(periodic + mesh.box.background_gradient(X))

    def _response(self, load: np.ndarray) -> np.ndarray:
        """How the places would change with this much more load, to first order."""
        linear = self.potential.linear
        with suppress(Singular):  # a check that cannot be made must not end the run
            change, _ = linear.solve(linear.balance(load)[0])
            return self._places(self.state + change) - self._places(self.state)
        return 0 * self.X

    def _drift(self, moves: np.ndarray) -> np.ndarray:
        """How fast the places change, since air that is misplaced carries its label astray.

        The labels must fill the basin evenly. In a long slice this soon outweighs the `moves`.
        """
        if not self.parcels:
            return 0 * moves
        mass = self.basin.area / total(self.comm, len(moves))
        shift, scale = self.scaling.of_parcels
        rows = np.pad(self.X, [(0, 0), (0, 2)], constant_values=mass)
        astray = np.pad(-_INSTANT * moves[:, :2] @ J.T, [(0, 0), (0, self.basin.dim)])
        now, soon = (self.coupling.load((r - shift) / scale) for r in (rows, rows + astray))
        return self._of_load((soon - now) / _INSTANT)

    def _of_load(self, on_psi: np.ndarray | float) -> np.ndarray:
        load = np.zeros_like(self.potential.load)
        Spaces.psi_part(load)[:] = on_psi
        return self._response(load) if total(self.comm, load.any()) else 0 * self.X
