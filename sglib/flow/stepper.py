"""The time loop: transport the density, then solve for its potential."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import chain

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape, no_annotations

from ..errors import InputError, positive
from ..model.exact import ExactSolution
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.assembly import fill, owned
from ..numerics.lattice import Field
from ..numerics.parallel import norm, together
from ..numerics.spaces import Spaces
from ..potential import Potential
from ..potential.adjoint import PotentialAdjoint
from ..results.snapshot import Snapshot
from ..transport.carrier import Sample, carrier_for
from .blocks import CopyBlock, InitialBlock, PotentialBlock, TransportBlock

_KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t
_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class Stepper:
    """Holds the flow at the time level `step`, with the few levels before it."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem, self.settings, self.comm = problem, settings, comm
        self.spaces = spaces = Spaces(problem.domain, settings, comm)
        self.transport = carrier_for(problem, settings, spaces)
        self.potential = Potential(problem, settings, spaces, self.transport)
        self.adjoint = PotentialAdjoint(self.potential)
        self.eps = fd.Function(fd.FunctionSpace(spaces.mesh, "R", 0), val=problem.eps, name="eps")
        self.alpha = fd.Function(self.transport.space, name="alpha")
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
        return self.transport.initial()

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        positive("eps", float(self.eps))
        if annotate_tape() and self.transport.no_derivative:
            raise InputError(
                f"{self.transport.no_derivative}: use 'project' while pyadjoint is annotating"
            )
        if alpha0 is None:
            constant, slope = self.initial
            InitialBlock(constant, slope, self.spaces).apply(self.alpha, self.eps)
        else:
            if (
                not isinstance(alpha0, fd.Function)
                or alpha0.function_space() != self.transport.space
            ):
                raise InputError("alpha0 must be a Function on this simulation's density_space")
            if not np.isfinite(norm(self.comm, owned(alpha0))):
                raise InputError("alpha0 holds a value that is not finite")
            self.problem.check_mass(self.transport.mass(owned(alpha0)), "scale alpha0 to match")
            self.alpha.assign(alpha0)
        self.step = 0
        self._densities.clear()
        self._densities.append(owned(self.alpha))
        self.transport.begin(owned(self.alpha))

    def start(self, guess: Snapshot | str | None = None) -> None:
        """Solve for the initial potential."""
        block = PotentialBlock(self.adjoint, 0.0)
        if guess:
            block.first = self.potential.nodal.state_of(*self._at_nodes(guess))
        block.apply(self.state(), self.eps, self.alpha)

    def _at_nodes(self, guess: Snapshot | str) -> tuple[np.ndarray, np.ndarray]:
        """A guess's ψ and D²ψ."""
        X, dim = self.spaces.psi_nodes.coordinates, self.problem.dim
        if not isinstance(guess, str):
            return guess.psi(X), guess.hessian(X)
        formula = ExactSolution(guess, dim)
        with together(self.comm):
            values = formula.evaluate([formula.psi, *chain(*formula.hessian)], X, 0.0, 0.0)
        return values[:, 0], values[:, 1:].reshape(-1, dim, dim)

    def levels(self) -> Iterator[int]:
        """Step to the final time, and yield each new level."""
        while self.step < self.settings.steps:
            if annotate_tape() and self.step:
                get_working_tape().end_timestep()
            t = self.time_of(self.step + 1)
            count = 2 if self.transport.second_order and self.step else 1
            states = [self.state(back) for back in range(count)]
            if annotate_tape():
                for function in (self.alpha, *states):
                    CopyBlock().apply(function, function)
            with self.timing("transport"):
                TransportBlock(self.transport, t).apply(self.alpha, self.eps, self.alpha, *states)
            with self.timing("potential"):
                PotentialBlock(self.adjoint, t).apply(
                    self.state(-1), self.eps, self.alpha, states[0]
                )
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
        return Snapshot(self.t, self.problem.basin, self.density(), psi, gradient, hessian, rate)

    def density(self) -> Field:
        return self.transport.field(owned(self.alpha))

    def density_function(self) -> fd.Function:
        return self.transport.function(self.alpha)

    def sample(self) -> Sample:
        return self.transport.sample(owned(self.alpha), owned(self.state()))

    def residual(self) -> float:
        """The Euclidean norm of the potential's residual at the present level."""
        self.potential.set_data(owned(self.alpha), self.t, float(self.eps))
        return self.potential.residual_norm(owned(self.state()))

    @no_annotations
    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, in lattice order, newest level first."""
        levels, gather = range(len(self._densities)), self.spaces.psi_nodes.gather
        states = [gather(self.potential.to_nodal(owned(self.state(b)))).values for b in levels]
        saved = {"step": np.array(self.step), "states": np.array(states)}
        return saved | self.transport.save(self._densities)

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        self.step = int(saved["step"])
        self._densities = deque(self.transport.restore(saved), maxlen=_KEPT)
        for back, alpha in reversed(list(enumerate(self._densities))):
            guess = self.potential.from_nodal(saved["states"][back][self.spaces.psi_nodes.index])
            t = self.time_of(self.step - back)
            fill(self.state(back), self.potential.solve(alpha, t, float(self.eps), guess))
        fill(self.alpha, self._densities[0])
