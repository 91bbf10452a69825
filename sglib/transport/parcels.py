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
from ..numerics.exchange import Visit
from ..numerics.meshes import row_space
from ..numerics.parallel import block_of, dot, extremes, total
from ..numerics.shards import Shards, dealt
from ..numerics.spaces import Spaces
from .carrier import Carrier, Sample
from .characteristics import J
from .initial import projected_density
from .placement import gauss_parcels, place, spacing
from .smoothing import Smoothing

MASS, VOLUME = -2, -1  # columns
_SMEAR = 8  # places that stand for a smeared parcel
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
        self._gradient = self.nodes.sampler(fd.as_vector([psi.dx(0), psi.dx(1)]))
        self._values = None if spaces.mixed else self.nodes.sampler(fd.as_vector([psi]))
        self._located: tuple[np.ndarray, Visit] | None = None

    def _space_of(self, rows: np.ndarray) -> fd.FunctionSpace:
        return row_space(self.comm.allreduce(len(rows)), self.dim + 2, self.comm)

    @cached_property
    def _own(self) -> np.ndarray:
        assert self.problem.basin
        rows = dealt(self.comm, lambda: place(self.problem, self.count, self._cell))
        rows[:, MASS] *= self.problem.basin.area / self.mass(rows)
        return rows

    @cached_property
    def space(self) -> fd.FunctionSpace:
        return self._space_of(self._own)

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return self._own, np.zeros_like(self._own)

    def initial_on_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        values = projected_density(self.problem, self.spaces)
        values *= self.mass(self._own) / dot(self.comm, self.spaces.volumes, values)
        return values, np.zeros_like(values)

    @cached_property
    def _gauss(self) -> np.ndarray:
        """A user's density may be anywhere in the box, and its parcels must be linear in it."""
        return dealt(self.comm, lambda: gauss_parcels(self.spaces.domain, self.count))

    @cached_property
    def given_space(self) -> fd.FunctionSpace:
        return self._space_of(self._gauss)

    def from_mesh(self, values: np.ndarray) -> np.ndarray:
        rows = self._gauss.copy()
        rows[:, MASS] *= self.spaces.alpha_nodes.visit(rows[:, : self.dim]).evaluate(values)
        return rows

    def from_mesh_adjoint(self, seed: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = self._gauss
        return self.spaces.alpha_nodes.spread(rows[:, MASS] * seed[:, MASS], rows[:, : self.dim])

    def _in_box(self, alpha: np.ndarray) -> np.ndarray:
        return np.clip(alpha[:, : self.dim], self._lower, self._upper)

    def _by_position(self, by_nearest: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the nearest points of the box back to the rows."""
        pulled = np.zeros_like(alpha)
        pulled[:, : self.dim] = by_nearest * (self._in_box(alpha) == alpha[:, : self.dim])
        return pulled

    def _visit(self, alpha: np.ndarray) -> Visit:
        """The parcels, at the owners of ψ's nodes. It is kept, since a load's velocity follows."""
        points, last = self._in_box(alpha), self._located
        if total(self.comm, last is None or not np.array_equal(last[0], points)) or last is None:
            last = self._located = points, self.nodes.visit(points, often=True)
        return last[1]

    def load(self, alpha: np.ndarray) -> np.ndarray:
        if not total(self.comm, np.abs(alpha).sum()) < 1e100:
            raise ConvergenceError("the parcels have flown apart: raise steps")
        nodal = self._visit(alpha).spread(alpha[:, MASS])
        return self._values.transpose(nodal) if self._values else nodal

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        visit, nodal = self._visit(alpha), self._values(seed) if self._values else seed
        pulled = self._by_position(alpha[:, [MASS]] * visit.slopes(nodal), alpha)
        pulled[:, MASS] = visit.evaluate(nodal)
        return pulled

    def aliasing(self, alpha: np.ndarray) -> np.ndarray | float:
        """The load, less that of parcels which are smeared over a bin along a periodic axis."""
        if not (wraps := self.spaces.domain.wraps).any():
            return 0.0
        bins = np.append(2 * self._spacing * wraps, [0, 0])
        shifts = (np.arange(_SMEAR) + 0.5) / _SMEAR - 0.5
        return sum(self.load(alpha + shift * bins) for shift in shifts) / -_SMEAR + self.load(alpha)

    def _horizontal_gradient(self, psi: np.ndarray) -> np.ndarray:
        return self._gradient(psi).reshape(-1, 2)

    def velocity(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        rate = np.zeros_like(alpha)
        gradient = self._visit(alpha).evaluate(self._horizontal_gradient(psi))
        rate[:, :2] = (self._turned * alpha[:, :2] - gradient) @ J.T
        return rate

    def velocity_adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        visit, by_gradient = self._visit(alpha), -seed[:, :2] @ J
        slopes = visit.slopes(self._horizontal_gradient(psi))
        by_alpha = self._by_position(np.einsum("pi,pij->pj", by_gradient, slopes), alpha)
        by_alpha[:, :2] -= self._turned * by_gradient
        return by_alpha, self._gradient.transpose(visit.spread(by_gradient))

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
        found = self._visit(alpha).evaluate(nodal).T
        X, mass, values = alpha[:, : self.dim], alpha[:, MASS], alpha[:, MASS] / alpha[:, VOLUME]
        outside = (self._in_box(alpha) != X).any(axis=1)
        X = self.spaces.domain.wrapped(X)
        return Sample(X.T, mass, found[: self.dim], found[self.dim :], values, outside)

    @cached_property
    def _spacing(self) -> np.ndarray:
        return spacing(self.problem, self.count, self._cell)

    def _smoothed(
        self, alpha: np.ndarray, cubes: bool = False
    ) -> tuple[Smoothing, np.ndarray, float]:
        """The smoothing, the nodal values that it gives, and their integral."""
        nodes = self.spaces.alpha_nodes
        volume, count = total(self.comm, [alpha[:, VOLUME].sum(), len(alpha)])
        shape = 1 if cubes else self._spacing / self._spacing.prod() ** (1 / self.dim)
        width = _WIDTH * (volume / count) ** (1 / self.dim) * shape
        smoothing = Smoothing(nodes.layout, self._in_box(alpha), width)
        values = smoothing(alpha[:, MASS])
        return smoothing, values, dot(self.comm, self.spaces.volumes, values)

    def to_mesh(self, alpha: np.ndarray) -> np.ndarray:
        _, values, integral = self._smoothed(alpha)
        return self.mass(alpha) / integral * values

    def to_mesh_of_format_2(self, alpha: np.ndarray) -> np.ndarray:
        _, values, integral = self._smoothed(alpha, cubes=True)
        return self.mass(alpha) / integral * values

    def to_mesh_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        smoothing, values, integral = self._smoothed(alpha)
        by_total = dot(self.comm, seed, values) / integral
        by_values = self.mass(alpha) / integral * (seed - by_total * self.spaces.volumes)
        by_points, by_mass = smoothing.adjoint(by_values, alpha[:, MASS])
        pulled = self._by_position(by_points, alpha)
        pulled[:, MASS] = by_mass + by_total
        return pulled

    def parcels(self, alpha: np.ndarray) -> np.ndarray:
        return alpha

    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray | Shards]:
        return {"parcels": Shards.stacked([Shards.of_blocks(self.comm, rows) for rows in levels])}

    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return [np.array(block_of(self.comm, rows)) for rows in saved["parcels"]]
