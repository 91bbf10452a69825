"""Picking one value of each of a field's other coordinates: a number, a date, a time or a name."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ..errors import InputError, nearest, quote
from ..model.units import measure
from .variable import Picks, Variable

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


def picks_of(field: Variable, select: Mapping[str, Any] | None) -> Picks:
    """The place along each dimension that `select` gives a value for, or that has only one.

    A near value will not do, since it is other weather. All the keys must agree on one place.
    """
    scalars = {name: other for name, other in field.neighbours.items() if not other.dimensions}
    coordinates = scalars | field.coordinates()
    sizes = dict(zip(field.dimensions, field.stored.shape, strict=True))
    candidates = [{dimension: 0 for dimension, size in sizes.items() if size == 1}]
    for name, wanted in (select or {}).items():
        coordinate = coordinates[spelling(str(name), coordinates, "coordinate")]
        places = _places(coordinate, wanted)
        candidates = [
            earlier | place
            for earlier in candidates
            for place in places
            if all(earlier.get(dimension, at) == at for dimension, at in place.items())
        ]
        if not candidates:
            raise InputError(
                f"the keys of select disagree: {coordinate} is not {quote(wanted)} where the "
                "others have their values"
            )
    if len(candidates) > 1:
        first, second = candidates[:2]
        along = next(dimension for dimension in first if first[dimension] != second[dimension])
        raise InputError(f"select fits more than once along {quote(along)}: give that a value too")
    return candidates[0]


def dates_of(coordinate: Variable) -> list[Any] | None:
    """A coordinate's values as dates of its own calendar, or None if they are no dates."""
    from netCDF4 import num2date

    with suppress(KeyError, ValueError, OverflowError):
        units = str(coordinate.attributes["units"])
        dates = num2date(np.ravel(coordinate.numbers()), units, _calendar(coordinate))
        return np.ma.asarray(dates).tolist()
    return None


def _calendar(coordinate: Variable) -> str:
    return coordinate.text("calendar") or "standard"


def _places(coordinate: Variable, wanted: Any) -> list[dict[str, int]]:
    """Every place at which the coordinate has that value."""
    if hasattr(wanted, "values") and np.ndim(wanted) == 0:  # one of xarray's own
        wanted = wanted.values[()]
    if coordinate.is_numeric:
        hits = _matches(coordinate, wanted)
    else:
        hits = np.asarray(coordinate.stored[...]).astype(str) == str(wanted)
    if not hits.any():
        shown = _shown(coordinate)
        some = shown if len(shown) <= 12 else [*shown[:3], "…", shown[-1]]
        raise InputError(
            f"{coordinate} has no value {quote(wanted)}, but {', '.join(map(quote, some))}"
        )
    places = np.argwhere(hits).tolist()
    return [dict(zip(coordinate.dimensions, place, strict=True)) for place in places]


def _matches(coordinate: Variable, wanted: Any) -> np.ndarray:
    """Where the values are the one that is wanted, but for their rounding."""
    values = coordinate.numbers()
    number, rounding = _date_as_number(coordinate, wanted) or _as_number(coordinate, wanted)
    spacing = np.nanmin(np.diff(np.unique(values)), initial=np.inf)
    return np.abs(values - number) <= min(rounding, spacing / 4)


def _as_number(coordinate: Variable, wanted: Any) -> tuple[float, float]:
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
        own = coordinate.size(unit)
        if given is not None and own:
            number = given / own
    # A count since some date may be large beside its steps.
    is_count = " since " in coordinate.text("units") and coordinate.dtype != np.float32
    return number, abs(number) * (1e-12 if is_count else _ROUNDING)


def _date_as_number(coordinate: Variable, wanted: Any) -> tuple[float, float] | None:
    """A date as the coordinate counts it, and half a minute. None unless both are dates."""
    import cftime

    text = str(wanted)
    with suppress(ValueError):  # a date that our own calendar lacks stays as it was written
        parsed = datetime.fromisoformat(text)
        text = (parsed.astimezone(UTC) if parsed.tzinfo else parsed).isoformat()[:19]
    match = _DATE.fullmatch(text.removesuffix("Z"))
    if match is None:
        return None
    with suppress(KeyError, ValueError, OverflowError):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        date = cftime.datetime(
            year, month, day, hour, minute, second, calendar=_calendar(coordinate)
        )
        units = str(coordinate.attributes["units"])
        number, later = cftime.date2num([date, date + _HALF_MINUTE], units, date.calendar)
        return float(number), float(later - number)
    return None


def _shown(coordinate: Variable) -> list[str]:
    """A coordinate's values, each written as `select` would take it."""
    if not coordinate.is_numeric:
        return np.ravel(coordinate.stored[...]).astype(str).tolist()
    dates = dates_of(coordinate)
    if dates is not None:
        return [(date + _HALF_MINUTE).isoformat(timespec="minutes") for date in dates if date]
    values = np.ravel(coordinate.numbers())
    seconds = coordinate.size("s")
    if seconds:
        return [f"{value * seconds / 3600:.10g} h" for value in values]
    return [f"{value:.10g}" for value in values]
