"""Where a gridded file keeps its density, and what stands in for missing data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, finite, quote

REMEDY = "If there is no fluid there, set density.missing = 0"


@dataclass(frozen=True)
class Layout:
    """The names of the density and of its axes x, y and z, and the value of missing data."""

    variable: str | None = None
    axes: Sequence[str] | None = None
    missing: float | None = None
    signed: bool = False  # for a geopotential, which may be negative, and whose gaps stay NaN
    in_slice: bool = False  # its second axis is vertical, so a file may call that z
    select: Mapping[str, Any] | None = None  # a value for each of the other dimensions

    @property
    def names(self) -> tuple[str, ...]:
        """The names that the field may have, unless `variable` gives another."""
        return ("geopotential", "p") if self.signed else ("alpha",)

    @property
    def table(self) -> str:
        """The problem file's table that describes it."""
        return "initial" if self.signed else "density"

    @property
    def gap(self) -> float | None:
        """What stands in for missing data, unless they are refused."""
        return np.nan if self.signed else self.missing

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str | None):
            raise InputError(f"variable must be a name in quotes, not {quote(self.variable)}")
        axes = self.axes
        if axes is not None and not (
            isinstance(axes, list | tuple)
            and all(isinstance(name, str) for name in axes)
            and len({name.lower() for name in axes}) == len(axes) in (2, 3)
        ):
            raise InputError(f"axes must be a list of 2 or 3 different names, not {quote(axes)}")
        if not isinstance(self.select, Mapping | None):
            shown = quote(self.select)
            raise InputError(f"select must be a table, as in {{ level = 500 }}, not {shown}")
        if self.missing is not None and finite("missing", self.missing) < 0:
            raise InputError(f"missing must not be negative, but is {self.missing:g}")


def place(axes: Sequence[np.ndarray], index: Sequence[Any]) -> str:
    """A point of the grid, for a message."""
    return ", ".join(f"{n} = {a[i]:.10g}" for n, a, i in zip("xyz", axes, index, strict=False))
