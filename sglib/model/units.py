"""What a problem's own units are in SI, and reading the units that users write."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple
from unicodedata import normalize

from ..errors import InputError, positive, quote

DAY = 86_400.0  # seconds
DEGREE = 6_371_000 * math.pi / 180  # of latitude, in metres
GRAVITY = 9.80665
THETA0 = 300.0  # kelvin
KAPPA, GAS = 2 / 7, 287.05  # dry air's R/cₚ, and its R
TOP = GAS / KAPPA * THETA0 / GRAVITY  # the pseudo-height at which the pressure ends
SURFACE = 1e5  # pascals, at the pseudo-height 0
_FACTOR = re.compile(r"(/?)\s*([^\W\d]+)(?:\^|\*\*)?([-+]?\d)?[\s.*]*")
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?\s*(.*)", re.S)
_WEATHER = {"gpm": "m", "gpdm": "dam", "mb": "hPa", "hpa": "hPa", "pa": "Pa"}  # Pint has others


class Axis(NamedTuple):
    """How an axis is shown. `scale` is the problem's unit, in `unit`."""

    name: str
    unit: str
    scale: float

    @property
    def label(self) -> str:
        unit = {"degrees_east": "°E", "degrees_north": "°N"}.get(self.unit, self.unit)
        return f"{self.name} ({unit})" if unit else self.name


@dataclass(frozen=True)
class Units:
    """One unit of t in s, of x and of height in m, of X − x in m/s, and of Z in K above `theta0`.

    With a `latitude`, the plane touches the Earth there, and places are shown in degrees. The
    model's y points to the pole, so in the `south` it is shown mirrored. `level` is the mean height
    in m of the pressure surface that a 2-D flow stands for.
    """

    time: float
    width: float
    height: float
    wind: float
    temperature: float
    theta0: float
    latitude: float | None = None
    south: bool = False
    level: float = 0.0

    @classmethod
    def of(cls, f: float, length: float, N: float = 0.01) -> "Units":
        """Those of the standard model whose x counts in `length` metres."""
        speed = positive("the size of f", abs(f)) * positive("length", length)
        warmth = speed * positive("N", N) * THETA0 / GRAVITY
        return cls(length / speed, length, speed / N, speed, warmth, THETA0, south=f < 0)

    @property
    def day(self) -> float:
        """A day, in units of t."""
        return DAY / self.time

    @property
    def poleward(self) -> int:
        return -1 if self.south else 1


def shown_axes(units: Units | None, dim: int, horizontal: int) -> list[Axis]:
    if units is None:
        return [Axis(name, "", 1.0) for name in [*"xy"[:horizontal], "height"][:dim]]
    x, y = Axis("x", "km", units.width / 1e3), Axis("y", "km", units.poleward * units.width / 1e3)
    if units.latitude is not None:
        step = units.width / DEGREE
        x = Axis("longitude", "degrees_east", step / math.cos(math.radians(units.latitude)))
        y = Axis("latitude", "degrees_north", units.poleward * step)
    return [*[x, y][:horizontal], Axis("height", "km", units.height / 1e3)][:dim]


@cache
def _registry() -> Any:
    import pint  # slow to load

    return pint.UnitRegistry()


def measure(text: str, unit: str) -> float | None:
    """How many of `unit` a text such as "36 h" or "m2 s-2" is, or None if it is no such quantity.

    Pint is given single names only, so it evaluates nothing that a user wrote.
    """
    from pint import PintError

    number, rest = _NUMBER.findall(normalize("NFKC", text[:100]).replace("−", "-"))[0]
    if _FACTOR.sub("", rest) or not rest:
        return None
    for spelling in (rest, rest.lower()):
        with suppress(PintError, ValueError, ArithmeticError):
            found = _registry().Quantity(float(number or 1))
            for over, name, power in _FACTOR.findall(spelling):
                known = _registry().get_name(_WEATHER.get(name.lower(), name))
                found = found * _registry().Unit(known) ** (int(power or 1) * (-1 if over else 1))
            return float(found.m_as(unit))
    return None


def duration(what: str, value: Any, units: Units | None) -> Any:
    """A text such as "2 days", in units of t. Anything else is given back, for its own check."""
    if not isinstance(value, str) or (seconds := measure(value, "s")) is None:
        return value
    if units is None:
        raise InputError(
            f"{what} is {quote(value)}, but this problem has no units: "
            "give a number, in units of 1/f"
        )
    return seconds / units.time
