"""Manufactured solutions: every datum of the system, derived symbolically from ψ."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any, Protocol

import numpy as np
import sympy
from sympy import Expr

from ..errors import InputError, point_text, quote
from .formula import FUNCTIONS, Formula

COORDINATES = sympy.symbols("x y z")
T, EPS = sympy.symbols("t eps")
MAX_OPERATIONS = 400  # in ψ's formula
# The most nodes in a derivative of ψ, and in α, that will be differentiated again.
MAX_DERIVATIVE_SIZE = 4_000
MAX_DENSITY_SIZE = 30_000

_ARITHMETIC = {"Add": operator.add, "Mul": operator.mul, "Pow": operator.pow}
_ANGLES = ("sin", "cos", "tan")
SMOOTH = ("sqrt", "exp", "log", *(n for f in _ANGLES for n in (f, f"{f}h", f"a{f}")))


class Frame(Protocol):
    """Centred, scaled coordinates, as a `Scaling` defines them."""

    @property
    def origin(self) -> np.ndarray:
        """Their origin in dual space."""

    @property
    def basin_origin(self) -> np.ndarray:
        """Their origin in physical space."""

    @property
    def scale(self) -> float:
        """Their unit of length."""

    @property
    def level(self) -> float:
        """The constant that is taken from ψ."""


def _number(value: float) -> Expr:
    return sympy.Integer(value) if value.is_integer() and abs(value) < 100 else sympy.Float(value)


def _bounded(apply: Callable[..., Expr]) -> Callable[..., Expr]:
    """Keep sympy's exact arithmetic from numbers, like (x - x + 9)^9^9, that it cannot finish."""

    def checked(*arguments: Expr) -> Expr:
        result = apply(*arguments)
        if result.is_number:
            value = complex(result) if result.is_finite else complex(math.nan)
            result = _number(value.real) if value.imag == 0 else sympy.nan
        atoms = result.atoms(sympy.Number)
        if result.has(sympy.zoo, sympy.I) or not all(n.is_finite and abs(n) < 1e100 for n in atoms):
            raise InputError("the formula for psi holds a number that is too large or not real")
        return result

    return checked


def _power(base: Expr, exponent: Expr) -> Expr:
    if any(abs(number) > 1000 for number in exponent.atoms(sympy.Number)):
        raise InputError("an exponent in the formula for psi is above the limit of 1000")
    if base.is_number and not exponent.is_number and not base > 0:
        raise InputError(f"psi raises {float(base):g} to a varying power, which is not smooth")
    return base**exponent


_PLAIN: dict = {name: getattr(sympy, name) for name in SMOOTH} | {"ln": sympy.log, "^": _power}
_PLAIN |= {"*": operator.mul, "/": operator.truediv, "hypot": lambda a, b: sympy.sqrt(a**2 + b**2)}
_PLAIN["log10"] = lambda value: sympy.log(value) / math.log(10)
_SYMPY = {name: _bounded(apply) for name, apply in _PLAIN.items()}


def _size(expression: Expr, known: dict[Expr, int]) -> int:
    if expression not in known:
        known[expression] = 1 + sum(_size(argument, known) for argument in expression.args)
    return known[expression]


def _diff(expression: Expr, variable: Expr, limit: int = MAX_DERIVATIVE_SIZE) -> Expr:
    if _size(expression, {}) > limit:
        raise InputError("the derivatives of psi grow too large to work with: simplify its formula")
    return expression.diff(variable)


def _is_real_and_smooth(term: Expr) -> bool:
    if term.is_number:
        return bool(term.is_real and abs(term) < 1e300)
    return term.is_Symbol or term.func.__name__ in (*_ARITHMETIC, *SMOOTH)


@lru_cache(maxsize=64)
def _straight_line(expressions: tuple[Expr, ...]) -> tuple[list[tuple[Any, list[int]]], list[int]]:
    """List each distinct subterm once, after its arguments, and give the expressions' places."""
    places: dict[Expr, int] = {}
    lines: list[tuple[Any, list[int]]] = []

    def visit(term: Expr) -> int:
        if term not in places:
            if not _is_real_and_smooth(term):
                raise InputError(
                    f"a derivative of psi holds {quote(term)}, which is not real or not smooth"
                )
            if term.is_number:
                whole = term.is_Integer and abs(term) < 1e9
                lines.append((int(term) if whole else float(term), []))
            elif term.is_Symbol:
                lines.append((term.name, []))
            elif term.is_Pow and term.exp.is_Integer and 1 < term.exp < 20:
                # numpy's general power is many times slower than a product
                lines.append(("Mul", [visit(term.base), visit(term.base ** (term.exp - 1))]))
            else:
                # Factors that do not vary in space go first, and so combine as scalars.
                arguments = sorted(term.args, key=lambda a: not term.is_Pow and a.has(*COORDINATES))
                lines.append((term.func.__name__, [visit(argument) for argument in arguments]))
            places[term] = len(lines) - 1
        return places[term]

    return lines, [visit(sympy.sympify(expression)) for expression in expressions]


def translate(
    expressions: Sequence[Expr], variables: Mapping[str, Any], functions: Mapping[str, Callable]
) -> list[Any]:
    """Work expressions out in numpy or UFL, given that library's variables and functions."""
    lines, outputs = _straight_line(tuple(expressions))
    last_use = {place: line for line, (_, places) in enumerate(lines) for place in places}
    values: list[Any] = []
    for line, (head, places) in enumerate(lines):
        arguments = [values[place] for place in places]
        for place in places:  # freeing spent arrays lets the next ones reuse the cache
            if last_use[place] == line and place not in outputs:
                values[place] = None
        if head in _ARITHMETIC:
            values.append(reduce(_ARITHMETIC[head], arguments))
        else:
            values.append(functions[head](*arguments) if arguments else variables.get(head, head))
    return [values[place] for place in outputs]


class ExactSolution:
    """A known ψ(X, t), with the density, source and boundary data that make it a solution.

    The attributes that it derives, such as `alpha` and `source`, are sympy expressions.

    Parameters
    ----------
    psi
        A smooth formula in x, y, t, and in 3-D z.
    dim
        The dimension, 2 or 3.
    regularised
        If true, the default, ψ solves the system at every ε. If false, it solves the limit ε = 0,
        and the extra boundary datum is the paper's ∂Δψ/∂ν = ε.
    forced
        False says that the transport's source cancels, so that a run can leave it out. It is true
        by default.

    Raises
    ------
    InputError
        If the formula cannot be read, is not smooth, or is too long to differentiate.
    """

    def __init__(self, psi: str, dim: int, regularised: bool = True, forced: bool = True):
        self.formula = Formula(psi, [*"xyz"[:dim], "t"])
        self.regularised = regularised
        self.forced = forced
        self.X = COORDINATES[:dim]
        self.origin = np.zeros(dim)  # of its coordinates, in the user's
        self.scale = 1.0
        operations = [item[0] for item in self.formula.program if isinstance(item, tuple)]
        if len(operations) > MAX_OPERATIONS:
            raise InputError(f"psi has {len(operations)} operations; the limit is {MAX_OPERATIONS}")
        rough = [name for name in operations if name in FUNCTIONS and name not in _SYMPY]
        if rough:
            raise InputError(f"psi is differentiated five times, so it cannot use {rough[0]}")
        self.psi = self.formula.fold({s.name: s for s in (*self.X, T)}, _SYMPY, _number)

    def moved(self, scaling: Frame) -> "ExactSolution":
        """Express the same flow in scaled coordinates.

        Parameters
        ----------
        scaling
            The `Scaling` that defines them.

        Returns
        -------
        ExactSolution
            The solution in those coordinates.
        """
        origin = scaling.origin
        scale = scaling.scale
        exactly = sympy.Rational  # so that a far origin cancels before anything is rounded
        points = {x: exactly(c) + exactly(scale) * x for x, c in zip(self.X, origin, strict=True)}
        psi = self.psi.xreplace({f: exactly(f) for f in self.psi.atoms(sympy.Float)})
        slopes = zip(self.X, scaling.basin_origin, strict=True)
        plane = sum(exactly(c) * exactly(scale) * x for x, c in slopes) + exactly(scaling.level)
        moved = ExactSolution(self.formula.text, len(self.X), self.regularised, self.forced)
        moved.psi = (psi.xreplace(points) - plane) / exactly(scale) ** 2
        moved.origin = origin
        moved.scale = scale
        return moved

    def gradient(self, expression: Expr) -> list[Expr]:
        """Differentiate in space.

        Parameters
        ----------
        expression
            A sympy expression in the coordinates.

        Returns
        -------
        list[Expr]
            Its derivative along each axis.
        """
        return [_diff(expression, x) for x in self.X]

    @cached_property
    def grad_psi(self) -> list[Expr]:
        """∇ψ, whose normal part is the Neumann datum g."""
        return self.gradient(self.psi)

    @cached_property
    def hessian(self) -> list[list[Expr]]:
        """D²ψ."""
        return [self.gradient(component) for component in self.grad_psi]

    @cached_property
    def laplacian(self) -> Expr:
        """Δψ."""
        return sum(row[i] for i, row in enumerate(self.hessian))

    @cached_property
    def flux(self) -> list[Expr]:
        """∇Δψ, whose normal part is the datum φ."""
        return self.gradient(self.laplacian)

    @cached_property
    def alpha(self) -> Expr:
        """α = det D²ψ − εΔ²ψ."""
        h = self.hessian
        determinant = h[0][0] * h[1][1] - h[0][1] ** 2
        if len(h) == 3:  # written out, because sympy's determinant stops to simplify
            determinant = determinant * h[2][2] + 2 * h[0][1] * h[1][2] * h[0][2]
            determinant -= h[0][0] * h[1][2] ** 2 + h[1][1] * h[0][2] ** 2
        if not self.regularised:
            return determinant
        return determinant - EPS * sum(map(_diff, self.flux, self.X))

    @cached_property
    def advection(self) -> Expr:
        """v·∇α, with v = J(X − ∇ψ)."""
        x, y = self.X[:2]
        psi_x, psi_y = self.grad_psi[:2]
        return (psi_y - y) * self.alpha_slopes[0] + (x - psi_x) * self.alpha_slopes[1]

    @cached_property
    def source(self) -> Expr:
        """F = ∂α/∂t + v·∇α."""
        return self.alpha_slopes[2] + self.advection

    @cached_property
    def alpha_slopes(self) -> list[Expr]:
        """The derivatives of α in x, y, t and ε."""
        return [_diff(self.alpha, v, MAX_DENSITY_SIZE) for v in (*self.X[:2], T, EPS)]

    @cached_property
    def source_slopes(self) -> list[Expr]:
        """The derivatives of F in x, y, t and ε, which the adjoint needs."""
        return [self.source.diff(variable) for variable in (*self.X[:2], T, EPS)]

    def density(self, points: np.ndarray, t: float | np.ndarray, eps: float) -> np.ndarray:
        """Evaluate the density α.

        Parameters
        ----------
        points
            Their coordinates, along the last axis.
        t
            The time, or a time for each point.
        eps
            The regularisation ε.

        Returns
        -------
        numpy.ndarray
            A value for each point.
        """
        flat = self.evaluate([self.alpha], points.reshape(-1, len(self.X)), t, eps)
        return flat.reshape(points.shape[:-1])

    def evaluate(
        self, expressions: Sequence[Expr], points: np.ndarray, t: float | np.ndarray, eps: float
    ) -> np.ndarray:
        """Evaluate sympy expressions with numpy.

        Parameters
        ----------
        expressions
            Expressions in the coordinates, t and ε, such as this solution's attributes.
        points
            Their coordinates, with a row for each point.
        t
            The time, or a time for each point.
        eps
            The regularisation ε.

        Returns
        -------
        numpy.ndarray
            A row for each point, and a column for each expression.

        Raises
        ------
        InputError
            If a value is not finite.
        """
        result = np.empty((len(points), len(expressions)))
        for start in range(0, len(points), 8192):  # in pieces, so that subterms stay in cache
            piece = slice(start, start + 8192)
            variables = dict(zip("xyz", np.array(points[piece].T, order="C"), strict=False))
            variables |= {"t": np.asarray(t)[piece] if np.ndim(t) else np.float64(t), "eps": eps}
            with np.errstate(all="ignore"):
                for column, values in enumerate(translate(expressions, variables, FUNCTIONS)):
                    result[piece, column] = values
        finite = np.isfinite(result).all(axis=1)
        if not finite.all():
            where = point_text(self.origin + self.scale * points[finite.argmin()])
            raise InputError(f"psi or a derivative is not finite at {where}, t = {np.max(t):g}")
        return result
