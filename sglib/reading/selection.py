"""Picking one value of each of a field's other coordinates: a number, a date, a time or a name."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, nearest, quote
from ..model.units import measure
from .cf import Array, called, is_numeric, size, text, values_of

if TYPE_CHECKING:
    import xarray

_ROUNDING = 1e-6  # of a stored number, over its size
_HALF_MINUTE = timedelta(seconds=30)  # dates are shown, and so matched, to the minute
_DATE = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d))?(?::(\d\d)(?:\.0*)?)?)?")


def spelling(name: str, known: Collection[str], what: str) -> str:
    """The one of the `known` paths that a user's `name` means.

    Case and a path's groups count only where they must. `what` is the kind of thing, for an error.
    """
    name = name.lstrip("/")
    if name in known:
        return name
    found = [path for path in known if path.lower() == name.lower()]
    found = found or [path for path in known if path.lower().endswith(f"/{name.lower()}")]
    if len(found) > 1:
        raise InputError(f"the {what} {quote(name)} could be {' or '.join(map(quote, found))}")
    if not found:
        shown = [path if path.isprintable() else quote(path) for path in known]
        raise InputError(f"there is no {what} {quote(name)}: {nearest(name, shown[:30])}")
    return found[0]


def selected(field: Array, select: Mapping[str, Any] | None) -> Array:
    """The field at the values of `select`, without those dimensions and any that has one value.

    xarray's `sel` knows only indexed coordinates, and neither their units nor their rounding.
    """
    hits = hits_of(field, select)
    first, *others = np.argwhere(hits.values)
    if others:
        along = hits.dims[np.argmax(first != others[0])]
        raise InputError(f"select fits more than once along {quote(along)}: give that a value too")
    return field.isel(dict(zip(hits.dims, first, strict=True))).squeeze()


def hits_of(field: Array, select: Mapping[str, Any] | None) -> "xarray.Variable":
    """Where all the coordinates have their values. A near one will not do: it is other weather."""
    import xarray

    hits = xarray.Variable((), True)
    for name, wanted in (select or {}).items():
        coordinate = field[spelling(str(name), list(map(str, field.coords)), "coordinate")]
        hits = hits & xarray.Variable(coordinate.dims, _places(coordinate, wanted))
        if not hits.any():
            raise InputError(
                f"the keys of select disagree: {called(coordinate)} is not {quote(wanted)} where "
                "the others have their values"
            )
    return hits


def dates_of(coordinate: Array) -> list[Any] | None:
    """A coordinate's values as dates of its own calendar, or None if they are no dates."""
    from netCDF4 import num2date

    with suppress(KeyError, ValueError, OverflowError):
        units = str(coordinate.attrs["units"])
        dates = num2date(np.ravel(values_of(coordinate)), units, _calendar(coordinate))
        return np.ma.asarray(dates).tolist()
    return None


def _calendar(coordinate: Array) -> str:
    return text(coordinate, "calendar") or "standard"


def _places(coordinate: Array, wanted: Any) -> np.ndarray:
    """Where the coordinate has that value."""
    if hasattr(wanted, "values") and np.ndim(wanted) == 0:  # one of xarray's own
        wanted = wanted.values[()]
    if is_numeric(coordinate):
        hits = _matches(coordinate, wanted)
    else:
        hits = coordinate.values.astype(str) == str(wanted)
    if not hits.any():
        shown = _shown(coordinate)
        some = shown if len(shown) <= 12 else [*shown[:3], "…", shown[-1]]
        is_bare = is_numeric(coordinate) and dates_of(coordinate) is None
        unit = coordinate.attrs.get("units") if is_bare and not size(coordinate, "s") else None
        raise InputError(
            f"{called(coordinate)} has no value {quote(wanted)}, but {', '.join(map(quote, some))}"
            + (f", in {quote(unit)}" if unit else "")
        )
    return hits


def _matches(coordinate: Array, wanted: Any) -> np.ndarray:
    """Where the values are the one that is wanted, but for their rounding."""
    values = values_of(coordinate)
    number, rounding = _date_as_number(coordinate, wanted) or _as_number(coordinate, wanted)
    spacing = np.nanmin(np.diff(np.unique(values)), initial=np.inf)
    return np.abs(values - number) <= min(rounding, spacing / 4)


def _as_number(coordinate: Array, wanted: Any) -> tuple[float, float]:
    """A number, or a quantity such as "24 h", in the coordinate's unit; and its rounding."""
    if isinstance(wanted, np.timedelta64):
        wanted = f"{wanted / np.timedelta64(1, 's')} s"
    elif isinstance(wanted, timedelta):
        wanted = f"{wanted.total_seconds()} s"
    number = np.nan
    with suppress(ValueError):
        number = float(str(wanted))
    for unit in ("s", "Pa", "m"):
        given = measure(str(wanted), unit)
        own = size(coordinate, unit)
        if given is not None and own:
            number = given / own
    # A count since some date may be large beside its steps.
    is_count = " since " in text(coordinate, "units") and coordinate.dtype != np.float32
    return number, abs(number) * (1e-12 if is_count else _ROUNDING)


def _date_as_number(coordinate: Array, wanted: Any) -> tuple[float, float] | None:
    """A date as the coordinate counts it, and half a minute. None unless both are dates."""
    import cftime

    written = str(wanted)
    with suppress(ValueError):  # a date that our own calendar lacks stays as it was written
        parsed = datetime.fromisoformat(written)
        written = (parsed.astimezone(UTC) if parsed.tzinfo else parsed).isoformat()[:19]
    match = _DATE.fullmatch(written.removesuffix("Z"))
    if match is None:
        return None
    with suppress(KeyError, ValueError, OverflowError):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        date = cftime.datetime(
            year, month, day, hour, minute, second, calendar=_calendar(coordinate)
        )
        units = str(coordinate.attrs["units"])
        number, later = cftime.date2num([date, date + _HALF_MINUTE], units, date.calendar)
        return float(number), float(later - number)
    return None


def _shown(coordinate: Array) -> list[str]:
    """A coordinate's values, each written as `select` would take it."""
    if not is_numeric(coordinate):
        return np.ravel(coordinate).astype(str).tolist()
    dates = dates_of(coordinate)
    if dates is not None:
        return [(date + _HALF_MINUTE).isoformat(timespec="minutes") for date in dates if date]
    values = np.ravel(values_of(coordinate))
    seconds = size(coordinate, "s")
    if seconds:
        return [f"{value * seconds / 3600:.10g} h" for value in values]
    return [f"{value:.10g}" for value in values]
