"""`Flow`: what the time loop's lines call, and what its observers ask of a level.

A flow works in the centred, scaled coordinates of `Scaling`. Its density is nodal values or
parcels' rows, and its potential's state is an array in a layout of its own. Whatever the loop calls
goes on the tape, if that is recording.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.geometry import Space
from ..fem.krylov import Options
from ..fem.tape.isolation import end_timestep
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..results.paraview import Image
from ..results.snapshot import Snapshot
from ..shards import Holders, Shards
from .drive import Drive
from .moments import Sample
from .value import Value

KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t
_TO_THE_MIDDLE = {1: [1.0], 2: [1.5, -0.5]}  # extrapolate the last potentials over half a step


class Stage(NamedTuple):
    """A density and its potential's state at one time, as arrays."""

    t: float
    alpha: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class TimeLevel:
    """The density and the last few potentials' states, newest first."""

    step: int
    t: float
    alpha: Value
    potentials: tuple[Value, ...]

    @property
    def psi(self) -> Value:
        return self.potentials[0]

    @property
    def stage(self) -> Stage:
        return Stage(self.t, self.alpha.get(), self.psi.get())

    def then(self, t: float, alpha: Value, psi: Value) -> "TimeLevel":
        return TimeLevel(self.step + 1, t, alpha, (psi, *self.potentials[: KEPT - 1]))


def midway_weights(potentials: Sequence[Value]) -> list[float]:
    """The weights of the last potentials in the one that drives a step."""
    return _TO_THE_MIDDLE[len(potentials)]


@dataclass(frozen=True)
class Context:
    """What a flow is made from. `problem` and `settings` are scaled, and `eps` is the user's."""

    problem: Problem
    settings: Settings
    scaling: Scaling
    comm: MPI.Comm
    options: Options
    eps: Value
    drive: Drive
    timing: Callable[[str], AbstractContextManager]


class Flow(ABC):
    """One way to carry the density, and to find its potential."""

    names: tuple[str, ...]  # of the Functions that `function` gives
    state_space: Callable[[], Space]  # gives that of the potential's state
    real_space: Space  # of the user's ε, and of the forcing's strengths

    def __init__(self, context: Context):
        self.context = context
        self.problem = context.problem
        self.settings = context.settings
        self.scaling = context.scaling
        self.comm = context.comm
        self.drive = context.drive
        self.timing = context.timing
        self.box = self.problem.domain
        self.dt = self.problem.t_end / (self.settings.steps or 1)  # or that of the step in hand
        self.stages: list[Stage] = []  # at which the step in hand has read the velocity
        self._pools: dict[tuple, Iterator[Value]] = {}

    def slot(self, name: str, space: Callable[[], Space], count: int = 1) -> Value:
        """A place for a result. A tape keeps every Function that it sees, so `count` take turns."""
        if not annotate_tape():
            return Value(space)
        if (name, space) not in self._pools:
            self._pools[name, space] = cycle([Value(space) for _ in range(count)])
        return next(self._pools[name, space])

    def state_slot(self, stage: int) -> Value:
        """The place for a solve's result. Only a step's last stage makes a level."""
        if 0 < stage < 4:
            return self.slot("trial state", self.state_space)
        return self.slot("state", self.state_space, KEPT)

    # What starts a run

    @abstractmethod
    def first_density(self, alpha0: fd.Function | None, problem: Problem) -> Value:
        """The problem's own density, or else the user's, checked against their `problem`."""

    @abstractmethod
    def first_potential(
        self, alpha: Value, guess: Snapshot | str | None, report: Callable[[float], None]
    ) -> Value:
        """Solve at t = 0. `report` hears of each iteration, with the ε that it has come to."""

    @abstractmethod
    def tighten(self) -> None:
        """Solve as exactly as a gradient's check needs, whatever the default tolerance."""

    # What the schemes call

    def begin_step(self, now: TimeLevel) -> tuple["Flow", TimeLevel]:
        """Prepare for a step. The flow and the level are replaced if the box must grow."""
        if annotate_tape() and now.step:
            end_timestep()
        self.stages = []
        return self, now

    @abstractmethod
    def carry(self, alpha: Value, potentials: Sequence[Value], t: float) -> Value:
        """The density at the time t, from that a step earlier and the last potentials."""

    @abstractmethod
    def solve(self, alpha: Value, t: float, guess: Value, stage: int = 0) -> Value:
        """The potential of α. `stage` counts a Runge–Kutta step's stages from 1."""

    # What observes a level

    @abstractmethod
    def measure(self, level: Stage) -> tuple[Sample, float]:
        """The level as point masses, and its invariant or NaN.

        The invariant is in the user's units, but its heights are not yet the user's.
        """

    @abstractmethod
    def state_rate(self, now: TimeLevel) -> np.ndarray | None:
        """The state's rate of change, if it is known."""

    @abstractmethod
    def snapshot(self, level: Stage, rate: np.ndarray | None, to: Holders) -> Snapshot:
        """The level as fields. A rank that is not in `to` may get only its own part."""

    def image(self, part: Snapshot) -> Image:
        """A frame for ParaView, from what each rank has of the user's snapshot."""
        return Image.of(part)

    @abstractmethod
    def function(
        self, name: str, now: TimeLevel, snapshot: Callable[[], Snapshot]
    ) -> Expr | partial:
        """One of `names` in the user's coordinates, or what makes it when it is called."""

    @abstractmethod
    def residual(self, level: Stage) -> float:
        """The Euclidean norm of the discrete equation's residual."""

    def errors(self, level: Stage) -> dict[str, float] | None:
        """The norms of the errors in the user's units, if the solution is known."""
        return None

    # What a checkpoint needs. Its arrays suit any number of ranks

    @abstractmethod
    def fingerprint(self, alpha: np.ndarray, version: int | None = None) -> Shards:
        """The values by which a checkpoint, of today's or that `version`, knows its run's start."""

    def term_marks(self, t: float) -> np.ndarray:
        """A few numbers that tell the user's `term` from another, up to the time t."""
        return np.zeros(0)

    @abstractmethod
    def save(self, densities: list[np.ndarray], states: list[np.ndarray]) -> dict[str, Any]:
        """The last levels, newest first, and all else that the flow has come to hold."""

    @abstractmethod
    def restore(
        self, saved: Mapping[str, np.ndarray], times: Sequence[float]
    ) -> tuple["Flow", list[np.ndarray], list[np.ndarray]]:
        """The flow that saved these, with its densities and its states at the `times`."""


def refuse_to_record(why: str) -> None:
    if annotate_tape():
        raise InputError(f"{why} while pyadjoint is annotating")
