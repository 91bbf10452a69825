"""What a run needs of a way to find the density's potential. `POTENTIALS` lists those ways."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..errors import InputError, positive
from ..fem.geometry import Space
from ..fem.krylov import Options
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..numerics.lattice import Field
from ..numerics.shards import Holders, Shards
from ..results.paraview import Image
from ..results.snapshot import Snapshot
from ..transport.carrier import Motion, Sample
from .value import Value


class PotentialSolver(Protocol):
    """Finds the potential of a density. Its state is an array, in a layout of its own."""

    @property
    def multiplier(self) -> float:
        """The multiplier λ of the last solve."""

    def solve(
        self, alpha: np.ndarray, t: float, eps: float, guess: np.ndarray | None = None, /
    ) -> np.ndarray:
        """The state for the density α at the time t, from a guess or from nothing."""

    def advance(
        self, alpha: np.ndarray, t: float, eps: float, previous: np.ndarray, stage: int = 0, /
    ) -> np.ndarray:
        """Solve for the level, or the Runge–Kutta stage, that follows the previous state."""

    report: Callable[[float], None] | None  # hears of each iteration of a solve, with its ε


class PotentialPullBack(Protocol):
    """The adjoint of a `PotentialSolver`."""

    @property
    def potential(self) -> PotentialSolver:
        """The solver whose adjoint it is."""

    def __call__(
        self,
        seed: np.ndarray,
        state: np.ndarray,
        alpha: np.ndarray,
        t: float,
        eps: float,
        eps_wanted: bool,
        stage: int,
        /,
    ) -> tuple[float, np.ndarray]:
        """Pull a derivative with respect to the state back to ε, if that is wanted, and to α."""


class Solved(Protocol):
    """A density, and the state of its potential."""

    @property
    def alpha(self) -> Value: ...

    @property
    def psi(self) -> Value: ...


class Running(Protocol):
    """What the user's Functions need of a `Stepper`."""

    @property
    def now(self) -> Solved:
        """The present level."""

    @property
    def t(self) -> float:
        """Its time."""

    @property
    def strengths(self) -> Mapping[str, Value]:
        """The strength of each term of the forcing."""

    def snapshot(self) -> Snapshot:
        """The present level, in the user's coordinates."""


class UserFunctions(Protocol):
    """Turns the arrays that are solved for into the user's Functions, and back."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the Functions that `get` gives."""

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of dual space, in the user's coordinates."""

    @property
    def alpha_space(self) -> Space:
        """The density's space on it."""

    @property
    def psi_space(self) -> Space:
        """The potential's space on it."""

    @property
    def real_space(self) -> Space:
        """The space of ε, and of the forcing's strengths."""

    @property
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's own density on `alpha_space` at ε = 0, and its slope in ε."""

    def get(self, name: str, stepper: Running) -> Expr | partial:
        """One Function of the present level, or what makes it when it is called."""

    def field(self, function: fd.Function) -> Field:
        """A Function on `alpha_space`, as a Field."""

    def carried(self, alpha0: fd.Function, problem: Problem) -> Value:
        """The user's initial density, checked, as the motion holds it."""


class Inversion(ABC):
    """One way to find a density's potential, with the motion that suits it.

    Meteorologists call this step the inversion of potential vorticity. It works in the centred,
    scaled coordinates of `scaling`. A density, and a potential's state, are arrays.
    """

    motion: Motion
    potential: PotentialSolver
    adjoint: PotentialPullBack
    # These three are asked for only when the tape or the user needs a Function.
    state_space: Space
    real_space: Space
    functions: UserFunctions

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        scaling: Scaling,
        comm: MPI.Comm,
        options: Options,
    ):
        self.problem = problem
        self.settings = settings
        self.scaling = scaling
        self.comm = comm
        self.options = options
        self.eps_unit = scaling.scale**2
        self.box = problem.domain
        self.grows = problem.grows
        self.jumps = 0.0  # what the box's growth has added to the invariant

    def checked_eps(self, eps: float) -> float:
        """The user's ε, which may change between runs, in these coordinates."""
        return positive("eps", eps) / self.eps_unit

    def grown(self, alpha: np.ndarray, state: np.ndarray) -> tuple["Inversion", np.ndarray] | None:
        """The inversion on a larger box if the next step needs one, and a guess at its state."""
        return None

    def holds(self, alpha: np.ndarray, state: np.ndarray) -> bool:
        """Whether the next step keeps the density in the box."""
        return True

    def guessed(self, guess: Snapshot | str) -> np.ndarray | None:
        """The state of the user's snapshot, or of a formula for ψ."""
        raise InputError("this potential finds its own start: leave guess out")

    def response(
        self, rows: np.ndarray, state: np.ndarray, moves: np.ndarray, t: float, eps: float
    ) -> np.ndarray | None:
        """The rate of the state of these parcels, as their labels change at the rate `moves`."""
        return None

    def tighten(self) -> None:  # noqa: B027
        """Solve as exactly as a gradient's check needs, whatever the default tolerance."""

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
