"""Using one plan for all data of the same build, whichever Functions and Constants they hold."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...errors import InputError, quote
from ..geometry import Space
from ..values import Terminal, fill, is_number, terminals_of
from .plan import Plan
from .polynomials import elements_of

_KEPT = 4  # plans. Each holds a few values for every arrival point


def degree_of(given: Expr | Space) -> int:
    """A space's degree, or the highest among an expression's Functions. A formula has 0."""
    if not isinstance(given, Expr):
        return max((element.degree for element in elements_of(given)), default=0)
    return max((degree_of(f.function_space()) for f in extract_coefficients(given)), default=0)


class Templates:
    """The latest plans. Each is written in Functions and Constants of its own."""

    def __init__(self, mesh: fd.MeshGeometry):
        self._mesh = mesh
        self._plans: dict[Hashable, Plan] = {}  # the last used is the last here
        self._numbers: dict[str, fd.Constant] = defaultdict(lambda: fd.Constant(0))
        self._seen: dict[str, tuple[Expr, Hashable, list[Terminal]]] = {}

    def find(
        self,
        data: Mapping[str, Any],
        t: Terminal | None,
        kind: Hashable,
        make: Callable[[list[Expr], list[Terminal], Terminal | None], Plan],
    ) -> tuple[Plan, list[Terminal]]:
        """The plan of this `kind` for these data, and what its inputs stand for.

        If there is none yet, `make` gets the data in new inputs, those inputs, and the time's.
        """
        expressions, builds, held = zip(*map(self._analyse, data, data.values()), strict=True)
        given = list(dict.fromkeys(terminal for terminals in held for terminal in terminals))
        place = {terminal: number for number, terminal in enumerate(given)}
        places = tuple(tuple(place[terminal] for terminal in terminals) for terminals in held)
        key = kind, builds, places, place.get(t)

        plan = self._plans.pop(key, None)
        if plan is None:
            with stop_annotating():
                own = {terminal: _another(terminal) for terminal in given}
                written = [ufl.replace(expression, own) for expression in expressions]
                plan = make(written, list(own.values()), own.get(t))
        self._plans[key] = plan
        if len(self._plans) > _KEPT:
            del self._plans[next(iter(self._plans))]
        return plan, given

    def _analyse(self, name: str, datum: Any) -> tuple[Expr, Hashable, list[Terminal]]:
        """A datum in UFL, what it is built of, and the Functions and Constants that it holds."""
        if isinstance(datum, Real):  # as a Constant, another number needs no new kernel
            constant = fill(self._numbers[name], float(datum))
            return constant, "number", [constant]
        if name in self._seen and self._seen[name][0] is datum:
            return self._seen[name]
        if not isinstance(datum, Expr) or (datum.ufl_shape and name != "velocity"):
            raise InputError(f"{name} must be a number, or a scalar in UFL, not {quote(datum)}")
        terminals = terminals_of(datum)
        for terminal in terminals:
            if not is_number(terminal) and terminal.function_space().mesh().unique() != self._mesh:
                raise InputError(f"{name} holds a Function on another mesh: interpolate it first")
        kinds = tuple((one.ufl_shape, one.function_space()) for one in terminals)
        signature = (ufl.inner(datum, datum) * ufl.dx(self._mesh)).signature()
        self._seen[name] = datum, (signature, kinds), terminals
        return self._seen[name]


def _another(terminal: Terminal) -> Terminal:
    if isinstance(terminal, fd.Constant):
        return fd.Constant(np.zeros(terminal.ufl_shape))
    return fd.Function(terminal.function_space())
