"""A run in progress: it starts the time loop, and shows its present level to those who observe."""

import time
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape, no_annotations
from ufl.core.expr import Expr

from ..errors import InputError, ResolutionWarning
from ..fem.kernels import suits_the_tape
from ..fem.krylov import Options
from ..fem.tape.isolation import isolate
from ..model.forcing import closing
from ..model.placement import MASS, VOLUME
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..model.settings import Settings
from ..results.cells import CellSnapshot
from ..results.snapshot import Snapshot
from ..shards import Holders, Shards
from . import loop
from .cells import CellFlow
from .drive import Drive, force_on
from .mesh.density import DensityOnMesh
from .mesh.parcels import ParcelsOnMesh
from .moments import Sample
from .operations import KEPT, Context, Flow, Stage, TimeLevel
from .parcels import ParcelFlow
from .step_size import FIRST_FORCED_STEP, FIRST_STEP, StepSize
from .value import Value

_RK4_WEIGHTS = np.array([1, 2, 2, 1]) / 6
SAME_TIME = 1e-9  # over the run's length


class Mark(NamedTuple):
    """A level of a run, with its last few states, newest first."""

    flow: Flow
    step: int
    t: float
    alpha: np.ndarray
    states: list[np.ndarray]


def _flow_of(context: Context) -> Flow:
    if context.problem.eps == 0:
        return CellFlow(context)
    return ParcelsOnMesh(context) if context.settings.parcels else DensityOnMesh(context)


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
        # A user's mesh and a user's term are in the user's coordinates.
        is_tied = settings.mesh or settings.term
        self.scaling = scaling = Scaling.identity(problem.dim) if is_tied else Scaling.of(problem)
        self._inner: Problem = like._inner if like else scaling.inward(problem)
        self._eps: Value = Value(lambda: self.first.real_space, "eps", problem.eps)
        self.drive: Drive = Drive(problem, scaling, comm, lambda: self.first.real_space)
        if like:
            self._eps = like._eps
            self.drive = like.drive
        self.options = options or Options()
        scaled = replace(settings, viscosity=settings.viscosity / scaling.scale**2)
        shared = self._eps, self.drive, self.timing
        self.first = _flow_of(Context(self._inner, scaled, scaling, comm, self.options, *shared))
        self.deformation = self.drive.deformation  # of this run. The flow has the walls' frame
        self.warnings = list(problem.warnings)  # those given while setting up
        if problem.initial and problem.initial.flaw:
            warnings.warn(problem.initial.flaw, ResolutionWarning, stacklevel=3)
            self.warnings.append(problem.initial.flaw)
        self.given = problem.initial  # the geopotential that this run starts from, if any
        self.changes = 0  # how often the present level has been replaced
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._densities: deque[np.ndarray] = deque(maxlen=KEPT)  # newest first
        self._rate: tuple = None, None  # a level, and its state's rate
        self._begin(self.first, TimeLevel(0, 0.0, Value(lambda: None), ()))

    def _begin(self, flow: Flow, now: TimeLevel) -> None:
        self.flow = flow  # it is no longer the `first` once the box has grown
        self.now = now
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
    def users_eps(self) -> float:
        """ε in the user's units."""
        return self._eps.get().item()

    def time_of(self, step: int) -> float:
        """The time of a level, if the steps are equal."""
        assert self.settings.steps
        return self.problem.t_end * (step / self.settings.steps)

    def is_at(self, t: float) -> bool:
        """Whether the present level is the one for this time: with equal steps, the nearest."""
        steps = self.settings.steps
        if steps:
            return round(t / self.problem.t_end * steps) == self.step
        return abs(t - self.t) <= SAME_TIME * self.problem.t_end

    def function(self, name: str) -> Expr | partial | None:
        """One of the user's Functions of the present level, if the flow has one of that name."""
        return (
            self.flow.function(name, self.now, self.snapshot) if name in self.flow.names else None
        )

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Keep those that are given as the first density is made, which happens only once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResolutionWarning)
            yield
        for warning in caught:
            warnings.warn(warning.message, stacklevel=4)
        self.warnings += [str(w.message) for w in caught if w.category is ResolutionWarning]

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        self.deformation = self.drive.deformation
        if annotate_tape():
            if not suits_the_tape(self.first.real_space.mesh()):
                raise InputError(
                    "call enable_disk_checkpointing before you make the Simulation, "
                    "and give it any mesh of your own through checkpointable_mesh"
                )
            isolate(get_working_tape())
        with self.noting_warnings():
            alpha = self.first.first_density(alpha0, self.problem)
        self._begin(self.first, TimeLevel(0, 0.0, alpha, ()))
        self.given = self.problem.initial if alpha0 is None else None
        self._densities = deque([alpha.get()], maxlen=KEPT)

    def start(self, guess: Snapshot | str | None, report: Callable[[float], None]) -> None:
        """Solve for the first density's potential."""
        psi = self.flow.first_potential(self.now.alpha, guess, report)
        self.now = replace(self.now, potentials=(psi,))

    def levels(self, stops: Iterable[float] = ()) -> Iterator[int]:
        """Step to the final time, and yield each new level.

        Steps of their own length land on the `stops`.
        """
        settings = self.settings
        if settings.steps:
            times = map(self.time_of, range(self.step + 1, settings.steps + 1))
            steps = loop.levels(self.flow, loop.SCHEMES[settings.scheme], self.now, times)
        else:
            steps = loop.adaptive_levels(
                self._parcels, self.now, self._ahead(stops), self.step_size
            )
        while not self.is_at(self.problem.t_end):
            if self.drive.deformation != self.deformation:
                raise InputError("the deformation cannot change during a run: the walls would jump")
            self.changes += 1
            self.flow, self.now = next(steps)
            self._densities.appendleft(self.now.alpha.get())
            self._after_a_step()
            yield self.step

    @property
    def _parcels(self) -> ParcelFlow:
        return cast(ParcelFlow, self.flow)

    def _ahead(self, stops: Iterable[float]) -> list[float]:
        """The distinct stops that are still to come, in order, and last the final time."""
        t_end = self.problem.t_end
        times = np.sort([self.t, *(t for t in stops if t > self.t), t_end])
        distinct = times[1:][np.diff(times) > SAME_TIME * t_end]
        return [*distinct[:-1].tolist(), t_end]

    @no_annotations
    def _after_a_step(self) -> None:
        stages = self.flow.stages
        if self.settings.scheme == "rk4":
            dt = self.t - stages[0].t
            self.quadrature = list(zip(dt * _RK4_WEIGHTS, stages, strict=True))
            if self.settings.steps and self.settings.parcels:
                self.step_size.accepts(self._parcels, self.now.stage)
        elif stages:
            dt = self.t - stages[0].t
            self.quadrature = [(dt / 2, end) for end in (stages[0], self.now.stage)]

    def mark(self) -> Mark:
        """The present level, to `return_to`."""
        states = [state.get() for state in self.now.potentials]
        return Mark(self.flow, self.step, self.t, self.now.alpha.get(), states)

    def return_to(self, mark: Mark) -> None:
        """Make an earlier level the present one."""
        alpha = Value(self.now.alpha.space, values=mark.alpha)
        states = tuple(Value(mark.flow.state_space, values=state) for state in mark.states)
        self._begin(mark.flow, TimeLevel(mark.step, mark.t, alpha, states))

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @no_annotations
    def snapshot(self, to: Holders = "all", with_velocity: bool = True) -> Snapshot:
        """The present level. A rank that is not in `to` gets only its own subdomain and parcels."""
        rate = self._state_rate() if with_velocity else None
        inner = self.flow.snapshot(self.now.stage, rate, to)
        as_given = inner.domain == self.first.box  # scaling it back could round it
        box = self.problem.domain if as_given else self.scaling.outer_box(inner.domain)
        snapshot = inner.outward(self.scaling, box, self.problem.basin)
        snapshot = snapshot.moving_with(self.problem.shear, self.drive.numbers().get("beta", 0.0))
        if isinstance(snapshot, CellSnapshot):
            return snapshot.closed_in(self.deformation) if self.deformation else snapshot
        if snapshot.parcels and self.problem.terms:  # the velocity on a mesh needs the force
            own = np.transpose(self.sample(self.now.stage).force)
            force = Shards.of_blocks(self.comm, own).gather(to)
            return replace(snapshot, parcels=replace(snapshot.parcels, force=force))
        return snapshot

    def _state_rate(self) -> np.ndarray | None:
        if self._rate[0] is not self.now:
            self._rate = self.now, self.flow.state_rate(self.now)
        return self._rate[1]

    @no_annotations
    def measure(self) -> tuple[Sample, float]:
        """The present level as point masses, and its invariant."""
        inner, invariant = self.flow.measure(self.now.stage)
        sample = self._outward(inner, self.t)
        return sample, invariant * sample.width**2

    @no_annotations
    def sample(self, stage: Stage) -> Sample:
        """A forced flow's parcels at a stage of the last step, with the force on each."""
        X, x = self._parcels.positions(stage)
        laps = X - self.flow.box.wrapped(X)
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
        size = self.step_size
        clock = {"step": np.array(self.step), "t": np.array(self.t)}
        clock["step_size"] = np.array([size.length, size.strongest])
        return clock | self.flow.save([*self._densities][: len(states)], states)

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        step = int(saved["step"])
        if self.settings.steps:
            times = [self.time_of(step - back) for back in range(KEPT)]
        else:  # in a basin, ψ has no use for t
            times = [float(saved["t"])] * KEPT
        flow, densities, states = self.first.restore(saved, times)
        self.return_to(Mark(flow, step, times[0], densities[0], states))
        self._densities = deque(densities, maxlen=KEPT)
        if "step_size" in saved:
            self.step_size.length, self.step_size.strongest = saved["step_size"].tolist()
