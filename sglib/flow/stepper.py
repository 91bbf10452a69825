"""A run in progress: it starts the time loop, and shows its present level to those who observe."""

import time
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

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
from . import loop
from .blocks import InitialBlock
from .drive import Drive
from .inversion import Inversion, PotentialSolver, UserFunctions
from .operations import KEPT, Flow
from .value import Value

_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class Stepper:
    """A run's present time level, and the means to advance it.

    `problem`, `eps`, and the fields and samples that it gives are in the user's coordinates.
    """

    def __init__(
        self, problem: Problem, settings: Settings, comm: MPI.Comm, options: Options | None = None
    ):
        self.problem = problem
        self.settings = settings
        self.comm = comm
        scaling = Scaling.of(problem)
        self.scaling = scaling
        settings = replace(settings, viscosity=settings.viscosity / scaling.scale**2)
        kind = load(potential_for(problem.eps))
        options = options or Options()
        self.first: Inversion = kind(scaling.inward(problem), settings, scaling, comm, options)
        first = self.first  # the box may grow, and `inversion` is then another
        self._eps = Value(lambda: first.functions.real_space, "eps", problem.eps)
        self.drive = Drive(problem, scaling, comm, lambda: first.functions.real_space)
        self.deformation = self.drive.deformation  # of this run. The inversion has the walls' frame
        self.warnings = list(problem.warnings)  # those given while setting up
        if problem.initial and problem.initial.instability:
            warnings.warn(problem.initial.instability, ResolutionWarning, stacklevel=3)
            self.warnings.append(problem.initial.instability)
        self.given = problem.initial  # the geopotential that this run starts from, if any
        self.changes = 0  # how often the present level has been replaced
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._densities: deque[np.ndarray] = deque(maxlen=KEPT)  # newest first
        self._begin(first, Value(lambda: first.motion.space, "alpha"))

    def _begin(self, inversion: Inversion, alpha: Value, step: int = 0, count: int = 1) -> None:
        self.inversion = inversion
        self._flow = Flow(inversion, alpha, self._eps, self.timing, self.drive)
        self.now = self._flow.level(step, self.time_of(step), count)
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
        return self.problem.t_end * (step / self.settings.steps)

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

    def levels(self) -> Iterator[int]:
        """Step to the final time, and yield each new level."""
        scheme = loop.SCHEMES[self.settings.scheme]
        for flow, now in loop.levels(self._flow, scheme, self.now, self._times()):
            self._flow = flow
            self.inversion = flow.inversion
            self.now = now
            self._densities.appendleft(now.alpha.get())
            yield now.step

    def _times(self) -> Iterator[float]:
        while self.step < self.settings.steps:
            if self.drive.deformation != self.deformation:
                raise InputError("the deformation cannot change during a run: the walls would jump")
            self.changes += 1
            yield self.time_of(self.step + 1)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @no_annotations
    def snapshot(self, to: Holders = "all") -> Snapshot:
        """The present level. A rank that is not in `to` gets only its own subdomain and parcels."""
        rate = None
        states = [state.get() for state in self.now.potentials]
        weights = _BACKWARD_DIFFERENCES.get(len(states))
        if weights:
            rate = np.tensordot(weights, states, 1) / self.transport.dt
        inner = self.inversion.snapshot(self.t, *self.arrays, rate, to)
        as_given = inner.domain == self.first.box  # scaling it back could round it
        box = self.problem.domain if as_given else self.scaling.outer_box(inner.domain)
        snapshot = inner.outward(self.scaling, box, self.problem.basin).sheared(self.problem.shear)
        if isinstance(snapshot, CellSnapshot):
            return snapshot.closed_in(self.deformation) if self.deformation else snapshot
        if snapshot.parcels and self.problem.terms:  # the velocity on a mesh needs the force
            force = Shards.of_blocks(self.comm, np.transpose(self.measure()[0].force)).gather(to)
            return replace(snapshot, parcels=replace(snapshot.parcels, force=force))
        return snapshot

    @no_annotations
    def measure(self) -> tuple[Sample, float]:
        """The present level as point masses, and its invariant."""
        sample, invariant = self.inversion.measure(*self.arrays)
        scaling = self.scaling
        if not scaling.is_identity:
            X = scaling.labels(sample.X.T).T
            x = scaling.places(sample.gradient.T).T
            sample = replace(sample, X=X, gradient=x, mass=scaling.scale ** len(X) * sample.mass)
        if self.deformation:
            of_labels, of_places = closing(self.t, self.deformation)
            width = of_places[0]
            X = sample.X * of_labels[:, None]
            x = sample.gradient * of_places[:, None]
            sample = replace(sample, X=X, gradient=x, values=sample.values / width**2, width=width)
            invariant *= width**2
        terms = self.problem.terms
        if terms:
            at = sample.X.T, sample.gradient.T, self.t
            sample = replace(sample, force=force_on(self.comm, terms, *at, self.drive.numbers()).T)
        return sample, invariant

    @no_annotations
    def shards(self) -> dict[str, Any]:
        """All that `restore` needs, newest level first. Large arrays stay on their ranks."""
        states = [state.get() for state in self.now.potentials]
        densities = self.transport.save([*self._densities][: len(states)])
        return {"step": np.array(self.step)} | self.inversion.save(states) | densities

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        inversion, guesses = self.first.restore(saved)
        self._begin(inversion, self.now.alpha, int(saved["step"]), len(guesses))
        self._densities = deque(inversion.motion.restore(saved), maxlen=KEPT)
        for back, state in reversed(list(enumerate(self.now.potentials))):
            alpha = self._densities[back]
            t = self.time_of(self.step - back)
            state.set(self.potential.solve(alpha, t, self.inner_eps, guesses[back]))
        self.now.alpha.set(self._densities[0])
