"""A user's own mesh of dual space, and what the settings and the records need to know of it."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..errors import InputError, quote
from ..fem import geometry
from ..fem.kernels import for_the_tape
from ..fem.multigrid import node_grid
from ..fem.points.locating import Locator
from ..parallel import block_of, together, total
from .basins import Box
from .placement import MASS, place
from .problem import MASS_TOLERANCE, Problem

_PARCELS = 4000  # by which the mass outside the mesh is found
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


@dataclass(frozen=True)
class UserMesh:
    """A mesh, with figures that are the same on any number of ranks."""

    mesh: fd.MeshGeometry = field(compare=False, repr=False)
    box: Box  # the least round it
    cells: int
    h: float  # the side of a square or a cube that so many cells would cut as a box's are cut
    digest: str
    suits_multigrid: bool

    @classmethod
    @no_annotations
    def of(cls, given: Any, comm: MPI.Comm = fd.COMM_WORLD) -> "UserMesh":
        """Take a Firedrake mesh, or read a Gmsh file on the ranks of `comm`."""
        if isinstance(given, cls):
            return given
        mesh = _read(Path(given), comm) if isinstance(given, str | os.PathLike) else given
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"mesh must be a Gmsh file or a Firedrake mesh, not {quote(given)}")
        if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the mesh is on other ranks than the run: give its comm too")
        dim = geometry.dimension(mesh)
        wraps = geometry.periodic_axes(mesh)
        if wraps[2:].any():
            raise InputError("the mesh cannot be periodic in the vertical")
        periodic = [name for name, joined in zip("xy", wraps, strict=False) if joined]
        box = Box(geometry.bounds(mesh).T, periodic)
        cells = comm.allreduce(int(mesh.cell_set.size))
        h = geometry.size(mesh) * (math.factorial(dim) / cells) ** (1 / dim)
        digest = _digest(mesh, box)
        return cls(mesh, box, cells, float(f"{h:.9g}"), digest, node_grid(mesh, 1) is not None)

    @property
    def equivalent_cells(self) -> np.ndarray:
        """The cells along each axis of a box's mesh that has about as many."""
        per_side = (self.cells / math.factorial(self.box.dim)) ** (1 / self.box.dim)
        shape = self.box.lengths / self.box.area ** (1 / self.box.dim)
        return np.ceil(per_side * shape - 1e-9).astype(int)

    def describe(self) -> dict[str, Any]:
        return {"cells": self.cells, "h": self.h, "digest": self.digest}

    @no_annotations
    def holding(self, problem: Problem) -> Problem:
        """The problem on this mesh. It is refused if the mesh would cut some of its fluid off."""
        if self.box.dim != problem.dim:
            raise InputError(f"the mesh is {self.box.dim}-D but the problem is {problem.dim}-D")
        if not problem.exact and problem.mass > 0:
            comm = self.mesh.comm
            rows = block_of(comm, place(problem, _PARCELS))
            outside = Locator(self.mesh)(rows[:, :MASS]).outside
            lost, mass = total(comm, [rows[outside, MASS].sum(), rows[:, MASS].sum()])
            if lost > MASS_TOLERANCE * mass:
                raise InputError(
                    f"{lost / mass:.0%} of the density's mass is outside the mesh, which must be "
                    f"of dual space, and cover {np.round(problem.support.sides, 6).tolist()}"
                )
        return problem.changed(domain=self.box, grows=False)


def _read(path: Path, comm: MPI.Comm) -> fd.MeshGeometry:
    with together(comm):
        if path.suffix.lower() != ".msh" or not path.is_file():
            raise InputError(
                f"the mesh {quote(str(path))} is no Gmsh file: give a .msh that exists"
            )
        try:
            return for_the_tape(fd.Mesh(str(path), comm=comm))
        except (PETSc.Error, ValueError, NotImplementedError) as error:
            cause = str(error).splitlines()[-1].partition("] ")[2] or str(error)
            raise InputError(f"{path} cannot be read as a Gmsh mesh: {cause}") from None


def _digest(mesh: fd.MeshGeometry, box: Box) -> str:
    """A hash of the cells, in which their order and that of their vertices has no part."""
    shares = (geometry.corners(mesh) - box.lower) / box.lengths
    steps = np.floor(shares * 1e6 + 1 / math.e).astype(np.uint64)  # no simple share is near a tie
    cells = _scrambled(_scrambled(steps @ _MIXERS[: box.dim]).sum(axis=1))
    return f"{sum(mesh.comm.allgather(int(cells.sum()))) % 2**64:016x}"


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    return (numbers ^ (numbers >> np.uint64(31))) * _MIXERS[0]
