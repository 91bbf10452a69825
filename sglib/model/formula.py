"""Users' formulas. The text is parsed into a postfix list of operations and never run as Python."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError, nearest, quote

MAX_LENGTH = 10_000
MAX_DEPTH = 64

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "ln": np.log,
    "hypot": np.hypot,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}


def _angle(y: Any, x: Any) -> Any:
    angle = np.arctan2(y.real, x.real)
    if np.isrealobj(x) and np.isrealobj(y):
        return angle
    return angle + 1j * (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)


# The same, for numbers whose tiny imaginary part carries a derivative.
COMPLEX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "abs": lambda value: value * np.sign(value.real),
    "sign": lambda value: np.sign(value.real),
    "atan2": _angle,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "min": lambda *values: reduce(lambda a, b: np.where(a.real <= b.real, a, b), values),
    "max": lambda *values: reduce(lambda a, b: np.where(a.real >= b.real, a, b), values),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_ARGUMENTS = {"atan2": (2, 2), "hypot": (2, 2), "min": (2, math.inf), "max": (2, math.inf)}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
# What a formula pasted from a paper or a word processor holds.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"}

# A number, a variable's name, or an operation with its count of arguments.
Instruction = float | str | tuple[str, int]


class Formula:
    """A parsed formula in the given variables."""

    def __init__(self, text: str, variables: Collection[str]):
        if not isinstance(text, str):
            raise InputError(f"a formula must be text in quotes, not {quote(text)}")
        size = len(text)
        if size > MAX_LENGTH:
            raise InputError(f"the formula has {size:,} characters; the limit is {MAX_LENGTH:,}")
        self.text = text
        self.program = _Parser(text, variables).parse()

    def fold(self, values: Mapping, functions: Mapping[str, Callable], number: Callable) -> Any:
        """Work the formula out with another library's variables, functions and numbers."""
        stack: list[Any] = []
        for item in self.program:
            if isinstance(item, tuple):
                name, count = item
                apply = functions.get(name) or OPERATORS[name]
                stack[-count:] = [apply(*stack[-count:])]
            else:
                stack.append(values[item] if isinstance(item, str) else number(item))
        return stack[0]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate at points, one per row, whose columns are x, y and z."""
        with np.errstate(all="ignore"):
            values = self.fold(dict(zip("xyz", points.T, strict=False)), FUNCTIONS, np.float64)
        return np.broadcast_to(values, len(points)).astype(float)


class _Parser:
    """Recursive descent, with the usual precedence: -x^2 is -(x^2), and 2^3^2 is 2^9."""

    def __init__(self, text: str, variables: Collection[str]):
        self.tokens = [(_SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text)))
        self.variables = list(variables)
        self.at = 0
        self.depth = 0
        self.program: list[Instruction] = []

    def parse(self) -> list[Instruction]:
        self.sum()
        if self.token:
            self.unexpected("an operator such as *")
        return self.program

    @property
    def token(self) -> str:
        return self.tokens[self.at][0]

    def take(self, *wanted: str) -> str:
        token = self.token
        if token not in wanted:
            return ""
        self.at += 1
        return token

    def fail(self, cause: str, at: int) -> NoReturn:
        raise InputError(f"at character {self.tokens[at][1] + 1} of the formula: {cause}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = quote(self.token) if self.token else "the end"
        self.fail(f"expected {wanted}, found {found}", self.at)

    def emit(self, name: str, count: int, at: int) -> None:
        """Append an operation. On numbers alone it is done now, in floats, so it cannot hang."""
        arguments = self.program[-count:]
        if not all(isinstance(argument, float) for argument in arguments):
            self.program.append((name, count))
            return
        with np.errstate(all="ignore"):
            value = float((FUNCTIONS.get(name) or OPERATORS[name])(*np.array(arguments)))
        if not math.isfinite(value):
            self.fail(f"'{name}' gives no finite number here", at)
        self.program[-count:] = [value]

    def chain(self, operand: Callable[[], None], *operators: str) -> None:
        operand()
        while name := self.take(*operators):
            at = self.at - 1
            operand()
            self.emit(name, 2, at)

    def sum(self) -> None:
        self.chain(lambda: self.chain(self.factor, "*", "/"), "+", "-")

    def factor(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"it nests more than {MAX_DEPTH} levels deep", self.at)
        sign = self.take("+", "-")
        if sign:
            self.factor()
            if sign == "-":
                self.emit("negate", 1, self.at)
        else:
            self.atom()
            at = self.at
            if self.take("^"):
                self.factor()
                self.emit("^", 2, at)
        self.depth -= 1

    def atom(self) -> None:
        at = self.at
        token = self.token
        if self.take("("):
            self.sum()
            self.close()
        elif re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                self.fail(f"the number {quote(token)} is too large", at)
            self.program.append(float(self.take(token)))
        elif token in self.variables or token in CONSTANTS:
            self.program.append(CONSTANTS.get(self.take(token), token))
        elif token in FUNCTIONS:
            self.call(self.take(token), at)
        elif token.isidentifier():
            known = [*self.variables, *CONSTANTS, *FUNCTIONS]
            self.fail(f"unknown name {quote(token)}: {nearest(token, known)}", at)
        else:
            self.unexpected("a number, a name or '('")

    def call(self, name: str, at: int) -> None:
        if not self.take("("):
            self.unexpected(f"'(' after {name}")
        count = 0
        while count == 0 or self.take(","):
            self.sum()
            count += 1
        self.close()
        least, most = _ARGUMENTS.get(name, (1, 1))
        if not least <= count <= most:
            wanted = f"{least}{' or more' if most > least else ''}"
            self.fail(f"{name} takes {wanted} argument(s), not {count}", at)
        self.emit(name, count, at)

    def close(self) -> None:
        if not self.take(")"):
            self.unexpected("')'")
