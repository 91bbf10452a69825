"""The one block by which sglib records anything: a transport step, a solve, or a map of arrays.

Firedrake's own blocks take departure points for constants, forget the values that Constants had,
and build their forms anew at each step. This one runs the same `Operation` again, on other values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ...errors import InputError
from ...parallel import together
from ..values import Terminal, fill, flat, owned, views_of
from .isolation import FlowBlock, isolate

Slopes = Sequence[np.ndarray | float | None]  # a functional's derivative in each input, or None


class Operation(ABC):
    """A map between arrays, with its adjoint. Each array is the `owned` values of a Function."""

    mesh: fd.MeshGeometry | None = None  # if its coordinates count, as one more input at the end
    is_linear = False  # if so, its adjoint needs none of its inputs' values

    @abstractmethod
    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        """Compute the output."""

    @abstractmethod
    def backward(
        self, seed: np.ndarray, inputs: list[np.ndarray], output: np.ndarray | None, wanted: list
    ) -> Slopes:
        """Pull a derivative in the output back to the inputs whose places are `wanted`.

        `output` is None if a checkpoint schedule has dropped it. Slopes left off the end are zero.
        """


class Map(Operation):
    """An operation given as two functions. `adjoint` takes the seed, and then the inputs."""

    def __init__(self, forward: Callable, adjoint: Callable[..., Slopes], is_linear: bool = False):
        self._forward = forward
        self.adjoint = adjoint
        self.is_linear = is_linear

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return self._forward(*inputs)

    def backward(
        self, seed: np.ndarray, inputs: list[np.ndarray], output: np.ndarray | None, wanted: list
    ) -> Slopes:
        return self.adjoint(seed, *inputs)


def combination(weights: Sequence[float]) -> Map:
    """The sum of the inputs, each times its weight."""

    def forward(*inputs: np.ndarray) -> np.ndarray:
        return np.asarray(sum(weight * one for weight, one in zip(weights, inputs, strict=True)))

    return Map(forward, lambda seed, *_: [weight * seed for weight in weights], is_linear=True)


COPY = Map(lambda values: values, lambda seed, _: [seed], is_linear=True)


@contextmanager
def holding(terminals: Sequence[Terminal], values: Sequence[np.ndarray]) -> Iterator[None]:
    """Give the user's own Functions these values for a while."""
    before = [owned(terminal) for terminal in terminals]
    try:
        for terminal, own in zip(terminals, values, strict=True):
            fill(terminal, own)
        yield
    finally:
        for terminal, own in zip(terminals, before, strict=True):
            fill(terminal, own)


def apply(operation: Operation, given: Sequence[Terminal], result: fd.Function) -> fd.Function:
    """Run an operation on the values of `given`, and record that if pyadjoint is annotating."""
    if not annotate_tape():
        return fill(result, operation.forward(*map(owned, given)))
    block = OperationBlock(operation, given)
    with stop_annotating():
        fill(result, operation.forward(*map(owned, given)))
    block.finish(result)
    return result


class OperationBlock(FlowBlock):
    """The tape's record of an operation."""

    def __init__(self, operation: Operation, given: Sequence[Terminal]):
        super().__init__()
        isolate(get_working_tape())
        self._operation = operation
        self._count = len(given)
        meshes = [] if operation.mesh is None else [_as_it_lies(operation.mesh)]
        for one in *given, *meshes:
            self.add_dependency(one)
            one.block_variable.save_output(overwrite=False)
        # Firedrake does not tape the use of a Constant, so only this knows the value that it had.
        self._constants = {
            place: [owned(one)] for place, one in enumerate(given) if isinstance(one, fd.Constant)
        }

    def finish(self, result: fd.Function) -> None:
        """Go on the tape, now that the operation has succeeded."""
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())
        result.block_variable.save_output()
        checkpoint = result.block_variable.checkpoint
        if isinstance(checkpoint, fd.Function):  # and not on the disk
            self._keep_with(checkpoint, [one.saved_output for one in self.get_dependencies()])

    def _keep_with(self, output: fd.Function, inputs: list) -> None:
        """A schedule drops a step's inputs before its adjoint. These last as long as the output."""
        if not self._operation.is_linear:
            output.sglib_made_from = self._views(inputs)

    def recompute_component(self, inputs: list, variable: BlockVariable, *_: object) -> fd.Function:
        self._refuse_constants([one for one in self.get_dependencies() if one.is_control])
        with stop_annotating(), together(variable.output.comm):
            values = self._operation.forward(*map(flat, self._views(inputs)))
            result = fill(fd.Function(variable.output.function_space()), values)
        self._keep_with(result, inputs)
        self.replayed = True
        return result

    def prepare_evaluate_adj(self, inputs: list, seeds: list, wanted: list) -> Slopes:
        self.require_a_whole_replay()
        self._refuse_constants([one for _, one in wanted if one.is_control_dependent])
        (output,) = self.get_outputs()
        views = self._views(inputs)
        for place, variable in enumerate(self.get_dependencies()[: self._count]):
            is_dropped = variable.checkpoint is None and place not in self._constants
            if is_dropped and not self._operation.is_linear:
                if not hasattr(output.checkpoint, "sglib_made_from"):
                    raise InputError(self.DROPPED)
                views[place] = output.checkpoint.sglib_made_from[place]
        needs_output = output.checkpoint is not None and not isinstance(self._operation, Map)
        places = [place for place, _ in wanted if place not in self._constants]
        with stop_annotating(), together(seeds[0].comm):
            saved = owned(output.saved_output) if needs_output else None
            return self._operation.backward(owned(seeds[0]), [*map(flat, views)], saved, places)

    def evaluate_adj_component(
        self, inputs: list, _seeds: list, _variable: BlockVariable, place: int, found: Slopes
    ) -> fd.Cofunction | None:
        slope = found[place] if place < len(found) else None
        if slope is None:
            return None
        function = inputs[place] if place < self._count else inputs[place].coordinates
        return fill(fd.Cofunction(function.function_space().dual()), slope)

    def _views(self, inputs: list) -> list[list[np.ndarray]]:
        terminals = enumerate(inputs[: self._count])
        return [self._constants.get(place) or views_of(one) for place, one in terminals]

    @staticmethod
    def _refuse_constants(varying: list[Any]) -> None:
        if any(isinstance(variable.output, fd.Constant) for variable in varying):
            raise InputError(
                "a Constant or a number cannot be a control, or depend on one: "
                "make it a Function on FunctionSpace(mesh, 'R', 0)"
            )


def _as_it_lies(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The tape would put a mesh that was moved behind its back where it first saw it."""
    known = mesh.block_variable.checkpoint
    same = known is None or np.array_equal(known.dat.data_ro, mesh.coordinates.dat.data_ro)
    if not mesh.comm.allreduce(same, MPI.LAND):
        mesh.create_block_variable()
    return mesh
