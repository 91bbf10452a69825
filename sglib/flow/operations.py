"""What the time loop's lines do. Each operation is one block of the tape, if that is recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from pyadjoint import annotate_tape

from ..errors import InputError
from ..fem.tape.isolation import end_timestep
from .blocks import CarryBlock, EpsBlock, MapBlock, PotentialBlock, TransportBlock
from .drive import Drive
from .inversion import Inversion
from .value import Value

KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t


class Stage(NamedTuple):
    """A density and its potential's state at one time, as arrays."""

    t: float
    alpha: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class TimeLevel:
    """The density and the last few potentials' states, newest first. The next step reuses them."""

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


class Flow:
    """Pairs the density's motion with a potential. `eps` is the user's, and `alpha` the density."""

    def __init__(
        self, inversion: Inversion, alpha: Value, eps: Value, timing: Callable, drive: Drive
    ):
        self.inversion = inversion
        self.motion = inversion.motion
        self._timing = timing
        self.drive = drive
        self._times: dict[Value, float] = {}  # of each potential
        self._alpha = alpha
        self._users_eps = eps
        self.eps = Value(lambda: inversion.real_space)
        self._adjoint = inversion.adjoint
        # The tape keeps every Function that it sees, so a few take turns.
        self._trial_psi, *states = (Value(lambda: inversion.state_space) for _ in range(1 + KEPT))
        self._trial, *rates = (Value(alpha.space) for _ in range(5))
        self._states = cycle(states)
        self._rates = cycle(rates)
        self.stages: list[Stage] = []  # at which the step in hand has read the velocity

    def level(self, step: int, t: float, count: int = 1) -> TimeLevel:
        """A level with room for so many potentials, which are yet to be solved for."""
        level = TimeLevel(step, t, self._alpha, (*islice(self._states, count),)[::-1])
        self._times[level.psi] = t
        return level

    def trial(self, now: TimeLevel) -> tuple["Flow", TimeLevel]:
        """A copy of the flow and of a level, on which a step may be tried off the tape."""
        alpha = Value(self._alpha.space, values=now.alpha.get())
        flow = Flow(self.inversion, alpha, self._users_eps, self._timing, self.drive)
        flow.eps.set(self.eps.get())
        level = flow.level(now.step, now.t)
        level.psi.set(now.psi.get())
        return flow, level

    def adopt(self, now: TimeLevel, stages: list[Stage], new: Stage) -> TimeLevel:
        """Go on to the end of a step that has been tried."""
        psi = next(self._states)
        self._times[psi] = new.t
        self.stages = stages
        now.alpha.set(new.alpha)
        psi.set(new.state)
        return now.then(new.t, now.alpha, psi)

    def read_eps(self) -> None:
        block = EpsBlock(self.inversion.checked_eps, self.inversion.eps_unit)
        block.into(self.eps, self._users_eps)

    def start(self, now: TimeLevel, guess: np.ndarray | None) -> None:
        """Solve for this level's potential, with no earlier level to go by."""
        block = PotentialBlock(self._adjoint, now.t)
        block.first = guess
        block.into(now.psi, self.eps, now.alpha)

    def begin_step(self, now: TimeLevel) -> tuple["Flow", TimeLevel]:
        """Read ε, and move to a larger box if the step needs one. Earlier levels stay behind."""
        if annotate_tape():
            if now.step:
                end_timestep()
            for value in (now.alpha, *now.potentials[: 1 + self.motion.second_order]):
                CarryBlock().into(value, value)
        self.read_eps()
        self.stages = []
        if not self.inversion.grows:
            return self, now
        with self._timing("growth"):
            alpha = now.alpha.get()
            state = now.psi.get()
            self.drive.act_on(self.motion, now.t)
            grown = self.inversion.grown(alpha, state)
            if grown is None:
                self._confine_replays(now)
                return self, now
            larger, guess = grown
            larger.motion.dt = self.motion.dt
            before = self.inversion.measure(alpha, state)[1]
            flow = Flow(larger, now.alpha, self._users_eps, self._timing, self.drive)
            self.drive.act_on(larger.motion, now.t)
            flow.read_eps()
            now = flow.level(now.step, now.t)
            flow.start(now, guess)
            larger.jumps += larger.measure(alpha, now.psi.get())[1] - before
            flow._confine_replays(now)
            return flow, now

    def _confine_replays(self, now: TimeLevel) -> None:
        """A replay keeps the recorded box, so it must stop where the density would leave that."""
        if not annotate_tape() or not self.inversion.holds(now.alpha.get(), now.psi.get()):
            return

        dt = self.motion.dt

        def confined(alpha: np.ndarray, state: np.ndarray) -> np.ndarray:
            self.motion.dt = dt
            if not self.inversion.holds(alpha, state):
                raise InputError(
                    f"after t = {now.t:g} the replayed flow leaves the box that was recorded: "
                    "record it again at these values, or give a domain that holds it"
                )
            return alpha

        block = MapBlock(confined, lambda seed, *_: [seed])
        self.drive.into(block, self.motion, now.t, now.alpha, now.alpha, now.psi)

    def carry(self, alpha: Value, potentials: Sequence[Value], t: float) -> Value:
        motion = self.motion
        if self.drive.strengths:
            self.stages.append(Stage(t - motion.dt, alpha.get(), potentials[0].get()))
        read_at = t - motion.dt * (0.5 if motion.second_order else 1)
        with self._timing("transport"):
            block = TransportBlock(motion, t)
            return self.drive.into(block, motion, read_at, alpha, self.eps, alpha, *potentials)

    def solve(self, alpha: Value, t: float, guess: Value, stage: int = 0) -> Value:
        """Solve for the potential of α. `stage` counts a Runge–Kutta step's stages from 1."""
        psi = self._trial_psi if alpha is self._trial else next(self._states)
        self._times[psi] = t
        with self._timing("potential"):
            return PotentialBlock(self._adjoint, t, stage).into(psi, self.eps, alpha, guess)

    def velocity(self, alpha: Value, psi: Value) -> Value:
        motion = self.motion

        def adjoint(seed: np.ndarray, alpha: np.ndarray, state: np.ndarray) -> list:
            by_state = np.zeros_like(state)
            by_alpha, by_psi = motion.velocity_adjoint(seed, alpha, motion.psi_of(state))
            motion.psi_of(by_state)[:] = by_psi
            return [by_alpha, by_state]

        self.stages.append(Stage(self._times[psi], alpha.get(), psi.get()))
        block = MapBlock(lambda alpha, state: motion.velocity(alpha, motion.psi_of(state)), adjoint)
        with self._timing("transport"):
            return self.drive.into(block, motion, self._times[psi], next(self._rates), alpha, psi)

    def add(self, alpha: Value, weights: list, rates: list[Value], trial: bool = False) -> Value:
        """α + Σ weight · rate. It takes α's place, unless it is a stage's `trial`."""
        block = MapBlock(
            lambda alpha, *rates: alpha + sum(w * k for w, k in zip(weights, rates, strict=True)),
            lambda seed, *_: [weight * seed for weight in (1, *weights)],
        )
        with self._timing("transport"):
            return block.into(self._trial if trial else alpha, alpha, *rates)
