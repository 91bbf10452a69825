"""What the time loop, and a potential on a mesh, need of a way to carry the density."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..model.problem import Problem
from ..model.settings import Settings
from ..numerics.shards import Shards
from ..numerics.spaces import Spaces
from .forced import Forced


@dataclass(frozen=True)
class Sample:
    """This rank's share of the density as point masses, with ψ's derivatives at the points.

    A point is a column. `hessian` has a row for each entry of the upper triangle, and `values`
    holds values of α among which are its extremes. `outside` marks the points that have left the
    box, if the carrier keeps such. A carrier's `gradient` is that of ψ's periodic part.
    With no mesh there is no `hessian`. A forced flow has the `force` F on each point, and `width`
    is that of a slice whose walls close in, over its first.
    """

    X: np.ndarray
    mass: np.ndarray
    gradient: np.ndarray
    hessian: Any
    values: np.ndarray
    outside: np.ndarray | None = None
    force: np.ndarray | None = None
    width: float = 1.0


class Motion(ABC):
    """Moves a density, which to everything else is an array: a Function's values on `space`."""

    no_derivative = ""  # why a run cannot go on the tape, if it cannot
    space: fd.FunctionSpace

    def __init__(self, problem: Problem, settings: Settings):
        self.problem = problem
        self.dt = problem.t_end / (settings.steps or 1)  # steps of their own length each set it
        self.second_order = settings.scheme == "second-order"

    @abstractmethod
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's own density at ε = 0, and its slope in ε."""

    def begin(self, alpha: np.ndarray) -> None:  # noqa: B027
        """Start a run from this density."""

    def force(self, forced: Forced) -> None:
        """Add this term to the rate, until another is given. Only a forced run calls this."""
        raise InputError("this transfer takes no forcing: use transfer 'parcels'")

    def psi_of(self, state: np.ndarray) -> np.ndarray:
        """A view of the part of the potential's state that the methods below take for `psi`."""
        return state

    @abstractmethod
    def step(self, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float) -> np.ndarray:
        """The density at time t, from the one a step earlier and the ψ that drives the step."""

    @abstractmethod
    def adjoint(
        self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray, t: float, eps: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Pull a derivative with respect to the new density back to α, ψ and ε."""

    def velocity(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """The density's rate of change, which Runge–Kutta steps need."""
        raise NotImplementedError

    def velocity_adjoint(self, seed: np.ndarray, alpha: np.ndarray, psi: np.ndarray) -> tuple:
        """Pull a derivative with respect to that back to α and ψ."""
        raise NotImplementedError

    def reach(self, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """For a box that grows: the range of each coordinate, up to the end of the next step."""
        raise NotImplementedError

    def parcels(self, alpha: np.ndarray) -> np.ndarray | None:
        """The position, mass and volume of this rank's parcels, if there are any."""
        return None

    @abstractmethod
    def mass(self, alpha: np.ndarray) -> float:
        """∫α, over all ranks."""

    @abstractmethod
    def save(self, levels: Sequence[np.ndarray]) -> dict[str, np.ndarray | Shards]:
        """These densities and the motion's own state, as arrays that suit any number of ranks."""

    @abstractmethod
    def restore(self, saved: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return to a saved state, and give its densities."""


class Coupling(ABC):
    """Couples the density that `motion` moves to a mesh. By default it is nodal values there."""

    motion: Motion
    spaces: Spaces

    @cached_property
    def given_space(self) -> fd.FunctionSpace:
        """The space of a density that `from_mesh` made."""
        return self.motion.space

    def initial_on_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """The motion's `initial`, as nodal values."""
        return self.motion.initial()

    def load(self, alpha: np.ndarray) -> np.ndarray:
        """(α, w) for each of ψ's test functions w."""
        return self.spaces.coupling(alpha)

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the load back to the density."""
        return self.spaces.coupling.transpose(seed)

    @abstractmethod
    def sample(self, alpha: np.ndarray, state: np.ndarray) -> Sample:
        """What the moments and the energy are summed over."""

    def to_mesh(self, alpha: np.ndarray) -> np.ndarray:
        """The density's nodal values."""
        return alpha

    def to_mesh_of_format_2(self, alpha: np.ndarray) -> np.ndarray:
        """The nodal values as checkpoints up to format 2 have them: blurred alike on each axis."""
        return self.to_mesh(alpha)

    def to_mesh_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return seed

    def from_mesh(self, values: np.ndarray) -> np.ndarray:
        """The density that has these nodal values."""
        return values

    def from_mesh_adjoint(self, seed: np.ndarray, values: np.ndarray) -> np.ndarray:
        return seed


class Carrier(Motion, Coupling):
    """Both in one, for a density that moves on the mesh."""

    def __init__(self, problem: Problem, settings: Settings, spaces: Spaces):
        super().__init__(problem, settings)
        self.motion = self
        self.spaces = spaces
        self.comm = spaces.comm

    @cached_property
    def space(self) -> fd.FunctionSpace:
        return self.spaces.alpha

    def psi_of(self, state: np.ndarray) -> np.ndarray:
        return Spaces.psi_part(state)
