"""The stages of a step as pyadjoint blocks.

Firedrake's own blocks treat departure points as constants, which gives a gradient that passes a
Taylor test on the tape and is wrong. These blocks trace anew at each replay, and differentiate
the trace. An ordinary run goes through the same blocks, and only leaves them off the tape.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..errors import InputError
from ..fem.tape.isolation import FlowBlock
from ..numerics.assembly import fill, owned
from ..numerics.parallel import together
from ..transport.carrier import Motion
from .inversion import Inversion, PotentialPullBack
from .value import Value

# A functional's derivative with respect to each of a block's inputs.
Slopes = Sequence[np.ndarray | float]


class ArrayBlock(FlowBlock):
    """A block that is defined by a map between arrays, and by that map's adjoint."""

    linear = False  # if so, its adjoint needs none of its inputs' values

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        """The derivatives with respect to the inputs. Those left off the end are zero."""
        raise NotImplementedError

    def apply(self, output: fd.Function, *inputs: fd.Function) -> fd.Function:
        """Compute the output, and record that if pyadjoint is annotating."""
        if not annotate_tape():
            return fill(output, self.forward(*map(owned, inputs)))
        for function in inputs:
            self.add_dependency(function)
        with stop_annotating():
            fill(output, self.forward(*map(owned, inputs)))
        get_working_tape().add_block(self)
        self.add_output(output.create_block_variable())
        output.block_variable.save_output()
        return output

    def into(self, output: Value, *inputs: Value) -> Value:
        """Compute the output as `apply` does, but make no Function unless a tape is recording."""
        if annotate_tape():
            self.apply(output.function, *(value.function for value in inputs))
        else:
            output.set(self.forward(*(value.get() for value in inputs)))
        return output

    def recompute_component(self, inputs: list, variable: BlockVariable, *_: object) -> fd.Function:
        with stop_annotating(), together(variable.output.comm):
            output = fd.Function(variable.output.function_space())
            fill(output, self.forward(*map(owned, inputs)))
        self.replayed = True
        return output

    def prepare_evaluate_adj(self, inputs: list, seeds: list, wanted: list) -> Slopes:
        self.require_a_whole_replay()
        # pyadjoint puts the Function's last value in the place of one that it has dropped.
        dropped = any(variable.checkpoint is None for variable in self.get_dependencies())
        if dropped and not self.linear:
            raise InputError(self.DROPPED)
        self.wanted = [index for index, _ in wanted]  # the inputs that depend on a control
        with together(seeds[0].comm):
            return self.backward(owned(seeds[0]), *map(owned, inputs))

    def evaluate_adj_component(
        self, inputs: list, _seeds: list, _variable: BlockVariable, index: int, prepared: Slopes
    ) -> fd.Cofunction | None:
        if index >= len(prepared):
            return None
        return fill(fd.Cofunction(inputs[index].function_space().dual()), prepared[index])


class CopyBlock(ArrayBlock):
    """The identity."""

    linear = True

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return inputs[0]

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        return [seed]


class CarryBlock(CopyBlock):
    """Copies a level of the flow into the next time step."""

    outlives_its_inputs = True


class MapBlock(ArrayBlock):
    """A map, given with its adjoint. Of several inputs, that gives a list of derivatives."""

    def __init__(self, forward: Callable, adjoint: Callable):
        super().__init__()
        self._forward = forward
        self._adjoint = adjoint

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return self._forward(*inputs)

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        found = self._adjoint(seed, *inputs)
        return found if len(inputs) > 1 else [found]


class EpsBlock(ArrayBlock):
    """The user's ε → the inversion's. `checked` refuses a wrong one, and divides it by `unit`."""

    def __init__(self, checked: Callable[[float], float], unit: float):
        super().__init__()
        self._checked = checked
        self._unit = unit

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return np.array(self._checked(inputs[0].item()))

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        (eps,) = self.get_dependencies()
        if eps.is_control_dependent and inputs[0].item() == 0:
            raise InputError(
                "a run at eps = 0 has no derivative in eps: take the gradient at a positive eps"
            )
        return [seed / self._unit]


class InitialBlock(ArrayBlock):
    """ε → α₀, which for manufactured data is affine in ε. Of `spaces` it needs only `comm`."""

    def __init__(self, constant: np.ndarray, slope: np.ndarray, spaces: Inversion):
        super().__init__()
        self.constant = constant
        self.slope = slope
        self.comm = spaces.comm

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return self.constant + inputs[0].item() * self.slope

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        return [self.comm.allreduce(np.vdot(seed, self.slope))]


class TransportBlock(ArrayBlock):
    """(ε, α, the last states, newest first) → α at time t."""

    def __init__(self, transport: Motion, t: float):
        super().__init__()
        self.transport = transport
        self.t = t

    @staticmethod
    def _weights(states: Sequence[np.ndarray]) -> Sequence[float]:
        """Two states extrapolate ψ to the middle of the step."""
        return (1.5, -0.5) if len(states) == 2 else (1.0,)

    def _arguments(self, eps: np.ndarray, alpha: np.ndarray, *states: np.ndarray) -> tuple:
        pairs = zip(self._weights(states), states, strict=True)
        psi = sum(weight * self.transport.psi_of(state) for weight, state in pairs)
        return alpha, psi, self.t, eps.item()

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return self.transport.step(*self._arguments(*inputs))

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        by_alpha, by_psi, by_eps = self.transport.adjoint(seed, *self._arguments(*inputs))
        by_state = np.zeros_like(inputs[2])
        self.transport.psi_of(by_state)[:] = by_psi
        return [by_eps, by_alpha, *(weight * by_state for weight in self._weights(inputs[2:]))]


class PotentialBlock(ArrayBlock):
    """(ε, α, the state before, if any) → the state at time t. The state before is only a guess."""

    def __init__(self, adjoint: PotentialPullBack, t: float, stage: int = 0):
        super().__init__()
        self.adjoint = adjoint
        self.potential = adjoint.potential
        self.t = t
        self.stage = stage
        self.first: np.ndarray | None = None  # spares a replay the cold start

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        eps, alpha, *before = inputs
        if before:
            return self.potential.advance(alpha, self.t, eps.item(), before[0], self.stage)
        state = self.potential.solve(alpha, self.t, eps.item(), self.first)
        if self.first is None:
            self.first = state
        return state

    def backward(self, seed: np.ndarray, *inputs: np.ndarray) -> Slopes:
        (output,) = self.get_outputs()
        # A checkpoint schedule may have dropped the output.
        state = self.forward(*inputs) if output.checkpoint is None else owned(output.saved_output)
        eps = inputs[0].item()
        alpha = inputs[1]
        eps_wanted = 0 in self.wanted
        return self.adjoint(seed, state, alpha, self.t, eps, eps_wanted, self.stage)
