"""What a problem's own units are in SI, and reading the units that users write."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.polynomial import legendre

from ..errors import InputError, positive, quote

DAY = 86_400.0  # seconds
EARTH_RADIUS = 6_371_000  # metres
DEGREE = EARTH_RADIUS * math.pi / 180  # of latitude, in metres
POLAR_F = 2 * 7.292115e-5  # the Coriolis parameter at the pole, per second
GRAVITY = 9.80665
THETA0 = 300.0  # kelvin
GAS = 287.05  # dry air's gas constant R, in J/kg/K
KAPPA = 2 / 7  # its R/cₚ
TOP = GAS / KAPPA * THETA0 / GRAVITY  # the pseudo-height at which the pressure ends
OWN_PLANE = "The model's plane. Its place on the Earth is nominal."  # marks it in our own files
SURFACE = 1e5  # pascals, at the pseudo-height 0
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?\s*(.*)", re.S)
_MAP_DEGREE = 5
_POWER = re.compile(r"(?<=[^\W\d]|\))(?:\s*(?:\^|\*\*)\s*)?(?:[({]([-+]?\d)[)}]|([-+]?\d))")
# Names that Pint lacks, or takes for something else.
_WEATHER = {
    "geopotential": "",
    "gpm": "m",
    "gpdm": "dam",
    "gpdam": "dam",
    "mb": "hPa",
    "hpa": "hPa",
    "pa": "Pa",
    "nmile": "nautical_mile",
}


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
    """What a problem's own units are in SI. `Units.of` works them out for the standard model.

    Parameters
    ----------
    time
        One unit of t, in seconds.
    width
        One unit of x, in metres.
    height
        One unit of height, in metres.
    wind
        One unit of X − x, in m/s.
    temperature
        One unit of the vertical label, in kelvin.
    theta0
        The potential temperature in kelvin at which that label is 0.
    latitude
        Where the plane touches the Earth, in degrees. With it, places are shown in degrees.
    south
        Whether f is negative. The model's y points to the pole, so it is then shown mirrored.
    level
        The mean height in metres of the pressure surface that a 2-D flow stands for.
    map_scale
        The scale factor of the map on which places are shown, in its own km.
    y0
        With no `latitude`, the model's y at which the plane touches the Earth.
    on_the_map
        On a map, a fit of the plane's geostrophic wind over that on the sphere. `from_weather`
        sets it.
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
    map_scale: float = 1.0
    y0: float = 0.0
    on_the_map: dict[str, list] | None = field(default=None, repr=False, hash=False)

    @classmethod
    def of(cls, f: float, length: float, N: float = 0.01) -> "Units":
        """Make the units of the standard model.

        Parameters
        ----------
        f
            The Coriolis parameter in 1/s. It is negative in the south.
        length
            The metres in one unit of x.
        N
            The buoyancy frequency in 1/s, 0.01 by default.

        Returns
        -------
        Units
            Units in which t counts in 1/|f|.
        """
        speed = positive("the size of f", abs(f)) * positive("length", length)
        warmth = speed * positive("N", N) * THETA0 / GRAVITY
        return cls(length / speed, length, speed / N, speed, warmth, THETA0, south=f < 0)

    @property
    def day(self) -> float:
        """A day, in units of t."""
        return DAY / self.time

    @property
    def touching_y(self) -> float:
        """The model's y at which the plane touches the Earth, and from which β's term counts."""
        return self.y0 if self.latitude is None else abs(self.latitude) * DEGREE / self.width

    @property
    def poleward(self) -> int:
        """1 in the north, and −1 in the south."""
        return -1 if self.south else 1


def fitted_on_the_map(places: np.ndarray, values: np.ndarray) -> dict[str, list]:
    """A polynomial through smooth `values` at the model's `places`, as plain data."""
    sides = np.column_stack([places.min(axis=0), places.max(axis=0)])
    degrees = [min(_MAP_DEGREE, len(np.unique(line)) - 1) for line in places.T]
    x, y = _within(sides, places)
    basis = legendre.legvander2d(x, y, degrees)
    coefficients = np.linalg.lstsq(basis, values)[0].reshape(np.add(degrees, 1))
    return {"sides": sides.tolist(), "coefficients": coefficients.tolist()}


def read_off_the_map(fit: dict[str, list], places: np.ndarray) -> np.ndarray:
    """The values of what was `fitted_on_the_map`, at other places."""
    x, y = _within(np.array(fit["sides"]), places)
    return legendre.legval2d(x, y, fit["coefficients"])


def _within(sides: np.ndarray, places: np.ndarray) -> np.ndarray:
    """x and y, counted from −1 to 1 along the sides."""
    half_widths = np.maximum(np.ptp(sides, axis=1) / 2, np.finfo(float).tiny)
    return ((places[:, :2] - sides.mean(axis=1)) / half_widths).T


def shown_axes(units: Units | None, dim: int, horizontal: int) -> list[Axis]:
    if units is None:
        return [Axis(name, "", 1.0) for name in [*"xy"[:horizontal], "height"][:dim]]
    km = units.map_scale * units.width / 1e3
    x = Axis("x", "km", km)
    y = Axis("y", "km", units.poleward * km)
    if units.latitude is not None:
        step = units.width / DEGREE
        x = Axis("longitude", "degrees_east", step / math.cos(math.radians(units.latitude)))
        y = Axis("latitude", "degrees_north", units.poleward * step)
    return [*[x, y][:horizontal], Axis("height", "km", units.height / 1e3)][:dim]


@cache
def _registry() -> Any:
    import pint  # slow to load

    return pint.UnitRegistry()


@lru_cache(1024)
def measure(text: str, unit: str) -> float | None:
    """How many of `unit` a text such as "36 h" or "m2 s-2" is, or None if it is another kind."""
    number, rest = _NUMBER.findall(normalize("NFKC", text[:100]).replace("−", "-"))[0]
    if not rest or re.search(r"\d", _POWER.sub(" ", rest)):  # Pint would work out 9**9**9
        return None
    for spelling in (rest, rest.lower()):
        with suppress(Exception):  # Pint's parser raises many kinds
            parsed = _registry().parse_units(_in_pints_spelling(spelling))
            return float(_registry().Quantity(float(number or 1), parsed).m_as(unit))
    return None


def _in_pints_spelling(text: str) -> str:
    """Archives write units as UDUNITS does: "m2 s-2" or "m2.s-2", and "/s"."""
    text = _POWER.sub(r"^\1\2 ", text)
    text = re.sub(r"[-.·](?=[^\W\d])|(?<=geopotential)_", " ", text)
    text = re.sub(r"[^\W\d]+", lambda name: _WEATHER.get(name[0].lower(), name[0]), text)
    return re.sub("^/", "1/", text.strip())


def duration(what: str, value: Any, units: Units | None) -> Any:
    """A text such as "2 days", in units of t. Anything else is given back, for its own check."""
    seconds = measure(value, "s") if isinstance(value, str) else None
    if seconds is None:
        return value
    if units is None:
        raise InputError(
            f"{what} is {quote(value)}, but this problem has no units: "
            "give a number, in units of 1/f"
        )
    return seconds / units.time
