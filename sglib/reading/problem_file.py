"""Problems by name, or from a TOML file. docs/problem-files.md describes the format."""

import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import (
    InputError,
    ResolutionWarning,
    choice,
    integer,
    nearest,
    positive,
    quote,
    warn_unused,
)
from ..model import forcing, settings
from ..model.basins import Basin, Box, Ellipse, Polygon, pairs
from ..model.cases import CASES
from ..model.exact import ExactSolution
from ..model.formula import Formula
from ..model.keywords import IN_TEXT, WITHOUT_A_MESH
from ..model.problem import MODELS, Density, Problem, checked_eps
from ..model.units import Units, duration
from .gridded import read_density
from .initial import read_geopotential
from .layout import Layout
from .netcdf import holds_weather
from .textfile import read_text
from .weather import from_weather
from .weather.atmosphere import Atmosphere

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
_FLOW = {"basin", "density", "initial"}
_EITHER = "remove one or the other"
_BASINS = ("box", "ellipse", "polygon")
_LAYOUT = ("variable", "axes", "missing", "select")
_TABLES = ("domain", "basin", "density", "initial", "exact", "solver", "atmosphere", "forcing")
_KEYS: dict[str, Sequence[str]] = {
    "": ("version", "eps", "t_end", "boundary", "model", "shear", *_TABLES),
    "domain": ("box",),
    "basin": (*_BASINS, "periodic"),
    "basin.ellipse": ("centre", "semi_axes"),
    "density": ("formula", "file", "normalise", *_LAYOUT),
    "initial": ("geopotential", "file", "variable", "axes", "select", "smooth", "balance"),
    "atmosphere": ("latitude", "f", "n", "theta_y", "beta"),
    "exact": ("psi",),
    "forcing": forcing.NAMES,
    "solver": (*IN_TEXT, "dt", "cells"),
    "solver.cells": (*WITHOUT_A_MESH, "dt"),
}
_TEXT_KEYS = ["density.formula", "density.file", "density.variable", "density.axes", "exact.psi"]
_TEXT_KEYS += [f"initial.{name}" for name in ("geopotential", "file", "variable", "axes")]
_TEXT_KEYS += ["solver.mesh"]


def load_problem(
    source: str | os.PathLike[str],
    eps: float | None = None,
    t_end: float | str | None = None,
    boundary: str | None = None,
) -> Problem:
    """Make a built-in case, or read a problem file.

    Parameters
    ----------
    source
        A case's name, such as "vortex", or the path of a TOML file.
    eps
        The regularisation ε, in place of the problem's own.
    t_end
        The final time, likewise. With units it may be a text such as "2 days".
    boundary
        The conditions on ψ, likewise: see `Problem`.

    Returns
    -------
    Problem
        The problem.

    Raises
    ------
    InputError
        If there is no such case, or the file cannot be read or is not valid.

    Examples
    --------
    >>> load_problem("eady", t_end="5 days").model
    'slice'
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a problem is a case's name or a file's path, not {quote(source)}")
    if source in CASES:
        problem = CASES[str(source)]()
    elif Path(source).suffix or os.path.dirname(source) or os.path.isfile(source):
        problem = _ProblemFile(Path(source)).problem()
    else:
        raise InputError(f"unknown case {quote(source)}: {nearest(source, CASES)}")
    return override(problem, eps, t_end, boundary)


def override(
    problem: Problem, eps: float | None, t_end: float | str | None, boundary: str | None = None
) -> Problem:
    """The problem with another ε, final time or boundary condition, where one is given."""
    if eps is not None and checked_eps(eps, problem.basin is not None) == 0 < problem.eps:
        problem = settings.taken_to_zero(problem)
    changes: dict[str, Any] = {"eps": eps, "t_end": t_end, "boundary": boundary}
    changes = {name: value for name, value in changes.items() if value is not None}
    problem = problem.changed(**changes) if changes else problem
    if problem.eps == 0 and boundary not in (None, "neumann"):
        raise InputError(f"boundary '{boundary}' is a condition on the term in eps, which is 0")
    return problem


def _unquoted(value: Any, depth: int = 2) -> Any:
    """Read a number, a sum such as 2*pi, or a truth value that was put in quotes, in lists too."""
    if isinstance(value, list) and depth:
        return [_unquoted(item, depth - 1) for item in value]
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        with suppress(ValueError):
            return kind(value)
    with suppress(InputError):
        return Formula(value, ()).program[0]  # with no variables, it is worked out as it is read
    return {"true": True, "false": False}.get(value.lower(), value)


class _ProblemFile:
    """A parsed file. Its values are looked up by dotted key, and its errors name their place."""

    def __init__(self, path: Path):
        self.path = path
        self.warnings: list[str] = []
        self.text = read_text(path, MAX_BYTES)
        try:
            document = tomllib.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        with self.at("version"):
            version = integer("version", _unquoted(document.get("version", FORMAT_VERSION)), 1)
            if version > FORMAT_VERSION:
                raise InputError(f"format {version} needs a newer sglib")
        self.values: dict[str, Any] = {}
        self.collect("", document)

    def collect(self, table: str, entries: Any) -> None:
        with self.at(table):
            if not isinstance(entries, dict):
                raise InputError(f"expected a table with the keys {', '.join(_KEYS[table])}")
        for name, value in entries.items():
            key = f"{table}.{name.lower()}" if table else name.lower()
            with self.at(key):
                if name.lower() not in _KEYS[table]:
                    homes = [t for t, names in _KEYS.items() if name in names]
                    place = homes and (f"in [{homes[0]}]" if homes[0] else "above the first table")
                    hint = f"it belongs {place}" if place else nearest(name, _KEYS[table])
                    raise InputError(f"unknown key {quote(name)}: {hint}")
                if key in self.values:
                    raise InputError("it is given twice")
            self.values[key] = value if key in _TEXT_KEYS else _unquoted(value)
            if key in _KEYS:
                self.collect(key, value)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Put the file, the line and the key before any InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}{self.place(key)}: {error}") from None

    def place(self, key: str) -> str:
        if not key:
            return ""
        text = re.sub(r"#.*", "", self.text)
        start = 0
        shown = key if key.isprintable() and len(key) < 60 else quote(key)
        for name in key.split("."):
            pattern = re.compile(rf"(?<!\w){re.escape(name)}[\"']?\s*[=.\]]", re.I)
            match = pattern.search(text, start)
            if match is None:
                return f", {shown}"
            start = match.start()
        line = text.count("\n", 0, start) + 1
        return f", line {line}, {shown}"

    def need(self, key: str) -> Any:
        if key not in self.values:
            raise InputError(f"the key {key} is missing")
        return self.values[key]

    def one_of(self, table: str, names: Sequence[str]) -> str:
        given = [name for name in names if f"{table}.{name}" in self.values]
        with self.at(table):
            if len(given) != 1:
                raise InputError(f"[{table}] needs exactly one of {', '.join(names)}")
        return given[0]

    def time(self, key: str, units: Units | None = None) -> float:
        with self.at(key):
            return positive(key, duration(key, self.need(key), units))

    def table(self, name: str) -> dict[str, Any]:
        given = (key for key in _KEYS[name] if f"{name}.{key}" in self.values)
        return {key: self.values[f"{name}.{key}"] for key in given}

    def solver(self, units: Units | None = None, table: str = "solver") -> dict[str, Any]:
        given = self.table(table)
        if "dt" in given:
            given["dt"] = self.time(f"{table}.dt", units)
        if "dt" in given and "steps" in given:
            warn_unused(f"{self.path}'s {table}.dt", f"{table}.steps is given too")
        if "mesh" in given:
            with self.at("solver.mesh"):
                given["mesh"] = self.beside(given["mesh"])
        if "cells" in given:
            given["cells"] = self.solver(units, "solver.cells")
        return given

    def problem(self) -> Problem:
        problem = self.weather() if self.is_weather() else self.flow()
        if "shear" in self.values:
            with self.at("shear"):
                problem = problem.changed(shear=self.values["shear"])
        for name, value in self.table("forcing").items():
            with self.at(f"forcing.{name}"):
                if getattr(problem.forcing, name, None) is not None:
                    raise InputError(f"atmosphere.{name} gives it too: {_EITHER}")
                problem = problem.changed(forcing=forcing.Forcing(**{name: value}))
        if "boundary" in self.values:
            with self.at("boundary"):
                problem = problem.changed(boundary=self.values["boundary"])
        return problem

    def is_weather(self) -> bool:
        if {"atmosphere", "initial.smooth", "initial.balance"} & set(self.values):
            return True
        if "initial.file" not in self.values:
            return False
        variable = self.layout("initial", "file").variable
        with self.at("initial.file"):
            return holds_weather(self.beside(self.values["initial.file"]), variable)

    def weather(self) -> Problem:
        for key in ("domain", "density", "exact", "initial.geopotential"):
            with self.at(key):
                if key in self.values:
                    raise InputError(
                        "a weather file, with its [atmosphere], smooth and balance, takes no "
                        f"{key}: {_EITHER}"
                    )
        given = {"N" if key == "n" else key: v for key, v in self.table("atmosphere").items()}
        with self.at("atmosphere"):
            Atmosphere(**given)
        if "forcing.beta" in self.values:
            given.setdefault("beta", False)
        with self.at("eps"):
            given["eps"] = checked_eps(self.values.get("eps", 0), has_basin=True)
        with self.at("model"):
            given["model"] = choice("model", self.values.get("model", "standard"), MODELS)
        if "basin" in self.values and self.one_of("basin", _BASINS) == "box":
            with self.at("basin"):  # only the file can say if its sides are longitudes
                given["periodic"] = Box(
                    [(0, 1)] * 2, self.values.get("basin.periodic", ())
                ).periodic
                given["basin"] = pairs("a box", self.values["basin.box"])
        elif "basin" in self.values:
            given["basin"] = self.basin()
        with self.at("initial"):
            given |= self.table("initial") | {"file": self.beside(self.need("initial.file"))}
            problem = from_weather(given.pop("file"), **given)
        defaults = {**problem.defaults, **self.solver(problem.units)}
        t_end = self.time("t_end", problem.units)
        return problem.changed(t_end=t_end, name=self.path.stem, defaults=defaults)

    def flow(self) -> Problem:
        domain: Any = None
        if {"domain", "exact"} & set(self.values) or not _FLOW & set(self.values):
            with self.at("domain.box"):
                domain = Box(self.need("domain.box"))
        data: dict[str, Any] = {}
        if {"eps", "exact"} & set(self.values):
            with self.at("eps"):
                data["eps"] = checked_eps(self.need("eps"), "exact" not in self.values)
        data["t_end"] = self.time("t_end")
        with self.at("model"):
            data["model"] = choice("model", self.values.get("model", "standard"), MODELS)
        data["name"] = self.path.stem
        data["defaults"] = self.solver()
        if "exact" in self.values:
            with self.at("exact.psi"):
                if _FLOW & set(self.values):
                    raise InputError(f"[exact] replaces [basin] and [density]: {_EITHER}")
                exact = ExactSolution(self.need("exact.psi"), domain.dim)
                return Problem(domain, exact=exact, **data)
        data["basin"] = basin = self.basin()
        if "initial" in self.values:
            data["geopotential"] = self.geopotential(basin)
            with self.at("initial"):
                if "density" in self.values:
                    raise InputError(f"[initial] replaces [density]: {_EITHER}")
                return Problem(domain, warnings=tuple(self.warnings), **data)
        data["normalise"] = self.values.get("density.normalise", False)
        with self.at("density.normalise"):
            if not isinstance(data["normalise"], bool):
                raise InputError(f"expected true or false, not {quote(data['normalise'])}")
        data["density"] = self.density(domain, basin.bounds)
        with self.at("density" if basin.dim == (domain or basin).dim else "basin"):
            return Problem(domain, warnings=tuple(self.warnings), **data)

    def basin(self) -> Basin:
        kind = self.one_of("basin", _BASINS)
        periodic = self.values.get("basin.periodic", ())
        with self.at("basin.periodic"):
            if Box([(0, 1)] * 2, periodic).periodic and kind != "box":
                raise InputError("only a box can be periodic")
        with self.at(f"basin.{kind}"):
            if kind == "ellipse":
                centre = self.values.get("basin.ellipse.centre", (0, 0))
                return Ellipse(centre, self.need("basin.ellipse.semi_axes"))
            value = self.values[f"basin.{kind}"]
            return Box(value, periodic) if kind == "box" else Polygon(value)

    def layout(self, table: str, kind: str) -> Layout:
        given = {key: value for key, value in self.table(table).items() if key in _LAYOUT}
        for key in given:
            with self.at(f"{table}.{key}"):
                Layout(**{key: given[key]})
                if kind != "file":
                    raise InputError("it describes a file, so it has no use beside a formula")
        in_slice = self.values.get("model") == "slice"
        return Layout(**given, signed=table == "initial", in_slice=in_slice)

    def beside(self, name: Any) -> Path:
        if not isinstance(name, str) or not name.isprintable():
            raise InputError(f"expected a file's name in quotes, not {quote(name)}")
        return self.path.parent / name.replace("\\", "/")

    def geopotential(self, basin: Basin) -> Density:
        kind = self.one_of("initial", ("geopotential", "file"))
        value = self.values[f"initial.{kind}"]
        layout = self.layout("initial", kind)
        with self.at(f"initial.{kind}"):
            if kind == "geopotential":
                return Formula(value, list("xyz"[: basin.dim]))
            grid = read_geopotential(self.beside(value), basin, layout)
        message = grid.roughness()
        if message:
            self.warn(message)
        return grid

    def warn(self, message: str) -> None:
        warnings.warn(message, ResolutionWarning, stacklevel=3)
        self.warnings.append(message)

    def density(self, domain: Box | None, basin: Box) -> Density:
        kind = self.one_of("density", ("formula", "file"))
        dim = (domain or basin).dim
        value = self.values[f"density.{kind}"]
        layout = self.layout("density", kind)
        with self.at(f"density.{kind}"):
            if kind == "formula":
                return Formula(value, list("xyz"[:dim]))
            grid = read_density(self.beside(value), layout)
            if len(grid.axes) != dim:
                raise InputError(f"the grid is {len(grid.axes)}-D but the domain is {dim}-D")
        if domain and domain.dim == basin.dim:
            filled = zip(grid.axes, grid.values.nonzero(), strict=True)
            ends = [axis[[held.min(), held.max()]] for axis, held in filled if held.size]
            if ends and not basin.resized(domain.sides).contains(np.transpose(ends)).all():
                self.warn(f"{value} holds density outside the domain, which is left out")
        return grid.round_the(basin)
