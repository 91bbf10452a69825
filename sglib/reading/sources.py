"""Opening gridded data: NetCDF, GRIB, Zarr, a zip of those, or xarray's own objects.

A format is known by its content, and not by its name. No field's values are read until they are
asked for, so a file may be far larger than the memory.
"""

import mmap
import os
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, TypeAlias

from ..errors import InputError, quote
from . import classic
from .cf import AS_STORED, Array, decoded
from .datasets import arrays_of, as_numbers
from .grib import open_grib
from .zarr_store import open_zarr

if TYPE_CHECKING:
    import xarray

Source: TypeAlias = "str | os.PathLike[str] | xarray.DataArray | xarray.Dataset"
Variables = dict[str, Array]  # by their paths, which begin with any group or member of a zip
Groups: TypeAlias = "dict[str, xarray.Dataset]"

_HDF5 = b"\x89HDF"
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_BULLETIN = 128  # the bytes of a heading that may come before a GRIB message


def name_of(source: Source) -> Path:
    """What messages call the source."""
    if isinstance(source, str | os.PathLike):
        return Path(source)
    return Path(str(getattr(source, "name", None) or "field").replace("/", " "))


def chosen_field(source: Source) -> str | None:
    """The name of the field that a DataArray is. Any other source leaves the choice open."""
    return name_of(source).name if hasattr(source, "to_dataset") else None


def format_of(path: Path) -> str:
    """One of "NetCDF", "GRIB", "Zarr" and "zip", or an empty text for anything else."""
    with suppress(OSError):
        if any((path / mark).is_file() for mark in _ZARR_MARKS):
            return "Zarr"
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            start = file.read(_BULLETIN)
        if start[:4] in (*classic.SIGNATURES, _HDF5):
            return "NetCDF"
        if start.startswith(b"PK\x03\x04"):
            return "zip"
        _, found, rest = start.partition(b"GRIB")
        if found and rest[3:4] in (b"\x01", b"\x02"):  # its edition
            return "GRIB"
    return ""


@contextmanager
def opened(source: Source, selected: Collection[str] = ()) -> Iterator[Variables]:
    """The source's variables. Any InputError in the block gets the source's name before it.

    `selected` are the names that a user has given for coordinates.
    """
    with ExitStack() as stack:
        try:
            yield {
                f"{group}/{name}".lstrip("/"): array
                for group, dataset in _groups(source, stack).items()
                for name, array in arrays_of(dataset, selected).items()
            }
        except InputError as error:
            raise InputError(f"{name_of(source)}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # each library has errors of its own for damaged data
            if not isinstance(source, str | os.PathLike):
                raise InputError(f"{name_of(source)} cannot be read ({quote(error)})") from error
            raise InputError(
                f"{source}: not a {format_of(Path(source))} file that can be read; it may be "
                f"damaged or cut short ({quote(error)})"
            ) from error


def _groups(source: Source, stack: ExitStack) -> Groups:
    if isinstance(source, str | os.PathLike):
        return _in_file(Path(source), stack)
    import xarray

    if isinstance(source, xarray.DataArray):
        return {"": as_numbers(source.to_dataset(name=name_of(source).name))}
    if isinstance(source, xarray.Dataset):
        return {"": as_numbers(source)}
    raise InputError(
        f"expected an xarray DataArray or Dataset, or a file's name, not {quote(type(source))}"
    )


def _in_file(path: Path, stack: ExitStack) -> Groups:
    readers = {"NetCDF": _netcdf, "GRIB": _grib, "Zarr": _zarr, "zip": _zip}
    kind = format_of(path)
    if kind:
        return readers[kind](path.absolute(), stack)
    if not os.path.exists(path):
        raise InputError("no such file")
    if not os.access(path, os.R_OK):
        raise InputError("permission denied")
    raise InputError("not a NetCDF file, nor GRIB, Zarr or a zip of those")


def _netcdf(path: Path, stack: ExitStack) -> Groups:
    import xarray

    file = stack.enter_context(path.open("rb"))
    content: Path | memoryview = path
    if file.peek(4).startswith(_HDF5):
        # By its name HDF5 would lock the file, and share its state with a user's own open copy.
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    elif not classic.Header(file).is_whole:
        raise ValueError("its last values are missing")
    groups = xarray.open_groups(content, engine="netcdf4", **AS_STORED)
    for dataset in groups.values():
        stack.callback(dataset.close)
    return _inheriting({group: decoded(dataset) for group, dataset in groups.items()})


def _grib(path: Path, stack: ExitStack) -> Groups:
    return open_grib(path, _scratch(stack), stack)


def _zarr(path: Path, stack: ExitStack) -> Groups:
    return _inheriting(open_zarr(path))


def _inheriting(groups: Groups) -> Groups:
    """Give each group the axes and grid mappings of those above it, where it has none."""
    found: Groups = {}
    for group, dataset in sorted(groups.items()):
        for parent in PurePosixPath(group).parents:
            above = {
                name: variable
                for name, variable in groups[str(parent)].variables.items()
                if name not in dataset.variables
                and variable.ndim <= 1
                and variable.sizes.items() <= dataset.sizes.items()
            }
            dataset = dataset.assign(above)
        found[group.strip("/")] = dataset
    return found


def _zip(path: Path, stack: ExitStack) -> Groups:
    folder = _scratch(stack)
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > shutil.disk_usage(folder).free / 2:
            raise InputError(
                f"it unzips to {size / 1e9:.3g} GB, which is too much for {folder.parent}: "
                "unzip it where there is room, and name the file inside"
            )
        archive.extractall(folder)
    found = {
        (member.relative_to(folder) / group).as_posix(): dataset
        for member in _members(folder)
        for group, dataset in _in_file(member, stack).items()
    }
    if not found:
        raise InputError("it is a zip file, but holds no NetCDF, GRIB or Zarr")
    return found


def _members(path: Path) -> Iterator[Path]:
    """The gridded data at a path or below it."""
    if format_of(path) in ("NetCDF", "GRIB", "Zarr"):
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            yield from _members(child)


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sglib-")))
