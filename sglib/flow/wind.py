"""Checking a run's wind. Parcels keep their mass and orbit however wrong that is.

At the start it is held against the geopotential that was given. Parcels start in step with the
mesh's cells and leave more grain in the wind as they move, so that is measured at the end too.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyadjoint import no_annotations

from ..model.geopotential import Geopotential
from ..numerics.assembly import owned
from ..numerics.linear import Singular
from ..numerics.parallel import block_of, extremes, total
from ..numerics.spaces import Spaces
from ..transport.carrier import Sample
from ..transport.characteristics import J
from .stepper import Stepper

_INNER = 0.8  # the share of the basin's width that is clear of ε's layer at the walls
_INSTANT = 0.01  # a time to difference over
_CORE = 0.9  # of the strongest wind: a jet's core is where it blows harder than this
_AHEAD = 2.0  # the longest time for which an error's first rate of change is trusted
_UNEXPLAINED = 0.7  # if no other cause leaves less of the error than this, it is the mesh's
_CALM = 1e-6  # a wind under this share of the basin's width is none


@dataclass(frozen=True)
class WindError:
    """How far the wind is off, as a share of itself, and what would most lessen that."""

    size: float
    cause: str
    smooth: float = 0.0  # how far it would be off with no grain
    later: float = 0.0  # and how far it will be by the time `ahead`
    ahead: float = 0.0


@no_annotations
def start_error(stepper: Stepper, P: Geopotential, rms_wind: float) -> WindError:
    """The first solve should put the air with the label ∇P(x) at x."""
    x, X = (block_of(stepper.comm, rows) for rows in (P.points, P.labels))
    state, h = owned(stepper.state()), stepper.problem.horizontal
    places = stepper.parts.places(state, X)
    # The winds are compared where the solve has put the air, if P may be asked about that place.
    known = np.where(P.holds(places)[:, None], places, x)
    labels = P.gradient(known)
    probes = _Probes(stepper, X, known, labels - known, np.ones(len(x)))
    if probes.calm:
        return WindError(0.0, "")
    curvature = P.hessian(x)

    def at_fixed_places(moves: np.ndarray) -> np.ndarray:
        """How the labels at x change, if the air moves by so much."""
        return -np.einsum("pij,pj->pi", curvature, moves)

    winds, ahead = (P.labels - P.points)[:, :h], min(stepper.problem.t_end, _AHEAD)
    error, grain = X - labels + at_fixed_places(places - known), at_fixed_places(probes.grain())
    in_all = abs(rms_wind / np.sqrt((winds**2).sum(axis=1).mean()) - 1)
    size, smooth = (max(probes.share(part), in_all) for part in (error, error - grain))
    later = probes.share(error + ahead * at_fixed_places(probes.drift(places - x)))

    by_eps = probes.response(-stepper.inner_eps * stepper.potential.eps_derivative(state))
    parts = {
        "mean": -np.pad(winds.mean(axis=0), (0, P.box.dim - h)) * P.box.wraps,
        "parcels": grain,
        "eps": 1.5 * at_fixed_places(by_eps),  # its error goes as ε, or as the root of ε
    }
    where = np.ones(len(x)) if size == in_all else probes.inner
    left = {name: probes.rms((error - part)[:, :h], where) for name, part in parts.items()}
    cause = min(left, key=left.__getitem__)
    if left[cause] > _UNEXPLAINED * probes.rms(error[:, :h], where):
        cause = "xy"[np.argmax([probes.rms(along[:, None], where) for along in error.T[:2]])]
    return WindError(size, cause, smooth, later, ahead)


@no_annotations
def grain_error(stepper: Stepper, sample: Sample) -> WindError:
    """The part of the wind that comes of the parcels' being points."""
    X, x = sample.X.T, sample.gradient.T
    probes = _Probes(stepper, X, x, X - x, sample.mass)
    return WindError(0.0 if probes.calm else probes.share(probes.grain()), "parcels")


class _Probes:
    """Labels X, with their places x, winds and weights, at a level just solved for."""

    def __init__(
        self, stepper: Stepper, X: np.ndarray, x: np.ndarray, wind: np.ndarray, weights: np.ndarray
    ):
        basin, self.h = stepper.problem.basin, stepper.problem.horizontal
        assert basin
        self.stepper, self.comm, self.X, self.wind = stepper, stepper.comm, X, wind[:, : self.h]
        self.inner = weights * basin.contains(basin.centroid + (x - basin.centroid) / _INNER)
        speed = np.linalg.norm(self.wind, axis=1) * (self.inner != 0)
        peak = extremes(self.comm, speed)[1]
        self.core = weights * (speed >= _CORE * peak)
        self.calm = peak <= _CALM * basin.bounds.lengths[: self.h].min()

    def rms(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> float:
        weights = self.inner if weights is None else weights
        weighted, whole = total(self.comm, [weights @ (vectors**2).sum(axis=1), weights.sum()])
        return float(np.sqrt(abs(weighted / whole)))

    def share(self, error: np.ndarray) -> float:
        """Its size beside the wind's: over the inner basin, or in a jet's core if that is more."""
        regions = self.inner, self.core
        return max(self.rms(error[:, : self.h], w) / self.rms(self.wind, w) for w in regions)

    def places(self, state: np.ndarray) -> np.ndarray:
        return self.stepper.parts.places(state, self.X)

    def response(self, load: np.ndarray) -> np.ndarray:
        """How the places would change with this much more load, to first order."""
        state, linear = owned(self.stepper.state()), self.stepper.potential.linear
        with suppress(Singular):  # a check that cannot be made must not end the run
            change, _ = linear.solve(linear.balance(load)[0])
            return self.places(state + change) - self.places(state)
        return 0 * self.X

    def drift(self, moves: np.ndarray) -> np.ndarray:
        """How fast the places change, since air that is misplaced carries its label astray.

        The probes must fill the basin evenly. In a long slice this soon outweighs the `moves`.
        """
        stepper, (shift, scale) = self.stepper, self.stepper.frame.of_parcels
        if not stepper.settings.parcels:
            return 0 * moves
        assert stepper.problem.basin
        mass = stepper.problem.basin.area / total(self.comm, len(moves))
        rows = np.pad(self.X, [(0, 0), (0, 2)], constant_values=mass)
        astray = np.zeros_like(rows)
        astray[:, :2] = -_INSTANT * moves[:, :2] @ J.T
        now, soon = (stepper.transport.load((r - shift) / scale) for r in (rows, rows + astray))
        return self._of_load((soon - now) / _INSTANT)

    def grain(self) -> np.ndarray:
        return self._of_load(self.stepper.transport.aliasing(owned(self.stepper.alpha)))

    def _of_load(self, on_psi: np.ndarray | float) -> np.ndarray:
        load = np.zeros_like(self.stepper.potential.load)
        Spaces.psi_part(load)[:] = on_psi
        return self.response(load) if total(self.comm, load.any()) else 0 * self.X
