"""The Eady slice: a sheared, stratified channel in which a wave grows into a front.

The constants are those of Egan, Bourne, Cotter, Cullen, Pelloni, Roper and Wilkinson
(arXiv:2203.04903). docs/slice.md has the scaling.
"""

import math
from dataclasses import dataclass

from ..errors import InputError, finite, positive
from .basins import Box
from .formula import Formula
from .problem import Problem
from .units import DAY, Units

_NEUTRAL = 1.19967864  # κ = coth κ: a wave in a deeper channel is stable
_USUAL = {"transfer": "parcels", "scheme": "rk4", "formulation": "argyris", "parcels": 4000}
_USUAL |= {"n": (12, 48), "dt": 0.1728, "tolerance": 1e-6}  # these are for a positive ε
_USUAL |= {"cells": {"parcels": 4000, "dt": 0.1728}}


@dataclass(frozen=True)
class EadyWave:
    """The linear theory of the longest Eady wave, in a periodic slice of half-width 1.

    Parameters
    ----------
    b
        The slice's half-depth, in the model's units.
    """

    b: float

    @property
    def stable(self) -> bool:
        """Whether the slice is so deep that the wave travels, and does not grow."""
        return math.pi * self.b > _NEUTRAL

    @property
    def coefficients(self) -> tuple[float, float]:
        """A₁ and A₂."""
        kappa = math.pi * self.b
        tanh = math.tanh(math.pi * self.b)
        return kappa / tanh - 1, math.sqrt(abs((kappa - tanh) * (1 / tanh - kappa)))

    @property
    def growth_rate(self) -> float:
        """The rate at which its amplitude grows, per unit of t. It is 0 for a stable wave."""
        return 0.0 if self.stable else self.coefficients[1]

    @property
    def speed(self) -> float:
        """The size of its phase speed."""
        return self.coefficients[1] / math.pi if self.stable else 0.0

    def geopotential(self, amplitude: float) -> str:
        """Write the initial state: the shear, with the wave on it.

        Parameters
        ----------
        amplitude
            The wave's wind, in the model's units.

        Returns
        -------
        str
            A formula for the modified geopotential P.
        """
        first, second = (amplitude * a / math.pi for a in self.coefficients)
        tilt = "cos(pi*x)" if self.stable else "(-sin(pi*x))"
        wave = f"{first!r} * cosh(pi*y) * cos(pi*x) + {second!r} * sinh(pi*y) * {tilt}"
        return f"(x^2 + y^2)/2 + {wave}"


def eady_slice(
    f: float = 1e-4,
    N: float = 5e-3,
    g: float = 10.0,
    theta0: float = 300.0,
    theta_y: float = -3e-6,
    half_width: float = 1e6,
    depth: float = 10_224.85,
    amplitude: float = -7.5,
    days: float = 10.0,
) -> Problem:
    """Make the case `eady`: a sheared, stratified slice with its longest wave.

    The wave grows into a front, unless the slice is too deep, and then it travels.

    Parameters
    ----------
    f
        The Coriolis parameter in 1/s, 1e-4 by default.
    N
        The buoyancy frequency in 1/s, 5e-3 by default.
    g
        Gravity in m/s², 10 by default.
    theta0
        The reference potential temperature in K, 300 by default.
    theta_y
        The gradient of θ towards the pole in K/m, −3e-6 by default.
    half_width
        Half the slice's period in m, 1e6 by default.
    depth
        The height of the lid in m, 10,224.85 by default.
    amplitude
        The wave's wind in m/s, −7.5 by default.
    days
        The length of the run, 10 by default.

    Returns
    -------
    Problem
        The problem, with units.

    Raises
    ------
    InputError
        Unless `theta_y` is negative, and all else but `amplitude` is positive.
    """
    given = {"f": f, "N": N, "g": g, "theta0": theta0, "half_width": half_width, "depth": depth}
    for name, value in (given | {"days": days}).items():
        positive(name, value)
    if finite("theta_y", theta_y) >= 0:
        raise InputError(f"theta_y must be negative, for a cold pole, but is {theta_y:g}")
    units = Units(
        time=-N * theta0 / (g * theta_y),
        width=half_width,
        height=f * half_width / N,
        wind=f * half_width,
        temperature=f * N * theta0 * half_width / g,
        theta0=theta0,
    )
    b = depth / (2 * units.height)
    wave = EadyWave(b).geopotential(finite("amplitude", amplitude) / units.wind)
    top = max(4.0, 2 * b)  # a front's filaments reach 3.5
    return Problem(
        Box([(-1, 1), (-top, top)]),
        t_end=days * DAY / units.time,
        basin=Box([(-1, 1), (-b, b)], periodic=["x"]),
        geopotential=Formula(wave, "xy"),
        model="slice",
        units=units,
        name="eady",
        defaults={"usual": _USUAL},
    )
