"""Warnings that a run's box or mesh may be too small for its flow."""

import warnings
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..errors import ResolutionWarning
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.parallel import total
from ..transport.carrier import Sample

EDGE_MASS = 2e-3  # the share of the mass at the edge of the box that draws a warning
CONVEX_MASS = 0.8  # the least share of the mass under a convex ψ that draws none
LAYER_NODES = 0.2  # the fewest nodes across the layer of width √(ε/|D²ψ|) that draw none


class Watch:
    """Watches a flow in a basin, and warns once of each cause."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem, self.settings, self.comm = problem, settings, comm
        self.warnings: dict[str, str] = {}  # of this run, by their causes

    def begin(self, eps: float, alpha_max: float) -> None:
        """Start a run. Warn if the mesh cannot show the layer that ε spreads an edge over."""
        self.warnings = {}
        problem, settings = self.problem, self.settings
        if not problem.basin:
            return
        curvature = alpha_max ** (1 - 1 / problem.dim)
        spacing = problem.domain.lengths.max() / (settings.n * min(settings.degree, 3))
        least = curvature * (LAYER_NODES * spacing) ** 2
        if eps < least:
            self._warn(
                "eps",
                f"eps = {eps:g} is too small for this mesh, which resolves about "
                f"{least:.2g}: raise eps or n",
            )

    def check(self, row: Mapping[str, float], sample: Sample) -> None:
        """Look at one time level, given its row of diagnostics."""
        if not self.problem.basin:
            return
        if (edge := abs(self._mass_at_edge(sample) / row["mass"])) > EDGE_MASS:
            self._warn(
                "edge",
                f"the density reaches the edge of the box at t = {row['t']:g} ({edge:.1%} of its "
                "mass), and what crosses it is lost: enlarge the domain, or raise n if these are "
                "ripples",
            )
        if row["convex_mass"] < CONVEX_MASS:
            self._warn(
                "convexity",
                f"at t = {row['t']:g} the potential is convex on only {row['convex_mass']:.0%} of "
                "the mass, so it may not be the physical solution: raise n or eps",
            )

    def _mass_at_edge(self, sample: Sample) -> float:
        box, rim = self.problem.domain, 0.5 - min(1 / self.settings.n, 0.04)
        beyond = np.abs(sample.X[:2] - box.centroid[:2, None]) > rim * box.lengths[:2, None]
        return total(self.comm, sample.mass @ beyond.any(axis=0))

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self.warnings:
            self.warnings[cause] = message
            warnings.warn(message, ResolutionWarning, stacklevel=4)
