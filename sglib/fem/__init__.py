"""The method on any Firedrake mesh of simplices: its residual, and a semi-Lagrangian step.

You own the mesh, the solver's options and the loop. docs/fem.md shows how. The rest of sglib stands
on these forms, and none of it is loaded here.
"""

from . import compiler
from .potential import initial_state, potential_space, residual, solver, split, velocity
from .transport import SemiLagrangian

__all__ = ["potential_space", "initial_state", "split", "residual", "solver", "velocity"]
__all__ += ["SemiLagrangian"]

compiler.prepare()
