"""The time loop: transport the density, then solve for its potential."""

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

from ..errors import InputError, ResolutionWarning, positive
from ..model.basins import Box
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.assembly import fill, number, owned, suits_the_tape
from ..numerics.krylov import Options
from ..numerics.lattice import Field
from ..numerics.shards import Holders, Shards
from ..numerics.spaces import Spaces
from ..results.snapshot import Snapshot
from ..transport.carrier import Sample
from .blocks import CarryBlock, CopyBlock, InitialBlock, InputBlock, MapBlock, PotentialBlock
from .inputs import carried, guessed
from .parts import KEPT, Parts
from .schemes import Step
from .tape import end_timestep, isolate

_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class Stepper:
    """Holds the flow at the time level `step`, with the few levels before it.

    `problem`, `eps`, and the fields and samples that it gives are in the user's coordinates. Its
    parts and its states are in those of `frame`.
    """

    def __init__(
        self, problem: Problem, settings: Settings, comm: MPI.Comm, options: Options | None = None
    ):
        self.problem, self.settings, self.comm = problem, settings, comm
        self.frame = frame = Frame.of(problem)
        settings = replace(settings, viscosity=settings.viscosity / frame.scale**2)
        self.first_parts = Parts(frame.inward(problem), settings, frame, comm, options)
        self._use(self.first_parts)
        self.eps = fd.Function(
            fd.FunctionSpace(self.view.mesh, "R", 0), val=problem.eps, name="eps"
        )
        self._eps = fd.Function(fd.FunctionSpace(self.spaces.mesh, "R", 0), val=self.inner.eps)
        self.alpha = fd.Function(self.transport.space, name="alpha")
        self.warnings = list(problem.warnings)  # those given while setting up
        if problem.initial and problem.initial.instability:
            warnings.warn(problem.initial.instability, ResolutionWarning, stacklevel=3)
            self.warnings.append(problem.initial.instability)
        self.given = problem.initial  # the geopotential that this run starts from, if any
        self.changes = 0  # how often the present level has been replaced
        self.step = 0
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._densities: deque[np.ndarray] = deque(maxlen=KEPT)  # newest first
        self._jumps = 0.0  # what the box's growth has added to the invariant

    def _use(self, parts: Parts) -> None:
        self.parts, self.inner, self.spaces = parts, parts.problem, parts.spaces
        self.transport, self.potential, self.view = parts.transport, parts.potential, parts.view
        self.adjoint = parts.adjoint

    @property
    def domain(self) -> Box:
        """The present box, in the user's coordinates."""
        if self.parts is self.first_parts:
            return self.problem.domain
        return self.frame.outer_box(self.inner.domain)

    @property
    def t(self) -> float:
        return self.time_of(self.step)

    @property
    def multiplier(self) -> float:
        return self.potential.multiplier

    def time_of(self, step: int) -> float:
        return self.problem.t_end * (step / self.settings.steps)

    def state(self, back: int = 0) -> fd.Function:
        """The potential's unknown, `back` levels ago."""
        return self.parts.states[(self.step - back) % KEPT]

    @cached_property
    @no_annotations
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResolutionWarning)
            initial = self.first_parts.transport.initial()
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        self.warnings += [str(w.message) for w in caught if w.category is ResolutionWarning]
        return initial

    @property
    def inner_eps(self) -> float:
        return float(self.eps) / self.frame.scale**2

    def _read_eps(self) -> fd.Function:
        if not annotate_tape():  # the same without the tape's overhead, since every step asks
            return fill(self._eps, positive("eps", number(self.eps)) / self.frame.scale**2)
        block = InputBlock(lambda eps: positive("eps", eps.item()), self.frame.scale**-2)
        return block.apply(self._eps, self.eps)

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        if annotate_tape():
            if why := self.transport.no_derivative:
                raise InputError(f"{why}: use 'project' while pyadjoint is annotating")
            if not suits_the_tape(self.spaces.mesh):
                raise InputError("call enable_disk_checkpointing before you make the Simulation")
            isolate(get_working_tape())
        self._use(self.first_parts)
        eps = self._read_eps()
        if alpha0 is None:
            block = InitialBlock(self.initial[0], self.initial[1], self.spaces)
            start = block.apply(fd.Function(self.transport.space), eps)
        else:
            start = carried(alpha0, self.problem, self.parts)
        self.alpha = CopyBlock().apply(fd.Function(start.function_space(), name="alpha"), start)
        self.given = self.problem.initial if alpha0 is None else None
        self.step, self.changes, self._jumps = 0, self.changes + 1, 0.0
        self._densities.clear()
        self._densities.append(owned(self.alpha))
        self.transport.begin(owned(self.alpha))

    def start(self, guess: Snapshot | str | np.ndarray | None = None) -> None:
        """Solve for the present density's potential, with no earlier level to go by."""
        block = PotentialBlock(self.adjoint, self.t)
        if isinstance(guess, np.ndarray):  # a state
            block.first = guess
        elif guess:
            block.first = guessed(guess, self.parts)
        block.apply(self.state(), self._eps, self.alpha)

    def levels(self) -> Iterator[int]:
        """Step to the final time, and yield each new level."""
        while self.step < self.settings.steps:
            if annotate_tape() and self.step:
                end_timestep()
            t = self.time_of(self.step + 1)
            if annotate_tape():
                for function in (self.alpha, *self._driving_states()):
                    CarryBlock().apply(function, function)
            eps = self._read_eps()
            self.changes += 1
            if self.problem.grows:
                with self.timing("growth"):
                    self._grow()
            states = self._driving_states()
            Step(self.parts, t, eps, self.alpha, states, self.state(-1), self.timing).take()
            self.step += 1
            self._densities.appendleft(owned(self.alpha))
            yield self.step

    def _driving_states(self) -> list[fd.Function]:
        count = min(len(self._densities), 2 if self.transport.second_order else 1)
        return [self.state(back) for back in range(count)]

    def _grow(self) -> None:
        """Move to a larger box if the next step needs one. The earlier levels stay behind."""
        reach = self.transport.reach(owned(self.alpha), Spaces.psi_part(owned(self.state())))
        larger = self.parts.with_room_for(reach)
        if larger is self.parts:
            return
        guess, before = self.parts.continued(owned(self.state()), larger), self.measure()[1]
        self._use(larger)
        self._densities = deque([self._densities[0]], maxlen=KEPT)
        self.start(guess)
        self._jumps += self.measure()[1] - before

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @no_annotations
    def snapshot(self, to: Holders = "all") -> Snapshot:
        """The present level. A rank that is not a holder gets just its brick and its parcels."""
        change = None
        if weights := _BACKWARD_DIFFERENCES.get(len(self._densities)):
            change = np.sum([w * owned(self.state(b)) for b, w in enumerate(weights)], axis=0)
        inner = self.parts.snapshot(self.t, owned(self.alpha), owned(self.state()), change, to)
        whole = inner.domain == self.inner.domain
        box = self.domain if whole else self.frame.outer_box(inner.domain)
        return inner.outward(self.frame, box, self.problem.basin)

    def density(self) -> Field:
        return self.spaces.alpha_nodes.gather(self.density_values()).over(self.domain)

    def density_values(self) -> np.ndarray:
        """At the nodes that this rank owns."""
        return self.transport.to_mesh(owned(self.alpha))

    def density_function(self) -> fd.Function:
        block = MapBlock(self.transport.to_mesh, self.transport.to_mesh_adjoint)
        return block.apply(fd.Function(self.view.alpha_space, name="alpha"), self.alpha)

    @no_annotations
    def measure(self) -> tuple[Sample, float]:
        """The present level as point masses, and its invariant."""
        state = owned(self.state())
        sample = self.transport.sample(owned(self.alpha), state)
        return self.view.sample(sample), self.parts.invariant(sample, state) - self._jumps

    def residual(self) -> float:
        """The Euclidean norm of the potential's residual at the present level."""
        self.potential.set_data(owned(self.alpha), self.t, self.inner_eps)
        return self.potential.residual_norm(owned(self.state()))

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, in lattice order and the user's units, newest level first."""
        return {k: v.gather() if isinstance(v, Shards) else v for k, v in self.shards().items()}

    @no_annotations
    def shards(self) -> dict[str, Any]:
        """The same, with the large arrays left on their ranks."""
        nodes, states = self.spaces.psi_nodes, []
        for back in range(len(self._densities)):
            nodal = self.potential.to_nodal(owned(self.state(back)))
            nodal[:, -1] = self.frame.outer_psi(nodal[:, -1], nodes.coordinates)
            states.append(nodes.shards(nodal))
        saved: dict[str, Any] = {"step": np.array(self.step), "states": Shards.stacked(states)}
        if self.parts is not self.first_parts:  # the box, in the frame's units
            saved |= {"box": np.array(self.inner.domain.sides), "jumps": np.array(self._jumps)}
            saved["cells"] = self.spaces.psi_nodes.lattice.cells
        return saved | self.transport.save(self._densities)

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        self.step = int(saved["step"])
        if "box" in saved:
            self._use(self.parts.on(Box(saved["box"], self.inner.domain.periodic), saved["cells"]))
            self._jumps = float(saved["jumps"])
        self._densities = deque(self.transport.restore(saved), maxlen=KEPT)
        for back, alpha in reversed(list(enumerate(self._densities))):
            nodal = np.array(saved["states"][back][self.spaces.psi_nodes.index])
            nodal[:, -1] = self.frame.inner_psi(nodal[:, -1], self.spaces.psi_nodes.coordinates)
            guess = self.potential.from_nodal(nodal)
            t = self.time_of(self.step - back)
            fill(self.state(back), self.potential.solve(alpha, t, self.inner_eps, guess))
        fill(self.alpha, self._densities[0])
