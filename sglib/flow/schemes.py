"""One step of each time scheme, as a sequence of blocks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import firedrake as fd

from .blocks import DriftBlock, PotentialBlock, TransportBlock
from .parts import Parts

# For each stage of RK4: its time from the step's end and its drift, both in steps, and the weights
# that recover the earlier stages' velocities from their densities.
_STAGES = (
    (-1 / 2, 1 / 2, ()),
    (-1 / 2, 1 / 2, (0,)),
    (0, 1, (0, 0)),
    (0, 1 / 6, (1 / 3, 2 / 3, 1 / 3)),
)


@dataclass(frozen=True)
class Step:
    """Takes `alpha` to time t, and fills `new_state`. `states` are the last ones, newest first."""

    parts: Parts
    t: float
    eps: fd.Function
    alpha: fd.Function
    states: Sequence[fd.Function]
    new_state: fd.Function
    timing: Callable[[str], AbstractContextManager]

    def take(self) -> None:
        (self._runge_kutta if self.parts.settings.scheme == "rk4" else self._split)()

    def _split(self) -> None:
        """Transport the density by the last potentials, then solve for its own."""
        parts, alpha, eps = self.parts, self.alpha, self.eps
        with self.timing("transport"):
            TransportBlock(parts.transport, self.t).apply(alpha, eps, alpha, *self.states)
        with self.timing("potential"):
            PotentialBlock(parts.adjoint, self.t).apply(self.new_state, eps, alpha, self.states[0])

    def _runge_kutta(self) -> None:
        """Each stage moves the density, and solves for its ψ."""
        transport, densities, state = self.parts.transport, [self.alpha], self.states[0]
        for stage, (when, drift, weights) in enumerate(_STAGES, 1):
            moved, solved = self.alpha, self.new_state
            if stage < len(_STAGES):
                moved, solved = (fd.Function(f.function_space()) for f in (moved, solved))
            with self.timing("transport"):
                DriftBlock(transport, drift * transport.dt, weights).apply(moved, state, *densities)
                densities.append(moved)
            with self.timing("potential"):
                block = PotentialBlock(self.parts.adjoint, self.t + when * transport.dt, stage)
                state = block.apply(solved, self.eps, moved, state)
