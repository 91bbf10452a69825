"""From fields on a lattice to Firedrake's Functions on a mesh of its box."""

import firedrake as fd

from ..fem.box import box_mesh
from ..fem.grid import Grid
from ..fem.points.sampling import Points
from ..fem.values import fill
from .lattice import Field, Lattice


def grid_of(lattice: Lattice) -> Grid:
    """The grid of the lattice's nodes."""
    box = lattice.domain
    return Grid(box.lower, box.lengths, lattice.cells * lattice.degree, box.wraps)


def as_functions(fields: dict[str, Field]) -> dict[str, fd.Function]:
    """Fields of one box and one n as Lagrange Functions on a new mesh."""
    first = next(iter(fields.values())).lattice
    box = first.domain.unjoined  # not periodic, since ψ is not
    mesh = box_mesh(grid_of(Lattice(box, first.n, 1)), fd.COMM_WORLD)
    functions = {}
    for name, field in fields.items():
        nodes = Points.lagrange(mesh, field.lattice.degree)
        function = fd.Function(nodes.shaped(field.values.shape[1:]), name=name)
        functions[name] = fill(
            function, field.values[field.over(box).lattice.index(nodes.coordinates)]
        )
    return functions
