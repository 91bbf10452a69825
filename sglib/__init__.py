"""Semigeostrophic flow on Firedrake. `__init__.pyi` lists the public names.

They load on first use, so that `sglib --help` and input errors need not wait for Firedrake.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

_STUB: Any = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
_HOMES = {alias.name: line.module for line in _STUB.body for alias in line.names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sglib' has no attribute {name!r}")
    home = _HOMES[name]
    if home is None:
        return import_module(f".{name}", __name__)
    module = import_module(f".{home}", __name__)
    return vars(module).get(name) or import_module(f".{home}.{name}", __name__)


def __dir__() -> list[str]:
    return __all__
