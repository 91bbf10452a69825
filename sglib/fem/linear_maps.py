"""Bilinear forms as linear maps between arrays, with a matrix or without."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from .kernels import assembler
from .values import fill


def _shape_of(argument: fd.Argument) -> tuple[int, ...]:
    space = argument.function_space()
    return space.dof_dset.size, *space.value_shape


class Assembled:
    """The form's matrix. Calling it applies that to the trial space's values."""

    @no_annotations
    def __init__(self, form: ufl.BaseForm):
        self._matrix = fd.assemble(form, mat_type="aij").petscmat
        self._right, self._left = self._matrix.createVecs()
        self._rows, self._columns = map(_shape_of, form.arguments())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = values.ravel()
        self._matrix.mult(self._right, self._left)
        return self._left.array_r.reshape(self._rows).copy()

    def transpose(self, values: np.ndarray) -> np.ndarray:
        self._left.array_w[:] = values.ravel()
        self._matrix.multTranspose(self._left, self._right)
        return self._right.array_r.reshape(self._columns).copy()


class MatrixFree:
    """The same map, by assembling the form's action each time."""

    def __init__(self, form: ufl.Form):
        self._form = form

    @staticmethod
    def _action_of(form: ufl.Form) -> Callable[[np.ndarray], np.ndarray]:
        operand = fd.Function(form.arguments()[1].function_space())
        assemble = assembler(fd.action(form, operand))

        def apply(values: np.ndarray) -> np.ndarray:
            fill(operand, values)
            return assemble()

        return apply

    @cached_property
    def _forward(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._action_of(self._form)

    @cached_property
    def _backward(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._action_of(fd.adjoint(self._form))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._forward(values)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        return self._backward(values)


def linear_map(form: ufl.Form) -> Assembled | MatrixFree:
    """A form's matrix in 2-D, where it is the faster. In 3-D it would fill the memory."""
    mesh = form.arguments()[0].function_space().mesh()
    return MatrixFree(form) if mesh.topological_dimension == 3 else Assembled(form)
