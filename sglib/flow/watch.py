"""Warnings of what has been measured of a flow in a basin, and should not be so."""

import json
import math
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from mpi4py import MPI

from ..errors import ResolutionWarning
from ..model.problem import Problem
from ..model.settings import ACCURACY, Settings
from ..parallel import total
from .budget import Budget
from .moments import Sample
from .probes import LEAST_WIND, width_of

MASS = 0.01  # the share by which the mass may change
ORBIT = ACCURACY  # the centre's distance from its exact orbit, over the radius or the rms wind
INVARIANT = 2 * ACCURACY  # its change, over the kinetic energy, which is quadratic in the wind
FIRST_WIND = 2 * ACCURACY
STEP = ACCURACY  # one step's error, over the wind
OUTSIDE_MASS = 1e-5  # the share that parcels may take out of the box
CONVEX_MASS = 0.8  # the least share of the mass under a convex ψ


class Watch:
    """Watches a run, and warns once of each kind of trouble.

    A run that is refined has an estimate of its error, and warns only of what that cannot see.
    """

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem = problem
        self.settings = settings
        self.comm = comm
        self.memory: dict[str, float] = {}  # all that it keeps of the run's levels
        self.warnings: dict[str, str] = {}  # of this run, by their kinds
        self._is_fixed = settings.accuracy is None
        self._remedy = f"Ask for an accuracy, such as {ACCURACY:g}, and sglib refines the run"
        if problem.eps:
            self._remedy += ". What then remains is the effect of eps"

    def begin(self, earlier: Iterable[str] = ()) -> None:
        """Start a run. `earlier` are the warnings that setting it up has already given."""
        self.warnings = {message: message for message in earlier}
        self.memory = {}

    def save(self) -> str:
        return json.dumps([self.warnings, self.memory])

    def restore(self, saved: str) -> None:
        earlier, self.memory = json.loads(saved)
        for kind, message in earlier.items():
            self.warn(kind, message)

    def check_first_wind(self, error: float) -> None:
        """Hear how far the first solve's wind is from the given one, as a share of that."""
        if error > FIRST_WIND:
            remedy = self._remedy if self._is_fixed else "That is the effect of eps: lower it"
            found = f"the first solve's wind is off the given geopotential's by {error:.0%}"
            self.warn("wind", f"{found}. {remedy}")

    def check_step(self, t: float, error: float) -> None:
        """Hear of a Runge–Kutta step's own estimate, as a share of the wind."""
        if self._is_fixed and not error <= STEP:
            found = f"the step to t = {t:g} puts its own error at {error:.0%} of the wind"
            self.warn("step", f"{found}. Leave steps out, or ask for an accuracy")

    def check(self, row: Mapping[str, float], sample: Sample, added: Budget) -> None:
        """Look at one time level, given its row of diagnostics and what the forcing has `added`."""
        if not self.problem.basin:
            return
        at = f"at t = {row['t']:g}"
        if sample.outside is not None:
            outside = total(self.comm, np.abs(sample.mass) @ sample.outside) / row["mass"]
            if outside > OUTSIDE_MASS:
                self.warn(
                    "edge",
                    f"parcels have left the box {at} ({100 * outside:.2g}% of the mass). They "
                    "are kept, but act from its edge: enlarge the domain, or leave it out",
                )
        if row["convex_mass"] < CONVEX_MASS:
            remedy = self._remedy if self._is_fixed else "Raise eps"
            self.warn(
                "convexity",
                f"{at} the potential is convex on only {row['convex_mass']:.0%} of the mass, so it "
                f"may not be the physical solution. {remedy}",
            )

        mass, orbit, invariant = self._drifts(row, added)
        if mass > MASS:
            remedy = "If the density reaches the edge of the box, enlarge the domain"
            remedy += f". {self._remedy}" if self._is_fixed else ""
            self.warn("drift", f"{at} the mass has changed by {mass:.1%}. {remedy}")
        if self._is_fixed and orbit > ORBIT:
            found = f"the centre of mass is off its exact orbit by {orbit:.1%} of the radius"
            self.warn("drift", f"{at} {found}. {self._remedy}")
        if self._is_fixed and invariant > INVARIANT:
            found = f"the invariant has changed by {invariant:.1%} of the kinetic energy"
            self.warn("drift", f"{at} {found}. {self._remedy}")

    def _drifts(self, row: Mapping[str, float], added: Budget) -> tuple[float, float, float]:
        """Those of the mass, the orbit and the invariant. What the forcing has added is none."""
        problem = self.problem
        basin = problem.basin
        assert basin
        # In a frame that turns with the exact orbit, the exact centre stands still.
        arm = complex(row["centre_x"], row["centre_y"]) - complex(*basin.centroid[:2])
        turned = arm * np.exp(-1j * row["t"]) - complex(added.push_x, added.push_y)
        first = {"mass": row["mass"], "invariant": row["invariant"], "kinetic": 0.0}
        first |= {"x": turned.real, "y": turned.imag}
        past = self.memory
        past.update(first | past)
        past["kinetic"] = max(past["kinetic"], np.nan_to_num(row["rms_v"]) ** 2 / 2)

        wind = max(math.sqrt(2 * past["kinetic"]), LEAST_WIND * width_of(basin, problem.model))
        if problem.model == "slice":  # its shear is a wind too
            wind = math.hypot(wind, problem.shear * basin.bounds.lengths[1] / math.sqrt(12))
        start = complex(past["x"], past["y"])
        orbit = abs(turned - start) / max(abs(start), wind) if problem.inertial.all() else 0.0
        invariant = abs(row["invariant"] - past["invariant"]) / (row["mass"] * wind**2 / 2)
        return abs(row["mass"] / past["mass"] - 1), orbit, invariant

    def warn(self, kind: str, message: str) -> None:
        if kind not in self.warnings:
            self.warnings[kind] = message
            warnings.warn(message, ResolutionWarning, stacklevel=4)
