"""The mesh, its function spaces, and the maps between Firedrake's numbering and the lattice's."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from finat.quadrature import QuadratureRule
from mpi4py import MPI
from ufl.core.expr import Expr

from ..fem import geometry, potential_space
from ..fem.forms import psi_and_hessian
from ..fem.krylov import Options
from ..fem.quadrature import measures, nodal_rule, point_space
from ..model.basins import Box
from ..model.settings import Settings
from .assembly import Action, Operator, assembler, fill, linear_map, owned
from .exchange import Locator, Partition
from .lattice import Field, Lattice
from .meshes import box_mesh
from .nodal import NodalValues
from .shards import Holders, Shards, holds


class Points:
    """A set of points in each cell, as a scalar space with one value per point."""

    def __init__(self, space: fd.FunctionSpace, rule: QuadratureRule):
        self.space = space
        self.comm = space.comm
        self.dx = fd.dx(domain=space.mesh(), scheme=rule)

    @classmethod
    def of_rule(cls, mesh: fd.MeshGeometry, rule: QuadratureRule, degree: int) -> "Points":
        return cls(point_space(mesh, rule, degree), rule)

    @classmethod
    def on_boundary(cls, ds: fd.Measure) -> "Points":
        """The points of this measure's rule. Those on inner facets have no weight."""
        mesh = ds.ufl_domain()
        degree = ds.metadata()["quadrature_degree"]
        cell = mesh.ufl_cell()
        element = fd.FiniteElement("Boundary Quadrature", cell, degree, quad_scheme="default")
        points = cls(fd.FunctionSpace(mesh, element), "default")
        points.dx = ds
        return points

    def vector_space(self, size: int) -> fd.FunctionSpace:
        return fd.VectorFunctionSpace(self.space.mesh(), self.space.ufl_element(), dim=size)

    @cached_property
    def coordinates(self) -> np.ndarray:
        X = fd.SpatialCoordinate(self.space.mesh())
        return owned(fd.Function(self.vector_space(len(X))).interpolate(X))

    @cached_property
    def weights(self) -> np.ndarray:
        return owned(fd.assemble(fd.TestFunction(self.space) * self.dx))

    def _tested(self, vector: Expr) -> fd.Form:
        return fd.dot(vector, fd.TestFunction(self.vector_space(len(vector)))) * self.dx

    def sampling(self, vector: Expr) -> Callable[[], np.ndarray]:
        """A function that gives `vector` at the points, averaged over the cells that share one."""
        assemble = assembler(self._tested(vector))
        weights = np.where(self.weights, self.weights, 1)  # a point with no weight gets 0
        return lambda: assemble() / weights[:, None]

    def sampler(self, vector: Expr) -> Operator | Action:
        """The operator of `sampling`, for an expression that is linear in a trial function."""
        return linear_map(self._tested(vector), self.weights)


class Tabulated:
    """An expression's values at quadrature points, as a Function to write forms with.

    A C¹ element's kernels take seconds to compile. With this between the element and a problem's
    formulas, they are compiled once and serve every problem.
    """

    def __init__(self, vector: Expr, points: Points):
        self.function = fd.Function(points.vector_space(len(vector)))
        self._sample = points.sampling(vector)

    def update(self) -> None:
        fill(self.function, self._sample())


class Nodes(Points):
    """The nodes of a continuous Lagrange space, and their places in the lattice."""

    def __init__(self, mesh: fd.MeshGeometry, lattice: Lattice):
        space = fd.FunctionSpace(mesh, "CG", lattice.degree, variant="equispaced")
        super().__init__(space, nodal_rule(lattice.domain.dim, lattice.degree))
        self.lattice = lattice
        self.index = lattice.index(self.coordinates)
        self.coordinates = lattice.at(self.steps)  # free of each cell's own rounding
        self.boundary = np.flatnonzero(lattice.on_boundary(self.steps))

    @property
    def steps(self) -> np.ndarray:
        return np.array(np.unravel_index(self.index, self.lattice.shape))

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.comm, self.lattice, self.steps)

    def locate(self, points: np.ndarray, often: bool = False) -> Locator:
        """The way to evaluate fields at this rank's points, wherever in the box they are."""
        return Locator(self.partition, points, often)

    def spread(self, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The transpose of evaluating a field at this rank's points."""
        return self.locate(points).spread(weights)

    def shards(self, values: np.ndarray) -> Shards:
        """A field in lattice order."""
        partition = self.partition
        lattice = self.lattice
        index = np.asarray(np.ravel_multi_index(tuple(partition.subdomain.steps), lattice.shape))
        return Shards(self.comm, index, partition.nodes.fetch(values), lattice.size)

    def gather(self, values: np.ndarray, to: Holders = "all") -> Field:
        """The whole field. A rank that is not among its holders gets that of its subdomain."""
        lattice = self.lattice if holds(self.comm, to) else self.partition.subdomain
        return Field(lattice, self.shards(values).gather(to))


class Spaces:
    """The mesh of the box and the spaces of α, of ψ, and of the potential's whole unknown."""

    def __init__(
        self, domain: Box, settings: Settings, comm: MPI.Comm, options: Options | None = None
    ):
        """`options` are for the iterative solvers on these spaces."""
        self.domain = domain
        self.dim = domain.dim
        self.comm = comm
        self.options = options or Options()
        self.mesh = mesh = box_mesh(domain, settings.n, comm)
        self.alpha_nodes = Nodes(mesh, Lattice(domain, settings.n, settings.density_degree))
        self.psi_nodes = Nodes(mesh, Lattice(domain, settings.n, settings.degree))
        self.alpha = self.alpha_nodes.space
        self.mixed = settings.mixed
        self.degree = settings.degree
        # The engine keeps λ out of its unknown, and solves for it by `BorderedSolver`.
        self.state = potential_space(mesh, self.degree, settings.formulation).sub(0).collapse()
        self.psi = self.psi_nodes.space if self.mixed else self.state
        self.background = geometry.background(mesh)
        self.dx, self.ds = measures(mesh, settings.degree, self.mixed)

    def unknowns(self, state: Expr) -> tuple[Expr, Expr]:
        """ψ's periodic part, and ψ's whole Hessian."""
        return psi_and_hessian(state, self.dim, self.background)

    @cached_property
    def coupling(self) -> Operator | Action:
        """The operator of (α, w)."""
        return linear_map(fd.TrialFunction(self.alpha) * fd.TestFunction(self.psi) * self.dx)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of each of α's basis functions."""
        degree = self.alpha_nodes.lattice.degree
        return owned(fd.assemble(fd.TestFunction(self.alpha) * fd.dx(degree=degree)))

    @cached_property
    def state_integrals(self) -> np.ndarray:
        """The vector whose dot product with a state is ∫ψ."""
        w, _ = psi_and_hessian(fd.TestFunction(self.state), self.dim)
        return owned(fd.assemble(w * self.dx))

    @cached_property
    def nodal(self) -> NodalValues:
        return NodalValues(self)

    @staticmethod
    def psi_part(state: np.ndarray) -> np.ndarray:
        """A view of ψ's values among those of the whole unknown."""
        return state[:, -1] if state.ndim == 2 else state


def as_functions(fields: dict[str, Field]) -> dict[str, fd.Function]:
    """Fields of one box and one n as Lagrange Functions on a new mesh."""
    first = next(iter(fields.values())).lattice
    box = first.domain.unjoined  # not periodic, since ψ is not
    mesh = box_mesh(box, first.n, fd.COMM_WORLD)
    functions = {}
    for name, field in fields.items():
        nodes = Nodes(mesh, field.over(box).lattice)
        space = nodes.space
        shape = field.values.shape[1:]
        if shape:
            space = fd.TensorFunctionSpace(mesh, space.ufl_element(), shape=shape)
        functions[name] = fill(fd.Function(space, name=name), field.values[nodes.index])
    return functions
