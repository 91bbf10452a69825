"""How a problem is discretised, and whether that fits the machine."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import psutil

from ..errors import InputError, choice, finite, integer
from .methods import CARRIERS
from .problem import Problem

# Each C¹ formulation's Firedrake family, degree, and unknowns per square of the mesh.
C1_ELEMENTS = {"argyris": ("Argyris", 5, 9), "bell": ("Bell", 5, 6), "hct": ("HCT", 3, 6)}
FORMULATIONS = ("mixed", *C1_ELEMENTS)
SCHEMES = ("paper", "second-order")
TRANSFERS = tuple(CARRIERS)
MAX_UNKNOWNS = 50_000_000
MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Settings:
    """The discretisation. docs/reference.md explains each field."""

    n: int
    steps: int
    formulation: str
    degree: int
    density_degree: int
    scheme: str
    transfer: str
    viscosity: float

    @classmethod
    def resolve(cls, problem: Problem, **given: Any) -> "Settings":
        """Check the given settings, and fill in the rest from the problem's defaults."""
        for name in given:
            choice("setting", name, NAMES)
        given = {name: value for name, value in given.items() if value is not None}
        defaults = dict(problem.defaults)
        usual = defaults.get("formulation", "mixed")
        if given.get("formulation", usual) != usual:
            defaults.pop("degree", None)  # it belongs to the formulation that was overridden
        get = (defaults | given).get

        formulation = choice("formulation", get("formulation", "mixed"), FORMULATIONS)
        if formulation == "mixed":
            degree = integer("degree", get("degree", 2), 2)
        else:
            degree = C1_ELEMENTS[formulation][1]
            if problem.dim == 3:
                raise InputError(
                    f"{formulation} is a 2-D element: use the mixed formulation in 3-D"
                )
            if get("degree", degree) != degree:
                raise InputError(f"{formulation} has degree {degree}: leave the degree out")
        viscosity = finite("viscosity", get("viscosity", 0.0))
        if viscosity < 0:
            raise InputError(f"viscosity must not be negative, but is {viscosity:g}")
        steps = get("steps", max(1, round(min(problem.t_end / get("dt", 0.05), 1e18))))
        settings = cls(
            n=integer("n", get("n", 32 if problem.dim == 2 else 8), 1, MAX_UNKNOWNS),
            steps=integer("steps", steps, 1, MAX_STEPS),
            formulation=formulation,
            degree=degree,
            density_degree=integer("density_degree", get("density_degree", 3), 1, 3),
            scheme=choice("scheme", get("scheme", "second-order"), SCHEMES),
            transfer=choice("transfer", get("transfer", "project"), CARRIERS),
            viscosity=viscosity,
        )
        settings._check_size(problem.dim)
        return settings

    @property
    def mixed(self) -> bool:
        return self.formulation == "mixed"

    def unknowns(self, dim: int) -> int:
        """About how many unknowns the potential has."""
        if self.mixed:
            return (1 + dim * (dim + 1) // 2) * (self.degree * self.n + 1) ** dim
        return C1_ELEMENTS[self.formulation][2] * (self.n + 1) ** 2

    def memory(self, dim: int) -> float:
        """Estimate a run's peak memory in bytes.

        The growth is that of nested dissection's fill; the constants are fitted to the benchmarks.
        """
        unknowns, density = self.unknowns(dim), self.degree / 2 if self.mixed else 3
        if dim == 3:
            return 3.5e8 + unknowns * (7000 * density**2 + 110 * unknowns ** (1 / 3))
        return 3.5e8 + 35e3 * self.n**2 + 260 * density * unknowns * math.log2(unknowns)

    def _check_size(self, dim: int) -> None:
        if self.unknowns(dim) > MAX_UNKNOWNS:
            raise InputError(
                f"n = {self.n} at degree {self.degree} is over the limit of "
                f"{MAX_UNKNOWNS:,} unknowns: lower n or the degree"
            )
        if self.memory(dim) > machine_memory():
            raise InputError(
                f"this run needs about {self.memory(dim) / 1e9:,.0f} GB of memory and the machine "
                f"has {machine_memory() / 1e9:.0f} GB: lower n or the degree"
            )


NAMES = tuple(field.name for field in fields(Settings))


def machine_memory() -> float:
    """The machine's memory in bytes, or its container's limit if that is lower."""
    try:
        limit = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        limit = math.inf
    return min(limit, psutil.virtual_memory().total)
