"""Notebook parameters, read by their annotations however papermill passes them.

papermill hands over lists, `1e-3` and `false` as text, and only warns of an unknown name.
"""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from types import GenericAlias
from typing import Any, get_args, get_origin

from ..errors import InputError, choice, finite, quote

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (bool, int, float, str)}
_KINDS |= {f"list[{name}]": GenericAlias(list, kind) for name, kind in _KINDS.items()}
_KINDS["dict"] = dict
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def convert(name: str, value: Any, kind: Any) -> Any:
    """Read `value` as a bool, int, float or str, a list of one of them, or a dict. None stays."""
    if value is None or (value == "None" and kind is not str):
        return None
    if kind is dict:
        return _mapping(name, value)
    if get_origin(kind) is list:
        if isinstance(value, str):
            value = [item.strip("'\"") for item in re.findall(r"[^\s,\[\]()]+", value)]
        items = list(value) if hasattr(value, "__iter__") else [value]
        if not items:
            raise InputError(f"the parameter {name} needs at least one value")
        return [convert(name, item, get_args(kind)[0]) for item in items]
    if kind is str:
        return str(value)
    if kind is bool:
        return _TRUTH[choice(f"value of {name}", str(value).lower(), _TRUTH)]
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    number = finite(f"the parameter {name}", value)
    if kind is int and not number.is_integer():
        raise InputError(f"the parameter {name} must be a whole number, not {quote(value)}")
    return kind(number)


def _mapping(name: str, value: Any) -> dict[str, Any]:
    """A mapping, or a text such as "level=500, month=1"."""
    if isinstance(value, Mapping):
        return dict(value)
    pairs = [
        re.split("[=:]", pair, maxsplit=1) for pair in str(value).strip("{} ").split(",") if pair
    ]
    if any(len(pair) < 2 for pair in pairs):
        raise InputError(f"the parameter {name} must be as in a=1, b=2, not {quote(value)}")
    return {key.strip(" '\""): item.strip(" '\"") for key, item in pairs}


def _injected(namespace: Mapping[str, Any]) -> list[str]:
    """The names set by the cell that papermill inserts."""
    cells = [cell for cell in namespace.get("In", ()) if cell.startswith("# Parameters\n")]
    statements = ast.parse(cells[-1]).body if cells else []
    names = [ast.unparse(s.targets[0]) for s in statements if isinstance(s, ast.Assign)]
    return [name for name in names if not name.startswith("PAPERMILL_")]


def _annotations(namespace: Mapping[str, Any]) -> Mapping[str, Any]:
    """The type of each variable of the parameters' cell, or None where it is not one of ours.

    From Python 3.14 a notebook's globals hold no annotations, so they are read off that cell.
    nbval keeps no cells, and then any annotated variable counts.
    """
    cells = [cell for cell in namespace.get("In", ()) if re.search(r"^profile *:", cell, re.M)]
    if cells:
        found = re.findall(r"^(\w+) *: *([^=\n]+?) *=", cells[-1], re.M)
        return {name: _KINDS.get(kind) for name, kind in found}
    annotated = namespace.get("__annotations__", {})
    return {name: kind if kind in _KINDS.values() else None for name, kind in annotated.items()}


def resolve(namespace: dict[str, Any], paper: Mapping[str, Any]) -> dict[str, Any]:
    """Check and convert the annotated variables of a notebook, in place.

    Under the profile "paper", the values in `paper` replace those that papermill did not set.
    """
    kinds = _annotations(namespace)
    injected = _injected(namespace)
    for name in [*injected, *paper]:
        choice("parameter", name, kinds)
    values = {name: namespace[name] for name, kind in kinds.items() if kind and name in namespace}
    if choice("profile", values["profile"], ("quick", "paper")) == "paper":
        values |= {name: value for name, value in paper.items() if name not in injected}
    namespace.update(values)
    values = {name: convert(name, values[name], kinds[name]) for name in values if kinds[name]}
    namespace.update(values)
    return values
