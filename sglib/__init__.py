"""Semigeostrophic flow on Firedrake.

Names load on first use, so that `sglib --help` and input errors need not wait for Firedrake.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceError, InputError, ResolutionWarning
from .version import __version__

if TYPE_CHECKING:
    from .basins import Box, Ellipse, Polygon
    from .exact import ExactSolution
    from .physical import physical_fields, physical_grid
    from .problem import Problem
    from .problem_file import load_problem
    from .result import Result, load_result
    from .simulation import Simulation
    from .sweeps import sweep

_HOMES = {
    "basins": ("Box", "Ellipse", "Polygon"),
    "exact": ("ExactSolution",),
    "physical": ("physical_fields", "physical_grid"),
    "problem": ("Problem",),
    "problem_file": ("load_problem",),
    "result": ("Result", "load_result"),
    "simulation": ("Simulation",),
    "sweeps": ("sweep",),
}

__all__ = [
    "Box",
    "ConvergenceError",
    "Ellipse",
    "ExactSolution",
    "InputError",
    "Polygon",
    "Problem",
    "ResolutionWarning",
    "Result",
    "Simulation",
    "__version__",
    "load_problem",
    "load_result",
    "physical_fields",
    "physical_grid",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'sglib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
