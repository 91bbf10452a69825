"""The variables of an xarray Dataset, each with the coordinates that say where it lies."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from .cf import Array, is_grid_mapping, named_by, text

if TYPE_CHECKING:
    import xarray

FILE_ATTRIBUTES = "sglib_file_attributes"  # where a variable's encoding keeps those of its file
# Times that came from no file get a unit so small that no number of a user's can match by chance.
_OWN_UNITS = {"m": "microseconds", "M": "microseconds since 2000-01-01"}


def arrays_of(dataset: "xarray.Dataset", selected: Collection[str]) -> dict[str, Array]:
    """Each variable by its name. Those that a user has `selected` by count as coordinates."""
    dataset = dataset.copy()
    wanted = {str(name).lower() for name in selected}
    listed = {name for field in dataset.values() for name in named_by(field, "coordinates")}
    dataset = dataset.set_coords(
        [name for name, array in dataset.items() if _places(array) or str(name).lower() in wanted]
    )
    found = {}
    for name in dataset.variables:
        array = dataset[name]
        array.encoding[FILE_ATTRIBUTES] = dataset.attrs
        # xarray gives a scalar to every field, as it would a wind's 10 m to the height beside it.
        others = listed - set(named_by(array, "coordinates"))
        foreign = [
            other
            for other in others & set(array.coords)
            if not (array[other].ndim or is_grid_mapping(array[other]) or other.lower() in wanted)
        ]
        found[str(name)] = array.drop_vars({name, *foreign} - set(array.dims), errors="ignore")
    return found


def _places(array: Array) -> bool:
    """Whether a variable may say where others lie, though none lists it as a coordinate."""
    is_angle = re.search("lat|lon", str(array.name).lower()) or "degree" in text(array, "units")
    return array.ndim == 1 or is_grid_mapping(array) or (array.ndim > 1 and bool(is_angle))


def as_numbers(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """A user's Dataset, with its dates and Pint's and MetPy's objects as a file would have them."""
    changed = {name: _plain(variable) for name, variable in dataset.variables.items()}
    return dataset.assign({name: plain for name, plain in changed.items() if plain is not None})


def _plain(given: "xarray.Variable") -> "xarray.Variable | None":
    """The variable as numbers and attributes, or None if it is that already."""
    import xarray

    corner: Any = given[(slice(1),) * given.ndim].data if given.size else None
    if hasattr(corner, "magnitude"):
        marks = given.attrs | {"units": str(given.data.units)}
        return xarray.Variable(given.dims, given.data.magnitude, marks)
    first = np.ravel(corner)[0]
    if hasattr(first, "to_dict"):  # MetPy's projection
        return xarray.Variable(given.dims, np.zeros(given.shape), given.attrs | first.to_dict())
    kind = "M" if hasattr(first, "calendar") else given.dtype.kind
    if kind not in _OWN_UNITS:
        return None
    encoding = {"dtype": "f8", "units": given.encoding.get("units", _OWN_UNITS[kind])}
    if encoding["units"].startswith("nano"):  # which cftime lacks
        encoding["units"] = _OWN_UNITS[kind]
    if kind == "M":  # a file that names no calendar has the standard one, and xarray another
        encoding["calendar"] = given.encoding.get(
            "calendar", getattr(first, "calendar", "standard")
        )
    coder = xarray.coders.CFDatetimeCoder() if kind == "M" else xarray.coders.CFTimedeltaCoder()
    times = given.values
    if times.dtype.kind in _OWN_UNITS:  # xarray cannot count in less than the values' own step
        times = times.astype(f"{kind}8[us]")
    return coder.encode(xarray.Variable(given.dims, times, encoding=encoding))
