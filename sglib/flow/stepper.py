"""A run in progress: it starts the time loop, and shows its present level to those who observe."""

import time
import warnings
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape, no_annotations

from ..errors import InputError, ResolutionWarning
from ..fem.krylov import Options
from ..fem.tape.isolation import isolate
from ..model.forcing import closing
from ..model.methods import load, potential_for
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..numerics.assembly import suits_the_tape
from ..numerics.shards import Holders, Shards
from ..results.cells import CellSnapshot
from ..results.snapshot import Snapshot
from ..transport.carrier import Motion, Sample
from ..transport.forced import force_on
from ..transport.parcels import MASS, VOLUME, ParcelMotion
from . import loop
from .blocks import InitialBlock
from .drive import Drive
from .inversion import Inversion, PotentialSolver, UserFunctions
from .operations import KEPT, Flow, Stage
from .step_size import FIRST_FORCED_STEP, FIRST_STEP, StepSize
from .value import Value

_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}
_RK4_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_SAME_TIME = 1e-9  # over the run's length


class Mark(NamedTuple):
    """A level of a run, with its last few states, newest first."""

    inversion: Inversion
    step: int
    t: float
    alpha: np.ndarray
    states: list[np.ndarray]


class Stepper:
    """A run's present time level, and the means to advance it.

    `problem`, `eps`, and the fields and samples that it gives are in the user's coordinates.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: MPI.Comm,
        options: Options | None = None,
        like: "Stepper | None" = None,
    ):
        """It shares ε and the forcing's strengths with the stepper that it is `like`."""
        self.problem = problem
        self.settings = settings
        self.comm = comm
        scaling = Scaling.of(problem)
        self.scaling = scaling
        settings = replace(settings, viscosity=settings.viscosity / scaling.scale**2)
        kind = load(potential_for(problem.eps))
        options = options or Options()
        self._inner: Problem = like._inner if like else scaling.inward(problem)
        self.first: Inversion = kind(self._inner, settings, scaling, comm, options)
        first = self.first  # the box may grow, and `inversion` is then another
        self._eps: Value = Value(lambda: first.functions.real_space, "eps", problem.eps)
        self.drive: Drive = Drive(problem, scaling, comm, lambda: first.functions.real_space)
        if like:
            self._eps = like._eps
            self.drive = like.drive
        self.deformation = self.drive.deformation  # of this run. The inversion has the walls' frame
        self.warnings = list(problem.warnings)  # those given while setting up
        if problem.initial and problem.initial.flaw:
            warnings.warn(problem.initial.flaw, ResolutionWarning, stacklevel=3)
            self.warnings.append(problem.initial.flaw)
        self.given = problem.initial  # the geopotential that this run starts from, if any
        self.changes = 0  # how often the present level has been replaced
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._densities: deque[np.ndarray] = deque(maxlen=KEPT)  # newest first
        self._rate: tuple = None, None  # a level, and its state's rate
        self._begin(first, Value(lambda: first.motion.space, "alpha"))

    def _begin(
        self, inversion: Inversion, alpha: Value, step: int = 0, t: float = 0.0, count: int = 1
    ) -> None:
        self.inversion = inversion
        self._flow = Flow(inversion, alpha, self._eps, self.timing, self.drive)
        self.now = self._flow.level(step, t, count)
        length = FIRST_FORCED_STEP if self.problem.terms else FIRST_STEP
        self.step_size = StepSize(self.problem.t_end, self.settings.step_tolerance, length)
        # The last step's rule for integrals over the time, as weights and stages.
        self.quadrature: list[tuple[float, Stage]] = []
        self.changes = self.changes + 1

    @property
    def step(self) -> int:
        """The number of the present level."""
        return self.now.step

    @property
    def t(self) -> float:
        """The time of the present level."""
        return self.now.t

    @property
    def eps(self) -> fd.Function:
        """The user's ε, which may be a control."""
        return self._eps.function

    @property
    def strengths(self) -> Mapping[str, Value]:
        """The strength of each term of the forcing, which may be a control."""
        return self.drive.strengths

    @property
    def spaces(self) -> Any:
        """The function spaces of a potential on a mesh. The loop does not know their class."""
        return vars(self.inversion)["spaces"]

    @property
    def transport(self) -> Motion:
        """What moves the density."""
        return self.inversion.motion

    @property
    def potential(self) -> PotentialSolver:
        """What finds the density's potential."""
        return self.inversion.potential

    @property
    def users_eps(self) -> float:
        """ε in the user's units."""
        return self._eps.get().item()

    @property
    def functions(self) -> UserFunctions:
        """What makes the user's Functions."""
        return self.inversion.functions

    def time_of(self, step: int) -> float:
        """The time of a level, if the steps are equal."""
        assert self.settings.steps
        return self.problem.t_end * (step / self.settings.steps)

    def is_at(self, t: float) -> bool:
        """Whether the present level is the one for this time: with equal steps, the nearest."""
        steps = self.settings.steps
        if steps:
            return round(t / self.problem.t_end * steps) == self.step
        return abs(t - self.t) <= _SAME_TIME * self.problem.t_end

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The density and the potential's state, as the inversion takes them."""
        return self.now.alpha.get(), self.now.psi.get()

    @property
    def inner_eps(self) -> float:
        return self.users_eps / self.first.eps_unit

    @cached_property
    @no_annotations
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResolutionWarning)
            initial = self.first.motion.initial()
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        self.warnings += [str(w.message) for w in caught if w.category is ResolutionWarning]
        return initial

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        first = self.first
        motion = self.first.motion
        self.deformation = self.drive.deformation
        if annotate_tape():
            why = motion.no_derivative
            if why:
                raise InputError(f"{why} while pyadjoint is annotating")
            if not suits_the_tape(first.real_space.mesh()):
                raise InputError("call enable_disk_checkpointing before you make the Simulation")
            isolate(get_working_tape())
        alpha = Value(lambda: motion.space, "alpha")
        self._begin(
            first, alpha if alpha0 is None else first.functions.carried(alpha0, self.problem)
        )
        self._flow.read_eps()
        if alpha0 is None:
            InitialBlock(self.initial[0], self.initial[1], first).into(alpha, self._flow.eps)
        self.given = self.problem.initial if alpha0 is None else None
        self._densities = deque([self.now.alpha.get()], maxlen=KEPT)
        motion.begin(self.now.alpha.get())

    def start(self, guess: Snapshot | str | None = None) -> None:
        """Solve for the present density's potential."""
        self._flow.start(self.now, self.inversion.guessed(guess) if guess else None)

    def levels(self, stops: Iterable[float] = ()) -> Iterator[int]:
        """Step to the final time, and yield each new level.

        Steps of their own length land on the `stops`.
        """
        settings = self.settings
        if settings.steps:
            times = map(self.time_of, range(self.step + 1, settings.steps + 1))
            steps = loop.levels(self._flow, loop.SCHEMES[settings.scheme], self.now, times)
        else:
            steps = loop.adaptive_levels(self._flow, self.now, self._ahead(stops), self.step_size)
        while not self.is_at(self.problem.t_end):
            if self.drive.deformation != self.deformation:
                raise InputError("the deformation cannot change during a run: the walls would jump")
            self.changes += 1
            self._flow, self.now = next(steps)
            self.inversion = self._flow.inversion
            self._densities.appendleft(self.now.alpha.get())
            self._after_a_step()
            yield self.step

    def _ahead(self, stops: Iterable[float]) -> list[float]:
        """The distinct stops that are still to come, in order, and last the final time."""
        t_end = self.problem.t_end
        times = np.sort([self.t, *(t for t in stops if t > self.t), t_end])
        distinct = times[1:][np.diff(times) > _SAME_TIME * t_end]
        return [*distinct[:-1].tolist(), t_end]

    @no_annotations
    def _after_a_step(self) -> None:
        stages = self._flow.stages
        if self.settings.scheme == "rk4":
            dt = self.t - stages[0].t
            self.quadrature = list(zip(dt * _RK4_WEIGHTS, stages, strict=True))
            if self.settings.steps and self.settings.parcels:
                self.step_size.accepts(self._flow, self.now.stage)
        elif stages:
            dt = self.t - stages[0].t
            self.quadrature = [(dt / 2, end) for end in (stages[0], self.now.stage)]

    def mark(self) -> Mark:
        """The present level, to `return_to`."""
        states = [state.get() for state in self.now.potentials]
        return Mark(self.inversion, self.step, self.t, self.now.alpha.get(), states)

    def return_to(self, mark: Mark) -> None:
        """Show an earlier level again. The run cannot go on from it."""
        self._begin(mark.inversion, self.now.alpha, mark.step, mark.t, len(mark.states))
        self.now.alpha.set(mark.alpha)
        for value, state in zip(self.now.potentials, mark.states, strict=True):
            value.set(state)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @no_annotations
    def snapshot(self, to: Holders = "all", with_velocity: bool = True) -> Snapshot:
        """The present level. A rank that is not in `to` gets only its own subdomain and parcels."""
        rate = self._state_rate() if with_velocity else None
        inner = self.inversion.snapshot(self.t, *self.arrays, rate, to)
        as_given = inner.domain == self.first.box  # scaling it back could round it
        box = self.problem.domain if as_given else self.scaling.outer_box(inner.domain)
        snapshot = inner.outward(self.scaling, box, self.problem.basin).sheared(self.problem.shear)
        if isinstance(snapshot, CellSnapshot):
            return snapshot.closed_in(self.deformation) if self.deformation else snapshot
        if snapshot.parcels and self.problem.terms:  # the velocity on a mesh needs the force
            own = np.transpose(self.sample(self.now.stage).force)
            force = Shards.of_blocks(self.comm, own).gather(to)
            return replace(snapshot, parcels=replace(snapshot.parcels, force=force))
        return snapshot

    def _state_rate(self) -> np.ndarray | None:
        """∂ψ/∂t. Parcels tell it at once. A density on a mesh has only a backward difference."""
        motion = self.transport
        if isinstance(motion, ParcelMotion):
            if self._rate[0] is not self.now:
                self.drive.act_on(motion, self.t)
                moves = motion.label_rate(*self.arrays)
                rate = self.inversion.response(*self.arrays, moves, self.t, self.inner_eps)
                self._rate = self.now, rate
            return self._rate[1]
        states = [state.get() for state in self.now.potentials]
        weights = _BACKWARD_DIFFERENCES.get(len(states))
        return np.tensordot(weights, states, 1) / motion.dt if weights else None

    @no_annotations
    def measure(self) -> tuple[Sample, float]:
        """The present level as point masses, and its invariant."""
        inner, invariant = self.inversion.measure(*self.arrays)
        sample = self._outward(inner, self.t)
        return sample, invariant * sample.width**2

    @no_annotations
    def sample(self, stage: Stage) -> Sample:
        """A forced flow's parcels at a stage of the last step, with the force on each."""
        X, x = cast(ParcelMotion, self.transport).positions(stage.alpha, stage.state)
        laps = X - self.inversion.box.wrapped(X)
        mass = stage.alpha[:, MASS]
        inner = Sample((X - laps).T, mass, (x - laps).T, None, mass / stage.alpha[:, VOLUME])
        sample = self._outward(inner, stage.t)
        assert self.problem.terms
        at = sample.X.T, sample.gradient.T, stage.t
        force = force_on(self.comm, self.problem.terms, *at, self.drive.numbers())
        return replace(sample, force=force.T)

    def _outward(self, sample: Sample, t: float) -> Sample:
        """From the coordinates that are solved in to the user's."""
        scaling = self.scaling
        if not scaling.is_identity:
            X = scaling.labels(sample.X.T).T
            x = scaling.places(sample.gradient.T).T
            sample = replace(sample, X=X, gradient=x, mass=scaling.scale ** len(X) * sample.mass)
        if self.deformation:
            of_labels, of_places = closing(t, self.deformation)
            width = of_places[0]
            X = sample.X * of_labels[:, None]
            x = sample.gradient * of_places[:, None]
            sample = replace(sample, X=X, gradient=x, values=sample.values / width**2, width=width)
        return sample

    @no_annotations
    def shards(self) -> dict[str, Any]:
        """All that `restore` needs, newest level first. Large arrays stay on their ranks."""
        states = [state.get() for state in self.now.potentials]
        densities = self.transport.save([*self._densities][: len(states)])
        size = self.step_size
        clock = {"step": np.array(self.step), "t": np.array(self.t)}
        clock["step_size"] = np.array([size.length, size.strongest])
        return clock | self.inversion.save(states) | densities

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        inversion, guesses = self.first.restore(saved)
        step = int(saved["step"])
        equal = bool(self.settings.steps)
        now = self.time_of(step) if equal else float(saved["t"])
        self._begin(inversion, self.now.alpha, step, now, len(guesses))
        if "step_size" in saved:
            self.step_size.length, self.step_size.strongest = saved["step_size"].tolist()
        self._densities = deque(inversion.motion.restore(saved), maxlen=KEPT)
        for back, state in reversed(list(enumerate(self.now.potentials))):
            alpha = self._densities[back]
            t = self.time_of(step - back) if equal else now  # in a basin, ψ has no use for t
            state.set(self.potential.solve(alpha, t, self.inner_eps, guesses[back]))
        self.now.alpha.set(self._densities[0])
