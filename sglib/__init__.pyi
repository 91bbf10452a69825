# The public names. Editors and type checkers read them here, and so does `__init__.py`.
from . import fem as fem
from .errors import ConvergenceError as ConvergenceError, InputError as InputError
from .errors import AccuracyError as AccuracyError
from .errors import ResolutionWarning as ResolutionWarning
from .errors import UnusedSettingWarning as UnusedSettingWarning
from .flow.extrapolation import Extrapolation as Extrapolation, extrapolate as extrapolate
from .flow.level import Level as Level
from .flow.simulation import Simulation as Simulation
from .flow.branch import folds as folds, follow_branch as follow_branch
from .model.basins import Box as Box, Ellipse as Ellipse, Polygon as Polygon
from .model.cases import elliptical_patch as elliptical_patch, orbit as orbit
from .model.cyclone import cyclone as cyclone
from .model.deformation import DeformationFront as DeformationFront
from .model.eady import EadyWave as EadyWave, eady_slice as eady_slice
from .model.exact import ExactSolution as ExactSolution
from .model.forcing import Forcing as Forcing
from .model.patch import EllipticalPatch as EllipticalPatch
from .model.problem import Problem as Problem
from .model.units import Units as Units
from .results.lattice import Field as Field
from .reading.problem_file import load_problem as load_problem
from .reading.weather import from_weather as from_weather
from .results import plots as plots
from .results.functions import snapshot_of as snapshot_of
from .results.physical import physical_fields as physical_fields, physical_grid as physical_grid
from .results.result import Result as Result, load_result as load_result
from .results.snapshot import Parcels as Parcels, Snapshot as Snapshot
from .results.trajectories import trajectories as trajectories
from .suite import analysis as analysis
from .suite.store import prune_store as prune_store, stored_runs as stored_runs
from .suite.study import Study as Study, data_file as data_file
from .suite.sweeps import sweep as sweep
from .version import __version__ as __version__
