"""How a problem is discretised, and whether that fits the machine."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from ..errors import InputError, choice, finite, integer, not_negative, positive, quote, warn_unused
from .basins import Box
from .machine import machine_memory, machines
from .methods import CARRIERS, Ability, abilities, potential_for
from .problem import Problem

# Each C¹ formulation's Firedrake family, degree, and unknowns per square of the mesh.
C1_ELEMENTS = {"argyris": ("Argyris", 5, 9), "bell": ("Bell", 5, 6), "hct": ("HCT", 3, 6)}
FORMULATIONS = ("mixed", *C1_ELEMENTS)
ORDERS = {"paper": 1, "second-order": 2, "rk4": 4}  # of each scheme, in Δt
SCHEMES = tuple(ORDERS)
LINEAR_SOLVERS = ("direct", "multigrid")
MAX_UNKNOWNS = 200_000_000  # beyond this, the quadrature points outgrow PETSc's 32-bit indices
MAX_STEPS = 10_000_000
MAX_CELLS = 10_000_000  # beyond this, their facets outgrow 32-bit indices
_MOST_THREADS = 1024
_MOST_DEFORMATION = 12  # times t_end. Heights' labels grow as exp(2dt), and would lose their digits
TOLERANCE = 1e-10  # of Newton's method: on the error that remains, relative to the solution
# A basin's discretisation errs by 1e-4 or more, so more digits are worth having only while cheap.
_LARGE = 15_000
_LARGE_TOLERANCE = 1e-6
QUADRATURE_DEGREE = 6  # the default for α's projection. Settings hold None in its place
CELL_TOLERANCE = 1e-3  # on each cell's volume: a centroid then errs by that share of its cell
# A problem's defaults that need no mesh.
_AT_ANY_EPS = ("steps", "dt", "parcels", "viscosity", "threads", "accuracy")
ACCURACY = 0.05
RESOLUTION = ("n", "parcels", "steps", "dt")  # a run is refined only if all these are left out
_STEP_SHARE = 0.08  # of the accuracy: the error of one step of its own length, on the first rung
_PARCELS = {2: 2000, 3: 8000}  # at ε = 0, if only the steps are given
_FIRST_PARCELS = {2: 1000, 3: 8000}  # where refinement starts
_CELLS = {2: 32, 3: 8}  # likewise, on a mesh
_FIRST_CELLS = {2: 16, 3: 8}


@dataclass(frozen=True)
class Settings:
    """The discretisation. `Simulation` explains each field."""

    n: int | tuple[int, ...]
    steps: int | None  # None for steps of their own length
    formulation: str
    degree: int
    density_degree: int
    scheme: str
    transfer: str
    viscosity: float
    parcels: int | None = None
    tolerance: float = TOLERANCE
    linear_solver: str = "direct"
    quadrature_degree: int | None = None
    stabilisation: float = 0.0
    accuracy: float | None = None  # None if the run is not refined
    threads: int | None = None  # None for the free cores. It changes no result
    step_tolerance: float | None = None  # of steps of their own length. It is no user's to set

    @classmethod
    def resolve(cls, problem: Problem, **given: Any) -> "Settings":
        """Check the given settings, and fill in the rest from the problem's defaults.

        Those may have a table `usual`, of values that a case takes but that do not fix its
        resolution. For a run that is to be refined, these are the settings of its first rung.
        """
        for name in given:
            choice("setting", name, NAMES)
        given = {name: value for name, value in given.items() if value is not None}
        _check_defaults(problem.defaults)
        if Ability.MESH not in abilities(potential_for(problem.eps)):
            return MeshFree.of(problem, given)
        asked = {**problem.defaults, **given}
        defaults = {**problem.defaults.get("usual", {}), **problem.defaults}
        if problem.grows:
            defaults.setdefault("transfer", "parcels")
        own = defaults.get("formulation", "mixed")
        if given.get("formulation", own) != own:
            defaults.pop("degree", None)  # it belongs to the formulation that was overridden
        able = abilities(CARRIERS[choice("transfer", given.get("transfer", "parcels"), CARRIERS)])
        if Ability.PARCELS not in able:  # likewise
            defaults.pop("parcels", None)
        if defaults.get("scheme") == "rk4" and Ability.VELOCITY not in able:
            del defaults["scheme"]
        get = (defaults | given).get
        if _threads(get("threads")) not in (None, 1):
            why = "they cut the cells of eps = 0. Give a mesh MPI ranks instead"
            if "threads" in given:
                raise InputError(f"threads cannot be used: {why}")
            warn_unused("the problem's threads", why)

        name = choice("formulation", get("formulation", "mixed"), FORMULATIONS)
        if name == "mixed":
            degree = integer("degree", get("degree", 2), 2)
        else:
            degree = C1_ELEMENTS[name][1]
            if problem.dim == 3:
                raise InputError(f"{name} is a 2-D element: use the mixed formulation in 3-D")
            if get("degree", degree) != degree:
                raise InputError(f"{name} has degree {degree}: leave the degree out")
        transfer = choice("transfer", get("transfer", "project"), CARRIERS)
        carrier = abilities(CARRIERS[transfer])
        if Ability.PARCELS in carrier:  # the problem's own is for its mesh
            stabilisation = given.get("stabilisation", 0)
        else:
            stabilisation = get("stabilisation", 1)
        stabilisation = not_negative("stabilisation", stabilisation)
        highest = 2 if Ability.INTERPOLATION in carrier and stabilisation else 3
        has_steps = "steps" in asked or "dt" in asked
        is_free = Ability.PARCELS in carrier and not has_steps
        scheme = choice("scheme", get("scheme", "rk4" if is_free else "second-order"), SCHEMES)
        accuracy = _accuracy(asked, defaults)
        steps = None if is_free and scheme == "rk4" else _steps(get, problem.t_end)
        solver = get("linear_solver", "multigrid" if problem.dim == 3 else "direct")
        settings = cls(
            n=_cells(get("n", (_FIRST_CELLS if accuracy else _CELLS)[problem.dim]), problem.dim),
            steps=steps,
            formulation=name,
            degree=degree,
            density_degree=integer("density_degree", get("density_degree", highest), 1, 3),
            scheme=scheme,
            transfer=transfer,
            viscosity=not_negative("viscosity", get("viscosity", 0.0)),
            parcels=get("parcels"),
            tolerance=_tolerance(get("tolerance", TOLERANCE)),
            linear_solver=choice("linear_solver", solver, LINEAR_SOLVERS),
            quadrature_degree=get("quadrature_degree"),
            stabilisation=stabilisation,
            accuracy=accuracy,
            step_tolerance=None if steps else _STEP_SHARE * (accuracy or ACCURACY),
        )
        if settings.density_degree > highest:
            raise InputError(
                "transfer 'interpolate' is unstable with a cubic density: use density_degree 1 "
                "or 2, or transfer 'project'. To see it grow, give stabilisation = 0"
            )
        if settings.linear_solver == "multigrid" and not settings.mixed:
            raise InputError(f"linear_solver 'multigrid' needs the mixed formulation, not {name}")
        is_large = accuracy or settings.unknowns(problem.dim) > _LARGE
        if get("tolerance") is None and problem.basin and is_large:
            settings = replace(settings, tolerance=_LARGE_TOLERANCE)
        if (settings.cells(problem.dim)[problem.domain.wraps] < 3).any():
            raise InputError("n must be at least 3 along a periodic axis")
        settings = settings._for_carrier(problem)
        settings.check_size(problem.dim)
        return settings

    def _for_carrier(self, problem: Problem) -> "Settings":
        """Refuse what the transfer cannot do, and give parcels their number."""
        if problem.terms and "deformation" in problem.terms.strengths:
            raise InputError("deformation needs eps = 0: a mesh cannot close in with the walls")
        for asked, what, ability in (
            (self.parcels is not None, "a number of parcels", Ability.PARCELS),
            (self.scheme == "rk4", "scheme 'rk4'", Ability.VELOCITY),
            (problem.terms is not None, "a forcing", Ability.VELOCITY),
            (problem.shear != 1, "a shear other than 1", Ability.VELOCITY),
            (problem.grows, "a problem with no domain.box", Ability.REACH),
        ):
            if asked and not self.has(ability):
                raise InputError(f"{what} needs transfer 'parcels', not '{self.transfer}'")
        if self.has(Ability.INTERPOLATION) and self.stabilisation not in (0, 1):
            raise InputError("transfer 'interpolate' has no penalty: leave stabilisation out")
        degree = self.quadrature_degree
        if degree is not None:
            if problem.dim == 3 or self.has(Ability.PARCELS) or self.has(Ability.INTERPOLATION):
                raise InputError("quadrature_degree is for a projection in 2-D: leave it out")
            degree = integer("quadrature_degree", degree, QUADRATURE_DEGREE, 30)
            return replace(self, quadrature_degree=None if degree == QUADRATURE_DEGREE else degree)
        if not self.has(Ability.PARCELS):
            return self
        if problem.basin is None:
            raise InputError("transfer 'parcels' needs a problem with a basin, and so no inflow")
        if self.viscosity:
            raise InputError("parcels have no viscosity: leave it out, or use transfer 'project'")
        if self.stabilisation:
            raise InputError("parcels need no stabilisation: leave it out")
        nodes = math.prod(min(self.degree, 3) * n for n in self.cells(problem.dim).tolist())
        count = max(nodes, 2000) if self.parcels is None else self.parcels
        return replace(self, parcels=integer("parcels", count, 64, MAX_UNKNOWNS * 100))

    def refined(self, problem: Problem, fineness: float) -> "Settings":
        """The settings whose spacing, and whose steps or their error, are 1/`fineness` of these."""
        dim = problem.dim
        steps = self.steps and max(math.ceil(self.steps * fineness), 1)
        if problem.parcels:  # they are given, so the steps must do it all
            tolerance = self.step_tolerance and self.step_tolerance / fineness**3
            return replace(self, steps=steps, step_tolerance=tolerance)
        n = self.n
        if n:
            least = np.where(problem.domain.wraps, 3, 1)
            n = _cells(np.maximum(np.rint(fineness * self.cells(dim)), least).astype(int), dim)
        return replace(
            self,
            n=n,
            parcels=self.parcels and max(round(self.parcels * fineness**dim), 16),
            steps=steps,
            step_tolerance=self.step_tolerance and self.step_tolerance / fineness,
        )

    def has(self, ability: Ability) -> bool:
        """Whether the transfer's entry in `CARRIERS` has it."""
        return ability in abilities(CARRIERS[self.transfer])

    @property
    def mixed(self) -> bool:
        return self.formulation == "mixed"

    def cells(self, dim: int) -> np.ndarray:
        """The number of cells along each axis."""
        return np.broadcast_to(self.n, dim)

    def cells_for(self, larger: Box, box: Box) -> np.ndarray:
        """The cells that a larger box needs, for them to be as wide as these are on `box`."""
        return np.rint(self.cells(box.dim) * larger.lengths / box.lengths).astype(int)

    def describe(self) -> dict[str, Any]:
        """The settings as plain data, for the record of a run."""
        described = asdict(self) | {"n": np.array(self.n).tolist()}
        del described["threads"], described["step_tolerance"]
        return described

    def unknowns(self, dim: int) -> int:
        """About how many unknowns the potential has."""
        cells = self.cells(dim).tolist()
        if self.mixed:
            return (1 + dim * (dim + 1) // 2) * math.prod(self.degree * n + 1 for n in cells)
        return C1_ELEMENTS[self.formulation][2] * math.prod(n + 1 for n in cells)

    def memory(self, dim: int) -> float:
        """Estimate a run's peak memory in bytes, as if it had one rank.

        Multigrid's is in proportion to the mesh. A factorisation's grows as nested dissection's
        fill does. The constants are fitted to the benchmarks.
        """
        unknowns = self.unknowns(dim)
        density = self.degree / 2 if self.mixed else 3
        cubes = int(self.cells(dim).prod())
        direct = self.linear_solver == "direct"
        base = 3.5e8 + 1200 * (self.parcels or 0)
        if dim == 3:
            base += (
                0 if self.parcels else (96e3 if self.stabilisation else 62e3) * cubes
            ) + 900 * density * unknowns
            return base + direct * 110 * unknowns ** (4 / 3)
        base += (35e3 + 150 * (self.quadrature_degree or 0) ** 2) * cubes
        return base + density * unknowns * (260 * math.log2(unknowns) if direct else 900)

    def check_size(self, dim: int, why: str = "") -> None:
        """Refuse a run that is too large. `why` begins the message."""
        if self.unknowns(dim) > MAX_UNKNOWNS:
            raise InputError(
                f"{why}n = {self.n} at degree {self.degree} is over the limit of "
                f"{MAX_UNKNOWNS:,} unknowns: lower n or the degree"
            )
        needed = self.memory(dim) / machines()
        if needed > machine_memory():
            factored = self.mixed and self.linear_solver == "direct"
            raise InputError(
                f"{why}this run needs about {needed / 1e9:,.0f} GB of memory and the "
                f"machine has {machine_memory() / 1e9:.0f} GB: lower n or the degree"
                + (", or use fewer parcels" if self.parcels else "")
                + (", or linear_solver 'multigrid'" if factored else "")
            )


class MeshFree(Settings):
    """The settings at ε = 0. Those of a mesh are 0 or empty, and are described as None."""

    _OF_A_MESH: dict[str, Any] = {"n": 0, "formulation": "", "degree": 0, "linear_solver": ""}
    _OF_A_MESH |= {"density_degree": 0, "quadrature_degree": None}

    @classmethod
    def of(cls, problem: Problem, given: dict[str, Any]) -> "MeshFree":
        """Check the `given` settings, and fill in the rest from the `problem`'s defaults."""
        shared = {name: problem.defaults[name] for name in _AT_ANY_EPS if name in problem.defaults}
        own = dict(defaults_for_cells(problem))
        for name, value in list(own.items()):
            if cls._is_for_a_mesh(name, value):
                del own[name]
                if name not in given:
                    warn_unused(f"the problem's {name} = {quote(value)}", "eps = 0 has no mesh")
        if "dt" in own and "steps" not in own:
            shared.pop("steps", None)
        asked = (
            shared | own | given | ({"parcels": len(problem.parcels.X)} if problem.parcels else {})
        )
        usual = problem.defaults.get("usual", {}).get("cells", {})
        accuracy = _accuracy(asked, usual)
        first = {"scheme": "rk4", "transfer": "parcels"} | ({} if accuracy else usual)
        get = (first | shared | own | given).get
        scheme = choice("scheme", get("scheme"), SCHEMES)
        for refused, what in (
            *((name in given, f"no mesh, so no {name}") for name in cls._OF_A_MESH),
            (get("transfer") != "parcels", "only the transfer 'parcels'"),
            (scheme == "second-order", "no potential between its solves, so no 'second-order'"),
            (finite("viscosity", get("viscosity", 0)) != 0, "no viscosity"),
            (get("stabilisation", 0) != 0, "no projection, so no stabilisation"),
        ):
            if refused:
                raise InputError(
                    f"eps = 0 has {what}: leave that setting out, or give a positive eps"
                )
        _check_deformation(problem)
        if problem.parcels:
            count = len(problem.parcels.X)
            if get("parcels", count) != count:
                raise InputError(f"the problem's labels are its {count} parcels: leave parcels out")
        else:
            count = (_FIRST_PARCELS if accuracy else _PARCELS)[problem.dim]
            count = integer("parcels", get("parcels", count), 16, MAX_CELLS)
        is_free = scheme == "rk4" and not ("steps" in asked or "dt" in asked)
        fineness = max(count / _FIRST_PARCELS[problem.dim], 1) ** (1 / problem.dim)
        settings = cls(
            steps=None if is_free else _steps(get, problem.t_end),
            accuracy=accuracy,
            step_tolerance=_STEP_SHARE * (accuracy or ACCURACY) / fineness if is_free else None,
            scheme=scheme,
            transfer="parcels",
            viscosity=0.0,
            parcels=count,
            tolerance=_tolerance(get("tolerance", CELL_TOLERANCE)),
            threads=_threads(get("threads")),
            **cls._OF_A_MESH,
        )
        settings.check_size(problem.dim)
        return settings

    def check_size(self, dim: int, why: str = "") -> None:
        needed = self.memory(dim)
        if needed > machine_memory():
            raise InputError(
                f"this run needs about {needed / 1e9:,.0f} GB of memory and the machine has "
                f"{machine_memory() / 1e9:.0f} GB: use fewer parcels"
            )

    @classmethod
    def _is_for_a_mesh(cls, name: str, value: object) -> bool:
        if name == "transfer":
            return value != "parcels"
        if name == "stabilisation":
            return value != 0
        return name in cls._OF_A_MESH or (name, value) == ("scheme", "second-order")

    def describe(self) -> dict[str, Any]:
        return super().describe() | dict.fromkeys(self._OF_A_MESH)

    def unknowns(self, dim: int) -> int:
        return self.parcels or 0

    def memory(self, dim: int) -> float:
        return 3.5e8 + (3e3 if dim == 2 else 7e3) * self.unknowns(dim)


def defaults_for_cells(problem: Problem) -> Mapping[str, Any]:
    """The `problem`'s defaults that are meant for ε = 0, besides those that hold at any ε.

    A problem whose defaults are tuned for a mesh has them in a table `cells`. Otherwise all are.
    """
    return problem.defaults.get("cells", problem.defaults)


def taken_to_zero(problem: Problem) -> Problem:
    """The `problem` at ε = 0, where its own ε is positive. Its mesh stays behind with that ε."""
    own = problem.defaults
    usual = {"scheme": "rk4", "tolerance": CELL_TOLERANCE}
    for name, value in usual.items():
        if "cells" not in own and own.get(name, value) != value:
            why = f"it is for eps = {problem.eps:g}. Those for eps = 0 go in the table cells"
            warn_unused(f"the problem's {name} = {quote(own[name])}", why)
    return problem.changed(eps=0.0, defaults={"cells": {}, **own})


def _check_deformation(problem: Problem) -> None:
    rate = problem.terms.strengths.get("deformation", 0) if problem.terms else 0
    if abs(rate) * problem.t_end > _MOST_DEFORMATION:
        raise InputError(
            f"the deformation is too strong: by t_end it changes the width by a factor of "
            f"exp({abs(rate) * problem.t_end:.3g}), and the limit is exp({_MOST_DEFORMATION})"
        )


def _check_defaults(defaults: Mapping[str, Any]) -> None:
    known = (*NAMES, "dt", "cells", "usual")
    for name in [*defaults, *defaults.get("cells", ())]:
        choice("default", name, known)


def _accuracy(asked: Mapping[str, Any], usual: Mapping[str, Any]) -> float | None:
    """The accuracy that is asked for, or the usual one if the resolution is left to sglib."""
    if "accuracy" not in asked and any(name in asked for name in RESOLUTION):
        return None
    accuracy = positive("accuracy", asked.get("accuracy", usual.get("accuracy", ACCURACY)))
    if not 1e-8 <= accuracy <= 1:
        raise InputError(f"accuracy is a share, from 1e-8 to 1, and not {accuracy:g}: 5% is 0.05")
    return accuracy


def equal_steps(problem: Problem) -> int:
    """The number of equal steps that the problem takes at ε > 0, unless it is told otherwise."""
    return _steps({**problem.defaults.get("usual", {}), **problem.defaults}.get, problem.t_end)


def _steps(get: Callable, t_end: float) -> int:
    steps = get("steps", max(1, round(min(t_end / get("dt", 0.05), 1e18))))
    return integer("steps", steps, 1, MAX_STEPS)


def _threads(value: object) -> int | None:
    return None if value is None else integer("threads", value, 1, _MOST_THREADS)


def _tolerance(value: object) -> float:
    tolerance = positive("tolerance", value)
    if not 1e-14 <= tolerance <= 1e-3:
        raise InputError(f"tolerance must be from 1e-14 to 1e-3, not {tolerance:g}")
    return tolerance


NAMES = tuple(field.name for field in fields(Settings) if field.name != "step_tolerance")


def falling(eps: Any) -> list[float]:
    """Check the values of ε to extrapolate from, and give them largest first."""
    listed = isinstance(eps, Iterable) and not isinstance(eps, str)
    values = sorted(positive("each eps", value) for value in (eps if listed else [eps]))[::-1]
    if len(values) < 3:
        raise InputError("extrapolation finds the power of eps, so it needs three values or more")
    if any(larger < 1.2 * smaller for larger, smaller in itertools.pairwise(values)):
        raise InputError("the values of eps must differ by a factor of 1.2 or more: 2 is usual")
    return values


def _cells(n: object, dim: int) -> int | tuple[int, ...]:
    """Check `n`. It is one number if every axis has it, so that a mesh has one description."""
    if not isinstance(n, list | tuple | np.ndarray):
        return integer("n", n, 1, MAX_UNKNOWNS)
    n = np.array(n, dtype=object)
    if n.ndim != 1 or len(n) != dim:
        shown = quote(n.tolist())
        raise InputError(f"n must be one number, or {dim}: one for each axis, not {shown}")
    counts = tuple(integer("each number in n", count, 1, MAX_UNKNOWNS) for count in n)
    return counts if len(set(counts)) > 1 else counts[0]
