"""A field from a NetCDF file of any format."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, nearest, quote
from .conventions import coordinates, declared_axis, numbers, refuse_weather, weather_axis
from .layout import REMEDY, Layout, place
from .selection import selected
from .textfile import check_file

MAX_NETCDF_BYTES = 2_000_000_000
MAX_VALUES = 100_000_000
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# CF's attributes that name variables which only describe another.
_POINTERS = ["bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables"]
_POINTERS += ["cell_measures", "formula_terms"]


def read_netcdf(path: Path, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """The increasing axes x, y and perhaps z, and the values on them."""
    with field_in(path, layout) as variable:
        if layout.signed:
            refuse_weather(variable)
        lines, index = axes_of(variable, layout)
        return on_grid(variable, lines, index, coordinates(lines), layout)


@contextmanager
def field_in(path: Path, layout: Layout, content: bytes | None = None) -> Iterator[Any]:
    """The variable, in the file or in the `content` that stands for it. Errors name the file."""
    if content is None:
        check_file(path, MAX_NETCDF_BYTES)
    try:
        with _open(content or path.read_bytes()) as dataset:
            yield _variable(dataset, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"{path}: not a NetCDF file that can be read; it may be damaged or cut short "
            f"({quote(error)})"
        ) from error


def _open(content: bytes) -> Any:
    """The file, unless it was cut short.

    netCDF reads a classic header in chunks, which may reach past the end of a whole file. It reads
    the data of one that was cut as whatever follows. So two endings must give the same last values.
    """
    from netCDF4 import Dataset

    if not content.startswith(b"CDF"):
        return Dataset("field", memory=content)
    ends, spare = [], min(len(content), 1 << 20) + 8192
    for ending in (b"\0", b"\1"):
        with Dataset("field", memory=content + ending * spare) as dataset:
            dataset.set_auto_maskandscale(False)
            filled = (v for v in dataset.variables.values() if v.size)
            ends.append([np.asarray(v[(-1,) * v.ndim]).tobytes() for v in filled])
    if ends[0] != ends[1]:
        raise ValueError("its last values are missing")
    return Dataset("field", memory=content + bytes(spare))


def _variables(group: Any) -> dict[str, Any]:
    """Every variable by its path, those of subgroups too."""
    found = dict(group.variables)
    for name, child in group.groups.items():
        found |= {f"{name}/{path}": variable for path, variable in _variables(child).items()}
    return found


def _named(name: str, names: Any, what: str) -> str:
    """The name as the file spells it. Case counts only where it must."""
    found = [name] if name in names else [n for n in names if n.lower() == name.lower()]
    if len(found) != 1:
        shown = [known if known.isprintable() else quote(known) for known in names]
        raise InputError(f"there is no {what} {quote(name)}: {nearest(name, shown[:30])}")
    return found[0]


def _variable(dataset: Any, layout: Layout) -> Any:
    """The variable that was asked for; else the one with the usual name; else the only field."""
    variables, name = _variables(dataset), layout.variable
    if name is not None:
        return variables[_named(name.lstrip("/"), variables, "variable")]
    pointers = (str(getattr(v, pointer, "")) for v in variables.values() for pointer in _POINTERS)
    metadata = {word.rstrip(":") for word in " ".join(pointers).split()}
    fields = [path for path, v in variables.items() if v.ndim >= 2 and v.name not in metadata]
    fields = [path for path in fields if np.dtype(variables[path].dtype).kind in "iuf"]
    usual = (path for path, v in variables.items() if v.name.lower() in layout.names)
    found = [path for path in usual if variables[path].ndim >= 2] or fields
    if len(found) != 1:
        raise InputError(
            f"expected one variable named {layout.names[0]}, found {quote(found)}: "
            f"name it with {layout.table}.variable"
        )
    return variables[found[0]]


def axes_of(variable: Any, layout: Layout) -> tuple[list[Any], tuple[slice, ...]]:
    """The variables that hold the axes x, y and perhaps z, and the part of the field to read."""
    lines: dict[str, Any] = {}
    group = variable.group()
    while group is not None:  # a group sees the coordinates of those above it
        lines = {name: v for name, v in group.variables.items() if v.ndim <= 1} | lines
        group = group.parent
    lines = {n: v for n, v in lines.items() if set(v.dimensions) <= set(variable.dimensions)}
    parts = {d: slice(None) for d in variable.dimensions}
    for name, value in (layout.select or {}).items():
        line = lines[_named(str(name), lines, "coordinate")]
        parts |= dict.fromkeys(line.dimensions, selected(line, value))
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    spanned = [d for d, size in sizes if size != 1 and parts[d] == slice(None)]
    lines = {name: line for name, line in lines.items() if set(line.dimensions) & set(spanned)}
    for dimension in spanned:
        if not any(line.dimensions[0] == dimension for line in lines.values()):
            raise InputError(f"the dimension {quote(dimension)} has no coordinate values")

    if layout.axes:
        found = [lines[_named(name, lines, "axis")] for name in layout.axes]
    else:
        axis_of = weather_axis if layout.weather else declared_axis
        by_axis = {axis_of(line): line for line in lines.values()}
        by_axis |= {name.lower(): line for name, line in lines.items()}
        if layout.in_slice and "z" in by_axis:
            by_axis.setdefault("y", by_axis["z"])
        found = [by_axis[axis] for axis in "xyz"[: len(spanned)] if axis in by_axis]
    if len(found) < 2 or sorted(line.dimensions[0] for line in found) != sorted(spanned):
        raise InputError(
            f"the field's dimensions must be x, y and perhaps z, not {quote(tuple(spanned))}. "
            f"Name them in that order with {layout.table}.axes. Any other must have one value, "
            f"which {layout.table}.select can pick"
        )
    return found, tuple(parts[d] for d in variable.dimensions)


def on_grid(
    variable: Any, lines: list[Any], index: tuple, axes: list[np.ndarray], layout: Layout
) -> tuple[list[np.ndarray], np.ndarray]:
    """The `axes`, which are the values of `lines`, in order, and the field on them."""
    if (count := math.prod(map(len, axes))) > MAX_VALUES:
        raise InputError(f"{layout.names[0]} has {count:,} values; the limit is {MAX_VALUES:,}")
    first = [variable.dimensions.index(line.dimensions[0]) for line in lines]
    values = np.moveaxis(numbers(variable, not layout.signed, index), first, range(len(first)))
    values = values.reshape(values.shape[: len(first)])[np.ix_(*map(np.argsort, axes))]
    axes = [np.sort(axis) for axis in axes]
    for name, axis in zip("xyz", axes, strict=False):
        if not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
            raise InputError(f"the axis {name} has a duplicate or missing value")

    if layout.missing is not None:
        values[np.isnan(values)] = layout.missing
    if (bad := np.isinf(values) if layout.signed else ~np.isfinite(values) | (values < 0)).any():
        index = tuple(np.argwhere(bad)[0])
        value, where = values[index], place(axes, index)
        if np.isnan(value):
            raise InputError(
                f"alpha is missing or not finite ({np.isnan(values).sum():,} in all) at {where}. "
                f"{REMEDY}"
            )
        fault = "infinite" if np.isinf(value) else "negative"
        raise InputError(f"{layout.names[0]} is {fault} ({value:g}) at {where}")
    return axes, values
