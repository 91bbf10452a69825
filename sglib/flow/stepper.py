"""The time loop: transport the density, then solve for its potential."""

import time
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, no_annotations

from ..errors import InputError, ResolutionWarning, positive
from ..model.exact import ExactSolution
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.assembly import fill, number, owned, suits_the_tape
from ..numerics.lattice import Field
from ..numerics.parallel import norm, together
from ..numerics.spaces import Spaces
from ..potential import Potential
from ..potential.adjoint import PotentialAdjoint
from ..results.snapshot import Snapshot
from ..transport.carrier import Sample, carrier_for
from .blocks import InitialBlock, PotentialBlock, TransportBlock
from .tape import CarryBlock, InputBlock, StartBlock, end_timestep
from .view import UserView

_KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t
_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class Stepper:
    """Holds the flow at the time level `step`, with the few levels before it.

    `problem`, `eps`, and the fields and samples that it gives are in the user's coordinates. Its
    parts and its states are in those of `frame`.
    """

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem, self.settings, self.comm = problem, settings, comm
        self.frame = frame = Frame.of(problem)
        self.inner = inner = frame.inward(problem)
        settings = replace(settings, viscosity=settings.viscosity / frame.scale**2)
        self.spaces = spaces = Spaces(inner.domain, settings, comm)
        self.transport = carrier_for(inner, settings, spaces)
        self.potential = Potential(inner, settings, spaces, self.transport, frame.scale**2)
        self.adjoint = PotentialAdjoint(self.potential)
        self.view = UserView(frame, self.potential.nodal)
        self.eps = fd.Function(
            fd.FunctionSpace(self.view.mesh, "R", 0), val=problem.eps, name="eps"
        )
        self._eps = fd.Function(fd.FunctionSpace(spaces.mesh, "R", 0), val=inner.eps)
        self.alpha = fd.Function(self.transport.space, name="alpha")
        self.warnings = list(problem.warnings)  # those given while setting up
        self.changes = 0  # how often the present level has been replaced
        self.step = 0
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._states = [fd.Function(spaces.state) for _ in range(_KEPT)]
        self._densities: deque[np.ndarray] = deque(maxlen=_KEPT)  # newest first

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
        return self._states[(self.step - back) % _KEPT]

    @cached_property
    @no_annotations
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResolutionWarning)
            initial = self.transport.initial()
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

    def _check_density(self, alpha: np.ndarray) -> None:
        if not np.isfinite(norm(self.comm, alpha)):
            raise InputError("alpha0 holds a value that is not finite")
        mass = self.transport.mass(alpha) * self.frame.scale**self.problem.dim
        self.problem.check_mass(mass, "scale alpha0 to match")

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        if annotate_tape() and self.transport.no_derivative:
            raise InputError(
                f"{self.transport.no_derivative}: use 'project' while pyadjoint is annotating"
            )
        if annotate_tape() and not suits_the_tape(self.spaces.mesh):
            raise InputError("call enable_disk_checkpointing before you make the Simulation")
        eps = self._read_eps()
        if alpha0 is None:
            constant, slope = self.initial
            InitialBlock(constant, slope, self.spaces).apply(self.alpha, eps)
        elif isinstance(alpha0, fd.Function) and alpha0.function_space() == self.view.alpha_space:
            InputBlock(self._check_density).apply(self.alpha, alpha0)
        else:
            raise InputError("alpha0 must be a Function on this simulation's density_space")
        StartBlock().apply(self.alpha, self.alpha)
        self.step, self.changes = 0, self.changes + 1
        self._densities.clear()
        self._densities.append(owned(self.alpha))
        self.transport.begin(owned(self.alpha))

    def start(self, guess: Snapshot | str | None = None) -> None:
        """Solve for the initial potential."""
        block = PotentialBlock(self.adjoint, 0.0)
        if guess:
            block.first = self.potential.nodal.state_of(*self._at_nodes(guess))
        block.apply(self.state(), self._eps, self.alpha)

    def _at_nodes(self, guess: Snapshot | str) -> tuple[np.ndarray, np.ndarray]:
        """A guess's ψ and D²ψ."""
        X, dim, frame = self.spaces.psi_nodes.coordinates, self.problem.dim, self.frame
        if not isinstance(guess, str):
            guess = guess.inward(frame)
            return guess.psi(X), guess.hessian(X)
        formula = frame.moved(ExactSolution(guess, dim))
        with together(self.comm):
            values = formula.evaluate([formula.psi, *chain(*formula.hessian)], X, 0.0, 0.0)
        return values[:, 0], values[:, 1:].reshape(-1, dim, dim)

    def levels(self) -> Iterator[int]:
        """Step to the final time, and yield each new level."""
        while self.step < self.settings.steps:
            if annotate_tape() and self.step:
                end_timestep()
            t = self.time_of(self.step + 1)
            count = 2 if self.transport.second_order and self.step else 1
            states = [self.state(back) for back in range(count)]
            if annotate_tape():
                for function in (self.alpha, *states):
                    CarryBlock().apply(function, function)
            eps = self._read_eps()
            self.changes += 1
            with self.timing("transport"):
                TransportBlock(self.transport, t).apply(self.alpha, eps, self.alpha, *states)
            with self.timing("potential"):
                PotentialBlock(self.adjoint, t).apply(self.state(-1), eps, self.alpha, states[0])
            self.step += 1
            self._densities.appendleft(owned(self.alpha))
            yield self.step

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @no_annotations
    def snapshot(self) -> Snapshot:
        """The present level, whole on every rank."""
        gather, derivatives = self.spaces.psi_nodes.gather, self.potential.nodal.derivatives
        rate = None
        if weights := _BACKWARD_DIFFERENCES.get(len(self._densities)):
            change = np.sum([w * owned(self.state(b)) for b, w in enumerate(weights)], axis=0)
            rate = gather(derivatives(change / self.transport.dt)[1])
        psi, gradient, hessian = map(gather, derivatives(owned(self.state())))
        alpha = self.transport.field(owned(self.alpha))
        inner = Snapshot(self.t, self.inner.basin, alpha, psi, gradient, hessian, rate)
        return inner.outward(self.frame, self.problem.domain, self.problem.basin)

    def density(self) -> Field:
        return self.transport.field(owned(self.alpha)).over(self.problem.domain)

    def density_function(self) -> fd.Function:
        return self.view.alpha(self.transport.function(self.alpha))

    def sample(self) -> Sample:
        return self.view.sample(self.transport.sample(owned(self.alpha), owned(self.state())))

    def residual(self) -> float:
        """The Euclidean norm of the potential's residual at the present level."""
        self.potential.set_data(owned(self.alpha), self.t, self.inner_eps)
        return self.potential.residual_norm(owned(self.state()))

    @no_annotations
    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, in lattice order and the user's units, newest level first."""
        levels, gather = range(len(self._densities)), self.spaces.psi_nodes.gather
        states = [gather(self.potential.to_nodal(owned(self.state(b)))).values for b in levels]
        nodal, points = np.array(states), self.spaces.psi_nodes.lattice.points
        nodal[..., -1] = self.frame.outer_psi(nodal[..., -1], points)
        saved = {"step": np.array(self.step), "states": nodal}
        return saved | self.transport.save(self._densities)

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        self.step = int(saved["step"])
        self._densities = deque(self.transport.restore(saved), maxlen=_KEPT)
        for back, alpha in reversed(list(enumerate(self._densities))):
            nodal = saved["states"][back][self.spaces.psi_nodes.index]
            nodal[:, -1] = self.frame.inner_psi(nodal[:, -1], self.spaces.psi_nodes.coordinates)
            guess = self.potential.from_nodal(nodal)
            t = self.time_of(self.step - back)
            fill(self.state(back), self.potential.solve(alpha, t, self.inner_eps, guess))
        fill(self.alpha, self._densities[0])
