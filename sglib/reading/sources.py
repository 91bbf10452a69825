"""Opening gridded data: NetCDF, GRIB, Zarr, a zip of those, or xarray's own objects.

A format is known by its content, and not by its name. No field's values are read until they are
asked for, so a file may be far larger than the memory.
"""

import logging
import mmap
import os
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError, quote
from . import classic
from .from_xarray import variables_of
from .variable import Variable

if TYPE_CHECKING:
    import xarray

Source: TypeAlias = "str | os.PathLike[str] | xarray.DataArray | xarray.Dataset"
Variables = dict[str, Variable]  # by their paths, which begin with any group or member of a zip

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


def extra(module: str, purpose: str) -> ModuleType:
    """Import a library of the extra `weather`, which is needed for this `purpose`."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{purpose} needs {module}, which cannot be loaded ({quote(error)}). "
            "Install sglib with its extra, as in pip install '/path/to/sglib[weather]'"
        ) from error


@contextmanager
def opened(source: Source) -> Iterator[Variables]:
    """The source's variables. Any InputError in the block gets the source's name before it."""
    with ExitStack() as stack:
        try:
            yield _variables(source, stack)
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


def _variables(source: Source, stack: ExitStack) -> Variables:
    if isinstance(source, str | os.PathLike):
        return _in_file(Path(source), stack)
    import xarray

    if isinstance(source, xarray.DataArray):
        return variables_of(source.to_dataset(name=name_of(source).name))
    if isinstance(source, xarray.Dataset):
        return variables_of(source)
    raise InputError(
        f"expected an xarray DataArray or Dataset, or a file's name, not {quote(type(source))}"
    )


def _in_file(path: Path, stack: ExitStack) -> Variables:
    readers = {"NetCDF": _netcdf, "GRIB": _grib, "Zarr": _zarr, "zip": _zip}
    kind = format_of(path)
    if kind:
        return readers[kind](path.absolute(), stack)
    if not os.path.exists(path):
        raise InputError("no such file")
    if not os.access(path, os.R_OK):
        raise InputError("permission denied")
    raise InputError("not a NetCDF file, nor GRIB, Zarr or a zip of those")


def _netcdf(path: Path, stack: ExitStack) -> Variables:
    from netCDF4 import Dataset

    file = stack.enter_context(path.open("rb"))
    if file.peek(4).startswith(_HDF5):
        # By its name HDF5 would lock the file, and share its state with a user's own open copy.
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        dataset = Dataset("field", memory=image)
    elif classic.Header(file).is_whole:
        dataset = Dataset(path)
    else:
        raise ValueError("its last values are missing")
    stack.enter_context(dataset)
    dataset.set_auto_maskandscale(False)
    return _in_group(dataset, {})


def _in_group(group: Any, above: Mapping[str, Variable]) -> Variables:
    """A NetCDF group's variables, and its subgroups'. They see those of the groups `above`."""
    visible = dict(above)
    for name, stored in group.variables.items():
        attributes = {key: stored.getncattr(key) for key in stored.ncattrs()}
        visible[name] = Variable(name, stored.dimensions, attributes, stored, visible, vars(group))
    found = {name: visible[name] for name in group.variables}
    for name, child in group.groups.items():
        found |= _within(name, _in_group(child, visible))
    return found


def _grib(path: Path, stack: ExitStack) -> Variables:
    """Each kind of level has a Dataset of its own. The index of the messages is not left behind."""
    cfgrib = extra("cfgrib", "a GRIB file")
    index = _scratch(stack) / "{short_hash}.idx"
    options = {"indexpath": str(index), "errors": "raise"}
    log = logging.getLogger("cfgrib.messages")  # it would print the traceback of what it raises
    stack.callback(log.setLevel, log.level)
    log.setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about cfgrib's own calls to xarray
        datasets = cfgrib.open_datasets(
            str(path), backend_kwargs=options, decode_times=False, decode_timedelta=False
        )
    found: Variables = {}
    for number, dataset in enumerate(datasets, 1):
        levels = {field.attrs.get("GRIB_typeOfLevel") for field in dataset.values()}
        group = "-".join(sorted(map(str, levels)))
        if any(known.startswith(f"{group}/") for known in found):
            group += f"-{number}"
        found |= _within(group, variables_of(dataset))
    return found


def _zarr(path: Path, stack: ExitStack) -> Variables:
    import xarray

    zarr = extra("zarr", "a Zarr store")
    store = zarr.storage.LocalStore(path, read_only=True)  # a name could be taken for a URL
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        dataset = xarray.open_zarr(
            store, chunks=None, mask_and_scale=False, decode_times=False, decode_timedelta=False
        )
    return variables_of(stack.enter_context(dataset))


def _zip(path: Path, stack: ExitStack) -> Variables:
    folder = _scratch(stack)
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > shutil.disk_usage(folder).free / 2:
            raise InputError(
                f"it unzips to {size / 1e9:.3g} GB, which is too much for {folder.parent}: "
                "unzip it where there is room, and name the file inside"
            )
        archive.extractall(folder)
    found: Variables = {}
    for member in _members(folder):
        found |= _within(member.relative_to(folder).as_posix(), _in_file(member, stack))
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


def _within(group: str, variables: Variables) -> Variables:
    return {f"{group}/{path}": variable for path, variable in variables.items()}


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sglib-")))
