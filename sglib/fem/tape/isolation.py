"""Making pyadjoint's tape hold the values that a gradient needs.

pyadjoint keeps a value in its variable, which every tape and every recording shares, and which a
checkpoint schedule may drop too soon. Either way a block reads a wrong value, and says nothing:
see https://github.com/dolfin-adjoint/pyadjoint/issues/260.


So on a tape that holds a run, no block relies on a variable that others may share. It has its own
copy of each such input, which only a replay of its own tape can change.

pyadjoint has no hook for this, so a tape and its variables are given subclasses of ours. What that
assumes of pyadjoint's insides is tried on a tiny tape first, by `require_known_pyadjoint`.
"""

import sys
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import (
    AdjFloat,
    Block,
    Control,
    ReducedFunctional,
    Tape,
    get_working_tape,
    no_annotations,
    set_working_tape,
)
from pyadjoint.block_variable import BlockVariable

from ...errors import InputError, warn_unused

_OWNED = fd.Function, fd.Cofunction, float


class FlowBlock(Block):
    """One of sglib's own blocks, of which a run is made."""

    DROPPED = "the tape has dropped values that the gradient needs: replay it first"
    replayed = True  # whether the last replay, if any, got past it

    def reset(self) -> None:
        """pyadjoint calls this as a replay begins."""
        super().reset()
        self.replayed = False

    def require_a_whole_replay(self) -> None:
        if not self.replayed:
            raise InputError("the last replay failed, so the tape has no gradient: replay it again")

    def evaluate_tlm_component(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("sglib gives gradients, but no tangent linear model or Hessian")

    evaluate_hessian_component = evaluate_tlm_component


class _Kept(BlockVariable):
    """A variable that keeps its last value when a schedule drops it."""

    given: Any = None  # by a Control, for the next tape that is replayed
    recorded: Any = None  # the latest copy of its Function, for blocks to share

    @property
    def checkpoint(self) -> Any:
        return self._checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        if value is None or self.is_control:
            return
        # `assign` leaves a mere pointer to its source, which may change in its turn.
        pointer = isinstance(self.output, fd.Function)
        self._checkpoint = self.output._ad_restore_at_checkpoint(value) if pointer else value
        # Schedules and other tapes write here too, and pyadjoint has no other sign of who did.
        if isinstance(sys._getframe(1).f_locals.get("self"), Control):
            self.given = self._checkpoint


def _keep(variable: BlockVariable) -> None:
    if type(variable) is BlockVariable:
        variable.__class__ = _Kept


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, float):
        return a == b
    here = all(np.array_equal(x.data_ro, y.data_ro) for x, y in zip(a.dat, b.dat, strict=True))
    return all(a.comm.allgather(here))


@no_annotations
def _present_value(variable: _Kept) -> Any:
    """What the user's Function holds, and not what a replay has left in its variable."""
    function = variable.output
    if isinstance(function, float):
        return function
    if function.block_variable is not variable:  # a later block has overwritten the Function
        return variable.saved_output
    if variable.recorded is None or not _same(variable.recorded, function):
        variable.recorded = function.copy(deepcopy=True)
    return variable.recorded


class _Inputs:
    """A block's own values of the inputs that no run on its tape has made."""

    def __init__(self, block: Block, variables: Iterable[BlockVariable]):
        self.block = block
        self.replayed = False
        self.recorded = {variable: _present_value(variable) for variable in variables}
        self.latest = dict(self.recorded)
        self.in_use = self.latest
        self._remade: set[BlockVariable] = set()
        for name in "recompute", "evaluate_adj", "evaluate_tlm", "evaluate_hessian":
            if self.recorded:
                setattr(block, name, partial(self._call, getattr(block, name)))

    def begin_replay(self, made: set[BlockVariable]) -> None:
        """Take what the controls were given. What the tape has `made` it will make again."""
        self.latest |= {v: v.given for v in self.latest if v.given is not None}
        self.in_use = self.latest
        self.replayed = True
        self._remade = made & set(self.latest)

    def _call(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        while self._remade:
            variable = self._remade.pop()
            self.latest[variable] = variable.saved_output
        # Firedrake records an interpolation in place when the Function has lost its old value.
        overwritten = [variable.output for variable in self.block.get_outputs()]
        shared = {
            v: v._checkpoint for v in self.in_use if all(v.output is not f for f in overwritten)
        }
        try:
            for variable in shared:
                variable._checkpoint = self.in_use[variable]
            return method(*arguments, **keywords)
        finally:
            for variable, value in shared.items():
                variable._checkpoint = value

    def has_moved(self) -> bool:
        return not all(_same(value, self.latest[v]) for v, value in self.recorded.items())


class _IsolatedTape(Tape):
    """Gives each block its `_Inputs`."""

    __slots__ = ()

    def add_block(self, block: Block) -> int:
        self.adopt(block, self.get_blocks()[-1:])
        return super().add_block(block)

    def adopt(self, block: Block, before: list[Block]) -> None:
        """Take charge of a new block.

        `before` has the block before it, whose outputs are known only now.
        """
        blocks = self.get_blocks()  # a tape that is cleared gets a new list

        def from_a_run(variable: BlockVariable) -> bool:
            return getattr(variable, "sglib_made_in", None) is blocks

        for last in before:
            if isinstance(last, FlowBlock) or any(map(from_a_run, last.get_dependencies())):
                for variable in last.get_outputs():
                    variable.sglib_made_in = blocks
        if not hasattr(block, "sglib_inputs"):
            inputs = [v for v in block.get_dependencies() if isinstance(v.output, _OWNED)]
            inputs = [variable for variable in inputs if not from_a_run(variable)]
            for variable in inputs:
                _keep(variable)
            block.sglib_inputs = _Inputs(block, inputs)

    def copy(self) -> Tape:
        return isolate(super().copy())

    def optimize_for_controls(self, controls: list[Control]) -> None:
        if self._may_drop_blocks():
            super().optimize_for_controls(controls)

    def optimize_for_functionals(self, functionals: list[Any]) -> None:
        if self._may_drop_blocks():
            super().optimize_for_functionals(functionals)

    def _may_drop_blocks(self) -> bool:
        """pyadjoint would lose the stored steps, and the blocks that remake what was not stored."""
        if self._checkpoint_manager:
            warn_unused("optimising the tape", "its checkpoint schedule needs every block")
        return not self._checkpoint_manager

    def reset_blocks(self) -> None:
        """pyadjoint calls this as a replay begins."""
        super().reset_blocks()
        blocks = self._whole()
        made = {variable for block in blocks for variable in block.get_outputs()}
        for block in blocks:
            block.sglib_inputs.begin_replay(made)
        for block in blocks:
            for variable in block.sglib_inputs.latest:
                variable.given = None

    def evaluate_adj(self, *arguments: Any, **keywords: Any) -> None:
        """A functional that is newer than the last replay is still where it was recorded."""
        blocks = self._whole()
        used = [b for b in blocks if any(v.is_functional_dependency for v in b.get_outputs())]
        new = not all(block.sglib_inputs.replayed for block in used)
        if new and any(isinstance(b, FlowBlock) and b.sglib_inputs.has_moved() for b in used):
            raise InputError(
                "this functional uses a run that has since been replayed at other values: "
                "replay the functional before you ask for its gradient"
            )
        for inputs in (block.sglib_inputs for block in blocks):
            inputs.in_use = inputs.recorded if new else inputs.latest
        super().evaluate_adj(*arguments, **keywords)

    def _whole(self) -> list[Block]:
        for step in self.timesteps:
            _keep_inputs(step)
        return self.get_blocks()


def isolate(tape: Tape) -> Tape:
    """From now on, keep this tape's values apart from those of other tapes and recordings."""
    require_known_pyadjoint()
    return _isolate(tape)


def _isolate(tape: Tape) -> Tape:
    if not isinstance(tape, _IsolatedTape):
        tape.__class__ = _IsolatedTape
        blocks = tape.get_blocks()
        for place, block in enumerate(blocks):
            tape.adopt(block, blocks[place - 1 : place])
    return tape


class _Square(Block):
    """The one block of the tiny tape."""

    def recompute_component(self, inputs: list[float], *_: object) -> AdjFloat:
        return AdjFloat(float(inputs[0]) ** 2)

    def evaluate_adj_component(self, inputs: list[float], seeds: list[float], *_: object) -> float:
        return 2 * float(inputs[0]) * seeds[0]


@cache
@no_annotations
def require_known_pyadjoint() -> None:
    """Raise InputError if pyadjoint does not keep its values as this module assumes."""
    try:
        broken = [assumption for assumption, holds in _assumptions().items() if not holds]
    except (AttributeError, TypeError, LookupError) as error:
        broken = [f"a tape and its variables can be subclassed ({error})"]
    if broken:
        raise InputError(
            "this pyadjoint could give sglib wrong gradients, since it is no longer true that "
            f"{broken[0]}. Install the version of pyadjoint-ad that sglib asks for"
        )


def _assumptions() -> dict[str, bool]:
    """Record y = x² at 1, replay it at 3, spoil x's shared variable, and take the derivative."""
    tape = _isolate(Tape())
    x = AdjFloat(1.0)
    y = AdjFloat(1.0)
    block = _Square()
    with set_working_tape(tape):
        block.add_dependency(x)
        tape.add_block(block)
        block.add_output(y.create_block_variable())
        functional = ReducedFunctional(y, Control(x), tape=tape)
        value = functional(AdjFloat(3.0))
        x.block_variable._checkpoint = 5.0
        spoilt = x.block_variable.saved_output
        slope = functional.derivative()
    return {
        "a tape has its schedule in _checkpoint_manager": hasattr(tape, "_checkpoint_manager"),
        "a variable has its value in _checkpoint": spoilt == 5,
        "a replay begins with reset_blocks": block.sglib_inputs.replayed,
        "a Control itself gives its variable a new value": value == 9,
        "a tape calls its blocks' evaluate_adj": slope == 6,
    }


def _keep_inputs(step: Iterable[Block]) -> None:
    """Keep what a time step's blocks take from before that step.

    A schedule drops a step's inputs before that step's adjoint, and pyadjoint then reads whatever
    the function holds now. Our own blocks can do without, so the flow's levels are not kept.
    """
    made: set[BlockVariable] = set()
    for block in step:
        if not isinstance(block, FlowBlock):
            for variable in set(block.get_dependencies()) - made:
                _keep(variable)
        made.update(block.get_outputs())


def end_timestep() -> None:
    tape = get_working_tape()
    _keep_inputs(tape.timesteps[-1])
    tape.end_timestep()
