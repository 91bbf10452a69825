"""The time loop: transport the density, then solve for its potential."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape, no_annotations

from .blocks import CopyBlock, InitialBlock, PotentialBlock, TransportBlock
from .errors import InputError, positive
from .initial import initial_density
from .lattice import Field
from .parallel import extremes, norm
from .potential import Potential, psi_and_hessian
from .potential_adjoint import PotentialAdjoint
from .problem import Problem
from .settings import Settings
from .snapshot import Snapshot
from .spaces import Spaces, fill, owned
from .transport import Transport

_KEPT = 3  # time levels: two for the second-order scheme, and three for ∂ψ/∂t
_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class Stepper:
    """Holds the flow at the time level `step`, with the few levels before it."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm):
        self.problem, self.settings, self.comm = problem, settings, comm
        self.spaces = spaces = Spaces(problem.domain, settings, comm)
        self.transport = Transport(problem, settings, spaces)
        self.potential = Potential(problem, settings, spaces)
        self.adjoint = PotentialAdjoint(self.potential)
        self.eps = fd.Function(fd.FunctionSpace(spaces.mesh, "R", 0), val=problem.eps, name="eps")
        self.alpha = fd.Function(spaces.alpha, name="alpha")
        self.step = 0
        self.seconds: dict[str, float] = defaultdict(float)  # spent in each stage
        self._states = [fd.Function(spaces.state) for _ in range(_KEPT)]
        self._densities: deque[np.ndarray] = deque(maxlen=_KEPT)  # newest first

    @property
    def t(self) -> float:
        return self.time_of(self.step)

    def time_of(self, step: int) -> float:
        return self.problem.t_end * (step / self.settings.steps)

    def state(self, back: int = 0) -> fd.Function:
        """The potential's unknown, `back` levels ago."""
        return self._states[(self.step - back) % _KEPT]

    @cached_property
    @no_annotations
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return initial_density(self.problem, self.transport)

    def set_density(self, alpha0: fd.Function | None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        positive("eps", float(self.eps))
        if annotate_tape() and self.transport.limiter:
            raise InputError(
                "transfer 'bounded' clips the density, so it has no derivative: "
                "use 'project' while pyadjoint is annotating"
            )
        if alpha0 is None:
            constant, slope = self.initial
            InitialBlock(constant, slope, self.spaces).apply(self.alpha, self.eps)
        else:
            if not isinstance(alpha0, fd.Function) or alpha0.function_space() != self.spaces.alpha:
                raise InputError("alpha0 must be a Function on this simulation's density_space")
            if not np.isfinite(norm(self.comm, owned(alpha0))):
                raise InputError("alpha0 holds a value that is not finite")
            self.problem.check_mass(self.transport.mass(owned(alpha0)), "scale alpha0 to match")
            self.alpha.assign(alpha0)
        self.step = 0
        self._densities.clear()
        self._densities.append(owned(self.alpha))
        self.transport.bounds = extremes(self.comm, owned(self.alpha))

    def start(self, guess: Snapshot | None = None) -> None:
        """Solve for the initial potential."""
        block = PotentialBlock(self.adjoint, 0.0)
        if guess:
            X, (i, j) = self.spaces.psi_nodes.coordinates, np.triu_indices(self.problem.dim)
            block.first = self.potential.from_nodal(
                np.column_stack([guess.hessian(X)[:, i, j], guess.psi(X)])
            )
        block.apply(self.state(), self.eps, self.alpha)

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
        """The present level, whole on every rank. Broken derivatives are averaged at the nodes."""
        nodes, dim, work = self.spaces.psi_nodes, self.problem.dim, self.potential.state
        rate = None
        if weights := _BACKWARD_DIFFERENCES.get(len(self._densities)):
            change = np.sum([w * owned(self.state(b)) for b, w in enumerate(weights)], axis=0)
            fill(work, change / self.transport.dt)
            rate = nodes.gather(self._nodal_derivatives()[:, 1 : 1 + dim])
        fill(work, owned(self.state()))
        values = self._nodal_derivatives()
        return Snapshot(
            self.t,
            self.problem.basin,
            alpha=self.density(),
            psi=nodes.gather(values[:, 0]),
            gradient=nodes.gather(values[:, 1 : 1 + dim]),
            hessian=nodes.gather(values[:, 1 + dim :].reshape(-1, dim, dim)),
            gradient_rate=rate,
        )

    @cached_property
    def _nodal_derivatives(self) -> Callable[[], np.ndarray]:
        dim = self.problem.dim
        psi, hessian = psi_and_hessian(self.potential.state, dim)
        entries = [hessian[index] for index in np.ndindex(dim, dim)]
        return self.spaces.psi_nodes.sampling(fd.as_vector([psi, *fd.grad(psi), *entries]))

    def density(self) -> Field:
        return self.spaces.alpha_nodes.gather(owned(self.alpha))

    @no_annotations
    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, in lattice order, newest level first."""
        states = [
            self.potential.to_nodal(owned(self.state(b))) for b in range(len(self._densities))
        ]
        return {
            "step": np.array(self.step),
            "bounds": np.array(self.transport.bounds),
            "densities": np.array(
                [self.spaces.alpha_nodes.gather(a).values for a in self._densities]
            ),
            "states": np.array([self.spaces.psi_nodes.gather(state).values for state in states]),
        }

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Return to a saved level. Each ψ is solved for again, as nodal values miss some of HCT."""
        if annotate_tape():
            raise InputError("a resumed run has no tape of its earlier steps, so no gradient")
        self.step = int(saved["step"])
        self.transport.bounds = tuple(saved["bounds"])
        self._densities.clear()
        for back in reversed(range(len(saved["states"]))):
            alpha = saved["densities"][back][self.spaces.alpha_nodes.index]
            guess = self.potential.from_nodal(saved["states"][back][self.spaces.psi_nodes.index])
            t = self.time_of(self.step - back)
            fill(self.state(back), self.potential.solve(alpha, t, float(self.eps), guess))
            self._densities.appendleft(alpha)
        fill(self.alpha, self._densities[0])
