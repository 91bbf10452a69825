"""What heats, slows or deforms the air. Each is one more term in a parcel's rate:

    dX/dt = J(X − x) + F(X, x, t)

The terms take complex numbers too, which is how `flow/drive.py` finds their derivatives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, finite, point_text, positive, quote
from .basins import Box
from .formula import COMPLEX_FUNCTIONS, Formula
from .units import DAY, Units, measure

# It takes the labels X and the places x, with a row for each parcel, and the time.
ParcelFunction = Callable[[np.ndarray, np.ndarray, float], ArrayLike]
Strengths = Mapping[str, Any]  # a number for each term's name

OWN = "function"  # the name of the term that is a function of the user's
PYTHON_FUNCTION = "a Python function"  # how a record describes one


@dataclass(frozen=True)
class Forcing:
    """Ready terms for a `Problem`'s forcing. Each is left out by default.

    A formula is a text in the place x, y, z, the label X, Y, Z and the time t, all in the problem's
    own units. A function takes (X, x, t), and gives a value for each parcel.

    Parameters
    ----------
    heating
        The rate of the vertical label: a number, a formula or a function. With units, in K a day.
    friction
        The rate r at which the wind X − x is slowed, likewise. With units it may be a time, such
        as "5 days", which stands for 1/r.
    deformation
        The rate d at which a slice's walls close in on x = 0, or with units a time 1/d.
    beta
        The parcels' own rate is multiplied by 1 − βy. With units it may be as "1.6e-11 /m/s",
        and y counts from where the plane touches the Earth.
    function
        A term of your own, F(X, x, t), to add to those above.
    """

    heating: float | str | ParcelFunction | None = None
    friction: float | str | ParcelFunction | None = None
    deformation: float | str | None = None
    beta: float | str | None = None
    function: ParcelFunction | None = None


NAMES = tuple(field.name for field in fields(Forcing) if field.name != OWN)


def combined(old: Forcing | ParcelFunction | None, new: Forcing | ParcelFunction) -> Any:
    """The `new` terms, and those of the `old` that it does not give."""
    if old is None:
        return new
    given = {name: term for name, term in vars(_as_terms(new)).items() if term is not None}
    return replace(_as_terms(old), **given)


def _as_terms(forcing: Forcing | ParcelFunction) -> Forcing:
    terms = forcing if isinstance(forcing, Forcing) else Forcing(function=forcing)
    if not (terms.function is None or callable(terms.function)):
        raise InputError(
            "forcing must be an sglib.Forcing, or a function of (X, x, t), "
            f"not {quote(terms.function)}"
        )
    return terms


@dataclass(frozen=True)
class _Term:
    strength: float
    pattern: Formula | ParcelFunction | None = None  # what the strength multiplies


class Terms:
    """A forcing that has been checked against its problem's basin, axes and units."""

    def __init__(
        self, given: Forcing | ParcelFunction, basin: Box, horizontal: int, units: Units | None
    ):
        self.basin = basin
        self.horizontal = horizontal
        self._units = units
        self._terms: dict[str, _Term] = {}
        given = _as_terms(given)
        for name in NAMES:
            value = getattr(given, name)
            if value is not None:
                self._check_suits(name)
                self._terms[name] = self._read(name, value)
        if given.function is not None:
            self._terms[OWN] = _Term(1.0, given.function)

    @property
    def strengths(self) -> dict[str, float]:
        """Each term's number. A formula or a function is multiplied by its own, which is 1."""
        return {name: term.strength for name, term in self._terms.items()}

    @property
    def has_function(self) -> bool:
        """Whether any term is Python code, of which we know only the values."""
        patterns = (term.pattern for term in self._terms.values())
        return any(not isinstance(pattern, Formula | None) for pattern in patterns)

    def describe(self, strengths: Strengths) -> dict[str, Any]:
        """The terms with these `strengths`, as plain data for the record of a run."""
        return {
            name: {
                "strength": strengths[name],
                "times": term.pattern and getattr(term.pattern, "text", PYTHON_FUNCTION),
            }
            for name, term in self._terms.items()
        }

    def check_beta(self) -> None:
        """Refuse a β whose factor 1 − βy would turn the air against its wind in the basin."""
        if "beta" not in self._terms:
            return
        walls = np.array(self.basin.sides[1])
        least = beta_factor(self.strengths["beta"], walls, self._units).min()
        if least <= 0:
            raise InputError(
                f"beta's factor 1 − βy falls to {least:.2g} at a wall, where the air would move "
                "against its wind. Take a narrower basin or a smaller beta. For a weather field, "
                "leave the latitude out, so that y counts from the basin's middle"
            )

    def __call__(self, X: np.ndarray, x: np.ndarray, t: float, strengths: Strengths) -> np.ndarray:
        """F, but for the deformation, which is a change of frame."""
        h = self.horizontal
        force = np.zeros(X.shape, np.result_type(X, x, *strengths.values()))
        wind = (X - x)[:, :h]
        if OWN in strengths:
            force += strengths[OWN] * self._pattern(OWN, X, x, t)
        if "heating" in strengths:
            unit = self._units.time / DAY / self._units.temperature if self._units else 1
            force[:, -1] += unit * strengths["heating"] * self._pattern("heating", X, x, t)
        if "friction" in strengths:
            rate = strengths["friction"] * self._pattern("friction", X, x, t)
            force[:, :h] -= rate[:, None] * wind
        if "beta" in strengths:
            y = x[:, [1]] - (self._units.touching_y if self._units else 0)
            force[:, :2] -= strengths["beta"] * y * wind[:, ::-1] * [-1, 1]
        return force

    def _pattern(self, name: str, X: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        pattern = self._terms[name].pattern
        if pattern is None:
            return np.ones(len(X))
        what = "the forcing" if name == OWN else f"the {name}"
        if isinstance(pattern, Formula):
            values = np.broadcast_to(self._worked_out(pattern, X, x, t), len(X))
        else:
            shape = X.shape if name == OWN else X.shape[:1]
            values = _shaped(what, pattern(X.copy(), x.copy(), t), shape)
        sound = np.isfinite(values).reshape(len(X), -1 if len(X) else 0).all(axis=1)
        if not sound.all():
            where = point_text(x[sound.argmin()].real)
            raise InputError(f"{what} is not finite at t = {t:g}, for the parcel at {where}")
        return values

    def _worked_out(self, formula: Formula, X: np.ndarray, x: np.ndarray, t: float) -> Any:
        values: dict[str, Any] = {"t": np.float64(t)}
        for name, axis in self._axes.items():
            values |= {name: x[:, axis], name.upper(): X[:, axis]}
        with np.errstate(all="ignore"):
            return formula.fold(values, COMPLEX_FUNCTIONS, np.float64)

    @property
    def _axes(self) -> dict[str, int]:
        """A slice's height is both y and z."""
        axes = {"x": 0, "y": 1}
        return axes | {"z": self.basin.dim - 1} if self.horizontal < self.basin.dim else axes

    def _check_suits(self, name: str) -> None:
        if name == "heating" and self.horizontal == self.basin.dim:
            raise InputError("heating acts on a vertical label: it needs a slice or a 3-D basin")
        if name == "deformation" and self.horizontal != 1:
            raise InputError("deformation is for the model 'slice'")
        if name == "beta" and (self.horizontal == 1 or "y" in self.basin.periodic):
            raise InputError("beta needs an axis y that is horizontal, and is not periodic")

    def _read(self, name: str, value: Any) -> _Term:
        may_vary = name in ("heating", "friction")
        if callable(value) and may_vary:
            return _Term(1.0, value)
        if isinstance(value, str):
            variables = [*self._axes, *map(str.upper, self._axes), "t"] if may_vary else []
            try:
                formula = Formula(value, variables)
            except InputError as error:
                value = self._quantity(name, value)
                if value is None:
                    raise InputError(f"{name}: {error}") from None
            else:
                if any(isinstance(item, str) for item in formula.program):
                    return _Term(1.0, formula)
                (value,) = formula.program
        if finite(name, value) < 0 and name == "friction":
            raise InputError(f"friction must not be negative, but is {value:g}")
        return _Term(float(value))

    def _quantity(self, name: str, text: str) -> float | None:
        """The strength that a text with units stands for, if it is one that suits the term."""
        si_units = {"heating": ["K/day"], "beta": ["1/m/s"]}.get(name, ["1/s", "s"])
        sizes = {unit: measure(text, unit) for unit in si_units}
        found = {unit: size for unit, size in sizes.items() if size is not None}
        if not found:
            return None
        units = self._units
        if units is None:
            raise InputError(
                f"{name} is {quote(text)}, but this problem has no units: give a number"
            )
        if "s" in found:
            return units.time / positive(f"the time of {name}", found["s"])
        own = {"K/day": 1, "1/m/s": units.width**2 / units.wind, "1/s": units.time}
        ((unit, size),) = found.items()
        return size * own[unit]


def _shaped(what: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """What a user's function has given. One number may stand for a value for each parcel."""
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiub":
        raise InputError(f"{what} must give an array of real numbers, not {quote(given)}")
    if values.shape != shape and (values.shape or len(shape) > 1):
        raise InputError(
            f"{what} must give an array of shape {shape}, with a row for each parcel, "
            f"not {values.shape}"
        )
    return np.broadcast_to(values.astype(float), shape)


def beta_factor(beta: float, y: np.ndarray, units: Units | None) -> np.ndarray:
    """What β's term multiplies the parcels' own rate by. It is f₀/f, to first order."""
    return 1 - beta * (y - (units.touching_y if units else 0))


def closing(t: float, deformation: Any) -> tuple[np.ndarray, np.ndarray]:
    """The factors that take labels, and places, from the frame of a slice's walls to the true one.

    Walls that close in as s = exp(−dt) stand still in x/s. With the labels X/s and Y/s², the
    parcels then have the same cells, and a periodic basin keeps its period.
    """
    s = np.exp(-deformation * t)
    return np.array([s, s**2]), np.array([s, 1])
