"""The values of Functions and Constants as arrays. Nothing here goes on pyadjoint's tape."""

from collections.abc import Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

Terminal: TypeAlias = fd.Function | fd.Constant


def terminals_of(expression: ufl.core.expr.Expr | ufl.Form) -> list[Terminal]:
    """The Functions and the Constants in an expression or a form, each kind from its oldest on."""
    constants = sorted(extract_type(expression, fd.Constant), key=fd.Constant.count)
    return [*extract_coefficients(expression), *constants]


def is_number(terminal: object) -> bool:
    """Whether it is a Constant or a Function on R."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def views_of(terminal: Terminal) -> list[np.ndarray]:
    """The values that this rank owns, for each subspace. They change as the terminal does."""
    return [part.data_ro for part in terminal.dat]


def flat(parts: list[np.ndarray]) -> np.ndarray:
    """A copy of those as one array. A mixed space's parts come in turn, along one axis."""
    if len(parts) == 1:
        return parts[0].copy()
    return np.concatenate([part.ravel() for part in parts])


def owned(terminal: Terminal) -> np.ndarray:
    """A copy of the values that this rank owns, as one array. Every rank has a value on R."""
    return flat(views_of(terminal))


def fill(terminal: Terminal, values: np.ndarray | float) -> Terminal:
    """Set the values that `owned` gives."""
    views = [part.data_wo for part in terminal.dat]
    if len(views) == 1 or np.isscalar(values):
        for view in views:
            view[...] = values
        return terminal
    start = 0
    for view in views:
        view[...] = np.asarray(values)[start : start + view.size].reshape(view.shape)
        start += view.size
    return terminal


def number(constant: Terminal) -> float:
    """A Constant's value. `float` takes as long to find it as a small form takes to assemble."""
    return constant.dat.data_ro.item()


def is_finite(terminals: Iterable[Terminal], comm: MPI.Comm) -> bool:
    """Whether all their values are, on every rank."""
    here = all(np.isfinite(part).all() for terminal in terminals for part in views_of(terminal))
    return comm.allreduce(here, MPI.LAND)


def value_of(expression: ufl.core.expr.Expr) -> float:
    """The number that an expression in Constants and Functions on R now stands for."""
    if is_number(expression):
        return number(expression)
    numbers = {}
    for terminal in terminals_of(expression):
        value = terminal.dat.data_ro.reshape(terminal.ufl_shape).tolist()
        numbers[terminal] = ufl.as_tensor(value) if terminal.ufl_shape else ufl.as_ufl(value)
    return ufl.replace(expression, numbers)(())
