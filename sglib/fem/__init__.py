"""The method on any Firedrake mesh of simplices: its residual, and a semi-Lagrangian step.

You own the mesh, the form and the loop. docs/fem.md shows how. The rest of sglib is built on these
definitions, and none of it is loaded here.

The mathematics is in `forms`, `potential`, `walls` and `transport`. The other files make it quick,
and put it on pyadjoint's tape.
"""

from . import compiler
from .boundary_values import conditions
from .cold_start import continuation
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
]

compiler.prepare()
