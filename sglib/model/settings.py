"""How a problem is discretised, and whether that fits the machine."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, choice, integer, positive, quote, warn_unused
from .basins import Box
from .forcing import PYTHON_FUNCTION
from .keywords import MAX_UNKNOWNS, SETTINGS, WITHOUT_A_MESH, Keywords
from .machine import machine_memory, machines
from .problem import Problem

# Each C¹ element's degree, and its unknowns for each square of the mesh.
_C1_SIZES = {"argyris": (5, 9), "bell": (5, 6), "hct": (3, 6)}
MAX_CELLS = 10_000_000  # at ε = 0. Beyond this, their facets outgrow 32-bit indices
_MOST_DEFORMATION = 12  # times t_end. Heights' labels grow as exp(2dt), and would lose their digits
TOLERANCE = Keywords.tolerance
# A basin's discretisation errs by 1e-4 or more, so more digits are worth having only while cheap.
_LARGE = 15_000
_LARGE_TOLERANCE = 1e-6
QUADRATURE_DEGREE = 6  # the default for α's projection. Settings hold None in its place
CELL_TOLERANCE = 1e-3  # on each cell's volume: a centroid then errs by that share of its cell
_NONE_IF_UNUSED = ("n", "formulation", "degree", "density_degree", "linear_solver")
# A problem's defaults that hold at ε = 0, even if it has others for that.
_AT_ANY_EPS = ("steps", "dt", "parcels", "viscosity", "threads", "accuracy")
ACCURACY = 0.05
RESOLUTION = ("n", "parcels", "steps", "dt")  # a run is refined only if all these are left out
_STEP_SHARE = 0.08  # of the accuracy: the error of one step of its own length, on the first rung
_PARCELS = {2: 2000, 3: 8000}  # at ε = 0, if only the steps are given
_FIRST_PARCELS = {2: 1000, 3: 8000}  # where refinement starts
_CELLS = {2: 32, 3: 8}  # likewise, on a mesh
_FIRST_CELLS = {2: 16, 3: 8}


class _Chosen:
    """Settings from several sources, of which a later one overrides. Each is checked when read."""

    def __init__(self, *sources: Mapping[str, Any]):
        self._values = {name: value for source in sources for name, value in source.items()}

    def __call__(self, name: str, default: Any = None) -> Any:
        value = self._values.get(name)
        return default if value is None else SETTINGS[name].check(name, value)

    def steps(self, t_end: float) -> int:
        """The number of equal steps, from `steps` or else from `dt`."""
        count = max(1, round(min(t_end / self._values.get("dt", 0.05), 1e18)))
        return self("steps") or SETTINGS["steps"].check("steps", count)


@dataclass(frozen=True)
class Settings(Keywords):
    """The discretisation, with every setting resolved."""

    step_tolerance: float | None = None  # of steps of their own length. It is no user's to set

    @classmethod
    def resolve(cls, problem: Problem, **given: Any) -> "Settings":
        """Check the given settings, and fill in the rest from the problem's defaults.

        Those may have a table `usual`, of values that a case takes but that do not fix its
        resolution. For a run that is to be refined, these are the settings of its first rung.
        """
        for name in given:
            choice("setting", name, SETTINGS)
        given = {name: value for name, value in given.items() if value is not None}
        _check_defaults(problem.defaults)
        if problem.eps == 0:
            return MeshFree.of(problem, given)
        own = _not_overridden(problem.defaults, given)
        usual = _not_overridden(problem.defaults.get("usual", {}), own | given)
        get = _Chosen({"transfer": "parcels" if problem.grows else "project"}, usual, own, given)
        if get("threads", 1) != 1:
            why = "they cut the cells of eps = 0. Give a mesh MPI ranks instead"
            if "threads" in given:
                raise InputError(f"threads cannot be used: {why}")
            warn_unused("the problem's threads", why)
        asked = own | given
        accuracy = _accuracy(asked, usual)
        on_parcels = get("transfer") == "parcels"
        is_free = on_parcels and not ("steps" in asked or "dt" in asked)
        scheme = get("scheme", "rk4" if is_free else "second-order")
        steps = None if is_free and scheme == "rk4" else get.steps(problem.t_end)
        settings = cls(
            accuracy=accuracy,
            steps=steps,
            scheme=scheme,
            step_tolerance=None if steps else _STEP_SHARE * (accuracy or ACCURACY),
            term=get("term"),
            **_of_the_potential(get, problem, bool(accuracy)),
        )
        # The problem's own stabilisation is for its mesh.
        stabilisation = (
            _Chosen(given)("stabilisation", 0) if on_parcels else get("stabilisation", 1)
        )
        settings = settings._with_transport(get, problem, float(stabilisation))
        is_large = accuracy or settings.unknowns(problem.dim) > _LARGE
        usual_tolerance = _LARGE_TOLERANCE if problem.basin and is_large else TOLERANCE
        settings = replace(settings, tolerance=get("tolerance", usual_tolerance))
        settings.check_size(problem.dim)
        return settings

    def _with_transport(self, get: _Chosen, problem: Problem, stabilisation: float) -> "Settings":
        """Add the transport's settings, and refuse what its transfer cannot do."""
        transfer = get("transfer")
        highest = 2 if transfer == "interpolate" and stabilisation else 3
        rule = get("quadrature_degree")
        settings = replace(
            self,
            transfer=transfer,
            density_degree=get("density_degree", highest),
            viscosity=get("viscosity", 0.0),
            stabilisation=stabilisation,
            quadrature_degree=None if rule == QUADRATURE_DEGREE else rule,
        )
        if settings.density_degree > highest:
            raise InputError(
                "transfer 'interpolate' is unstable with a cubic density: use density_degree 1 "
                "or 2, or transfer 'project'. To see it grow, give stabilisation = 0"
            )
        if problem.terms and "deformation" in problem.terms.strengths:
            raise InputError("deformation needs eps = 0: a mesh cannot close in with the walls")
        for asked, what in (
            (get("parcels"), "a number of parcels"),
            (self.scheme == "rk4", "scheme 'rk4'"),
            (problem.terms, "a forcing"),
            (problem.shear != 1, "a shear other than 1"),
            (problem.grows and not self.mesh, "a problem with no domain.box"),
        ):
            if asked and transfer != "parcels":
                raise InputError(f"{what} needs transfer 'parcels', not '{transfer}'")
        if transfer == "interpolate" and stabilisation not in (0, 1):
            raise InputError("transfer 'interpolate' has no penalty: leave stabilisation out")
        if rule and (problem.dim == 3 or transfer in ("parcels", "interpolate")):
            raise InputError("quadrature_degree is for a projection in 2-D: leave it out")
        return (
            settings._with_parcels(problem, get("parcels")) if transfer == "parcels" else settings
        )

    def _with_parcels(self, problem: Problem, count: int | None) -> "Settings":
        if problem.basin is None:
            raise InputError("transfer 'parcels' needs a problem with a basin, and so no inflow")
        if self.viscosity:
            raise InputError("parcels have no viscosity: leave it out, or use transfer 'project'")
        if self.stabilisation:
            raise InputError("parcels need no stabilisation: leave it out")
        nodes = math.prod(min(self.degree, 3) * n for n in self.cells(problem.dim).tolist())
        count = count or max(nodes, 2000)
        return replace(self, parcels=integer("parcels", count, 64, MAX_UNKNOWNS * 100))

    def refines_only_the_steps(self, problem: Problem) -> bool:
        """Whether the parcels, or the mesh, are the user's own."""
        return bool(problem.parcels or self.mesh)

    def refined(self, problem: Problem, fineness: float) -> "Settings":
        """The settings whose spacing, and whose steps or their error, are 1/`fineness` of these."""
        dim = problem.dim
        steps = self.steps and max(math.ceil(self.steps * fineness), 1)
        if self.refines_only_the_steps(problem):
            tolerance = self.step_tolerance and self.step_tolerance / fineness**3
            return replace(self, steps=steps, step_tolerance=tolerance)
        n = self.n
        if n:
            least = np.where(problem.domain.wraps, 3, 1)
            counts = np.maximum(np.rint(fineness * self.cells(dim)), least).astype(int)
            n = _one_description(tuple(counts.tolist()), dim)
        return replace(
            self,
            n=n,
            parcels=self.parcels and max(round(self.parcels * fineness**dim), 16),
            steps=steps,
            step_tolerance=self.step_tolerance and self.step_tolerance / fineness,
        )

    @property
    def mixed(self) -> bool:
        return self.formulation == "mixed"

    def cells(self, dim: int) -> np.ndarray:
        """The number of cells along each axis, of the box or of one like the user's mesh."""
        return self.mesh.equivalent_cells if self.mesh else np.broadcast_to(self.n, dim)

    def cells_for(self, larger: Box, box: Box) -> np.ndarray:
        """The cells that a larger box needs, for them to be as wide as these are on `box`."""
        return np.rint(self.cells(box.dim) * larger.lengths / box.lengths).astype(int)

    def keywords(self) -> dict[str, Any]:
        """The keywords that give these settings again."""
        values = {name: getattr(self, name) for name in SETTINGS}
        return values | {name: None for name in _NONE_IF_UNUSED if not values[name]}

    def describe(self) -> dict[str, Any]:
        """The settings as plain data, for the record of a run."""
        described = self.keywords()
        del described["threads"]
        described["n"] = list(self.n) if isinstance(self.n, tuple) else described["n"]
        described["mesh"] = self.mesh and self.mesh.describe()
        described["term"] = self.term and PYTHON_FUNCTION
        return described

    def unknowns(self, dim: int) -> int:
        """About how many unknowns the potential has."""
        cells = self.cells(dim).tolist()
        if self.mixed:
            return (1 + dim * (dim + 1) // 2) * math.prod(self.degree * n + 1 for n in cells)
        return _C1_SIZES[self.formulation][1] * math.prod(n + 1 for n in cells)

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

    @property
    def size_text(self) -> str:
        """The resolution, for a message."""
        if self.mesh:
            return f"the mesh of {self.mesh.cells:,} cells"
        return f"n = {self.n}" if self.n else f"{self.parcels:,} parcels"

    def check_size(self, dim: int, why: str = "") -> None:
        """Refuse a run that is too large. `why` begins the message."""
        if self.unknowns(dim) > MAX_UNKNOWNS:
            raise InputError(
                f"{why}{self.size_text} at degree {self.degree} is over the limit of "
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


def _not_overridden(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's defaults, less those that belong to a choice which is `given` otherwise."""
    stale = set()
    formulation = defaults.get("formulation", "mixed")
    if given.get("formulation", formulation) != formulation:
        stale.add("degree")
    if given.get("transfer", "parcels") != "parcels":
        stale |= {"parcels", "scheme"} if defaults.get("scheme") == "rk4" else {"parcels"}
    if "mesh" in given:
        stale.add("n")
    if "n" in given:
        stale.add("mesh")
    return {name: value for name, value in defaults.items() if name not in stale}


def _of_the_potential(get: _Chosen, problem: Problem, is_refined: bool) -> dict[str, Any]:
    """The settings of the mesh, of the element and of the linear solver."""
    dim = problem.dim
    mesh = get("mesh")
    n: int | tuple[int, ...] = 0
    if mesh is None:
        n = _one_description(get("n", (_FIRST_CELLS if is_refined else _CELLS)[dim]), dim)
        if (np.broadcast_to(n, dim)[problem.domain.wraps] < 3).any():
            raise InputError("n must be at least 3 along a periodic axis")
    elif get("n"):
        raise InputError("a mesh takes the place of the box and its n: give only one of them")
    elif mesh.box.dim != dim:
        raise InputError(f"the mesh is {mesh.box.dim}-D but the problem is {dim}-D")
    name = get("formulation", "mixed")
    degree = get("degree", 2 if name == "mixed" else _C1_SIZES[name][0])
    if name != "mixed" and dim == 3:
        raise InputError(f"{name} is a 2-D element: use the mixed formulation in 3-D")
    if name != "mixed" and degree != _C1_SIZES[name][0]:
        raise InputError(f"{name} has degree {_C1_SIZES[name][0]}: leave the degree out")
    has_levels = mesh is None or mesh.suits_multigrid
    solver = get("linear_solver", "multigrid" if dim == 3 and has_levels else "direct")
    if solver == "multigrid" and name != "mixed":
        raise InputError(f"linear_solver 'multigrid' needs the mixed formulation, not {name}")
    return {"n": n, "mesh": mesh, "formulation": name, "degree": degree, "linear_solver": solver}


def _one_description(n: int | tuple[int, ...], dim: int) -> int | tuple[int, ...]:
    """`n` is one number if every axis has it."""
    if isinstance(n, int):
        return n
    if len(n) != dim:
        raise InputError(f"n must be one number, or {dim}: one for each axis, not {quote(list(n))}")
    return n if len(set(n)) > 1 else n[0]


class MeshFree(Settings):
    """The settings at ε = 0."""

    @classmethod
    def of(cls, problem: Problem, given: dict[str, Any]) -> "MeshFree":
        """Check the `given` settings, and fill in the rest from the `problem`'s defaults."""
        shared = {name: problem.defaults[name] for name in _AT_ANY_EPS if name in problem.defaults}
        own = dict(defaults_for_cells(problem))
        for name, value in list(own.items()):
            if name != "viscosity" and _refusal(name, value):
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
        for name, value in asked.items():
            refusal = _refusal(name, value)
            if refusal:
                raise InputError(
                    f"eps = 0 has {refusal}: leave that setting out, or give a positive eps"
                )
        get = _Chosen({} if accuracy else usual, shared, own, given)
        scheme = get("scheme", "rk4")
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
            steps=None if is_free else get.steps(problem.t_end),
            accuracy=accuracy,
            step_tolerance=_STEP_SHARE * (accuracy or ACCURACY) / fineness if is_free else None,
            scheme=scheme,
            parcels=count,
            tolerance=get("tolerance", CELL_TOLERANCE),
            threads=get("threads"),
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

    def unknowns(self, dim: int) -> int:
        return self.parcels or 0

    def memory(self, dim: int) -> float:
        return 3.5e8 + (3e3 if dim == 2 else 7e3) * self.unknowns(dim)


def _refusal(name: str, value: object) -> str:
    """What ε = 0 has in place of this setting, if it cannot take it."""
    if (name, value) == ("scheme", "second-order"):
        return "no potential between its solves, so no 'second-order'"
    if name not in SETTINGS or name in WITHOUT_A_MESH:
        return ""
    fixed = {
        "transfer": "only the transfer 'parcels'",
        "viscosity": "no viscosity",
        "stabilisation": "no projection, so no stabilisation",
    }
    if name in fixed:
        return "" if value == getattr(Keywords, name) else fixed[name]
    return "no mesh" if name == "mesh" else f"no mesh, so no {name}"


def defaults_for_cells(problem: Problem) -> Mapping[str, Any]:
    """The `problem`'s defaults that are meant for ε = 0, besides those that hold at any ε.

    A problem whose defaults are tuned for a mesh has them in a table `cells`. Otherwise all are.
    """
    return problem.defaults.get("cells", problem.defaults)


def taken_to_zero(problem: Problem) -> Problem:
    """The `problem` at ε = 0, where its own ε is positive. The mesh's settings are dropped."""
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
    known = (*SETTINGS, "dt", "cells", "usual")
    for name in [*defaults, *defaults.get("cells", ())]:
        choice("default", name, known)


def _accuracy(asked: Mapping[str, Any], usual: Mapping[str, Any]) -> float | None:
    """The accuracy that is asked for, or the usual one if the resolution is left to sglib."""
    if "accuracy" not in asked and any(name in asked for name in RESOLUTION):
        return None
    return _Chosen(usual, asked)("accuracy", ACCURACY)


def equal_steps(problem: Problem) -> int:
    """The number of equal steps that the problem takes at ε > 0, unless it is told otherwise."""
    return _Chosen(problem.defaults.get("usual", {}), problem.defaults).steps(problem.t_end)


def falling(eps: Any) -> list[float]:
    """Check the values of ε to extrapolate from, and give them largest first."""
    listed = isinstance(eps, Iterable) and not isinstance(eps, str)
    values = sorted(positive("each eps", value) for value in (eps if listed else [eps]))[::-1]
    if len(values) < 3:
        raise InputError("extrapolation finds the power of eps, so it needs three values or more")
    if any(larger < 1.2 * smaller for larger, smaller in itertools.pairwise(values)):
        raise InputError("the values of eps must differ by a factor of 1.2 or more: 2 is usual")
    return values
