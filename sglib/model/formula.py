"""Users' formulas. The text is parsed into a postfix list of operations and never run as Python."""

import ast
import math
import operator
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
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
_NODES: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_LEADING_ZEROS = re.compile(r"(?<![\w.])(?<![eE][-+])0+(?=[0-9])")
# What Python spells otherwise, in a formula that was pasted from a paper or a word processor too.
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "#": "?"}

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
        self.program = _Reader(text, variables).program()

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


class _Reader:
    """Python's parser makes a tree of the text, of which only a formula's nodes are allowed."""

    def __init__(self, text: str, variables: Collection[str]):
        text = _LEADING_ZEROS.sub(lambda zeros: " " * len(zeros[0]), re.sub(r"\s", " ", text))
        start = len(text) - len(text.lstrip())
        spelt = [_SPELLINGS.get(letter, letter) for letter in text[start:]]
        self.source = "".join(spelt).encode("ascii", "replace").decode()
        # The place in the user's text of each character of the source, and of its end.
        self.places = [place for place, part in enumerate(spelt, start) for _ in part]
        self.places.append(len(text))
        self.text = text
        self.variables = list(variables)

    def program(self) -> list[Instruction]:
        program: list[Instruction] = []
        for node, item in reversed(list(self.instructions(self.tree()))):
            if isinstance(item, tuple) and all(isinstance(a, float) for a in program[-item[1] :]):
                name, count = item
                program[-count:] = [self.worked_out(node, name, program[-count:])]
            else:
                program.append(item)
        return program

    def tree(self) -> ast.expr:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + MAX_LENGTH // 2)  # a sum's tree is as deep as it is long
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.source, mode="eval").body
        except (RecursionError, MemoryError):
            self.fail(0, f"it nests more than {MAX_DEPTH} levels deep")
        except (SyntaxError, ValueError) as error:
            at = (getattr(error, "offset", None) or len(self.places)) - 1
            cause = getattr(error, "msg", "")
            self.fail(at, cause if "(" in cause or "parenthes" in cause else self.unexpected(at))
        finally:
            sys.setrecursionlimit(limit)

    def instructions(self, tree: ast.expr) -> Iterator[tuple[ast.expr, Instruction]]:
        """Each node before its operands, and the last of those first: postfix, backwards."""
        pending = [(tree, 1)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                self.fail(node.col_offset, f"it nests more than {MAX_DEPTH} levels deep")
            match node:
                case ast.BinOp(left, op, right) if type(op) in _NODES:
                    yield node, (_NODES[type(op)], 2)
                    pending += [(left, depth), (right, depth + 1)]
                case ast.UnaryOp(ast.USub(), operand):
                    yield node, ("negate", 1)
                    pending.append((operand, depth + 1))
                case ast.UnaryOp(ast.UAdd(), operand):
                    pending.append((operand, depth + 1))
                case ast.Call(ast.Name(name), arguments, []):
                    yield node, self.call(node, name, len(arguments))
                    pending += [(argument, depth + 1) for argument in arguments]
                case ast.Name(name):
                    yield node, self.name(node, name)
                case _:
                    yield node, self.number(node)

    def call(self, node: ast.expr, name: str, count: int) -> Instruction:
        if name not in FUNCTIONS:
            self.name(node, name)
            self.fail(node.col_offset, f"{name} is no function: write * between the factors")
        least, most = _ARGUMENTS.get(name, (1, 1))
        if not least <= count <= most:
            wanted = f"{least}{' or more' if most > least else ''}"
            self.fail(node.col_offset, f"{name} takes {wanted} argument(s), not {count}")
        return name, count

    def name(self, node: ast.expr, name: str) -> Instruction:
        if name in FUNCTIONS:
            self.fail(node.col_offset, f"expected '(' after {name}")
        known = [*self.variables, *CONSTANTS, *FUNCTIONS]
        if name not in known:
            self.fail(node.col_offset, f"unknown name {quote(name)}: {nearest(name, known)}")
        return CONSTANTS.get(name, name)

    def number(self, node: ast.expr) -> float:
        written = self.source[node.col_offset : node.end_col_offset]
        if not _NUMBER.fullmatch(written):
            self.fail(node.col_offset, f"{quote(written)} is not one of a formula's operations")
        if not math.isfinite(float(written)):
            self.fail(node.col_offset, f"the number {quote(written)} is too large")
        return float(written)

    def worked_out(self, node: ast.expr, name: str, numbers: list[Instruction]) -> float:
        """An operation on numbers alone is done now, in floats, so it cannot hang."""
        with np.errstate(all="ignore"):
            value = float((FUNCTIONS.get(name) or OPERATORS[name])(*np.array(numbers)))
        if not math.isfinite(value):
            self.fail(node.col_offset, f"'{name}' gives no finite number here")
        return value

    def unexpected(self, at: int) -> str:
        rest = self.text[self.places[min(at, len(self.source))] :].strip()
        if not rest:
            return "expected a number, a name or '(', found the end"
        return f"expected an operator such as * between two operands, found {quote(rest[:20])}"

    def fail(self, at: int, cause: str) -> NoReturn:
        place = self.places[min(at, len(self.source))]
        raise InputError(f"at character {place + 1} of the formula: {cause}") from None
