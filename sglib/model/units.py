"""What a slice's own units are in SI."""

from dataclasses import dataclass

DAY = 86_400.0  # seconds


@dataclass(frozen=True)
class Units:
    """One unit of t in s, of x and of y in m, of X − x in m/s, and of Y in K above `theta0`."""

    time: float
    width: float
    height: float
    wind: float
    temperature: float
    theta0: float

    @property
    def day(self) -> float:
        """A day, in units of t."""
        return DAY / self.time
