"""The method on a mesh of triangles or tetrahedra: its residual and solver, and the transport.

You own the mesh, the form and the loop. docs/fem.md shows how. `Simulation` is one such loop.

The mathematics is in `forms`, `potential`, `walls`, `transport` and `particles`. The other files
make it quick, and put it on pyadjoint's tape.
"""

from . import compiler
from .boundary_values import conditions
from .cold_start import continuation
from .particles import ParticleInCell, parcels
from .potential import initial_state, potential_space, residual, split, velocity
from .solving import PARAMETERS, solver
from .transport import SemiLagrangian

__all__ = [
    "potential_space",
    "initial_state",
    "split",
    "residual",
    "conditions",
    "solver",
    "continuation",
    "PARAMETERS",
    "velocity",
    "SemiLagrangian",
    "parcels",
    "ParticleInCell",
]

compiler.prepare()
