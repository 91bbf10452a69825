"""What the time loop needs of a way to carry the density."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name

import firedrake as fd
import numpy as np

from ..model.methods import CARRIERS
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.lattice import Field
from ..numerics.spaces import Spaces


@dataclass(frozen=True)
class Sample:
    """This rank's share of the density as point masses, with ψ's derivatives at the points.

    A point is a column. `hessian` has a row for each entry of the upper triangle, and `values`
    holds values of α among which are its extremes.
    """

    X: np.ndarray
    mass: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    values: np.ndarray


class Carrier(ABC):
    """Carries a density, which to everything else is an array: a Function's values on `space`."""

    space: fd.FunctionSpace
    no_derivative = ""  # why a run cannot go on the tape, if it cannot

    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        self.problem, self.spaces, self.comm = problem, spaces, spaces.comm
        self.dt = problem.t_end / settings.steps
        self.second_order = settings.scheme == "second-order"

    @abstractmethod
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's own density at ε = 0, and its slope in ε."""

    @abstractmethod
    def begin(self, alpha: np.ndarray) -> None:
        """Start a run from this density."""

    @abstractmethod
    def load(self, alpha: np.ndarray) -> np.ndarray:
        """(α, w) for each of ψ's test functions w."""

    @abstractmethod
    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the load back to the density."""

    @abstractmethod
    def step(self, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float) -> np.ndarray:
        """The density at time t, from the one a step earlier and the ψ that drives the step."""

    @abstractmethod
    def adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Pull a derivative with respect to the new density back to α, ψ and ε."""

    @abstractmethod
    def mass(self, alpha: np.ndarray) -> float:
        """∫α, over all ranks."""

    @abstractmethod
    def sample(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        """What the moments and the energy are summed over."""

    @abstractmethod
    def field(self, alpha: np.ndarray) -> Field:
        """The density on the lattice, whole on every rank."""

    @abstractmethod
    def function(self, alpha: fd.Function) -> fd.Function:
        """The density as a Function on the mesh, through operations that pyadjoint records."""

    @abstractmethod
    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """These densities and the carrier's own state, as arrays that suit any number of ranks."""

    @abstractmethod
    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return to a saved state, and give its densities."""


def carrier_for(problem: Problem, settings: Settings, spaces: Spaces) -> Carrier:
    return resolve_name(CARRIERS[settings.transfer])(problem, settings, spaces)
