"""The built-in problems: the paper's tests, and flows whose exact solution is known."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import cast

import numpy as np

from .basins import Box, Ellipse
from .cyclone import cyclone
from .deformation import DeformationFront
from .eady import eady_slice
from .exact import ExactSolution
from .formula import Formula
from .problem import Problem

_PATCH_BOX = Box([(-2.5, 2.5)] * 2)


def _radial_test(name: str, regularised: bool) -> Problem:
    """The paper's Tests 1 and 2. They share ψ, which solves the limit system in Test 1."""
    return Problem(
        Box([(0, 1)] * 2),
        eps=0.01,
        t_end=0.25,
        exact=ExactSolution("exp(t * (x^2 + y^2) / 2)", 2, regularised),
        name=name,
        defaults={"n": 12, "dt": 1 / 144, "scheme": "paper"},
    )


def _test3(name: str, with_basin: bool) -> Problem:
    """The paper's Test 3. The basin is the square about the origin whose area is the mass."""
    half = math.sqrt(3 / 32) / 2
    return Problem(
        Box([(0, 6)] * 2),
        eps=0.01,
        t_end=0.15,
        density=Formula("max(0, (4 - x) * (x - 2)) * max(0, (3.75 - y) * (y - 2.25)) / 8", "xy"),
        basin=Box([(-half, half)] * 2) if with_basin else None,
        smooth=True,
        name=name,
        defaults={"n": 120 if with_basin else 24, "dt": 0.001, "scheme": "paper", "cells": {}},
    )


def _vortex(name: str, dim: int) -> Problem:
    """A radial vortex whose centre circles the middle of the unit box. It needs no source."""
    offsets = ["x - 1/2 - cos(t)/4", "y - 1/2 - sin(t)/4", "z - 1/2"][:dim]
    r2 = " + ".join(f"({offset})^2" for offset in offsets)
    psi = f"({' + '.join('xyz'[:dim])})/2 + ({r2})/2 - 0.02 * exp(-8 * ({r2}))"
    return Problem(
        Box([(0, 1)] * dim),
        eps=0.01,
        t_end=0.5,
        exact=ExactSolution(psi, dim, forced=False),
        name=name,
        defaults={"n": 12 if dim == 2 else 6, "dt": 0.025, "scheme": "paper"},
    )


def elliptical_patch(
    basin: tuple[float, float] = (1.2, 0.8),
    patch: tuple[float, float] = (0.9, 1.5),
    domain: Box | None = _PATCH_BOX,
) -> Problem:
    """Make the case `ellipse`: a uniform elliptical patch of density in an elliptical basin.

    Parameters
    ----------
    basin
        The basin's semi-axes, (1.2, 0.8) by default.
    patch
        The patch's semi-axes in dual space, (0.9, 1.5) by default.
    domain
        The box in dual space. By default each side runs from −2.5 to 2.5. With None, one is chosen.

    Returns
    -------
    Problem
        The problem. `EllipticalPatch` is its exact solution at ε = 0.
    """
    height = math.prod(basin) / math.prod(patch)
    inside = f"max(0, sign(1 - (x / {patch[0]})^2 - (y / {patch[1]})^2))"
    return Problem(
        cast(Box, domain),
        eps=0.0003,
        t_end=5.0,
        density=Formula(f"{height} * {inside}", "xy"),
        basin=Ellipse((0, 0), basin),
        name="ellipse",
        defaults={"usual": {"n": 48}},
    )


_BUILDERS: dict[str, Callable[[], Problem]] = {
    "test1": partial(_radial_test, "test1", regularised=False),
    "test2": partial(_radial_test, "test2", regularised=True),
    "test3": partial(_test3, "test3", with_basin=True),
    "test3-paper": partial(_test3, "test3-paper", with_basin=False),
    "vortex": partial(_vortex, "vortex", dim=2),
    "vortex3d": partial(_vortex, "vortex3d", dim=3),
    "ellipse": elliptical_patch,
    "eady": eady_slice,
    "cyclone": cyclone,
    "deformation": DeformationFront().problem,
}
# A case is built once, and keeps what it has derived for the next run of a sweep.
CASES = {name: cache(build) for name, build in _BUILDERS.items()}


def orbit(start: np.ndarray, centroid: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Give the exact horizontal path of an unforced flow's centre of mass: c′ = J(c − centroid).

    Parameters
    ----------
    start
        The centre of mass at t = 0.
    centroid
        The basin's centroid.
    t
        A time, or an array of times.

    Returns
    -------
    numpy.ndarray
        The centre's X and Y at each time, along the last axis.

    Examples
    --------
    >>> orbit(np.array([1.0, 0.0]), np.zeros(2), np.pi / 2).round(6).tolist()
    [0.0, 1.0]
    """
    offset = complex(*(np.asarray(start)[:2] - centroid[:2])) * np.exp(1j * np.asarray(t))
    return centroid[:2] + np.stack([offset.real, offset.imag], axis=-1)
