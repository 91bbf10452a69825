"""Keeping the density within bounds without losing mass.

A polynomial lies between the least and the greatest of its Bernstein coefficients. Clipping those
bounds α everywhere, where clipping its nodal values would bound it at the nodes alone.
"""

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel import dot, extremes
from .geometry import Space
from .kernels import assembler
from .linear_maps import Assembled
from .points.stages import Stage
from .values import fill


class Limiter:
    """Clips a density on this space, then restores its mass where there is room between the bounds.

    `bounds` are those of a run: its first density's, as inflow and sources have widened them.
    """

    def __init__(self, space: Space):
        self.comm = space.comm
        self.bounds: tuple[float, float] | None = None
        degree = space.finat_element.degree
        bernstein = fd.FunctionSpace(space.mesh(), "Bernstein", degree)
        self._to_bernstein = Assembled(fd.interpolate(fd.TrialFunction(space), bernstein))
        self._to_nodal = Assembled(fd.interpolate(fd.TrialFunction(bernstein), space))
        self._volumes = assembler(fd.TestFunction(bernstein) * fd.dx(degree=degree))()

    def mass(self, alpha: np.ndarray) -> float:
        return dot(self.comm, self._volumes, self._to_bernstein(alpha))

    def __call__(self, alpha: np.ndarray, lower: float, upper: float, mass: float) -> np.ndarray:
        c = np.clip(self._to_bernstein(alpha), lower, upper)
        for _ in range(60):
            # Values on a bound stay there, so empty regions stay empty.
            room = (c - lower) * (upper - c)
            capacity = dot(self.comm, self._volumes, room)
            if capacity <= 0:
                break
            wanted = (mass - dot(self.comm, self._volumes, c)) / capacity
            most = 1 / (upper - lower)
            c += np.clip(wanted, -most, most) * room
            if abs(wanted) <= most:
                break
        return np.clip(self._to_nodal(c), lower, upper)  # this clip removes rounding error alone


class Limiting(Stage):
    """A step's last stage, which limits the `new` density.

    `brought` has what the source adds along each path, what it brings in, and the share of it that
    is inside. `edge` has the boundary's values. The mass is that of `holder`.
    """

    def __init__(
        self,
        limiter: Limiter,
        old: fd.Function,
        new: fd.Function,
        holder: fd.Function,
        brought: fd.Function,
        edge: tuple[fd.Function, np.ndarray],
    ):
        self._limiter = limiter
        self._edge = edge
        self.inputs = [old, new, holder, brought]
        self.result = fd.Function(new.function_space())

    def run(self) -> None:
        limiter = self._limiter
        old, new, holder, brought = (function.dat.data_ro for function in self.inputs)
        gain, inflow, share = brought.T
        edge, nodes = self._edge
        widened = np.add(
            limiter.bounds or extremes(limiter.comm, old), extremes(limiter.comm, gain)
        )
        allowed = np.concatenate([widened, inflow[share < 1], edge.dat.data_ro[nodes]])
        limiter.bounds = extremes(limiter.comm, allowed)
        fill(self.result, limiter(new, *limiter.bounds, limiter.mass(holder)))

    def pull_back(self, seed: np.ndarray, wanted: list[fd.Function]) -> list[np.ndarray]:
        raise InputError("transfer 'bounded' clips the density, so it has no derivative")
