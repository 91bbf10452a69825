"""The errors that sglib raises on purpose, and the checks on input that raise them."""

import difflib
import math
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A problem, setting or file that cannot be used. The command exits with code 2."""

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows of it. The message has the cause, and sglib's calls add nothing."""
        return [f"{type(self).__name__}: {self}"]


class CheckError(AssertionError):
    """One of a notebook's own checks does not hold."""

    _render_traceback_ = InputError._render_traceback_


class ConvergenceError(RuntimeError):
    """No solution was found. The command exits with code 3.

    Parameters
    ----------
    message
        What failed, and the remedy.
    t
        The time of the failure.
    eps_reached
        The least ε that was solved at that time, if any was.
    """

    def __init__(self, message: str, t: float | None = None, eps_reached: float | None = None):
        super().__init__(message)
        self.t = t
        self.eps_reached = eps_reached


class AccuracyError(ConvergenceError):
    """The accuracy is out of reach, within the limit on the work.

    Parameters
    ----------
    message
        Until when the flow is known, and what to ask for instead.
    t
        The time until which the accuracy holds.
    result
        The best run, up to that time.
    """

    def __init__(self, message: str, t: float | None = None, result: Any = None):
        super().__init__(message, t)
        self.result = result

    def __reduce__(self) -> tuple:
        """Another process gets it without the result, whose Functions belong to this one."""
        return type(self), (str(self), self.t)


class TooCoarse(InputError):
    """The mesh cannot hold the initial density. A finer one may."""


class ResolutionWarning(UserWarning):
    """The run continues, but its box or mesh may be too small for the flow."""


class UnusedSettingWarning(UserWarning):
    """Something that the user has set has no effect here."""


def warn_unused(what: str, why: str) -> None:
    """Say that the setting `what` has no effect, and `why`.

    Refuse a keyword or a flag that has none. This is for a problem's own settings, since a stored
    problem file must still open, and for what shows only once a run is under way.
    """
    warnings.warn(f"{what} is not used: {why}", UnusedSettingWarning, stacklevel=3)


def exit_code(error: BaseException) -> int:
    codes = {InputError: 2, ConvergenceError: 3, KeyboardInterrupt: 130}
    return next((code for kind, code in codes.items() if isinstance(error, kind)), 1)


def quote(value: object) -> str:
    """Show a user's value on one short line, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def point_text(point: Iterable[float]) -> str:
    """Show a point with digits enough for any units and any origin."""
    return str([float(f"{x:.10g}") for x in point])


def nearest(name: object, known: Collection[str]) -> str:
    """Name the valid choice nearest to a wrong one, and list them all."""
    close = difflib.get_close_matches(str(name)[:60].lower(), known, n=1, cutoff=0.3)
    hint = f"did you mean '{close[0]}'? " if close else ""
    return f"{hint}(known: {', '.join(known)})"


def choice(what: str, value: object, known: Collection[str]) -> str:
    """Return `value` if it is one of `known`."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {what} {quote(value)}: {nearest(value, known)}")
    return value


def finite(what: str, value: object) -> float:
    """Return `value` as a float if it is a finite number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{what} must be a finite number, not {quote(value)}")


def positive(what: str, value: object) -> float:
    """Return `value` as a float if it is finite and above zero."""
    number = finite(what, value)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {quote(value)}")
    return number


def not_negative(what: str, value: object) -> float:
    """Return `value` as a float if it is finite, and zero or more."""
    number = finite(what, value)
    if number < 0:
        raise InputError(f"{what} must not be negative, but is {number:g}")
    return number


def integer(what: str, value: object, least: int, most: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    raise InputError(f"{what} must be a whole number {span}, not {quote(value)}")


def flag(what: str, value: object) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{what} must be true or false, not {quote(value)}")
    return value
