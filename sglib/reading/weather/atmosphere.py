"""Where on Earth a flow is, and how stratified its air is."""

import math
from dataclasses import dataclass, replace

from ...errors import InputError, finite, flag, positive
from ...model.units import EARTH_RADIUS, GRAVITY, POLAR_F, THETA0, Units

LEAST_LATITUDE = 5  # degrees
_USUAL_N = 0.01  # per second


@dataclass(frozen=True)
class Atmosphere:
    """The table [atmosphere] of a problem file. `from_weather` explains each key."""

    latitude: float | None = None
    f: float | None = None
    N: float | None = None
    theta_y: float = -3e-6
    beta: bool | None = None

    def __post_init__(self) -> None:
        if self.latitude is not None and self.f is not None:
            raise InputError("the atmosphere takes either its latitude or its f, and not both")
        if self.latitude is not None and not (
            LEAST_LATITUDE <= abs(finite("latitude", self.latitude)) < 90
        ):
            raise InputError(
                f"latitude must be {LEAST_LATITUDE} to 90 degrees from the equator, not "
                f"{self.latitude:g}: the model needs the Earth's rotation"
            )
        if self.f is not None:
            positive("the size of f", abs(finite("f", self.f)))
        if self.N is not None:
            positive("N", self.N)
        if finite("theta_y", self.theta_y) >= 0:
            raise InputError(f"theta_y must be negative, for a cold pole, not {self.theta_y:g}")
        if self.beta is not None:
            flag("beta", self.beta)

    @property
    def coriolis(self) -> float:
        """The Coriolis parameter f, per second."""
        return self.f or POLAR_F * math.sin(math.radians(self.latitude or 0))

    def units(self, length: float, horizontal: int) -> Units:
        """The units of a flow with so many `horizontal` axes, which count in `length` metres."""
        buoyancy_frequency = self.N or _USUAL_N
        units = Units.of(self.coriolis, length, buoyancy_frequency)
        if horizontal == 2:
            return units
        return replace(units, time=buoyancy_frequency * THETA0 / GRAVITY / -self.theta_y)

    def beta_in(self, units: Units) -> float:
        """β = df/dy in the model's `units`, where f is 1."""
        sine = abs(self.coriolis) / POLAR_F
        if sine >= 1:
            raise InputError(f"beta needs an f that the Earth has, under {POLAR_F:.4g} per second")
        return math.sqrt(1 - sine**2) / sine * units.width / EARTH_RADIUS
