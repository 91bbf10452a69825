"""The right side (α, w), which is all that the potential needs to know of the density."""

from typing import Protocol

import numpy as np

from ..numerics.spaces import Spaces


class Load(Protocol):
    def load(self, alpha: np.ndarray) -> np.ndarray:
        """(α, w) for each of ψ's test functions w."""

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Pull a derivative with respect to the load back to the density."""


class MeshLoad:
    """The load of a density that is given by its nodal values."""

    def __init__(self, spaces: Spaces):
        self.spaces = spaces

    def load(self, alpha: np.ndarray) -> np.ndarray:
        return self.spaces.coupling(alpha)

    def load_adjoint(self, seed: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return self.spaces.coupling.transpose(seed)
