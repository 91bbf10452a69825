"""The density as points of fixed mass, each of which obeys X′ = v(X).

A density is then an array with a row for each parcel: its position, its mass and its volume. Each
rank has a block of the rows. A parcel outside the box acts from the nearest point of the box.
Along a periodic axis it goes on counting its laps.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ..errors import ConvergenceError
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.lattice import Basis, Field
from ..numerics.meshes import row_space
from ..numerics.parallel import block_of, dot, extremes, together, total
from ..numerics.spaces import Spaces
from .carrier import Carrier, Sample
from .characteristics import J
from .initial import projected_density
from .placement import gauss_points, place
from .smoothing import Smoothing

MASS, VOLUME = -2, -1  # columns
_WIDTH = 0.9  # of a parcel on the mesh, in spacings of the parcels


class ParcelTransport(Carrier):
    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        super().__init__(problem, settings, spaces)
        assert settings.parcels
        self.count, self.dim, self.nodes = settings.parcels, spaces.dim, spaces.psi_nodes
        box, self._turned = spaces.domain, problem.turned
        self._lower, self._upper = np.where(
            box.wraps, [[-np.inf], [np.inf]], [box.lower, box.upper]
        )
        self._cell = box.lengths / settings.cells(box.dim)
        psi = fd.TrialFunction(spaces.psi)
        # The velocity reads ∇ψ averaged at the nodes, which is continuous for every element.
        self._gradient = self.nodes.sampler(fd.as_vector([psi.dx(i) for i in range(self.dim)]))
        self._values = None if spaces.mixed else self.nodes.sampler(fd.as_vector([psi]))
        self._located: tuple[np.ndarray, Basis] | None = None

    @cached_property
    def _own(self) -> np.ndarray:
        assert self.problem.basin
        with together(self.comm):
            rows = place(self.problem, self.count, self._cell)
        rows[:, MASS] *= self.problem.basin.area / rows[:, MASS].sum()
        return rows

    @cached_property
    def space(self) -> fd.FunctionSpace:
        return row_space(len(self._own), self.dim + 2, self.comm)

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        rows = block_of(self.comm, self._own)
        return rows, np.zeros_like(rows)

    def initial_on_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        values = projected_density(self.problem, self.spaces)
        values *= self._own[:, MASS].sum() / dot(self.comm, self.spaces.volumes, values)
        return values, np.zeros_like(values)

    @cached_property
    def _gauss(self) -> tuple[np.ndarray, float]:
        """A user's density may be anywhere in the box, and its parcels must be linear in it."""
        return gauss_points(self.spaces.domain, self.count)

    @cached_property
    def given_space(self) -> fd.FunctionSpace:
        return row_space(len(self._gauss[0]), self.dim + 2, self.comm)

    def from_mesh(self, values: np.ndarray) -> np.ndarray:
        points, volume = block_of(self.comm, self._gauss[0]), self._gauss[1]
        mass = volume * self.spaces.alpha_nodes.gather(values)(points)
        return np.column_stack([points, mass, np.full(len(mass), volume)])

    def from_mesh_adjoint(self, seed: np.ndarray, values: np.ndarray) -> np.ndarray:
        points, volume = block_of(self.comm, self._gauss[0]), self._gauss[1]
        return self.spaces.alpha_nodes.spread(volume * seed[:, MASS], points)

    def _in_box(self, alpha: np.ndarray) -> np.ndarray:
        return np.clip(alpha[:, : self.dim], self._lower, self._upper)

    def _by_position(self, by_nearest: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the nearest points of the box back to the rows."""
        pulled = np.zeros_like(alpha)
        pulled[:, : self.dim] = by_nearest * (self._in_box(alpha) == alpha[:, : self.dim])
        return pulled

    def _basis(self, alpha: np.ndarray) -> Basis:
        """ψ's nodal basis at the parcels. It is kept, since a load's velocity follows it."""
        points = self._in_box(alpha)
        if self._located is None or not np.array_equal(self._located[0], points):
            self._located = points, self.nodes.lattice.basis(points)
        return self._located[1]

    def _spread(self, weights: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return self.nodes.share(self._basis(alpha).spread(weights))

    def load(self, alpha: np.ndarray) -> np.ndarray:
        if not total(self.comm, np.abs(alpha).sum()) < 1e100:
            raise ConvergenceError("the parcels have flown apart: raise steps")
        nodal = self._spread(alpha[:, MASS], alpha)
        return self._values.transpose(nodal) if self._values else nodal

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        field = self.nodes.gather(self._values(seed) if self._values else seed)
        pulled = self._by_position(alpha[:, [MASS]] * field.slopes(self._in_box(alpha)), alpha)
        pulled[:, MASS] = self._basis(alpha).evaluate(field.values)
        return pulled

    def _gradient_field(self, psi: np.ndarray) -> Field:
        return self.nodes.gather(self._gradient(psi).reshape(-1, self.dim))

    def velocity(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        rate = np.zeros_like(alpha)
        gradient = self._basis(alpha).evaluate(self._gradient_field(psi).values[:, :2])
        rate[:, :2] = (self._turned * alpha[:, :2] - gradient) @ J.T
        return rate

    def velocity_adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        by_gradient = np.zeros((len(seed), self.dim))
        by_gradient[:, :2] = -seed[:, :2] @ J
        slopes = self._gradient_field(psi).slopes(self._in_box(alpha))
        by_alpha = self._by_position(np.einsum("pi,pij->pj", by_gradient, slopes), alpha)
        by_alpha[:, :2] -= self._turned * by_gradient[:, :2]
        return by_alpha, self._gradient.transpose(self._spread(by_gradient, alpha))

    def _midway(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Where a step reads the velocity: at its start, or for second order in its middle."""
        return alpha + self.dt / 2 * self.velocity(alpha, psi) if self.second_order else alpha

    def step(self, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float) -> np.ndarray:
        return alpha + self.dt * self.velocity(self._midway(alpha, psi), psi)

    def adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        by_alpha, by_psi = self.velocity_adjoint(self.dt * seed, self._midway(alpha, psi), psi)
        if self.second_order:
            earlier = self.velocity_adjoint(self.dt / 2 * by_alpha, alpha, psi)
            by_alpha, by_psi = by_alpha + earlier[0], by_psi + earlier[1]
        return seed + by_alpha, by_psi, 0.0

    def reach(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        ends = np.vstack([alpha, alpha + self.dt * self.velocity(alpha, psi)])
        return np.array([extremes(self.comm, column) for column in ends.T[: self.dim]])

    def mass(self, alpha: np.ndarray) -> float:
        return float(total(self.comm, alpha[:, MASS].sum()))

    def sample(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        _, gradient, hessian = self.spaces.nodal.derivatives(state)
        nodal = np.hstack([gradient, hessian[:, *np.triu_indices(self.dim)]])
        found = self._basis(alpha).evaluate(self.nodes.gather(nodal).values).T
        X, mass, values = alpha[:, : self.dim], alpha[:, MASS], alpha[:, MASS] / alpha[:, VOLUME]
        outside = (self._in_box(alpha) != X).any(axis=1)
        X = self.spaces.domain.wrapped(X)
        return Sample(X.T, mass, found[: self.dim], found[self.dim :], values, outside)

    def _smoothed(self, alpha: np.ndarray) -> tuple[Smoothing, np.ndarray, float]:
        """The smoothing, the nodal values that it gives, and their integral."""
        nodes = self.spaces.alpha_nodes
        volume, count = total(self.comm, [alpha[:, VOLUME].sum(), len(alpha)])
        width = _WIDTH * (volume / count) ** (1 / self.dim)
        smoothing = Smoothing(nodes.lattice, self._in_box(alpha), width)
        values = total(self.comm, smoothing(alpha[:, MASS]))[nodes.index]
        return smoothing, values, dot(self.comm, self.spaces.volumes, values)

    def to_mesh(self, alpha: np.ndarray) -> np.ndarray:
        _, values, integral = self._smoothed(alpha)
        return self.mass(alpha) / integral * values

    def to_mesh_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        smoothing, values, integral = self._smoothed(alpha)
        by_total = dot(self.comm, seed, values) / integral
        by_values = self.mass(alpha) / integral * (seed - by_total * self.spaces.volumes)
        whole = self.spaces.alpha_nodes.gather(by_values).values
        by_points, by_mass = smoothing.adjoint(whole, alpha[:, MASS])
        pulled = self._by_position(by_points, alpha)
        pulled[:, MASS] = by_mass + by_total
        return pulled

    def parcels(self, alpha: np.ndarray) -> np.ndarray:
        return np.vstack(self.comm.allgather(alpha))

    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return {"parcels": np.array([self.parcels(alpha) for alpha in levels])}

    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return [block_of(self.comm, rows) for rows in saved["parcels"]]
