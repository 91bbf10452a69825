"""Files that are either whole or absent, and archives that carry their format's version."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError

# Raise a version when its format changes, and teach the reader the older ones.
VERSIONS = {
    "diagnostics": 2,
    "result": 2,
    "checkpoint": 2,
    "run": 2,
    "frames": 2,
    "physical": 2,
    "record": 2,
    "report": 1,
}
# What the description of a run has gained since format 1, with the values that older runs had.
_ADDED: dict[str, dict[str, Any]] = {
    "problem": {
        "boundary": "neumann",
        "fingerprint": None,
        "grows": False,
        "geopotential": None,
        "model": "standard",
        "units": None,
    },
    "settings": {"parcels": None, "tolerance": 1e-10},
}
PARTIAL = ".partial"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def stamp(kind: str) -> dict[str, Any]:
    """The entries that name a file's format."""
    return {"format": f"sglib {kind}", "format_version": VERSIONS[kind]}


def check_stamp(header: Any, kind: str, path: Path) -> None:
    if not isinstance(header, dict) or header.get("format") != f"sglib {kind}":
        raise InputError(f"{path} is not an sglib {kind} file")
    if header.get("format_version") not in range(1, VERSIONS[kind] + 1):
        raise InputError(
            f"{path} has format {header.get('format_version')}, which needs a newer sglib"
        )


def upgraded(header: Any, kind: str, path: Path) -> dict[str, Any]:
    """The header of a result, a checkpoint or a run's record, in today's format."""
    check_stamp(header, kind, path)
    parameters = header.get("parameters", header)
    for section, entries in _ADDED.items():
        if section in parameters:
            parameters[section] = entries | parameters[section]
    return header


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whose entry `header` is JSON."""
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=json.dumps(stamp(kind) | header), **arrays)


def read_header(path: Path, kind: str) -> dict[str, Any]:
    return read_archive(path, kind, names=["header"])[0]


def read_archive(
    path: Path, kind: str, names: Sequence[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in names or archive}
        header = json.loads(arrays.pop("header").item())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is not an sglib {kind} file") from error
    return upgraded(header, kind, path), arrays
