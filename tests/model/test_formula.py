import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sglib import ExactSolution, InputError
from sglib.model.formula import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Formula

pytestmark = pytest.mark.quick

POINT = np.array([[0.5, -2.0]])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3", 7),
        ("-y^2", -4),
        ("2^3**2", 512),
        ("2^-x^-1", 0.25),
        ("8/4/2 - 1 - 1", -1),
        ("max(0, y, x) + min(x, y) + abs(y)", 0.5),
        ("sin(pi*x) + ln(e) + sqrt(4) + atan2(0, 1)", 4),
        ("1e-1 + .5 + 2.\n + 007", 9.6),
        ("  1e-02 + 100.01 + 00.5", 100.52),
        ("2 × π − x", 2 * math.pi - 0.5),
        ("+".join(["x"] * 4000), 2000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert Formula(text, "xy")(POINT) == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('__import__("os")', "unknown name '__import__'"),
        ("9^9^9^9", "no finite number"),
        ("1e999", "too large"),
        ("x + sinn(x)", "character 5 .* did you mean 'sin'"),
        ("x.real", "'x.real' is not one of"),
        ("x # + 1", "character 3"),
        ("0x10 + 1_0", "is not one of"),
        ("x if y else 1", "is not one of"),
        ("x^2 + π + y(2)", "character 11 .* y is no function"),
        ("2x", "expected an operator"),
        ("z", "unknown name 'z'"),
        ("xy", "unknown name 'xy'"),
        ("max(x)", "2 or more"),
        ("(x", "never closed"),
        ("x +", "found the end"),
        ("", "found the end"),
        ("sin(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "levels deep"),
        ("-" * 5000 + "x", "levels deep"),
        ("x" * (MAX_LENGTH + 1), "the limit is"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text, "xy")


TOKENS = [
    *FUNCTIONS,
    *"xy()+-*/^,.9 0[]'\";:=\n",
    "**",
    "pi",
    "1e308",
    "lambda",
    "__class__",
    "eval",
]


@settings(max_examples=1500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=14).map("".join))
def test_any_text_is_evaluated_or_refused(text):
    try:
        formula = Formula(text, "xy")
    except InputError as error:
        assert 1 <= int(str(error).split()[2]) <= len(text) + 1  # the character that is named
        return
    assert formula(POINT).shape == (1,)
    names = {item[0] if isinstance(item, tuple) else item for item in formula.program}
    assert {n for n in names if isinstance(n, str)} <= {*FUNCTIONS, *"xy+-*/^", "negate"}


def _combine(parts):
    binary = st.tuples(parts, st.sampled_from("+-*/^"), parts).map(
        lambda p: (f"({p[0][0]}){p[1]}({p[2][0]})", _apply(p[1], p[0][1], p[2][1]))
    )
    unary = st.tuples(st.sampled_from(["sin", "exp", "tanh", "sqrt"]), parts).map(
        lambda p: (f"{p[0]}({p[1][0]})", _apply(p[0], p[1][1]))
    )
    return binary | unary


def _apply(name, *values):
    ufuncs = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
    with np.errstate(all="ignore"):
        return getattr(np, ufuncs.get(name, name))(*values)


TREES = st.recursive(
    st.sampled_from([("x", 0.5), ("y", -2.0), ("9", 9.0), ("0.25", 0.25), ("0", 0.0)]),
    _combine,
    max_leaves=10,
)


@settings(max_examples=300)
@given(TREES)
def test_well_formed_formulas_agree_with_numpy_and_sympy(tree):
    text, value = tree
    try:
        formula = Formula(text, "xy")
    except InputError as error:
        assert "no finite number" in str(error)
        return
    np.testing.assert_allclose(formula(POINT), value, rtol=1e-9)
    with suppress(InputError):
        exact = ExactSolution(text, 2)
        found = exact.evaluate([exact.psi], POINT, 0.0, 0.0).item()
        assert not abs(value) < 1e6 or found == pytest.approx(value, rel=1e-5, abs=1e-6)


def test_text_is_never_run(tmp_path):
    with pytest.raises(InputError):
        Formula(f"open('{tmp_path}/made', 'w')", "xy")
    assert not list(tmp_path.iterdir())
