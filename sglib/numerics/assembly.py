"""Assembling forms into arrays and matrices. The engine's calls to Firedrake's insides are here.

Between Firedrake calls a field travels as the numpy array of the values that this rank owns.
"""

import itertools
from collections.abc import Callable
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import checkpointable_mesh, current_checkpoint_file
from firedrake.petsc import PETSc
from pyadjoint import get_working_tape
from pyop2.global_kernel import compile_global_kernel

from ..fem.kernels import compiled as compiled
from ..fem.kernels import get_assembler

_SAVED = itertools.count()


def owned(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """A copy of the values that this rank owns."""
    return function.dat.data_ro.copy()


def number(constant: fd.Constant | fd.Function) -> float:
    """A Constant's value. `float` takes as long to find it as a small form takes to assemble."""
    return constant.dat.data_ro.item()


def fill(function: fd.Function, values: np.ndarray | float) -> fd.Function:
    """Set the values that this rank owns, off the tape."""
    function.dat.data_wo[...] = values
    return function


def assembler(form: fd.Form) -> Callable[[], np.ndarray]:
    """A function that assembles a linear form anew, without `assemble`'s overhead on each call."""
    prepared = get_assembler(form)
    tensor = prepared.allocate()
    if tensor.comm.size > 1:
        return lambda: owned(prepared.assemble(tensor=tensor))

    # One rank has no halos to exchange. PyOP2's care for them takes longer than a small form does.
    @cache
    def kernels() -> list[Callable[[], None]]:
        loops = prepared.parloops(tensor)
        ready: list[Callable[[], None]] = []
        for loop in loops:
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            ready.append(partial(kernel, 0, loop.iterset.size, *loop.arglist))
        return ready

    def assemble() -> np.ndarray:
        values = tensor.dat.data_wo
        values.fill(0)
        for kernel in kernels():
            kernel()
        return values.copy()

    return assemble


def _tape_uses_a_shared_file() -> bool:
    file = None if get_working_tape() is None else current_checkpoint_file()
    return file is not None and file.checkpoint_comm is None


def for_the_tape(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """After `enable_disk_checkpointing`, Firedrake loads Functions only on a mesh it has saved."""
    if not _tape_uses_a_shared_file():
        return mesh
    mesh.name = f"sglib_{next(_SAVED)}"  # the file tells meshes apart by their names
    return checkpointable_mesh(mesh)


def suits_the_tape(mesh: fd.MeshGeometry) -> bool:
    return hasattr(mesh.topology, "sfXC") or not _tape_uses_a_shared_file()


class ChangingMatrix:
    """The PETSc matrix of a bilinear form whose coefficients change."""

    def __init__(self, form: fd.Form):
        self._prepared = get_assembler(form, mat_type="aij")
        self._tensor = self._prepared.assemble()
        self.matrix = self._tensor.petscmat

    def assemble(self) -> None:
        """Fill the matrix anew, in place."""
        self._prepared.assemble(tensor=self._tensor)


class Operator:
    """The matrix of a bilinear form, applied to arrays. `weights` divide each node's rows."""

    def __init__(self, form: fd.Form | PETSc.Mat, weights: np.ndarray | None = None):
        given = isinstance(form, PETSc.Mat)
        self.matrix = form if given else fd.assemble(form, mat_type="aij").petscmat
        self._right, self._left = self.matrix.createVecs()
        if weights is not None:
            rows = form.arguments()[0].function_space()
            self._left.array_w[:] = np.repeat(1 / weights, rows.value_size)
            self.matrix.diagonalScale(L=self._left)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = values.ravel()
        self.matrix.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transpose(self, values: np.ndarray) -> np.ndarray:
        self._left.array_w[:] = values.ravel()
        self.matrix.multTranspose(self._left, self._right)
        return self._right.array_r.copy()


class Action:
    """An `Operator` that assembles no matrix."""

    def __init__(self, form: fd.Form, weights: np.ndarray | None = None):
        self._form = form
        self._weights = weights

    @staticmethod
    def _applying(form: fd.Form) -> Callable[[np.ndarray], np.ndarray]:
        operand = fd.Function(form.arguments()[1].function_space())
        assemble = assembler(fd.action(form, operand))

        def apply(values: np.ndarray) -> np.ndarray:
            fill(operand, values.reshape(operand.dat.data_ro.shape))
            return assemble().ravel()

        return apply

    @cached_property
    def _forward(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._applying(self._form)

    @cached_property
    def _backward(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._applying(fd.adjoint(self._form))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        if self._weights is None or not len(values):
            return values
        return (values.reshape(len(self._weights), -1) / self._weights[:, None]).ravel()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._weighted(self._forward(values))

    def transpose(self, values: np.ndarray) -> np.ndarray:
        return self._backward(self._weighted(values))


def linear_map(form: fd.Form, weights: np.ndarray | None = None) -> Operator | Action:
    """A form's matrix in 2-D, where it is the faster. In 3-D it would fill the memory."""
    mesh = form.arguments()[0].function_space().mesh()
    return (Action if mesh.topological_dimension == 3 else Operator)(form, weights)
