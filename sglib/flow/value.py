"""An array that the tape, or a user, may come to need as a Function."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..fem.geometry import Space
from ..fem.tape.blocks import Operation, apply
from ..fem.values import fill, owned


class Value:
    """An array that becomes a Function on `space()` only when its `function` is asked for.

    So parcels need no mesh for their rows, unless they are on a tape.
    """

    def __init__(
        self, space: Callable[[], Space], name: str | None = None, values: np.ndarray | float = 0.0
    ):
        self.space = space
        self._name = name
        self._values = values

    @classmethod
    def of(cls, function: fd.Function) -> Self:
        value = cls(function.function_space)
        value.function = function
        return value

    @cached_property
    def function(self) -> fd.Function:
        """The Function, which from now on holds the values."""
        with stop_annotating():
            return fill(fd.Function(self.space(), name=self._name), self._values)

    @property
    def _is_a_function(self) -> bool:
        return "function" in vars(self)

    def get(self) -> np.ndarray:
        """A copy of the values that this rank owns."""
        return owned(self.function) if self._is_a_function else np.array(self._values)

    def set(self, values: np.ndarray | float) -> None:
        """Replace the values, off the tape."""
        if self._is_a_function:
            fill(self.function, values)
        else:
            self._values = values

    def compute(self, operation: Operation, *inputs: "Value") -> Self:
        """Replace the values by an operation's output, and record that if a tape is recording."""
        if annotate_tape():
            apply(operation, [value.function for value in inputs], self.function)
        else:
            self.set(operation.forward(*(value.get() for value in inputs)))
        return self
