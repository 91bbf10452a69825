"""Files that are either whole or absent, and archives that carry their format's version.

Each version of a format adds the following to the one before it.

`result.npz`, `checkpoint.npz` and `run.json`:

- 2: the problem's `boundary`, `model`, `geopotential`, `units` and `grows`; a `fingerprint` of its
  density; the settings `parcels`, `tolerance` and `linear_solver`; parcels and their box; and the
  warnings. Version 1 is read with what its runs had.
- 3: runs at ε = 0, with their cells, and null for the settings of a mesh. The setting
  `quadrature_degree`. The units' `latitude`, `south` and `level`. A checkpoint's reconstruction of
  the first parcels is blurred axis by axis.
- 4: the problem's `forcing`, `shear` and `balance`. The units' `map_scale` and `y0`. A snapshot's
  `deformation`, and on a mesh its parcels' `force`. A checkpoint's marks of a forcing's function.
- 5: the setting `stabilisation`, which is 0 in every earlier run. The setting `accuracy`, and the
  section `control`. A checkpoint's `t` and `step_size`, and its null `steps` if they have lengths
  of their own. The settings `mesh` and `term`. The units' `on_the_map`.

`diagnostics.csv`:

- 2: `invariant` and `rms_v`, which a resumed run of version 1 leaves empty in its stored rows.
- 3: `work`.

`flow.pvd` and `frames/`:

- 2: the parcels, as part 1 of each time.
- 3: at ε = 0, each parcel's `place`.

`physical.nc`:

- 2: CF's attributes, and its order of dimensions: `component`, z, y, x. Version 1 has x, y, z,
  `component`, so select by name to read both. Each axis has its `problem_unit`, which `--resume`
  adds to a file without it. An axis with no units is marked m.
- 3: `potential_vorticity` and `ageostrophic_wind`.
- 4: a weather field's winds are those on the sphere, where they were the plane's.

`history.nc`:

- 2: the same two fields. A resumed file of version 1 goes on without them.
- 3: under deformation the grid holds the basin at every time, and `x_span` has its ends. A weather
  field's winds are those on the sphere, so a resumed run of one goes on in `history.2.nc`.

A notebook's `record.json`:

- 2: its answer, and each verdict's `where` and `kind`.
- 3: what speaks `against` its answer, its `key_figures`, and which parameters are `sizes`.
"""

import json
import os
import shutil
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..model.units import Units

# Raise a version when its format changes, and teach the reader the older ones.
VERSIONS = {
    "diagnostics": 3,
    "result": 5,
    "checkpoint": 5,
    "run": 5,
    "frames": 3,
    "physical": 4,
    "history": 3,
    "record": 3,
    "report": 1,
}
# What the description of a run has gained since format 1, with the values that older runs had.
_ADDED: dict[str, dict[str, Any]] = {
    "problem": {"boundary": "neumann", "grows": False, "model": "standard", "shear": 1.0}
    | dict.fromkeys(("fingerprint", "geopotential", "units", "forcing", "balance")),
    "settings": {"parcels": None, "tolerance": 1e-10, "linear_solver": "direct"}
    | {"quadrature_degree": None, "stabilisation": 0.0, "accuracy": None}
    | {"mesh": None, "term": None},
}
PARTIAL = ".partial"
PREVIOUS = (
    "sglib-previous"  # the folder, within an output folder, of results that are being replaced
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Name `path` in any OSError. That of a failed write names no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        with naming(path):
            yield partial
            _sync(partial)
            partial.replace(path)
        # Or a power cut could undo the renaming, and keep a checkpoint that was written after it.
        with suppress(OSError):  # some file systems cannot sync a folder
            _sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def set_aside(folder: Path, files: Iterable[Path]) -> None:
    """Move these files of a folder to its `PREVIOUS`, until what replaces them is finished.

    If that holds files already, these are of an attempt that never finished, and are deleted.
    """
    previous = folder / PREVIOUS
    is_taken = previous.exists()
    for file in files:
        if is_taken:
            file.unlink()
        else:
            place = previous / file.relative_to(folder)
            place.parent.mkdir(parents=True, exist_ok=True)
            file.rename(place)


def drop_previous(folder: Path) -> None:
    """Delete what was `set_aside`."""
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def stamp(kind: str) -> dict[str, Any]:
    """The entries that name a file's format."""
    return {"format": f"sglib {kind}", "format_version": VERSIONS[kind]}


def check_stamp(header: Any, kind: str, path: Path) -> None:
    if not isinstance(header, dict) or header.get("format") != f"sglib {kind}":
        raise InputError(f"{path} is not an sglib {kind} file")
    version = header.get("format_version")
    if version not in range(1, VERSIONS[kind] + 1):
        raise InputError(f"{path} has format {version}, which needs a newer sglib")


def upgraded(header: Any, kind: str, path: Path) -> dict[str, Any]:
    """The header of a result, a checkpoint or a run's record, in today's format."""
    check_stamp(header, kind, path)
    parameters = header.get("parameters", header)
    for section, entries in _ADDED.items():
        if section in parameters:
            parameters[section] = entries | parameters[section]
    units = parameters.get("problem", {}).get("units")
    if units:
        parameters["problem"]["units"] = asdict(Units(**units))
    return header


def chunks_of(array: Any) -> Iterable[np.ndarray]:
    """An array's rows in order. One that lies on many ranks has `chunks` to give them by."""
    return getattr(array, "chunks", [array])


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whose entry `header` is JSON."""
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, given in {"header": json.dumps(stamp(kind) | header), **arrays}.items():
            array = given if hasattr(given, "chunks") else np.asarray(given)
            layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(entry, layout)
                for chunk in chunks_of(array):
                    entry.write(chunk.tobytes())


def read_header(path: Path, kind: str) -> dict[str, Any]:
    return read_archive(path, kind, names=["header"])[0]


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except MemoryError:
        raise
    except Exception as error:  # a flipped bit can ask zipfile for a password, or for bzip2
        raise InputError(f"{path} is damaged, or is not an sglib {kind} file") from error


def read_record(path: Path) -> dict[str, Any]:
    """A run's `run.json`."""
    with _reading(path, "run") as file:
        record = json.load(file)
    return upgraded(record, "run", path)


def read_archive(
    path: Path, kind: str, names: Sequence[str] | None = None, mapped: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read a stored file's header and its arrays.

    `mapped` tables stay on the disk until their rows are read. `verify` checks those.
    """
    with _reading(path, kind) as file, np.load(file, allow_pickle=False) as archive:
        arrays = _mapped(file, archive.zip) if mapped else {}
        arrays |= {name: archive[name] for name in names or archive if name not in arrays}
        header = json.loads(arrays.pop("header").item())
    return upgraded(header, kind, path), arrays


def verify(path: Path, kind: str) -> None:
    """Check an archive's checksums, without holding any array."""
    with _reading(path, kind) as file, zipfile.ZipFile(file) as archive:
        damaged = archive.testzip()
        if damaged:
            raise zipfile.BadZipFile(damaged)


def _mapped(file: BinaryIO, archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The arrays of floats that are not compressed."""
    found: dict[str, np.ndarray] = {}
    for entry in archive.infolist():
        file.seek(entry.header_offset + 26)  # to the lengths of its name and extra field
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
        if entry.compress_type == zipfile.ZIP_STORED and np.lib.format.read_magic(file) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
            if dtype.kind == "f" and shape and all(shape) and not by_columns:
                name = entry.filename.removesuffix(".npy")
                found[name] = np.memmap(file, dtype, "r", file.tell(), shape)
    return found
