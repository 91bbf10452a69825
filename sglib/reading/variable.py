"""A variable of a gridded file, and what the CF conventions make of its stored numbers.

The decoding is ours because xarray ignores valid ranges. `cf_xarray` is not used: it would replace
one small table, needs exact spellings, and takes a rotated longitude for X.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..errors import quote
from ..model.units import measure

# CF's attributes that name variables which only describe another.
_POINTERS = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "formula_terms",
    "grid_mapping",
)

Picks = Mapping[str, int]  # the one place that is selected along each of some dimensions


class Stored(Protocol):
    """An array that is read only where it is indexed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, index: Any) -> Any: ...


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable, whatever the format of its file.

    `neighbours` are the variables that it can refer to, by their names.
    """

    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    stored: Stored
    neighbours: Mapping[str, "Variable"] = field(repr=False)
    file_attributes: Mapping[str, Any] = field(repr=False)

    def __str__(self) -> str:
        return quote(self.name)

    @property
    def dtype(self) -> np.dtype:
        """The type of the stored values."""
        return np.dtype(self.stored.dtype)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "iuf"

    def text(self, attribute: str) -> str:
        """An attribute in lower case, or an empty text if there is none."""
        return str(self.attributes.get(attribute, "")).strip().lower()

    def size(self, unit: str) -> float | None:
        """The variable's own unit as a multiple of `unit`, or None if it is no such quantity."""
        return measure(str(self.attributes.get("units", "")), unit)

    def named_by(self, *attributes: str) -> list[str]:
        """The names that these attributes list. With none, those of all CF's such attributes."""
        lists = (str(self.attributes.get(attribute, "")) for attribute in attributes or _POINTERS)
        return [word.rstrip(":") for word in " ".join(lists).split()]

    def coordinates(self) -> dict[str, "Variable"]:
        """The neighbours that say where its values lie: CF's own, and any other along one axis."""
        listed = self.named_by("coordinates")
        return {
            name: other
            for name, other in self.neighbours.items()
            if other is not self
            and set(other.dimensions) <= set(self.dimensions)
            and (name in listed or len(other.dimensions) == 1)
        }

    def numbers(self, picks: Picks | None = None, exact_zeros: bool = False) -> np.ndarray:
        """The unpacked values, with NaN for those that are missing.

        Only the `picks` are read, and their dimensions are dropped. With `exact_zeros`, a packed
        value within half a step of zero is zero.

        netCDF4 would ignore a mark that is not of the data's own type, and xarray any valid range.
        Both would then take what is marked as missing for data.
        """
        index = tuple((picks or {}).get(dimension, slice(None)) for dimension in self.dimensions)
        raw = np.asarray(self.stored[index or ...])
        if raw.dtype.kind == "i" and self.text("_Unsigned") == "true":
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        packing = _Packing(self, raw)
        values = packing.values
        if exact_zeros and packing.is_integer and "add_offset" in self.attributes:
            values = np.where(packing.near(0), 0, values)
        return np.where(packing.marked() | packing.invalid(), np.nan, values)


class _Packing:
    """The `raw` numbers that were read from a `variable`, and its marks of missing data."""

    def __init__(self, variable: Variable, raw: np.ndarray):
        self._variable = variable
        self._raw = raw
        self._step = np.asarray(variable.attributes.get("scale_factor", 1), float).item()
        self._offset = np.asarray(variable.attributes.get("add_offset", 0), float).item()
        self.is_integer = raw.dtype.kind != "f"
        self.values = raw.astype(float) * self._step + self._offset

    def near(self, value: float) -> np.ndarray:
        """Where the unpacked values are within half a step of this one."""
        return np.abs(self.values - value) <= abs(self._step) / 2

    def marked(self) -> np.ndarray:
        """Where the fill value or a missing value stands."""
        missing = np.isin(self._raw, self._mark("_FillValue", self._default_fill()))
        for value in self._mark("missing_value", []):
            is_unpacked = self.is_integer and value % 1 != 0  # no stored number can equal it
            missing = missing | (self.near(value) if is_unpacked else self._raw == value)
        return missing

    def invalid(self) -> np.ndarray:
        """Where the values are outside the valid range."""
        low, high = self._mark("valid_range", [-np.inf, np.inf])
        (low,) = self._mark("valid_min", low)
        (high,) = self._mark("valid_max", high)
        invalid = (self._raw < low) | (self._raw > high)

        # CF puts the range in packed units. One of floats is often in the field's: take what fits.
        floats = [bound for bound in (low, high) if bound.dtype.kind == "f" and np.isfinite(bound)]
        if self.is_integer and floats and (self._step, self._offset) != (1, 0):
            slack = abs(self._step) / 2
            beyond = (self.values < low - slack) | (self.values > high + slack)
            if any(bound % 1 for bound in floats) or beyond.sum() <= invalid.sum():
                return beyond
        return invalid

    def _mark(self, name: str, default: Any) -> np.ndarray:
        """An attribute as the stored numbers have it. Whole numbers compare with any float."""
        value = np.ravel(self._variable.attributes.get(name, default))
        if self.is_integer and value.dtype == self._variable.dtype.newbyteorder("="):
            return value.view(self._raw.dtype.newbyteorder("="))
        if value.dtype.kind in "iu":
            return value
        with np.errstate(over="ignore"):
            return value.astype(float if self.is_integer else self._raw.dtype)

    def _default_fill(self) -> np.ndarray:
        """What NetCDF's unwritten values hold. Bytes have no value to spare for that."""
        from netCDF4 import default_fillvals

        kind = self._variable.dtype.newbyteorder("=")
        has_one = kind.itemsize > 1 and kind.str[1:] in default_fillvals
        return np.array([default_fillvals[kind.str[1:]]] if has_one else [], kind)
