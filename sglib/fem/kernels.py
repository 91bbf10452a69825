"""Kernels that are prepared once and run many times. It is fem's one use of Firedrake's insides.

`assemble` and `interpolate` analyse their UFL anew at each call, which takes longer than a small
kernel does.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler as get_assembler
from pyop2.compilation import load
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .geometry import Space


def interpolator(
    expression: Expr,
    onto: Space | fd.Cofunction,
    result: fd.Function | fd.Cofunction,
) -> Callable[[], object]:
    """A function that puts `interpolate(expression, onto)` in `result`."""
    return fd.get_interpolator(fd.interpolate(expression, onto))._get_callable(tensor=result)


def derivative_assembler(
    functional: ufl.Form, variable: fd.Function | fd.MeshGeometry, parameters: dict | None = None
) -> Callable[[], fd.Cofunction]:
    """A function that assembles a functional's derivative. `parameters` are the form compiler's."""
    if isinstance(variable, fd.MeshGeometry):
        space = variable.coordinates.function_space()
        variable = fd.SpatialCoordinate(variable)
    else:
        space = variable.function_space()
    form = expand_derivatives(fd.derivative(functional, variable, fd.TestFunction(space)))
    if form == 0 or form.empty():
        return lambda: fd.Cofunction(space.dual())
    return get_assembler(form, form_compiler_parameters=parameters).assemble


def given_value(condition: fd.DirichletBC) -> Expr | float:
    """The condition's value as it was given, and not its interpolant."""
    return condition._original_arg


def compiled(source: str | Path, **macros: object) -> ctypes.CDLL:
    """Compile and cache C code as Firedrake's kernels are, but with exact arithmetic.

    `source` is the code, or its file. Each of the `macros` is defined above it.
    """
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    lines.append(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)
    flags = ("-fno-fast-math", "-fno-math-errno")
    return load("\n".join(lines), "c", cppargs=flags, comm=fd.COMM_SELF)
