"""The store of finished runs: a folder for each version of the code, and a file for each run."""

import os
import re
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..results import provenance
from ..results.storage import read_header

_COLUMNS = ["case", "eps", "t_end", "n", "steps", "formulation"]
_COLUMNS += ["current", "date", "megabytes", "path"]


def cache_folder() -> Path:
    """Where finished runs are kept: $SGLIB_CACHE, or else ~/.cache/sglib/runs."""
    # XDG_CACHE_HOME is no guide, since importing Firedrake changes it.
    return Path(os.environ.get("SGLIB_CACHE") or Path.home() / ".cache/sglib/runs").absolute()


def _files() -> list[Path]:
    """The store's own files. Its folder is the user's choice, and may hold others."""
    own = re.compile(r"[0-9a-f]{16}/[0-9a-f]{24}\.npz")
    return sorted(p for p in cache_folder().glob("*/*") if own.fullmatch("/".join(p.parts[-2:])))


def stored_runs() -> pd.DataFrame:
    """List the runs that sweeps have stored, in $SGLIB_CACHE or ~/.cache/sglib/runs.

    Returns
    -------
    pandas.DataFrame
        A row for each. Only a `current` one, made by this very code, is ever reused.
    """
    rows = []
    code = provenance.code_hash()
    for path in _files():
        status = path.stat()
        row: dict[str, Any] = {"current": path.parent.name == code, "path": path}
        row |= {"date": date.fromtimestamp(status.st_mtime), "megabytes": status.st_size / 1e6}
        try:
            parameters = read_header(path, "result")["parameters"]
        except InputError:
            rows.append(row | {"case": "(unreadable)", "current": False})
        else:
            problem = parameters["problem"]
            rows.append(row | problem | parameters["settings"] | {"case": problem["name"]})
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"current": bool, "steps": "Int64"})


def prune_store(everything: bool = False) -> pd.DataFrame:
    """Delete the stored runs that this code cannot reuse.

    Parameters
    ----------
    everything
        Whether to delete the current ones too. By default they stay.

    Returns
    -------
    pandas.DataFrame
        The rows of `stored_runs` that were deleted.
    """
    runs = stored_runs()
    doomed = runs if everything else runs[~runs.current]
    for path in doomed.path:
        path.unlink(missing_ok=True)
        with suppress(OSError):  # it is not empty yet
            path.parent.rmdir()
    return doomed
