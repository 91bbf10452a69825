"""An array that the tape, or a user, may come to need as a Function."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..fem.geometry import Space
from ..numerics.assembly import fill, owned


class Value:
    """An array that becomes a Function on `space()` only when its `function` is asked for."""

    def __init__(
        self, space: Callable[[], Space], name: str | None = None, values: np.ndarray | float = 0.0
    ):
        self.space = space
        self._name = name
        self._values = values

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
