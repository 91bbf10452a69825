"""The variables of an xarray Dataset, as a file would hold them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.units import measure
from .variable import Stored, Variable

if TYPE_CHECKING:
    import xarray

_RANGES = ("valid_range", "valid_min", "valid_max")
# Times that came from no file get a unit so small that no number of a user's can match by chance.
_OWN_UNIT = "microseconds"


def variables_of(dataset: "xarray.Dataset") -> dict[str, Variable]:
    """Each variable by its name. No field's values are read."""
    found: dict[str, Variable] = {}
    for name, given in dataset.variables.items():
        stored, attributes = _undecoded(given)
        if name in dataset.data_vars:
            attributes["coordinates"] = " ".join(map(str, dataset[name].coords))
        dimensions = tuple(map(str, given.dims))
        found[str(name)] = Variable(str(name), dimensions, attributes, stored, found, dataset.attrs)
    return found


def _undecoded(given: "xarray.Variable") -> tuple[Stored, dict[str, Any]]:
    """The values and the attributes, with what xarray, MetPy and Pint have moved put back."""
    moved = ("grid_mapping", "formula_terms", "bounds")
    attributes = {name: given.encoding[name] for name in moved if name in given.encoding}
    attributes |= given.attrs
    corner: Any = given[(slice(1),) * given.ndim].data if given.size else None
    if hasattr(corner, "magnitude"):
        return np.asarray(given.data.magnitude), attributes | {"units": str(given.data.units)}
    if given.dtype.kind == "m":
        unit = given.encoding.get("units", _OWN_UNIT)
        seconds = given.values / np.timedelta64(1, "s")
        return np.asarray(seconds / (measure(unit, "s") or np.nan)), attributes | {"units": unit}

    first = np.ravel(corner)[0]
    if given.dtype.kind == "M" or hasattr(first, "calendar"):
        numbers, marks = _counted(given)
        return numbers, attributes | marks
    if hasattr(first, "to_dict"):  # MetPy's projection
        return np.zeros(given.shape), attributes | first.to_dict()
    return given, _with_unpacked_ranges(attributes, given)


def _counted(dates: "xarray.Variable") -> tuple[np.ndarray, dict[str, str]]:
    """Dates as CF counts them, and the attributes that say how."""
    from netCDF4 import date2num

    values = dates.values.astype("M8[us]") if dates.dtype.kind == "M" else dates.values
    listed = np.ravel(values).tolist()  # with None for no date
    known = [date for date in listed if date is not None]
    if not known:
        return np.full(dates.shape, np.nan), {}
    calendar = getattr(known[0], "calendar", "proleptic_gregorian")
    units = dates.encoding.get("units", "")
    if not units or units.startswith("nano"):
        units = f"{_OWN_UNIT} since {known[0].isoformat()}"
    numbers = np.full(len(listed), np.nan)
    numbers[[date is not None for date in listed]] = date2num(known, units, calendar)
    return numbers.reshape(dates.shape), {"units": units, "calendar": calendar}


def _with_unpacked_ranges(attributes: dict[str, Any], given: "xarray.Variable") -> dict[str, Any]:
    """xarray unpacks the values, but leaves their valid range as it was stored."""
    step = given.encoding.get("scale_factor")
    offset = given.encoding.get("add_offset")
    for name in _RANGES:
        bounds = np.asarray(attributes.get(name, np.nan))
        is_packed = bounds.dtype.kind in "iu" and bounds.dtype.itemsize <= 2
        if not is_packed or given.dtype.kind != "f":
            continue
        del attributes[name]
        if step is not None and step > 0:
            slack = {"valid_min": -0.5, "valid_max": 0.5}.get(name, [-0.5, 0.5])
            attributes[name] = (bounds + np.asarray(slack)) * step + (offset or 0)
    return attributes
