"""Warnings that a flow in a basin has gone wrong, each with its cause.

A drift's cause is the first that is large enough to explain it: mass at the edge of the box, ε's
offset of ∇ψ's mean, or an estimate of the time scheme's error. Otherwise it is the mesh. If the
energy drifts and the invariant does not, it is ε.
"""

import json
import math
import warnings
from collections.abc import Iterable, Mapping

from mpi4py import MPI

from ..errors import ResolutionWarning
from ..model.problem import Problem
from ..model.settings import Settings
from ..transport.carrier import Sample
from .budget import Budget
from .indicators import Estimator, Indicators
from .wind import WindError

EDGE_MASS = 0.03  # the share of the mass at the edge of the box that draws a warning by itself
EDGE_CLUE = 5e-3  # and the share that makes the box the cause of a drift
OUTSIDE_MASS = 1e-5  # the share that parcels may take out of the box without one
CONVEX_MASS = 0.8  # the least share of the mass under a convex ψ that draws none
LAYER_NODES = 0.15  # the fewest nodes across the layer of width √(ε/|D²ψ|) that draw none
WIND = 0.099  # how far the wind may be off: a tenth, less a margin for the estimate
EDDIES = 0.1  # the share of the air that may have false eddies
MISFIT = 0.35  # how far the fluid may be from filling its basin
# How far each invariant may drift. Even a perfect run keeps the energy only as ε → 0.
DRIFTS = {"orbit": 0.05, "mass": 0.01, "invariant": 0.1, "energy": 0.25}
PARCEL_DRIFTS = DRIFTS | {"invariant": 0.02}
# A weaker flow may drift as far in all, until that is so large a share of its own wind or energy.
WEAK_DRIFTS = {"orbit": 0.09, "invariant": 0.18, "energy": 1.0}


_SYMPTOMS = {
    "orbit": "the centre of mass is off its exact orbit by {:.1%} of the radius",
    "mass": "the mass has changed by {:.1%}",
    "invariant": "the invariant has changed by {:.1%} of the kinetic energy",
    "energy": "the energy has changed by {:.0%} of its kinetic part",
}
_REMEDIES = {
    "step": "the time step is too long: raise steps",
    "mesh": "the mesh is too coarse for the density: raise n",
    "eps": "the regularisation is too strong: lower eps",
    "parcels": "the parcels are too few for the mesh's cells: raise parcels",
    "cells": "the parcels are too few for the flow: raise parcels",
    "mean": "P has a mean wind across the periodic axis, which no periodic flow can: take it out",
    **{a: f"the mesh is too coarse along {a}: raise n along {a}, or narrow the box" for a in "xyz"},
}


def _roughly(size: float) -> str:
    """An estimate of a wind's error. Past the wind's own size it means nothing more."""
    return f"about {size:.0%}" if size < 1 else "100% or more"


class Watch:
    """Watches a run, and warns once of each kind of trouble."""

    _last: Indicators  # of the latest level

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem = problem
        self.settings = settings
        self.memory: dict[str, float] = {}  # all that it keeps of the run's levels
        self.warnings: dict[str, str] = {}  # of this run, by their kinds
        self._estimator = problem.basin and Estimator(problem, settings, comm)
        self._eps = problem.eps

    def begin(self, eps: float, earlier: Iterable[str] = ()) -> None:
        """Start a run. `earlier` are the warnings that setting it up has already given."""
        self.warnings = {message: message for message in earlier}
        self.memory = {}
        self._eps = eps

    def save(self) -> str:
        return json.dumps([self.warnings, self.memory])

    def restore(self, saved: str) -> None:
        earlier, self.memory = json.loads(saved)
        for kind, message in earlier.items():
            self._warn(kind, message)

    def check_start(self, error: WindError) -> None:
        """Hear how far the first solve is from the given wind, before its `check`."""
        self.memory["wind"] = error.smooth
        self.memory["at_rest"] = error.at_rest
        now = f"the first solve's wind is off the given geopotential's by {error.size:.0%}"
        self._check_wind(now, error.size, error.cause)
        later = f"by t = {error.ahead:g} the wind may be off by {_roughly(error.later)}"
        self._check_wind(later, error.later, error.cause)

    def check_end(self, noise: WindError, t: float) -> None:
        """Hear of the `noise` at the final time `t`, after that level's `check`."""
        if self._at_rest:
            return
        if noise.eddies > EDDIES:
            self._warn(
                "eddies",
                f"at t = {t:g} the parcels' noise makes false eddies in {noise.eddies:.0%} of the "
                "air. They spoil the velocity, the ageostrophic wind and any slope of a field: "
                "average those over many cells, and take the potential vorticity as it is given",
            )
        found = self._last
        # The cells' energy shows the steps' error too, so only the larger of the two counts.
        drift = max(found.wind_by_cells, found.wind_by_steps)
        # A wind that friction has all but stopped is judged by what it was.
        size = math.hypot(noise.size * found.wind_left, self.memory.get("wind", 0), drift)
        # Long steps make noise too, so they are the cause even if they explain only a part.
        cause = "step" if found.wind_by_steps > min(size / 2, WIND) else noise.cause
        self._check_wind(f"at t = {t:g} the wind is off by {_roughly(size)}", size, cause)

    @property
    def _at_rest(self) -> bool:
        """Whether the air was given no wind, and so has none to measure an error by."""
        return bool(self.memory.get("at_rest"))

    def _check_wind(self, symptom: str, size: float, cause: str) -> None:
        if size > WIND:
            self._warn("wind", f"{symptom}. Most likely {_REMEDIES[cause]}")

    def _check_mesh(self, row: Mapping[str, float], sample: Sample) -> None:
        """With no given wind to go by, the mesh is judged by its nodes along each axis."""
        assert self._estimator
        spans = self._estimator.spans(row)
        least, axis = self._estimator.least_eps(row, sample)
        if spans.min() < 1:
            remedy = _REMEDIES["xyz"[spans.argmin()]]
            self._warn("eps", f"the fluid spans only {spans.min():.2f} of a cell, so {remedy}")
        least *= LAYER_NODES**2
        if self._eps < least:
            self._warn(
                "eps",
                f"eps = {self._eps:g} is too small for this mesh, which along {axis} resolves "
                f"about {least:.2g}: raise eps or n",
            )

    def check(self, row: Mapping[str, float], sample: Sample, added: Budget) -> None:
        """Look at one time level, given its row of diagnostics and what the forcing has `added`."""
        if not self._estimator:
            return
        found = self._estimator.read(row, sample, self.memory, added)
        at = f"at t = {row['t']:g}"
        if row["step"] == 0 and "wind" not in self.memory and self._eps:
            self._check_mesh(row, sample)
        drifted = [
            name for name, limit in self._limits(found).items() if getattr(found, name) > limit
        ]
        if found.outside > OUTSIDE_MASS:
            self._warn(
                "edge",
                f"parcels have left the box {at} ({100 * found.outside:.2g}% of the mass). They "
                "are kept, but act from its edge: enlarge the domain, or leave it out",
            )
        if found.edge > (EDGE_CLUE if drifted else EDGE_MASS):
            self._warn(
                "edge",
                f"the density reaches the edge of the box {at} ({found.edge:.1%} of its mass), and "
                "what crosses it is lost: enlarge the domain, or raise n if these are ripples",
            )
        # Lost mass, or a mesh that cannot show ε's layer, would be the truer cause of a misfit.
        if found.misfit > MISFIT and not {"edge", "eps", "wind"} & set(self.warnings):
            self._warn(
                "misfit",
                f"eps = {self._eps:g} is so large that the flow is not the model's: {at} the fluid "
                f"misses the basin's size or place by {found.misfit:.0%}. Lower eps",
            )
        if row["convex_mass"] < CONVEX_MASS:
            self._warn(
                "convexity",
                f"{at} the potential is convex on only {row['convex_mass']:.0%} of the mass, so it "
                "may not be the physical solution: raise n or eps",
            )
        if drifted and "edge" not in self.warnings:
            name = drifted[0]
            symptom = _SYMPTOMS[name].format(getattr(found, name))
            cause = self._cause_of(name, found)
            self._warn("drift", f"{at} {symptom}. Most likely {_REMEDIES[cause]}")
        if found.wind_by_steps > WIND and not self._at_rest:
            symptom = f"the steps have put the wind off by {_roughly(found.wind_by_steps)}"
            self._warn("drift", f"{at} {symptom}. Most likely {_REMEDIES['step']}")
        self._last = found

    def _limits(self, found: Indicators) -> dict[str, float]:
        """How far each invariant may drift in a flow as strong as this."""
        strong = PARCEL_DRIFTS if self.settings.parcels else DRIFTS
        # A slice's shear is strong, and steps change its energy by far more than a weak wave has.
        ceilings = {} if self.problem.model == "slice" or self._at_rest else WEAK_DRIFTS
        return {
            name: min(limit * found.slack[name], ceilings.get(name, math.inf))
            for name, limit in strong.items()
        }

    def _cause_of(self, symptom: str, found: Indicators) -> str:
        """Which of ε, the step and the mesh is large enough to explain this drift."""
        drift = getattr(found, symptom)
        if not self._eps:  # only the step moves the exact energy, and the orbit
            return "cells" if symptom == "energy" and found.invariant < drift / 4 else "step"
        if symptom == "energy" and found.invariant < drift / 4:  # the mesh and the step move both
            return "eps"
        by_eps = {"orbit": found.steered, "energy": found.misfit}.get(symptom, 0)
        if by_eps > max(drift / 2, found.stepped):
            return "eps"
        if symptom == "invariant" and self.settings.parcels:  # the mesh hardly moves theirs
            return "step" if found.stepped > drift / 20 else "mesh"
        # The midpoint rule keeps area, and so mass, far better than it keeps the rest.
        gentle = symptom == "mass" and self.settings.scheme != "paper"
        return "step" if found.stepped > (4 if gentle else 0.4) * drift else "mesh"

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warnings:
            self.warnings[kind] = message
            warnings.warn(message, ResolutionWarning, stacklevel=4)
