"""The regularised potential, by `fem.solver`, on the box's own mesh or on the user's."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr

from ... import fem
from ...errors import ConvergenceError, positive
from ...fem.box import box_mesh
from ...fem.geometry import Space
from ...fem.kernels import assembler
from ...fem.solving import Diverged
from ...fem.tape.blocks import COPY, Map
from ...fem.unknowns import Unknowns
from ...fem.values import number
from ...model.exact import ExactSolution
from ...model.settings import TOLERANCE
from ...parallel import norm, together, total
from ...results.box_functions import grid_of
from ...results.distance import MeshSnapshot
from ...results.functions import Resampling, quadrature_of
from ...results.lattice import Lattice
from ...results.paraview import Image
from ...results.snapshot import Parcels, Snapshot
from ...shards import Holders, Shards, holds
from ..moments import Sample
from ..operations import Context, Flow, Stage, TimeLevel
from ..value import Value
from .energy import Energy, energy_of
from .errors import ErrorNorms
from .functions import MeshFunctions
from .nodes import BoxNodes, Nodes, UserNodes
from .problem_form import ProblemForm
from .starts import advice_for, quadratic_guess
from .states import NodalStates


class MeshFlow(Flow):
    """A state is the values of `fem`'s unknown z. A subclass carries the density."""

    names = MeshFunctions.names

    @no_annotations
    def __init__(self, context: Context):
        super().__init__(context)
        settings = self.settings
        if settings.mesh:
            self.mesh = settings.mesh.mesh
        else:
            self.mesh = box_mesh(grid_of(Lattice(self.box, settings.n, 1)), self.comm)
        self._resampling = cache(lambda: Resampling(self.mesh, None))
        self.psi_nodes = self._nodes(settings.degree)
        self.alpha_nodes = self._nodes(settings.density_degree)
        space = fem.potential_space(self.mesh, settings.degree, settings.formulation)
        self.state_space = lambda: space
        self.unknowns = Unknowns(space)
        self.states = NodalStates(self.unknowns, self.psi_nodes)
        self.jumps = 0.0  # what the box's growth has added to the invariant
        self.eps_unit = self.scaling.scale**2

        # The Functions that the form is written in. A level's own values are copied to them.
        self.z = Value.of(fd.Function(space))
        self.alpha = Value.of(fd.Function(self.load_space()))
        self.eps = Value.of(fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=self.problem.eps))
        terminals = self.z.function, self.alpha.function, self.eps.function
        self.form = ProblemForm(self.problem, settings.term, *terminals)
        self.solver = fem.solver(
            self.form.F,
            self.z.function,
            tolerance=settings.tolerance,
            linear_solver=settings.linear_solver,
            linear_parameters=context.options,
        )
        self.functions = MeshFunctions(
            self.scaling, self.box, self.unknowns, self.states, self.alpha_nodes
        )
        self.real_space = self.functions.real_space

    def _nodes(self, degree: int) -> Nodes:
        if self.settings.mesh:
            return UserNodes(self.mesh, degree, self.box, self._resampling)
        return BoxNodes(self.mesh, Lattice(self.box, self.settings.n, degree))

    @abstractmethod
    def load_space(self) -> Space:
        """The space of the α that the residual holds."""

    @property
    @abstractmethod
    def to_load(self) -> Map:
        """From the density that is carried to that α."""

    @property
    @abstractmethod
    def to_nodes(self) -> Map:
        """From the density that is carried to its values at `alpha_nodes`."""

    @abstractmethod
    def initial_nodal_values(self) -> np.ndarray:
        """The problem's own density at `alpha_nodes`, at the present ε."""

    @abstractmethod
    def sample(self, level: Stage) -> Sample:
        """What the moments are summed over. Its `gradient` is that of ψ's periodic part."""

    @abstractmethod
    def save_densities(self, densities: list[np.ndarray]) -> Mapping[str, Any]: ...

    @abstractmethod
    def restore_densities(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]: ...

    # Solving

    def read_eps(self) -> None:
        """The user's ε may change between runs, and in a replay."""
        unit = self.eps_unit
        inward = Map(
            lambda eps: positive("eps", eps.item()) / unit,
            lambda seed, _: [seed / unit],
            is_linear=True,
        )
        self.eps.compute(inward, self.context.eps)

    def begin_step(self, now: TimeLevel) -> tuple[Flow, TimeLevel]:
        super().begin_step(now)
        self.read_eps()
        return self, now

    def solve(self, alpha: Value, t: float, guess: Value, stage: int = 0) -> Value:
        with self.timing("potential"):
            self.set_data(alpha, t)
            self.z.compute(COPY, guess)
            self.solver.solve(stage=stage, otherwise=self._cold_start)
            return self.state_slot(stage).compute(COPY, self.z)

    def set_data(self, alpha: Value, t: float) -> None:
        self.alpha.compute(self.to_load, alpha)
        self.form.set_time(t)

    def first_potential(
        self, alpha: Value, guess: Snapshot | str | None, report: Callable[[float], None]
    ) -> Value:
        equation = self.solver.equation
        equation.monitor = lambda: report(number(self.eps.function) * self.eps_unit)
        try:
            return self.solve_afresh(alpha, 0.0, self._guessed(guess) if guess else None)
        finally:
            equation.monitor = None

    def solve_afresh(self, alpha: Value, t: float, guess: np.ndarray | None) -> Value:
        """Solve with no earlier level to go by. A replay starts from what this has found."""
        found = self.state_of(alpha.get(), t, guess)
        return self.solve(alpha, t, Value(self.state_space, values=found))

    @no_annotations
    def state_of(self, alpha: np.ndarray, t: float, guess: np.ndarray | None) -> np.ndarray:
        """Solve aside from the run's own steps, and off the tape."""
        self.set_data(Value(self.load_space, values=alpha), t)
        if guess is None:
            self.solver.forget()
        if guess is None and self.problem.exact:  # from afar, Newton can miss the convex ψ
            guess = self.first_guess()
        if guess is not None:
            with suppress(Diverged):
                return self.solver.iterate(guess, self.solver.cold_tolerance)
        self._cold_start()
        return self.z.get()

    def _cold_start(self) -> None:
        self.z.set(self.first_guess())
        try:
            fem.continuation(self.solver, self.eps.function)
        except Diverged as failure:
            t = number(self.form.t)
            eps = number(self.eps.function) * self.eps_unit
            reached = failure.eps_reached and failure.eps_reached * self.eps_unit
            end = f"stalled at eps = {reached:.3g}" if reached else "reached no eps at all"
            message = (
                f"no solution was found at t = {t:g} for eps = {eps:g}: continuation {end} "
                f"({failure.__cause__}). {advice_for(self.problem, self.settings)}"
            )
            raise ConvergenceError(message, t, reached) from None

    def first_guess(self) -> np.ndarray:
        X = self.psi_nodes.coordinates
        return self._state_with(*quadratic_guess(self.problem, X, number(self.form.t)))

    def _state_with(self, psi: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The state with these nodal values of the whole ψ."""
        return self.states.of(psi - self.box.background(self.psi_nodes.coordinates), hessian)

    @no_annotations
    def _guessed(self, guess: Snapshot | str) -> np.ndarray:
        """The state of the user's snapshot, or of a formula for ψ."""
        X = self.psi_nodes.coordinates
        dim = self.box.dim
        scaling = self.scaling
        if not isinstance(guess, str):
            psi, hessian = guess.continued(scaling.labels(X))
            return self._state_with(scaling.inner_psi(psi, X), hessian)
        formula = ExactSolution(guess, dim).moved(scaling)
        with together(self.comm):
            values = formula.evaluate([formula.psi, *chain(*formula.hessian)], X, 0.0, 0.0)
        return self._state_with(values[:, 0], values[:, 1:].reshape(-1, dim, dim))

    def tighten(self) -> None:
        self.solver.tolerance = min(self.solver.tolerance, TOLERANCE)

    # Observing

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of the basis function of each of `alpha_nodes`."""
        degree = self.settings.density_degree
        return assembler(fd.TestFunction(self.alpha_nodes.space) * fd.dx(degree=degree))()

    def _hold(self, level: Stage) -> None:
        """Give the form a level's data and state, unless the last solve has left it with them."""
        if self.comm.allreduce(np.array_equal(self.z.get(), level.state), MPI.LAND):
            return
        with stop_annotating():
            self.set_data(Value(self.load_space, values=level.alpha), level.t)
        self.z.set(level.state)

    def residual(self, level: Stage) -> float:
        self._hold(level)
        return norm(self.comm, self.solver.equation.residual(level.state)[:-1])

    @cached_property
    def _norms(self) -> ErrorNorms | None:
        exact = self.problem.exact
        if exact is None:
            return None
        return ErrorNorms(exact, self.unknowns, self.alpha_nodes.space, self.scaling.scale)

    @no_annotations
    def errors(self, level: Stage) -> dict[str, float] | None:
        return self._norms(*level, number(self.eps.function)) if self._norms else None

    @cached_property
    def _energy(self) -> Energy | None:
        if self.settings.viscosity or self.settings.term:
            return None
        start = None if self.settings.mesh else self.first_guess
        return energy_of(self.problem, self.form, self.solver.equation, start)

    @no_annotations
    def measure(self, level: Stage) -> tuple[Sample, float]:
        sample = self.sample(level)
        basin = self.problem.basin
        own = self.problem.inertial @ sample.X[:2] ** 2 / 2
        mass, own = total(self.comm, [sample.mass.sum(), sample.mass @ own])
        # In a basin λ multiplies α. It is reported as a density, like the uniform one.
        density = mass / self.unknowns.area ** (self.box.dim / 2) if basin else 1
        has_none = self.problem.boundary == "dirichlet"  # its λ is zero but for rounding
        sample = replace(sample, multiplier=0.0 if has_none else level.state[-1] * density)
        if self.box.periodic:
            gradient = sample.gradient + self.box.background_gradient(sample.X.T).T
            sample = replace(sample, gradient=gradient)
        if basin is None or self._energy is None:
            return sample, np.nan
        self._hold(level)
        coupling, rest = self._energy(level.state)
        # The potential scales the density to fill the basin, so the invariant does too.
        invariant = (own - coupling) * basin.area / mass + rest
        return sample, invariant * self.scaling.scale ** (2 + basin.dim) - self.jumps

    def parcels_of(self, level: Stage, to: Holders) -> Parcels | None:
        return None

    def snapshot(self, level: Stage, rate: np.ndarray | None, to: Holders) -> Snapshot:
        problem = self.problem
        on_users_mesh = bool(self.settings.mesh)
        to = "all" if on_users_mesh else to
        nodal = self.to_nodes.forward(level.alpha)
        derivatives = self.states.derivatives(level.state)
        psi, gradient, hessian = (self.psi_nodes.field(values, to) for values in derivatives)
        change = (
            None if rate is None else self.psi_nodes.field(self.states.derivatives(rate)[1], to)
        )
        density = self.alpha_nodes.field(nodal, to)
        fields = density, psi, gradient, hessian, change, self.parcels_of(level, to)
        whole = self.comm.size == 1 or holds(self.comm, to)
        periodic = Snapshot(level.t, problem.basin, *fields, problem.model, problem.units, whole)
        snapshot = periodic.with_background(self.box)
        if not on_users_mesh:
            return snapshot
        self._hold(level)
        rule = quadrature_of(self.z.function, self.alpha_nodes.function(nodal))
        return MeshSnapshot(**vars(snapshot), quadrature=rule)

    def image(self, part: Snapshot) -> Image:
        nodes = self.alpha_nodes
        if not isinstance(nodes, BoxNodes):
            return super().image(part)
        lattice = replace(nodes.lattice, domain=self.scaling.outer_box(self.box))
        return Image(part, lattice, nodes.subdomain.steps, self.comm)

    def function(self, name: str, now: TimeLevel, snapshot: Callable[[], Snapshot]) -> Expr:
        if name == "alpha":
            alpha = Value(lambda: self.functions.alpha_space, "alpha")
            return alpha.compute(self.to_nodes, now.alpha).function
        return self.functions.psi(now.psi) if name == "psi" else self.functions.sigma(now.psi)

    # Checkpoints

    def fingerprint(self, alpha: np.ndarray, version: int | None = None) -> Shards:
        return self.alpha_nodes.shards(self.to_nodes.forward(alpha))

    @no_annotations
    def term_marks(self, t: float) -> np.ndarray:
        return self.form.term_marks(t)

    def save(self, densities: list[np.ndarray], states: list[np.ndarray]) -> dict[str, Any]:
        levels = [self.states.rows(state) for state in states]
        for rows in levels:
            rows[:, -1] = self.scaling.outer_psi(rows[:, -1], self.psi_nodes.coordinates)
        saved = {"states": Shards.stacked([*map(self.psi_nodes.shards, levels)])}
        return {**saved, **self.save_densities(densities)}

    def restore(
        self, saved: Mapping[str, np.ndarray], times: Sequence[float]
    ) -> tuple[Flow, list[np.ndarray], list[np.ndarray]]:
        """Each ψ is solved for again, since nodal values miss λ, and some of HCT."""
        self.read_eps()
        densities = self.restore_densities(saved)
        states = []
        for alpha, t, stored in reversed(
            list(zip(densities, times, saved["states"], strict=False))
        ):
            rows = np.array(stored[self.psi_nodes.index])
            rows[:, -1] = self.scaling.inner_psi(rows[:, -1], self.psi_nodes.coordinates)
            states.append(self.state_of(alpha, t, self.states.from_rows(rows)))
        return self, densities, states[::-1]
