"""The block that records a transport step or a solve.

Firedrake's own blocks take departure points for constants, forget the values that Constants had,
and build their forms anew at each step. This one runs the same operation again, on other values.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ...errors import InputError
from .isolation import FlowBlock, isolate

Terminal: TypeAlias = fd.Function | fd.Constant
Values = list[np.ndarray]  # those that this rank owns, for each subspace


class Operation(Protocol):
    """Computes its `output` from the values that its `inputs` hold."""

    mesh: fd.MeshGeometry
    inputs: list[Terminal]

    @property
    def output(self) -> fd.Function: ...

    def run(self) -> None: ...

    def linearise(self, output: Values | None) -> None:
        """Prepare for `pull_back`. `output` is what `run` gave, if the tape still has it."""

    def pull_back(self, seed: fd.Cofunction, wanted: list) -> Sequence[fd.Cofunction | None]:
        """Pull a derivative with respect to the output back to the `wanted` inputs."""


def terminals_of(expression: ufl.core.expr.Expr | ufl.Form) -> list[Terminal]:
    """The Functions and the Constants in an expression or a form, each kind from its oldest on."""
    constants = sorted(extract_type(expression, fd.Constant), key=fd.Constant.count)
    return [*extract_coefficients(expression), *constants]


def is_number(terminal: object) -> bool:
    """Whether it is a Constant or a Function on R."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def values_of(terminal: Terminal) -> Values:
    """Views of its values."""
    return [part.dat.data_ro for part in terminal.subfunctions]


def copy_of(values: Values) -> Values:
    return [part.copy() for part in values]


def set_values(terminal: Terminal, values: Values) -> None:
    """Off the tape."""
    for part, own in zip(terminal.subfunctions, values, strict=True):
        part.dat.data_wo[...] = own


def is_finite(terminals: Iterable[Terminal], comm: MPI.Comm) -> bool:
    """Whether all their values are, on every rank."""
    here = all(np.isfinite(part).all() for terminal in terminals for part in values_of(terminal))
    return comm.allreduce(here, MPI.LAND)


def apply(
    operation: Operation, given: list[Terminal], result: fd.Function, record: bool
) -> fd.Function:
    """Run an operation on the values of `given`, one for each input, and `record` that if asked."""
    block = OperationBlock(operation, given) if record else None
    with stop_annotating():
        for own, theirs in zip(operation.inputs, given, strict=True):
            if own is not theirs:
                set_values(own, values_of(theirs))
        operation.run()
        set_values(result, values_of(operation.output))
    if block:
        block.finish(result)
    return result


class OperationBlock(FlowBlock):
    """The tape's record of an operation. It depends on the inputs and on the mesh."""

    outlives_its_inputs = True

    def __init__(self, operation: Operation, given: list[Terminal]):
        super().__init__()
        isolate(get_working_tape())
        self._operation = operation
        _note_a_move(operation.mesh)
        for one in *given, operation.mesh:
            self.add_dependency(one)
            one.block_variable.save_output(overwrite=False)
        # Firedrake does not tape the use of a Constant, so only this knows the value that it had.
        self._constants = {
            place: copy_of(values_of(one))
            for place, one in enumerate(given)
            if isinstance(one, fd.Constant)
        }

    def finish(self, result: fd.Function) -> None:
        """Go on the tape, now that the operation has succeeded."""
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())
        result.block_variable.save_output()
        checkpoint = result.block_variable.checkpoint
        if isinstance(checkpoint, fd.Function):  # and not on the disk
            variables = self.get_dependencies()[:-1]
            checkpoint.sglib_made_from = self._values([one.saved_output for one in variables])

    def recompute_component(self, inputs: list, variable: BlockVariable, *_: object) -> fd.Function:
        self._refuse_constants([one for one in self.get_dependencies() if one.is_control])
        values = self._values(inputs[:-1])
        with self._holding(values):
            self._operation.run()
            result = self._operation.output.copy(deepcopy=True)
        # A schedule drops a step's inputs before its adjoint. These last as long as the output.
        result.sglib_made_from = values
        self.replayed = True
        return result

    def prepare_evaluate_adj(self, inputs: list, seeds: list, wanted: list) -> dict[int, Any]:
        self.require_a_whole_replay()
        self._refuse_constants([one for _, one in wanted if one.is_control_dependent])
        (output,) = self.get_outputs()
        values = self._values(inputs[:-1])
        for place, variable in enumerate(self.get_dependencies()[:-1]):
            if variable.checkpoint is None and place not in self._constants:
                if not hasattr(output.checkpoint, "sglib_made_from"):
                    raise InputError(self.DROPPED)
                values[place] = output.checkpoint.sglib_made_from[place]

        operation = self._operation
        operands = [*operation.inputs, operation.mesh]
        places = [place for place, one in wanted if place not in self._constants]
        with self._holding(values):
            lost = output.checkpoint is None
            operation.linearise(None if lost else values_of(output.saved_output))
            found = operation.pull_back(seeds[0], [operands[place] for place in places])
        return dict(zip(places, found, strict=True))

    def evaluate_adj_component(
        self,
        _inputs: list,
        _seeds: list,
        _variable: BlockVariable,
        place: int,
        found: dict[int, Any],
    ) -> fd.Cofunction | None:
        return found.get(place)

    def _values(self, inputs: list[Terminal]) -> list[Values]:
        return [self._constants.get(place) or values_of(one) for place, one in enumerate(inputs)]

    @contextmanager
    def _holding(self, values: list[Values]) -> Iterator[None]:
        """A solver's inputs are the user's own Functions, so they get their values back."""
        inputs = self._operation.inputs
        before = [copy_of(values_of(one)) for one in inputs]
        wanted = [copy_of(own) for own in values]  # some may be views of the inputs
        try:
            for one, own in zip(inputs, wanted, strict=True):
                set_values(one, own)
            with stop_annotating():
                yield
        finally:
            for one, own in zip(inputs, before, strict=True):
                set_values(one, own)

    @staticmethod
    def _refuse_constants(varying: list) -> None:
        if any(isinstance(variable.output, fd.Constant) for variable in varying):
            raise InputError(
                "a Constant or a number cannot be a control, or depend on one: "
                "make it a Function on FunctionSpace(mesh, 'R', 0)"
            )


def _note_a_move(mesh: fd.MeshGeometry) -> None:
    """The tape would put a mesh that was moved behind its back where it first saw it."""
    known = mesh.block_variable.checkpoint
    same = known is None or np.array_equal(known.dat.data_ro, mesh.coordinates.dat.data_ro)
    if not mesh.comm.allreduce(same, MPI.LAND):
        mesh.create_block_variable()
