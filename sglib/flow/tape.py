"""Making pyadjoint's tape hold the values that a gradient needs.

Its variables keep their values between tapes, and its checkpoint schedules drop some too soon.
Either way pyadjoint reads a wrong value, and says nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..numerics.assembly import owned
from .blocks import ArrayBlock, CopyBlock


class _Kept(BlockVariable):
    """A variable that keeps its last value when a schedule drops it."""

    @property
    def checkpoint(self) -> Any:
        return self._checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        if value is not None and not self.is_control:
            # `assign` leaves a mere pointer to its source, which may be dropped in its turn.
            pointer = isinstance(self.output, fd.Function)
            self._checkpoint = self.output._ad_restore_at_checkpoint(value) if pointer else value


def keep_inputs(step: Iterable[Block]) -> None:
    """Keep what a time step's blocks take from before that step.

    A schedule drops a step's inputs before that step's adjoint, and pyadjoint then reads whatever
    the function holds now. The flow's own levels need no keeping, since each step copies them.
    """
    made: set[BlockVariable] = set()
    for block in step:
        if not isinstance(block, CarryBlock):
            for variable in block.get_dependencies():
                if variable not in made and type(variable) is BlockVariable:
                    variable.__class__ = _Kept
        made.update(block.get_outputs())


def end_timestep() -> None:
    tape = get_working_tape()
    keep_inputs(tape.timesteps[-1])
    tape.end_timestep()


class CarryBlock(CopyBlock):
    """Copies a level of the flow into the next time step."""


class StartBlock(CopyBlock):
    """A copy that begins each run, and hears of each replay and sweep, when the tape is whole."""

    def __init__(self) -> None:
        super().__init__()
        self.tape = get_working_tape()

    def reset(self) -> None:
        super().reset()
        self._keep_all_inputs()

    def reset_variables(self, types: Any = None) -> None:
        super().reset_variables(types)
        self._keep_all_inputs()

    def _keep_all_inputs(self) -> None:
        for step in self.tape.timesteps:
            keep_inputs(step)


# For each of the user's variables: its value when sglib last read it, and the tape whose replay
# did so. A recording has no tape here, since its value belongs to that one block.
_last_read: WeakKeyDictionary[BlockVariable, tuple[np.ndarray, int | None]] = WeakKeyDictionary()


class InputBlock(ArrayBlock):
    """Takes ε or α₀ from the user, checks it, and scales it. A replay checks it again.

    Other tapes share the user's variable, and leave their values in it. So the block keeps its own
    value, unless the variable has been set for this tape.
    """

    def __init__(self, check: Callable[[np.ndarray], object], factor: float = 1.0):
        super().__init__()
        self.check, self.factor = check, factor
        self.value: np.ndarray | None = None
        self._tape, self._replay = get_working_tape(), False

    def apply(self, output: fd.Function, *inputs: fd.Function) -> fd.Function:
        (function,) = inputs
        self.value = owned(function)
        self.check(self.value)
        if annotate_tape():
            variable = function.block_variable
            stale = not np.array_equal(owned(variable.saved_output), self.value)
            if any(function.comm.allgather(stale)):
                variable.save_output()
            _last_read[variable] = self.value, None
        return super().apply(output, function)

    def reset(self) -> None:
        super().reset()
        self._replay = True

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        if self._replay:
            (variable,), (value,) = self.get_dependencies(), inputs
            if self._is_set_for_this_tape(variable, value):
                _last_read[variable] = value, id(self._tape)
                self.check(value)
                self.value = value
            self._replay = False
        assert self.value is not None
        return self.factor * self.value

    def _is_set_for_this_tape(self, variable: BlockVariable, value: np.ndarray) -> bool:
        last, reader = _last_read[variable]
        changed = any(variable.output.comm.allgather(not np.array_equal(last, value)))
        return variable.is_control or changed or reader == id(self._tape)

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Sequence[Any]:
        return [self.factor * seed]
