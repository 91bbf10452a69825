"""What the CF conventions say of a variable, where xarray's decoding leaves off."""

import warnings
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..errors import quote
from ..model.units import measure

if TYPE_CHECKING:
    import xarray

Array: TypeAlias = "xarray.DataArray"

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
RANGES = ("valid_range", "valid_min", "valid_max")
# Keywords that open a file as it is stored. `open_groups` ignores decode_cf=False.
AS_STORED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
# A format may put a function in a field's encoding, to refuse the values that have been read.
# Its argument says whether they are a density's.
CHECK = "sglib_check"


def called(array: Array) -> str:
    """Its name, for a message."""
    return quote(str(array.name))


def _attribute(array: Array, name: str) -> str:
    return str(array.attrs.get(name, array.encoding.get(name) or ""))


def text(array: Array, attribute: str) -> str:
    """An attribute in lower case, or an empty text if there is none."""
    return _attribute(array, attribute).strip().lower()


def size(array: Array, unit: str) -> float | None:
    """The variable's own unit as a multiple of `unit`, or None if it is no such quantity."""
    return measure(_attribute(array, "units"), unit)


def named_by(array: Array, *attributes: str) -> list[str]:
    """The names that these attributes list. With none, those of all CF's such attributes."""
    lists = (_attribute(array, attribute) for attribute in attributes or _POINTERS)
    return [word.rstrip(":") for word in " ".join(lists).split()]


def is_numeric(array: "Array | xarray.Variable") -> bool:
    return array.dtype.kind in "iuf"


def is_grid_mapping(array: Array) -> bool:
    return any(text(array, mark) for mark in ("grid_mapping_name", "crs_wkt", "spatial_ref"))


def decoded(stored: "xarray.Dataset") -> "xarray.Dataset":
    """A file's variables, unpacked and masked. Times stay numbers, so any unit will do."""
    import xarray

    for variable in filter(is_numeric, stored.variables.values()):
        variable.attrs = _mended(variable)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # of several fill values
        return xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)


def _mended(stored: "xarray.Variable") -> dict[str, Any]:
    """The attributes, such that xarray takes no missing value for data, and loses no digit."""
    from netCDF4 import default_fillvals

    attributes = dict(stored.attrs)
    kind = stored.dtype.newbyteorder("=")
    for name in {"scale_factor", "add_offset"} & set(attributes):
        attributes[name] = np.asarray(attributes[name], float).reshape(())[()]

    # NetCDF's unwritten values hold a default. Bytes have none to spare, and counts stay whole.
    may_be_unwritten = kind.itemsize > 1 and (stored.ndim > 1 or kind.kind == "f")
    if may_be_unwritten and kind.str[1:] in default_fillvals:
        attributes.setdefault("_FillValue", kind.type(default_fillvals[kind.str[1:]]))

    if "missing_value" in attributes:  # xarray compares it as it stands with the stored numbers
        marks = np.ravel(attributes["missing_value"]).astype(float)
        if kind.kind == "f":
            with np.errstate(over="ignore"):
                marks = marks.astype(kind)
        else:
            packed = (marks - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1)
            marks = np.where(marks % 1 == 0, marks, np.rint(packed))
        attributes["missing_value"] = marks

    if kind.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        attributes["_Unsigned"] = "true"
        for name in {"missing_value", *RANGES} & set(attributes):
            marks = np.asarray(attributes[name])
            attributes[name] = marks + (marks < 0) * 256**kind.itemsize
    return attributes


def values_of(array: Array, is_density: bool = False) -> np.ndarray:
    """Read the values, with NaN for those that are missing.

    A packed density that is within half a step of zero is zero.
    """
    values = np.array(array.values, float)
    if CHECK in array.encoding:
        array.encoding[CHECK](is_density)
    if set(RANGES) & set(array.attrs):
        values[~_is_valid(array, values)] = np.nan
    if is_density and "add_offset" in array.encoding:
        values[np.abs(values) <= _rounding(array)] = 0
    return values


def _rounding(array: Array) -> float:
    """Half of the step between the values, if they were stored as whole numbers."""
    is_whole = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "iu"
    return is_whole * abs(array.encoding.get("scale_factor", 1)) / 2


def _is_valid(array: Array, values: np.ndarray) -> np.ndarray:
    """Where the values are within their valid range, which xarray ignores.

    CF puts the range in packed units, but one of floats is often in the field's. If it is of whole
    numbers it could be either, and the reading that keeps more values is taken.
    """
    low, high = np.ravel(array.attrs.get("valid_range", [-np.inf, np.inf]))
    (low,) = np.ravel(array.attrs.get("valid_min", low))
    (high,) = np.ravel(array.attrs.get("valid_max", high))
    bounds = np.array([low, high], float)
    given = [bound for bound in (low, high) if np.isfinite(float(bound))]

    def within(bounds: np.ndarray) -> np.ndarray:
        slack = _rounding(array) or 1e-7 * np.abs(bounds)
        low, high = bounds + slack * np.array([-1, 1])
        return (low <= values) & (values <= high)

    if not {"scale_factor", "add_offset"} & set(array.encoding):
        # After arithmetic an array has lost its packing, but may have kept its packed range.
        is_stale = array.dtype.kind == "f" and "dtype" not in array.encoding
        is_stale &= all(bound.dtype.kind in "iu" and bound.itemsize <= 2 for bound in given)
        return within(bounds) | is_stale
    step = array.encoding.get("scale_factor", 1)
    as_packed = within(np.sort(bounds * step + array.encoding.get("add_offset", 0)))
    if all(bound.dtype.kind in "iu" for bound in given):
        return as_packed
    if any(float(bound) % 1 for bound in given):
        return within(bounds)
    return max(within(bounds), as_packed, key=np.sum)
