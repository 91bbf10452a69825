"""Zarr stores, with a check for lost chunks, which Zarr fills in silence."""

import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, quote
from .cf import AS_STORED, CHECK, decoded
from .extras import extra

if TYPE_CHECKING:
    import xarray


def open_zarr(path: Path) -> dict[str, "xarray.Dataset"]:
    """A Dataset for each group, by its path."""
    import xarray

    zarr = extra("zarr", "a Zarr store")
    absent: list[str] = []

    class Store(zarr.storage.LocalStore):  # type: ignore[name-defined]
        async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
            content = await super().get(key, *arguments, **keywords)
            if content is None and key.rpartition("/")[2][:1].isdigit():
                absent.append(f"/{key}")
            return content

    store = Store(path, read_only=True)  # a name could be taken for a URL
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        groups = xarray.open_groups(store, engine="zarr", **AS_STORED)
    for group, stored in groups.items():
        groups[group] = decoded(stored)
        for name, field in groups[group].data_vars.items():
            key = f"{group.rstrip('/')}/{name}"
            fill = partial(_fill, zarr, store, key, stored[name])
            field.encoding[CHECK] = partial(_check, key, absent, fill)
    return groups


def _fill(zarr: Any, store: Any, key: str, stored: "xarray.DataArray") -> float:
    """The decoded value that an absent chunk is filled with."""
    import xarray

    raw = zarr.open_array(store, path=key, mode="r").fill_value or 0
    one = xarray.Variable((), np.array(raw, stored.dtype), stored.attrs)
    return float(decoded(xarray.Dataset({"fill": one}))["fill"])


def _check(key: str, absent: list[str], fill: partial[float], is_density: bool) -> None:
    """A writer leaves out the chunks that are all fill: missing data, or a density of zero."""
    lost = [chunk for chunk in absent if chunk.startswith(f"{key}/")]
    if lost and not np.isnan(fill()) and not (is_density and fill() == 0):
        raise InputError(
            f"the chunk {quote(lost[0].lstrip('/'))} is absent, and would be read as {fill():g} "
            "throughout. Copy the store again, or if that is right, write it with "
            "write_empty_chunks=True"
        )
