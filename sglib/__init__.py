"""Semigeostrophic flow on Firedrake. docs/reference.md explains the names here.

They load on first use, so that `sglib --help` and input errors need not wait for Firedrake.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import released
from .errors import ConvergenceError, InputError, ResolutionWarning
from .version import __version__

if TYPE_CHECKING:  # for editors and type checkers; `_HOMES` says the same at run time
    from . import fem as fem
    from .flow.branch import folds as folds
    from .flow.branch import follow_branch as follow_branch
    from .flow.extrapolation import Extrapolation as Extrapolation
    from .flow.extrapolation import extrapolate as extrapolate
    from .flow.simulation import Level as Level
    from .flow.simulation import Simulation as Simulation
    from .model.basins import Box as Box
    from .model.basins import Ellipse as Ellipse
    from .model.basins import Polygon as Polygon
    from .model.cases import elliptical_patch as elliptical_patch
    from .model.cases import orbit as orbit
    from .model.cyclone import cyclone as cyclone
    from .model.eady import EadyWave as EadyWave
    from .model.eady import eady_slice as eady_slice
    from .model.exact import ExactSolution as ExactSolution
    from .model.patch import EllipticalPatch as EllipticalPatch
    from .model.problem import Problem as Problem
    from .numerics.lattice import Field as Field
    from .reading.problem_file import load_problem as load_problem
    from .results import plots as plots
    from .results.physical import physical_fields as physical_fields
    from .results.physical import physical_grid as physical_grid
    from .results.result import Result as Result
    from .results.result import load_result as load_result
    from .results.snapshot import Parcels as Parcels
    from .results.snapshot import Snapshot as Snapshot
    from .suite import analysis as analysis
    from .suite.store import prune_store as prune_store
    from .suite.store import stored_runs as stored_runs
    from .suite.study import Study as Study
    from .suite.study import data_file as data_file
    from .suite.sweeps import sweep as sweep

_HOMES = {
    "model.basins": ("Box", "Ellipse", "Polygon"),
    "model.cases": ("elliptical_patch", "orbit"),
    "model.cyclone": ("cyclone",),
    "model.eady": ("EadyWave", "eady_slice"),
    "model.exact": ("ExactSolution",),
    "model.patch": ("EllipticalPatch",),
    "model.problem": ("Problem",),
    "reading.problem_file": ("load_problem",),
    "numerics.lattice": ("Field",),
    "results.physical": ("physical_fields", "physical_grid"),
    "results.result": ("Result", "load_result"),
    "results.snapshot": ("Parcels", "Snapshot"),
    "flow.branch": ("folds", "follow_branch"),
    "flow.extrapolation": ("Extrapolation", "extrapolate"),
    "flow.simulation": ("Level", "Simulation"),
    "suite.store": ("prune_store", "stored_runs"),
    "suite.study": ("Study", "data_file"),
    "suite.sweeps": ("sweep",),
}
_MODULES = {"fem": "fem", "analysis": "suite.analysis", "plots": "results.plots"}

__all__ = ["ConvergenceError", "InputError", "ResolutionWarning", "__version__"]
__all__ += [*_MODULES, *(name for names in _HOMES.values() for name in names)]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    if name in (*_MODULES, *released.HOMES, "potential", "transport"):
        return import_module(f".{_MODULES.get(name, name)}", __name__)
    raise AttributeError(f"module 'sglib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
