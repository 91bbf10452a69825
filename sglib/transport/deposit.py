"""Parcels on a mesh, as in a particle-in-cell method: they deposit a load, and read ∇ψ back.

A parcel outside the box acts from the nearest point of the box.
"""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..errors import ConvergenceError
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.exchange import Locator
from ..numerics.meshes import row_space
from ..numerics.parallel import dot, total
from ..numerics.shards import scattered
from ..numerics.spaces import Spaces
from .carrier import Coupling, Sample
from .initial import projected_density
from .parcels import MASS, VOLUME, ParcelMotion
from .placement import gauss_parcels, place, spacing
from .smoothing import Smoothing

_WIDTH = 0.9  # of a parcel on the mesh, in spacings of the parcels


class ParcelCoupling(Coupling):
    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        self.problem = problem
        self.spaces = spaces
        self.comm = spaces.comm
        self.box = spaces.domain
        self.dim = spaces.dim
        self.count = settings.parcels or 0
        self.cell = self.box.lengths / settings.cells(self.dim)
        self.motion = ParcelMotion(problem, settings, self)
        self._psi_nodes = spaces.psi_nodes
        self._alpha_nodes = spaces.alpha_nodes
        self._axes = problem.moving_axes
        psi = fd.TrialFunction(spaces.psi)
        # The velocity reads ∇ψ averaged at the nodes, which is continuous for every element.
        self._gradient = spaces.psi_nodes.sampler(fd.as_vector([*map(psi.dx, range(self._axes))]))
        self._values = None if spaces.mixed else spaces.psi_nodes.sampler(fd.as_vector([psi]))
        self._last: tuple[np.ndarray, Locator] | None = None

    def first_parcels(self) -> np.ndarray:
        return scattered(self.comm, lambda: place(self.problem, self.count, self.cell))

    def _in_box(self, rows: np.ndarray) -> np.ndarray:
        return np.clip(rows[:, :MASS], *self.box.walls)

    def _by_position(self, by_nearest: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the nearest points of the box back to the rows."""
        return np.pad(by_nearest * (self._in_box(rows) == rows[:, :MASS]), [(0, 0), (0, 2)])

    def _locate(self, rows: np.ndarray) -> Locator:
        """The parcels, at the owners of ψ's nodes. It is kept, since a load's velocity follows."""
        points = self._in_box(rows)
        last = self._last
        if total(self.comm, last is None or not np.array_equal(last[0], points)) or last is None:
            last = self._last = points, self._psi_nodes.locate(points, often=True)
        return last[1]

    def load(self, rows: np.ndarray) -> np.ndarray:
        if not total(self.comm, np.abs(rows).sum()) < 1e100:
            raise ConvergenceError("the parcels have flown apart: raise steps")
        nodal = self._locate(rows).spread(rows[:, MASS])
        return self._values.transpose(nodal) if self._values else nodal

    def load_adjoint(self, seed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        located = self._locate(rows)
        nodal = self._values(seed) if self._values else seed
        pulled = self._by_position(rows[:, [MASS]] * located.slopes(nodal), rows)
        pulled[:, MASS] = located.evaluate(nodal)
        return pulled

    def _nodal_gradient(self, state: np.ndarray) -> np.ndarray:
        return self._gradient(Spaces.psi_part(state)).reshape(-1, self._axes)

    def places(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        return self._locate(rows).evaluate(self._nodal_gradient(state))

    def places_adjoint(self, seed: np.ndarray, rows: np.ndarray, state: np.ndarray) -> tuple:
        located = self._locate(rows)
        by_state = np.zeros_like(state)
        slopes = located.slopes(self._nodal_gradient(state))
        Spaces.psi_part(by_state)[:] = self._gradient.transpose(located.spread(seed))
        return self._by_position(np.einsum("pi,pij->pj", seed, slopes), rows), by_state

    def hessians(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
        nodal = self.spaces.nodal.derivatives(state)[2].reshape(-1, self.dim**2)
        return self._locate(rows).evaluate(nodal).reshape(-1, self.dim, self.dim)

    def sample(self, rows: np.ndarray, state: np.ndarray) -> Sample:
        _, gradient, hessian = self.spaces.nodal.derivatives(state)
        nodal = np.hstack([gradient, hessian[:, *np.triu_indices(self.dim)]])
        gradient, hessian = np.split(self._locate(rows).evaluate(nodal).T, [self.dim])
        X = rows[:, :MASS]
        mass = rows[:, MASS]
        values = rows[:, MASS] / rows[:, VOLUME]
        outside = (self._in_box(rows) != X).any(axis=1)
        return Sample(self.box.wrapped(X).T, mass, gradient, hessian, values, outside)

    @cached_property
    def _spacing(self) -> np.ndarray:
        return spacing(self.problem, self.count, self.cell)

    def initial_on_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        values = projected_density(self.problem, self.spaces)
        own = self.motion.initial()[0]
        values *= self.motion.mass(own) / dot(self.comm, self.spaces.volumes, values)
        return values, np.zeros_like(values)

    @cached_property
    def _gauss(self) -> np.ndarray:
        """A user's density may be anywhere in the box, and its parcels must be linear in it."""
        return scattered(self.comm, lambda: gauss_parcels(self.box, self.count))

    @cached_property
    def given_space(self) -> fd.FunctionSpace:
        return row_space(self._gauss, self.comm)

    def from_mesh(self, values: np.ndarray) -> np.ndarray:
        rows = self._gauss.copy()
        rows[:, MASS] *= self._alpha_nodes.locate(rows[:, :MASS]).evaluate(values)
        return rows

    def from_mesh_adjoint(self, seed: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._alpha_nodes.spread(self._gauss[:, MASS] * seed[:, MASS], self._gauss[:, :MASS])

    def _smoothed(self, rows: np.ndarray, cubes: bool) -> tuple[Smoothing, np.ndarray, float]:
        """The smoothing, the nodal values that it gives, and their integral."""
        # A forcing changes the volumes, which have no derivative. So the width stays as it began.
        sized = self.motion.initial()[0] if self.problem.terms else rows
        volume, count = total(self.comm, [sized[:, VOLUME].sum(), len(sized)])
        shape = 1 if cubes else self._spacing / self._spacing.prod() ** (1 / self.dim)
        width = _WIDTH * (volume / count) ** (1 / self.dim) * shape
        smoothing = Smoothing(self._alpha_nodes.partition, self._in_box(rows), width)
        values = smoothing(rows[:, MASS])
        return smoothing, values, dot(self.comm, self.spaces.volumes, values)

    def to_mesh(self, rows: np.ndarray, cubes: bool = False) -> np.ndarray:
        _, values, integral = self._smoothed(rows, cubes)
        return self.motion.mass(rows) / integral * values

    def to_mesh_of_format_2(self, rows: np.ndarray) -> np.ndarray:
        return self.to_mesh(rows, cubes=True)

    def to_mesh_adjoint(self, seed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        smoothing, values, integral = self._smoothed(rows, cubes=False)
        by_total = dot(self.comm, seed, values) / integral
        by_values = self.motion.mass(rows) / integral * (seed - by_total * self.spaces.volumes)
        by_points, by_mass = smoothing.adjoint(by_values, rows[:, MASS])
        pulled = self._by_position(by_points, rows)
        pulled[:, MASS] = by_mass + by_total
        return pulled
