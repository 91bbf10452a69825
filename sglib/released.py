"""The import paths of release 0.1.0, whose modules all lay directly in `sglib`.

Each old path gives a view of the modules that now hold its names. `sglib.potential` and
`sglib.transport` are folders now, and export those names themselves.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_WHOLE = {
    "model": "basins cases exact formula patch problem settings",
    "reading": "problem_file table textfile",
    "numerics": "lattice parallel",
    "potential": "continuation schur",
    "transport": "characteristics initial limiter",
    "results": "paraview plots provenance result snapshot storage",
    "flow": "blocks progress recorder simulation stepper",
    "galerkin": "branch",
    "suite": "analysis parameters report reproduce study worker",
}
HOMES = {
    **{old: [f"{folder}.{old}"] for folder, names in _MOVED_WHOLE.items() for old in names.split()},
    "boundary": [
        "potential.boundaries",
        "potential.boundaries.basin",
        "numerics.forms",
        "fem.walls",
    ],
    "forms": ["fem.forms", "numerics.forms"],
    "linear": ["numerics.linear", "fem.factors"],
    "newton": ["numerics.newton", "fem.predictor"],
    "quadrature": ["fem.quadrature", "numerics.spaces"],
    "diagnostics": ["flow.diagnostics", "flow.moments", "flow.watch"],
    "physical": ["results.physical", "results.legendre"],
    "sweeps": ["suite.sweeps", "suite.store"],
    "gridded": ["reading.gridded", "reading.netcdf", "reading.fields"],
    "potential_adjoint": ["potential.adjoint"],
    "spaces": ["numerics.spaces", "numerics.assembly"],
}


class _View(ModuleType):
    """Has the names of its homes. Setting one sets it there too, as it did in the one module."""

    __homes__: list[ModuleType]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        for home in () if name.startswith("__") else self.__homes__:
            if name in vars(home):
                setattr(home, name, value)


class _Importer:
    """Answers `import sglib.OLD`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.rpartition(".")
        return ModuleSpec(name, self) if package == "sglib" and old in HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        homes = [import_module(f"sglib.{home}") for home in HOMES[spec.name.partition(".")[2]]]
        view = _View(spec.name, homes[0].__doc__)
        view.__homes__ = homes
        for home in homes:
            vars(view).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        return view

    def exec_module(self, module: ModuleType) -> None:
        """A view has no code of its own."""


# First in line, so that a file which an upgrade left behind cannot answer instead.
sys.meta_path.insert(0, _Importer())
