"""How far a flow in a basin is from what the exact one must do, and the clues to why."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..model.problem import Problem
from ..model.settings import ORDERS, Settings
from ..numerics.parallel import total
from ..transport.carrier import Sample
from .budget import Budget
from .step_error import StepError
from .wind import CALM

# Sheared cells take energy from a weak wind, mostly where it is strongest. The wind's error
# there is up to about so many times the share of its energy that it has lost.
_LOSS = 2.5


@dataclass(frozen=True)
class Indicators:
    """All are ratios, so none depends on the problem's units or place."""

    orbit: float  # the centre's distance from its exact orbit, over the radius
    mass: float  # the change of mass
    energy: float  # the change of energy, over the flow's own kinetic energy
    invariant: float  # likewise that of the invariant, or NaN if the flow has none
    steered: float  # the part of `orbit` that comes of ∇ψ's mean missing the basin's centroid
    stepped: float  # an estimate of the drift that the time scheme alone has made
    slack: Mapping[str, float]  # a strong flow's measure of each drift, over this flow's
    wind_by_steps: float = 0.0  # an estimate of the error that the steps leave in the parcels' wind
    wind_by_cells: float = 0.0  # and of that which shows in the energy of a plane's cells
    wind_left: float = 1.0  # of a forced flow: its wind, over the strongest that it has had
    misfit: float = 0.0  # how far ∇ψ's mean or spread is from the basin's, over that spread
    edge: float = 0.0  # the share of the mass at the edge of the box
    outside: float = 0.0  # the share that parcels have taken beyond it


def _wind_by_cells(gain: float, by_steps: float) -> float:
    """The wind's error in a plane, where the exact flow keeps its kinetic energy.

    `gain` is the share by which the centroids' has risen, and `by_steps` the steps' part in that.
    """
    too_strong = math.sqrt(abs(1 + gain)) - 1
    return max(too_strong, _LOSS * (by_steps - gain))


class Estimator:
    """Reads the indicators of one time level after another."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        basin = problem.basin
        assert basin
        self.box = problem.domain
        self.settings = settings
        self.comm = comm
        self.horizontal = problem.horizontal
        self.orbits = bool(problem.inertial.all())
        self.cells = settings.cells(problem.dim)
        self.centroid = basin.centroid
        self.dt = problem.t_end / settings.steps
        self.basin = basin
        self._shear = abs(problem.shear)
        self._parcels_error = None
        if settings.parcels:
            self._parcels_error = StepError(problem, settings, comm)
        width = np.sqrt(basin.area / basin.bounds.lengths[2:].prod())
        self.strong_wind = width / 5
        self.least_wind = CALM * width  # air at rest has only rounding to measure by

    @cached_property
    def spread(self) -> np.ndarray:
        points = self.basin.bounds.grid(160 if self.box.dim == 2 else 24)
        return points[self.basin.contains(points)].std(axis=0)

    def read(
        self, row: Mapping[str, float], sample: Sample, past: dict[str, float], added: Budget
    ) -> Indicators:
        """Measure the drifts of one level, from its `row` of diagnostics and its `sample`.

        `past` has what it has kept of the earlier levels, and is brought up to date.

        What the forcing has `added` is no drift.
        """
        axes = "xyz"[: self.box.dim]
        box = self.box
        share = sample.mass / row["mass"]

        def mean(values: np.ndarray) -> np.ndarray:
            return total(self.comm, values @ share)

        centre = np.array([row[f"centre_{a}"] for a in axes])
        X = sample.X - centre[:, None]
        x = sample.gradient - self.centroid[:, None]
        offset = mean(x)
        arm = complex(*(centre - self.centroid)[:2])
        kinetic = np.nan_to_num(row["rms_v"]) ** 2 / 2
        # About the means, which have no effect.
        energy = kinetic - mean((X * x)[self.horizontal :]).sum()
        energy -= (added.work + self.centroid[-1] * added.lift) / row["mass"]

        # In a frame that turns with the exact orbit, the exact centre stands still.
        t = row["t"]
        turn = np.exp(-1j * row["t"])
        turned = arm * turn - complex(added.push_x, added.push_y)
        first = {"mass": row["mass"], "energy": energy, "kinetic": kinetic, "t": t}
        first |= {"x": turned.real, "y": turned.imag, "invariant": row["invariant"]}
        past.update(first | dict.fromkeys(("steered_x", "steered_y", "stepped"), 0.0) | past)
        if (
            not self.orbits or sample.force is not None
        ):  # a wave or a forced wind may grow from next to nothing
            past["kinetic"] = max(past["kinetic"], kinetic)
        push = -1j * (t - past["t"]) * complex(*offset[:2]) * turn
        past["steered_x"] += push.real
        past["steered_y"] += push.imag
        if sample.hessian is not None:
            past["stepped"] += self._step_error(t - past["t"], sample, share)
        past["t"] = t
        past.setdefault("wind_by_steps", 0.0)
        if self._parcels_error:
            step = int(row["step"])
            past["wind_by_steps"] += self._parcels_error.added(step, sample, self.least_wind)

        start = complex(past["x"], past["y"])
        wind = max(math.sqrt(2 * past["kinetic"]), self.least_wind)
        least_kinetic = wind**2 / 2
        # A flow that is centred on its basin has no orbit, so its wind stands for the radius.
        radius = max(abs(start), min(wind, self.strong_wind))
        weakness = max(self.strong_wind / wind, 1) ** 2
        slack = {"orbit": max(self.strong_wind / radius, 1), "mass": 1}
        slack |= {"energy": weakness, "invariant": weakness}
        drift = abs(energy - past["energy"]) / least_kinetic
        found = Indicators(
            orbit=abs(turned - start) / radius if self.orbits else 0.0,
            mass=abs(row["mass"] / past["mass"] - 1),
            energy=0.0 if self.settings.viscosity else drift,  # viscosity changes it rightly
            invariant=abs(row["invariant"] - past["invariant"]) / past["mass"] / least_kinetic,
            steered=abs(complex(past["steered_x"], past["steered_y"])) / radius,
            stepped=past["stepped"],
            slack=slack,
            wind_by_steps=past["wind_by_steps"],
            wind_left=1.0 if sample.force is None else math.sqrt(kinetic / least_kinetic),
        )
        if sample.hessian is None:  # cells fill their basin, and have no box to leave
            if self.horizontal < box.dim:
                return found
            gain = (energy - past["energy"]) / least_kinetic
            by_steps = (row["invariant"] - past["invariant"]) / past["mass"] / least_kinetic
            return replace(found, wind_by_cells=_wind_by_cells(gain, by_steps))
        spread = np.sqrt(np.maximum(mean(x**2) - offset**2, 0))
        misfit = np.maximum(np.abs(offset), np.abs(spread - self.spread)) / self.spread
        found = replace(found, misfit=misfit.max(where=~box.wraps, initial=0))
        if sample.outside is not None:
            return replace(found, outside=abs(float(mean(sample.outside))))
        rim = np.minimum(1 / self.cells[:2], 0.04) * box.lengths[:2]
        lower, upper = (box.walls[:, :2] + [rim, -rim])[..., None]
        at_edge = (sample.X[:2] < lower) | (sample.X[:2] > upper)
        return replace(found, edge=abs(float(mean(at_edge.any(axis=0)))))

    def _step_error(self, dt: float, sample: Sample, share: np.ndarray) -> float:
        """A step of a scheme of order p errs by about (ωΔt)^(p + 1), where ω is the flow's rate."""
        xx, xy, yy = sample.hessian[[0, 1, self.box.dim]]
        shear = ((1 - xx) ** 2 + (self.horizontal - 1 - yy) ** 2) / 2 + xy**2  # of the velocity
        rate = self._shear * max(1.0, float(np.sqrt(total(self.comm, shear @ np.abs(share)))))
        order = ORDERS[self.settings.scheme]
        return (rate * dt) ** (order + 1) / math.factorial(max(order, 2))

    def _peak(self, row: Mapping[str, float], sample: Sample) -> float:
        """The density's height. Where an unstable state's labels fold, a few parcels have any."""
        if not self.settings.parcels:
            return row["alpha_max"]
        logarithms = np.log(sample.values, where=sample.values > 0, out=np.zeros(len(sample.mass)))
        typical = np.exp(total(self.comm, sample.mass @ logarithms) / row["mass"])
        return min(row["alpha_max"], 4 * typical)

    def _extent(self, row: Mapping[str, float]) -> np.ndarray:
        return np.sqrt(np.abs([row[f"covariance_{a}{a}"] for a in "xyz"[: self.box.dim]]))

    def spans(self, row: Mapping[str, float]) -> np.ndarray:
        """The fluid's width along each axis, if it were uniform, in cells."""
        spans = 12**0.5 * self._extent(row) * self.cells / self.box.lengths
        return np.where(self.box.wraps, np.inf, spans)

    def least_eps(self, row: Mapping[str, float], sample: Sample) -> tuple[float, str]:
        """The ε whose layer is as wide as the nodes' spacing, and the axis that is furthest off.

        Across the axis i, the layer has the width √(ε/c), with c the cofactor α/ψ_ii. Some axis
        must resolve it, and none may miss that by more than half. A periodic axis has no edge, and
        so no layer. The third axis may be left out: nothing moves along it, and it may be thin.
        """
        alpha_max = self._peak(row, sample)
        curvature = self.spread / self._extent(row)
        curvature *= (alpha_max / curvature.prod()) ** (1 / self.box.dim)
        spacing = self.box.lengths / (self.cells * min(self.settings.degree, 3))
        needed = alpha_max / curvature * spacing**2
        walled = np.where(self.box.wraps, 0, needed)[:2]
        if walled.max() / 4 > needed.min():
            return float(walled.max() / 4), "xy"[walled.argmax()]
        return float(needed.min()), "xyz"[needed.argmin()]
