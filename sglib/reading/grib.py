"""GRIB files, through cfgrib, with a check for the layouts that it misreads in silence."""

import hashlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, quote
from .cf import CHECK
from .extras import extra

if TYPE_CHECKING:
    import xarray

_MAPS = ("lambert", "polar_stereographic")
_LAYOUT = ["DxInMetres", "DyInMetres", "iScansNegatively", "jScansPositively"]
_SAME_FIELD = ("paramId", "typeOfLevel", "dataType", "stepType", "gridType", "numberOfPoints")
_PLACE = ("level", "dataDate", "dataTime", "endStep", "number")  # what cfgrib tells messages by


def open_grib(path: Path, scratch: Path, stack: ExitStack) -> dict[str, "xarray.Dataset"]:
    """A Dataset for each kind of level, by its name. The messages' index goes in `scratch`."""
    cfgrib = extra("cfgrib", "a GRIB file")
    options = {"indexpath": str(scratch / "{short_hash}.idx"), "errors": "raise"}
    log = logging.getLogger("cfgrib.messages")  # it would print the traceback of what it raises
    stack.callback(log.setLevel, log.level)
    log.setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about cfgrib's own calls to xarray
        datasets = cfgrib.open_datasets(
            str(path),
            backend_kwargs=options | {"read_keys": _LAYOUT},
            decode_times=False,
            decode_timedelta=False,
        )
    groups = {}
    for number, dataset in enumerate(datasets, 1):
        for name, field in dataset.items():
            field.encoding[CHECK] = partial(_check, path, name, field.attrs)
        levels = {field.attrs.get("GRIB_typeOfLevel") for field in dataset.values()}
        group = "-".join(sorted(map(str, levels)))
        groups[f"{group}-{number}" if group in groups else group] = _with_lengths(dataset)
    return groups


def _with_lengths(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Give a map's grid its axes, in km from its lower left corner."""
    header = next(iter(dataset.values())).attrs
    if header.get("GRIB_gridType") not in _MAPS:
        return dataset
    is_backward = {"x": header["GRIB_iScansNegatively"], "y": not header["GRIB_jScansPositively"]}
    for name in "xy":
        km = np.arange(dataset.sizes[name]) * header[f"GRIB_D{name}InMetres"] / 1e3
        km = km[::-1] if is_backward[name] else km
        dataset = dataset.assign_coords({name: (name, km, {"units": "km"})})
    return dataset


def _check(path: Path, name: str, header: dict[str, Any], is_density: bool) -> None:
    """cfgrib reads every message by rows, on the first one's grid, and keeps the first of twins."""
    grids = set()
    contents: dict[tuple, bytes] = {}
    for message in _messages(path, header):
        if message.get("jPointsAreConsecutive"):
            raise InputError(
                f"{quote(name)} is stored by columns, which cfgrib would scramble. "
                "Write it again by rows, with jPointsAreConsecutive = 0, or as NetCDF"
            )
        grids.add(message["md5GridSection"])
        if len(grids) > 1:
            raise InputError(
                f"the messages of {quote(name)} lie on different grids. Copy those of one grid "
                "to a file of their own, as with grib_copy FILE 'part_[md5GridSection].grib'"
            )
        place = tuple(message.get(key) for key in _PLACE)
        content = hashlib.sha256(extra("eccodes", "GRIB").codes_get_message(message.codes_id))
        if contents.setdefault(place, content.digest()) != content.digest():
            raise InputError(
                f"{quote(name)} has two different messages for one level, time and member, as an "
                "ensemble's mean and spread are. Copy the one that you want to a file of its "
                "own, as with grib_copy -w count=N"
            )


def _messages(path: Path, header: dict[str, Any]) -> Iterator[Any]:
    """The messages of the field that has this `header`."""
    wanted = {key: header[f"GRIB_{key}"] for key in _SAME_FIELD if f"GRIB_{key}" in header}
    for _, message in extra("cfgrib", "a GRIB file").FileStream(str(path), "raise").items():
        if all(message.get(key, value) == value for key, value in wanted.items()):
            yield message
