"""One step of each time scheme, as a sequence of blocks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import firedrake as fd

from .blocks import DriftBlock, PotentialBlock, TransportBlock
from .parts import Parts

Timing = Callable[[str], AbstractContextManager]


class SplitStep:
    """Transport the density by the last potentials, then solve for its own."""

    def __init__(self, timing: Timing):
        self.timing = timing

    def __call__(
        self,
        parts: Parts,
        t: float,
        eps: fd.Function,
        alpha: fd.Function,
        states: Sequence[fd.Function],
        new_state: fd.Function,
    ) -> None:
        """Take `alpha` to time t, and fill `new_state`. `states` are the last, newest first."""
        with self.timing("transport"):
            TransportBlock(parts.transport, t).apply(alpha, eps, alpha, *states)
        with self.timing("potential"):
            PotentialBlock(parts.adjoint, t).apply(new_state, eps, alpha, states[0])


class RungeKutta(SplitStep):
    """The classical scheme of order 4. Each stage moves the density, and solves for its ψ."""

    # For each stage: its time from the step's end and its drift, both in steps, and the weights
    # that recover the earlier stages' velocities from their densities.
    _STAGES = (
        (-1 / 2, 1 / 2, ()),
        (-1 / 2, 1 / 2, (0,)),
        (0, 1, (0, 0)),
        (0, 1 / 6, (1 / 3, 2 / 3, 1 / 3)),
    )

    def __call__(
        self,
        parts: Parts,
        t: float,
        eps: fd.Function,
        alpha: fd.Function,
        states: Sequence[fd.Function],
        new_state: fd.Function,
    ) -> None:
        densities, state, dt = [alpha], states[0], parts.transport.dt
        for stage, (when, drift, weights) in enumerate(self._STAGES, 1):
            last = stage == len(self._STAGES)
            with self.timing("transport"):
                moved = alpha if last else fd.Function(alpha.function_space())
                DriftBlock(parts.transport, drift * dt, weights).apply(moved, state, *densities)
                densities.append(moved)
            with self.timing("potential"):
                solved = new_state if last else fd.Function(state.function_space())
                block = PotentialBlock(parts.adjoint, t + when * dt, stage)
                state = block.apply(solved, eps, moved, state)


def scheme_for(name: str, timing: Timing) -> SplitStep:
    return (RungeKutta if name == "rk4" else SplitStep)(timing)
