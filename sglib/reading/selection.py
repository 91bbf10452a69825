"""Picking one value of a NetCDF coordinate: a number, a date or a name."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ..errors import InputError, quote
from .conventions import numbers, text

_HALF = timedelta(seconds=30)  # rounds a date to its minute


def selected(line: Any, wanted: Any) -> slice:
    """Where the coordinate has that value. A near one will not do, since it is other weather."""
    from netCDF4 import num2date

    if np.dtype(line.dtype).kind in "iuf":
        values = np.ravel(numbers(line))
        shown, hits = [f"{value:.10g}" for value in values], np.zeros(len(values), bool)
        with suppress(TypeError, ValueError, OverflowError):
            rounding = np.abs(values) * (1e-7 if line.dtype == np.float32 else 1e-12)
            hits = np.abs(values - float(str(wanted))) <= rounding
        with suppress(AttributeError, ValueError, OverflowError):  # unless it has no dates
            dates: Any = num2date(values, line.units, text(line, "calendar") or "standard")
            shown = [(date + _HALF).isoformat(timespec="minutes") for date in np.ravel(dates)]
            hits |= np.array(shown) == _minute(wanted)
    else:
        shown = [str(value) for value in np.ravel(line[...])]
        hits = np.array(shown) == str(wanted)
    if not hits.any():
        some = map(quote, shown if len(shown) <= 12 else [*shown[:3], "…", shown[-1]])
        raise InputError(f"{quote(line.name)} has no value {quote(wanted)}, but {', '.join(some)}")
    if hits.sum() > 1:
        raise InputError(f"{quote(line.name)} has the value {quote(wanted)} more than once")
    return slice(hits.argmax(), hits.argmax() + 1)


def _minute(date: Any) -> str:
    """In UTC. A date that our calendar lacks stays as it was written."""
    with suppress(ValueError):
        parsed = datetime.fromisoformat(str(date))
        return (parsed.astimezone(UTC) if parsed.tzinfo else parsed).isoformat()[:16]
    return str(date)
