"""The paper's flow: a density on the mesh, carried by `fem.SemiLagrangian`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ... import fem
from ...fem import geometry
from ...fem.geometry import Space
from ...fem.points.sampling import Points, Sampling
from ...fem.quadrature import symmetric_rule
from ...fem.tape.blocks import COPY, Map
from ...fem.unknowns import Unknowns
from ...model.problem import Problem
from ...parallel import dot, extremes, together
from ...shards import Shards
from ..moments import Sample
from ..operations import Context, Stage, TimeLevel, midway_weights, refuse_to_record
from ..value import Value
from .initial import checked_values, nodal_density
from .potential import MeshFlow

_BACKWARD_DIFFERENCES = {2: (1.0, -1.0), 3: (1.5, -2.0, 0.5)}


class DensityOnMesh(MeshFlow):
    """The density is its values at `alpha_nodes`."""

    to_load = to_nodes = COPY

    @no_annotations
    def __init__(self, context: Context):
        super().__init__(context)
        settings = self.settings
        exact = self.problem.exact
        inflow = self.form.formulas(exact.alpha)[0] if exact else 0
        self._source = self.form.formulas(exact.source)[0] if exact and exact.forced else 0
        self.transport = fem.SemiLagrangian(
            self.alpha_nodes.space,
            inflow,
            self.form.t,
            settings.stabilisation,
            transfer=settings.transfer,
            viscosity=settings.viscosity,
            quadrature_degree=settings.quadrature_degree,
            tolerance=settings.tolerance / 1000,
            linear_parameters=context.options.of("density"),
        )
        self._carried = Value.of(fd.Function(self.alpha_nodes.space))
        self._driving = Value.of(fd.Function(self.unknowns.psi_space))  # the ψ that drives a step
        psi = self._driving.function + geometry.background(self.mesh)
        self._velocity = fem.velocity(psi, self.problem.model)

    def load_space(self) -> Space:
        return self.alpha_nodes.space

    def carry(self, alpha: Value, potentials: Sequence[Value], t: float) -> Value:
        midpoint = "averaged" if self.settings.scheme == "second-order" else False
        with self.timing("transport"):
            self.form.t.assign(t)
            self.alpha.compute(COPY, alpha)
            self._driving.compute(self._psi_of(midway_weights(potentials)), *potentials)
            data = self.alpha.function, self._velocity, self.dt, self._source
            self.transport.step(*data, midpoint, out=self._carried.function)
        return self._carried

    def _psi_of(self, weights: list[float]) -> Map:
        """ψ's part of a combination of states."""
        unknowns = self.unknowns
        return Map(
            lambda *states: np.dot(weights, [unknowns.psi(state) for state in states]),
            lambda seed, *_: [unknowns.with_psi(weight * seed) for weight in weights],
            is_linear=True,
        )

    @cached_property
    @no_annotations
    def _initial(self) -> tuple[np.ndarray, np.ndarray]:
        """α₀ at ε = 0, and its slope in ε, which is zero unless it is manufactured."""
        exact = self.problem.exact
        if exact is None:
            values = nodal_density(
                self.problem, self.alpha_nodes, self.volumes, self.transport.limiter
            )
            return values, np.zeros_like(values)
        with together(self.comm):
            at_0, at_1 = (
                exact.density(self.alpha_nodes.coordinates, 0.0, eps) for eps in (0.0, 1.0)
            )
        return at_0, at_1 - at_0

    def initial_nodal_values(self) -> np.ndarray:
        constant, slope = self._initial
        return constant + self.context.eps.get().item() / self.eps_unit * slope

    def first_density(self, alpha0: fd.Function | None, problem: Problem) -> Value:
        limiter = self.transport.limiter
        if limiter:
            refuse_to_record(
                "transfer 'bounded' clips the density, so it has no derivative: use 'project'"
            )
        self.read_eps()
        alpha = Value(self.load_space, "alpha")
        if alpha0 is None:
            constant, slope = self._initial
            at_eps = Map(
                lambda eps: constant + eps.item() * slope,
                lambda seed, _: [dot(self.comm, seed, slope)],
                is_linear=True,
            )
            alpha.compute(at_eps, self.eps)
        else:
            self.functions.require_a_density(alpha0)
            alpha.compute(
                checked_values(problem, self.scaling, self.comm, self.volumes), Value.of(alpha0)
            )
        if limiter:
            limiter.bounds = extremes(self.comm, alpha.get())
        return alpha

    def state_rate(self, now: TimeLevel) -> np.ndarray | None:
        """By a backward difference."""
        weights = _BACKWARD_DIFFERENCES.get(len(now.potentials))
        if weights is None:
            return None
        return np.dot(weights, [state.get() for state in now.potentials]) / self.dt

    @cached_property
    def _sampler(self) -> "_Sampler":
        return _Sampler(self.unknowns, self.alpha_nodes.space, self.box.wraps)

    def sample(self, level: Stage) -> Sample:
        return self._sampler(level.alpha, level.state)

    def save_densities(self, densities: list[np.ndarray]) -> dict[str, Any]:
        saved: dict[str, Any] = {
            "densities": Shards.stacked([*map(self.alpha_nodes.shards, densities)])
        }
        if self.transport.limiter:
            saved["bounds"] = np.array(self.transport.limiter.bounds)
        return saved

    def restore_densities(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        if self.transport.limiter:
            self.transport.limiter.bounds = tuple(saved["bounds"])
        return [np.array(alpha[self.alpha_nodes.index]) for alpha in saved["densities"]]


class _Sampler:
    """A density on the mesh as point masses, at the points of a quadrature rule."""

    def __init__(self, unknowns: Unknowns, densities: Space, wraps: np.ndarray):
        self._unknowns = unknowns
        self._wraps = wraps
        dim = len(wraps)
        # Degree 5 integrates a cubic density's second moments exactly.
        points = Points.of_rule(unknowns.mesh, symmetric_rule(dim, 5), 5)
        self._X = np.array(points.coordinates.T, order="C")
        self._weights = points.weights
        psi = fd.TrialFunction(unknowns.psi_space)
        pairs = np.transpose(np.triu_indices(dim)).tolist()
        second = psi if unknowns.is_mixed else fd.as_vector([psi.dx(i).dx(j) for i, j in pairs])
        self._alpha = Sampling(points, fd.TrialFunction(densities))
        self._gradient = Sampling(points, fd.grad(psi))
        self._second = Sampling(points, second)

    def __call__(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        psi = self._unknowns.psi(state)
        if self._unknowns.is_mixed:
            hessian = np.array(
                [self._second(entry) for entry in self._unknowns.state(state).T[:-1]]
            )
        else:
            hessian = self._second(psi).T
            hessian[::2] += self._wraps[:, None]
        mass = self._alpha(alpha) * self._weights
        return Sample(self._X, mass, self._gradient(psi).T, hessian, alpha)
