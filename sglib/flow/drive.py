"""A run's forcing: its terms' strengths, which may be controls, and its part in each block."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from ..errors import finite
from ..fem.geometry import Space
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..transport.carrier import Motion
from ..transport.forced import Forced
from .blocks import ArrayBlock, Slopes
from .value import Value


class Drive:
    """A run's forcing, with a Function for each term's strength.

    With no forcing it has no `strengths`, and changes nothing. They live on `real_space()`.
    """

    def __init__(
        self, problem: Problem, scaling: Scaling, comm: MPI.Comm, real_space: Callable[[], Space]
    ):
        self._setting = problem, scaling, comm
        given = problem.terms.strengths if problem.terms else {}
        self.strengths = {name: Value(real_space, name, value) for name, value in given.items()}

    def numbers(self, values: Sequence[np.ndarray] = ()) -> dict[str, float]:
        """The strengths as they now are, or with these `values`."""
        values = values or [strength.get() for strength in self.strengths.values()]
        return {
            name: finite(f"the strength of {name}", value.item())
            for name, value in zip(self.strengths, values, strict=True)
        }

    @property
    def deformation(self) -> float:
        """The rate at which the walls close in."""
        return self.numbers().get("deformation", 0.0)

    def act_on(self, motion: Motion, t: float, values: Sequence[np.ndarray] = ()) -> Forced | None:
        """Give the motion the term of the time t."""
        if not self.strengths:
            return None
        forced = Forced(*self._setting, t, self.numbers(values))
        motion.force(forced)
        return forced

    def into(
        self, block: ArrayBlock, motion: Motion, t: float, output: Value, *inputs: Value
    ) -> Value:
        """Run a block that reads the motion's rate at the time t."""
        if self.strengths:
            block = _Driven(block, self, motion, t)
        return block.into(output, *self.strengths.values(), *inputs)


class _Driven(ArrayBlock):
    """A block, with the strengths before its own inputs."""

    def __init__(self, block: ArrayBlock, drive: Drive, motion: Motion, t: float):
        super().__init__()
        self._block = block
        self._count = len(drive.strengths)
        self._act = lambda inputs: drive.act_on(motion, t, inputs[: self._count])

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        self._act(inputs)
        return self._block.forward(*inputs[self._count :])

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        forced = self._act(inputs)
        assert forced
        found = self._block.backward(seed, *inputs[self._count :])
        return [*forced.by_strengths, *found]
