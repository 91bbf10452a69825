"""What `help()` says of the public names: every argument is explained, and each example is true."""

import dataclasses
import doctest
import inspect
import re
import sys
from functools import cached_property

import pytest

import sglib

pytestmark = pytest.mark.quick


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("sglib.")


def members(kind):
    """A class's public methods and properties, with those that it inherits from ours."""
    for base in filter(is_ours, kind.__mro__):
        for name, member in vars(base).items():
            if not name.startswith("_") or name == "__call__":
                yield name, getattr(member, "__func__", member)


def public(name, thing):
    """Every function, class, method and property that a public name leads to."""
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            yield from public(f"{name}.{inner}", getattr(thing, inner))
    elif inspect.isfunction(thing) or isinstance(thing, property | cached_property):
        yield name, thing
    elif inspect.isclass(thing):
        yield name, thing
        for inner, member in members(thing):
            yield from public(f"{name}.{inner}", member)


PUBLIC = dict(public("sglib", sglib))


def explained(docstring):
    """The names that have a text under them, in the sections Parameters and Attributes."""
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n((?:.+\n?)+)", docstring, re.M)
    headings = re.findall(r"^(\S.*)\n {4}\S", "\n".join(sections), re.M)
    return {name.lstrip("*") for heading in headings for name in heading.split(", ")}


def arguments(thing):
    if inspect.isclass(thing):
        thing = thing.__init__
    names = inspect.signature(thing).parameters if inspect.isfunction(thing) else ()
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def unexplained(thing):
    return sorted(arguments(thing) - explained(inspect.getdoc(thing) or ""))


def test_an_argument_with_no_text_is_found():
    @dataclasses.dataclass
    class Front:
        """A front.

        Parameters
        ----------
        width, depth
            In km.
        slope
        """

        width: float
        depth: float
        slope: float
        speed: float

    assert unexplained(Front) == ["slope", "speed"]


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in PUBLIC.items() if not thing.__doc__] == []


def test_every_public_argument_is_explained():
    missing = {name: unexplained(thing) for name, thing in PUBLIC.items()}
    assert {name: names for name, names in missing.items() if names} == {}


def test_a_function_with_arguments_says_what_it_returns():
    functions = {name: f for name, f in PUBLIC.items() if inspect.isfunction(f) and arguments(f)}
    giving = {name: f for name, f in functions.items() if f.__annotations__["return"] is not None}
    assert [name for name, f in giving.items() if "\nReturns\n" not in inspect.getdoc(f)] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_an_example_gives_what_it_shows(name):
    thing = PUBLIC[name]
    names = dict(vars(sys.modules[thing.__module__]))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried
    assert not failed
