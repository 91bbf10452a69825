"""What a run needs of a way to find the density's potential. `POTENTIALS` lists those ways."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import positive, warn_unused
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..numerics.krylov import Options
from ..numerics.shards import Holders, Shards
from ..results.paraview import Image
from ..results.snapshot import Snapshot
from ..transport.carrier import Motion, Sample


class Inversion(ABC):
    """It works in the coordinates of `scaling`. A density, and a potential's state, are arrays."""

    motion: Motion
    potential: Any  # has `solve`, `advance` and `multiplier`, as `Potential` does
    adjoint: Any  # has that `potential`, and is called as `PotentialAdjoint` is
    state_space: fd.FunctionSpace  # this and the next two are asked for only when they are needed
    real_space: fd.FunctionSpace
    functions: Any  # gives the user's Functions, as `MeshFunctions` does
    wind_check: Any = None  # estimates the wind's errors, as `WindCheck` does

    def __init__(
        self, problem: Problem, settings: Settings, scaling: Scaling, comm: Any, options: Options
    ):
        self.problem, self.settings, self.scaling, self.comm = problem, settings, scaling, comm
        self.options, self.eps_unit, self.box = options, scaling.scale**2, problem.domain
        self.grows = problem.grows
        self.jumps = 0.0  # what the box's growth has added to the invariant

    def checked_eps(self, eps: float) -> float:
        """The user's ε, which may change between runs, in these coordinates."""
        return positive("eps", eps) / self.eps_unit

    def grown(self, alpha: np.ndarray, state: np.ndarray) -> tuple["Inversion", np.ndarray] | None:
        """The same on a larger box if the next step needs one, and a guess at the state there."""
        return None

    def holds(self, alpha: np.ndarray, state: np.ndarray) -> bool:
        """Whether the next step keeps the density in the box."""
        return True

    def guessed(self, guess: Snapshot | str) -> np.ndarray | None:
        """The state of the user's snapshot, or of a formula for ψ, if a guess is of any use."""
        warn_unused("guess", "this potential finds its own start")
        return None

    def errors(self, alpha: np.ndarray, state: np.ndarray, t: float, eps: float) -> dict | None:
        """The norms of the errors in the user's units, if the solution is known."""
        return None

    @abstractmethod
    def residual(self, alpha: np.ndarray, state: np.ndarray, t: float, eps: float) -> float:
        """The Euclidean norm of the discrete equation's residual."""

    @abstractmethod
    def measure(self, alpha: np.ndarray, state: np.ndarray) -> tuple[Sample, float]:
        """A level just solved for as point masses, and its invariant less `jumps`, or NaN.

        The invariant is in the user's units, but its heights are not yet the user's.
        """

    @abstractmethod
    def snapshot(
        self, t: float, alpha: np.ndarray, state: np.ndarray, rate: np.ndarray | None, to: Holders
    ) -> Snapshot:
        """A level, with its state's `rate` of change if that is known."""

    @abstractmethod
    def image(self, part: Snapshot) -> Image:
        """A frame for ParaView, from each rank's own part of the user's snapshot."""

    @abstractmethod
    def fingerprint(self, alpha: np.ndarray, version: int | None = None) -> Shards:
        """The values by which a checkpoint, of today's or that `version`, knows its run's start."""

    @abstractmethod
    def save(self, states: list[np.ndarray]) -> dict[str, Any]:
        """These states and the inversion's own, as arrays that suit any number of ranks."""

    @abstractmethod
    def restore(self, saved: Mapping[str, np.ndarray]) -> tuple["Inversion", list[np.ndarray]]:
        """The inversion that saved these, and a guess at each of its states."""
