"""Hoskins and Bretherton's front (J. Atmos. Sci. 29, 1972), which deformation collapses.

The slice has no shear and a uniform potential vorticity. With k = exp(dt),

    Z = z + A sin kX cosh k(z − ½) / cosh(k/2)
    x = X − A cos kX sinh k(z − ½) / cosh(k/2)

Heating by a sin kX keeps that form, with A = A₀ + at.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ..errors import InputError, finite, positive
from .basins import Box
from .forcing import Forcing
from .problem import Problem

_HALVINGS = 60


@dataclass(frozen=True)
class DeformationFront:
    """The exact solution, which holds until `collapse`.

    Parameters
    ----------
    amplitude
        A₀: half the range of θ across the slice, over its range with height.
    deformation
        The rate d.
    heating
        The rate a.
    """

    amplitude: float = 0.3
    deformation: float = 1.0
    heating: float = 0.0

    def __post_init__(self) -> None:
        for name in "deformation", "heating":
            if finite(name, getattr(self, name)) < 0:
                raise InputError(f"this front's {name} must not be negative")
        positive("amplitude", self.amplitude)
        if self._steepness(0) >= 1:
            raise InputError("a front of this amplitude has collapsed already: lower it")

    def _wave(self, t: float) -> tuple[float, float]:
        """A and k."""
        return self.amplitude + self.heating * t, math.exp(self.deformation * t)

    def _steepness(self, t: float) -> float:
        """The greatest 1 − ∂x/∂X."""
        A, k = self._wave(t)
        return A * k * math.tanh(k / 2)

    @cached_property
    def collapse(self) -> float:
        """The time at which the front becomes a jump, at the ground and at the lid."""
        if not (self.deformation or self.heating):
            return math.inf
        late = 1 / (self.deformation + self.heating)
        while self._steepness(late) < 1:
            late *= 2
        return brentq(lambda t: self._steepness(t) - 1, 0, late)

    def _parts(self, X: np.ndarray, z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The wind X − x, and Z − z."""
        if t > self.collapse:
            raise InputError(f"the exact front ends at t = {self.collapse:.6g}, when it collapses")
        A, k = self._wave(t)
        size = A / math.cosh(k / 2)
        height = k * (z - 0.5)
        return size * np.cos(k * X) * np.sinh(height), size * np.sin(k * X) * np.cosh(height)

    def places(self, labels: np.ndarray, t: float) -> np.ndarray:
        """Find where the air with given labels is.

        Parameters
        ----------
        labels
            The labels X and Z, with a row for each parcel.
        t
            The time, up to `collapse`.

        Returns
        -------
        numpy.ndarray
            The places x and z, with a row for each parcel.
        """
        X, Z = np.transpose(labels)
        # Parcels on the ground or the lid may lie a little beyond them, by rounding.
        z = _root(lambda z: z + self._parts(X, z, t)[1] - Z, 0 * X - 0.01, 0 * X + 1.01)
        return np.column_stack([X - self._parts(X, z, t)[0], z])

    def labels(self, places: np.ndarray, t: float) -> np.ndarray:
        """Find the labels of the air at given places.

        Parameters
        ----------
        places
            The places x and z, one per row.
        t
            The time, up to `collapse`.

        Returns
        -------
        numpy.ndarray
            The labels X and Z, with a row for each place.
        """
        x, z = np.transpose(places)
        A, _ = self._wave(t)
        X = _root(lambda X: X - self._parts(X, z, t)[0] - x, x - 2 * A, x + 2 * A)
        return np.column_stack([X, z + self._parts(X, z, t)[1]])

    def velocity(self, places: np.ndarray, t: float) -> np.ndarray:
        """Find the full velocity within the slice.

        Parameters
        ----------
        places
            The places x and z, one per row.
        t
            The time, before `collapse`.

        Returns
        -------
        numpy.ndarray
            The components u and w, with a row for each place.
        """
        X, Z = self.labels(places, t).T
        heating = self.heating * np.sin(self._wave(t)[1] * X)

        def at(lag: float) -> np.ndarray:
            labels = np.column_stack([X * math.exp(-self.deformation * lag), Z + lag * heating])
            return self.places(labels, t + lag)

        return (at(1e-5) - at(-1e-5)) / 2e-5

    def geopotential(self, places: np.ndarray) -> np.ndarray:
        """Evaluate the modified geopotential P at t = 0.

        Parameters
        ----------
        places
            The places x and z, one per row.

        Returns
        -------
        numpy.ndarray
            A value for each place.
        """
        x, z = np.transpose(places)
        X = self.labels(places, 0)[:, 0]
        pressure = self.amplitude * np.sin(X) * np.sinh(z - 0.5) / math.cosh(0.5)
        return (x**2 + z**2 - (X - x) ** 2) / 2 + pressure

    def problem(self, t_end: float = 1.0) -> Problem:
        """Make the problem that has this solution, at ε = 0.

        Parameters
        ----------
        t_end
            The final time, 1 by default. It may lie beyond `collapse`.

        Returns
        -------
        Problem
            A forced slice.
        """
        heating = f"{self.heating!r} * sin(exp({self.deformation!r} * t) * X)"
        return Problem(
            t_end=t_end,
            basin=Box([(-math.pi / 2, math.pi / 2), (0, 1)]),
            geopotential=self.geopotential,
            model="slice",
            shear=0,
            forcing=Forcing(
                heating if self.heating else None, deformation=self.deformation or None
            ),
            name="deformation",
            defaults={"usual": {"cells": {"parcels": 4096}}},
        )


def _root(
    rising: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Find the zero of a rising function by bisection, for each entry of an array."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = rising(middle) < 0
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return (low + high) / 2
