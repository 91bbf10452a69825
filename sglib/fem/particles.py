"""The density as parcels, by the particle-in-cell method: they deposit α, and read ∇ψ back.

Parcels are a Function with a row for each: its label X, its mass, and anything else that it
carries. Each rank has a block of the rows, wherever those parcels are. One that is outside the mesh
acts from the boundary.

Point masses are no Function. The α that they deposit is the one on ψ's space that has the same
integrals against the test functions, so the residual takes it as it takes any other.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..errors import InputError, positive
from ..parallel import block_of, total
from . import geometry
from .geometry import Space
from .kernels import for_the_tape
from .points.locating import Located, Locator
from .points.sampling import Points, Sampling
from .projection import Galerkin
from .quadrature import measures
from .tape.blocks import Map, apply
from .unknowns import Unknowns
from .values import fill


def row_space(rows: np.ndarray, comm: MPI.Comm) -> Space:
    """A space of tables like this one, whose ranks have the rows that `block_of` gives them."""
    split = {"partitioner_type": "simple", "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    mesh = fd.UnitIntervalMesh(comm.allreduce(len(rows)), split, reorder=False, comm=comm)
    return fd.VectorFunctionSpace(for_the_tape(mesh), "DG", 0, dim=rows.shape[1])


@no_annotations
def parcels(labels: ArrayLike, masses: ArrayLike, comm: MPI.Comm = fd.COMM_WORLD) -> fd.Function:
    """Make parcels, for `ParticleInCell`.

    Parameters
    ----------
    labels
        Their positions X in dual space, one per row. Every rank gives them all.
    masses
        A mass for each, or one for all.
    comm
        The ranks that share them. By default all do.

    Returns
    -------
    Function
        A vector for each parcel: its label, and last its mass.

    Raises
    ------
    InputError
        If the arrays have the wrong shapes.
    """
    X = np.asarray(labels, float)
    if X.shape[1:] not in ((2,), (3,)) or np.shape(masses) not in ((), (len(X),)) or not len(X):
        raise InputError("labels must have a row of 2 or 3 numbers for each of the masses")
    rows = block_of(comm, np.column_stack([X, np.broadcast_to(masses, len(X))]))
    return fill(fd.Function(row_space(rows, comm), name="parcels"), rows)


class ParticleInCell:
    """Couples parcels to a potential on a convex mesh. pyadjoint differentiates both ways.

    Parameters
    ----------
    space
        The `potential_space`.
    tolerance
        The relative error that α may have, if it is found by iteration.

    Attributes
    ----------
    density_space
        The space of the α that `density` gives.
    """

    @no_annotations
    def __init__(self, space: Space, tolerance: float = 1e-13):
        self._space = space
        self._unknowns = unknowns = Unknowns(space)
        mesh = unknowns.mesh
        if not geometry.is_convex(mesh):
            raise InputError("parcels need a convex mesh: mesh its convex hull")
        self._dim = mesh.geometric_dimension
        self._wraps = geometry.periodic_axes(mesh)
        self.density_space = unknowns.psi_space
        self.locator = Locator(mesh)
        self._last: tuple[np.ndarray, Located] | None = None
        # Parcels meet the mesh at Lagrange nodes. ∇ψ is averaged there, and so is continuous.
        nodes = Points.lagrange(mesh, unknowns.degree)
        self._scalar = fd.Function(nodes.space)
        self._vector = fd.Function(nodes.shaped((self._dim,)))
        psi = fd.TrialFunction(self.density_space)
        self._gradient = Sampling(nodes, fd.grad(psi))
        self._values = None if unknowns.is_mixed else Sampling(nodes, psi)
        dx, _ = measures(mesh, unknowns.degree, unknowns.is_mixed)
        tolerance = positive("tolerance", tolerance)
        self._mass = Galerkin(self.density_space, dx, fixed=False, tolerance=tolerance)
        # The two maps on arrays. The second leaves out the periodic axes' part of ∇ψ, which is X.
        self.deposit = Map(self._deposit, self._deposit_adjoint)
        self.gather = Map(self._gather, self._gather_adjoint)

    def density(self, parcels: fd.Function, out: fd.Function | None = None) -> fd.Function:
        """Deposit the parcels on the mesh.

        Parameters
        ----------
        parcels
            What `fem.parcels` gave.
        out
            A Function on `density_space` for the result. By default it is new.

        Returns
        -------
        Function
            α, for the `residual`. It is right under an integral, and rough at points.
        """
        out = fd.Function(self.density_space, name="alpha") if out is None else out
        if not isinstance(out, fd.Function) or out.function_space() != self.density_space:
            raise InputError("out must be a Function on density_space")
        return apply(self.deposit, [self._checked(parcels)], out)

    def places(self, parcels: fd.Function, z: fd.Function) -> fd.Function:
        """Find the parcels' places in the basin.

        Parameters
        ----------
        parcels
            What `fem.parcels` gave.
        z
            The potential.

        Returns
        -------
        Function
            x = ∇ψ at each label, on the parcels' own mesh.
        """
        if not isinstance(z, fd.Function) or z.function_space() != self._space:
            raise InputError("z must be a Function on the potential_space that was given")
        mesh = self._checked(parcels).function_space().mesh()
        dim = self._dim

        def forward(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
            return self._gather(rows, u) + self._wraps * rows[:, :dim]

        def adjoint(seed: np.ndarray, rows: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
            by_rows, by_u = self._gather_adjoint(seed, rows, u)
            by_rows[:, :dim] += self._wraps * seed
            return [by_rows, by_u]

        out = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=dim), name="places")
        return apply(Map(forward, adjoint), [parcels, z], out)

    def _checked(self, parcels: fd.Function) -> fd.Function:
        if not isinstance(parcels, fd.Function) or parcels.ufl_shape <= (self._dim,):
            raise InputError(f"parcels must come from fem.parcels, with {self._dim}-D labels")
        return parcels

    def located(self, rows: np.ndarray) -> Located:
        """Find parcels in the mesh. The last search is kept, since a deposit's parcels read ∇ψ.

        Parameters
        ----------
        rows
            This rank's rows of the parcels, as an array.

        Returns
        -------
        Located
            What reads a Lagrange Function's values at them.
        """
        comm = self._unknowns.comm
        X = rows[:, : self._dim]
        is_new = self._last is None or not np.array_equal(self._last[0], X)
        changes, size = total(comm, [is_new, np.abs(rows).sum()])
        if not np.isfinite(size):
            raise InputError("a parcel's label or mass is not finite")
        if changes or self._last is None:
            self._last = X.copy(), self.locator(X)
        return self._last[1]

    def _deposit(self, rows: np.ndarray) -> np.ndarray:
        load = self.located(rows).spread(rows[:, self._dim], self._scalar.function_space())
        return self._mass.solve(self._values.transpose(load) if self._values else load)

    def _deposit_adjoint(self, seed: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        located = self.located(rows)
        by_load = self._mass.solve(seed)
        fill(self._scalar, self._values(by_load) if self._values else by_load)
        by_rows = np.zeros_like(rows)
        by_rows[:, : self._dim] = rows[:, [self._dim]] * located.slopes(self._scalar)
        by_rows[:, self._dim] = located.values(self._scalar)
        return [by_rows]

    def _nodal_gradient(self, u: np.ndarray) -> fd.Function:
        return fill(self._vector, self._gradient(self._unknowns.psi(u)))

    def _gather(self, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.located(rows).values(self._nodal_gradient(u))

    def _gather_adjoint(self, seed: np.ndarray, rows: np.ndarray, u: np.ndarray) -> list:
        located = self.located(rows)
        by_rows = np.zeros_like(rows)
        slopes = located.slopes(self._nodal_gradient(u))
        by_rows[:, : self._dim] = np.einsum("pi,pij->pj", seed, slopes)
        by_psi = self._gradient.transpose(located.spread(seed, self._vector.function_space()))
        return [by_rows, self._unknowns.with_psi(by_psi)]
