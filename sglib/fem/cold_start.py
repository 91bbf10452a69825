"""Reaching a solution from far away, through a sequence of easier problems.

At a large ε the equation is nearly linear, and in a box the boundary's condition is linear too. So
the first problem has such an ε, and the basin's bounding box. The next ones blend that box into the
basin, and the rest lower ε. Each only starts the next, so it is solved loosely. A stage that fails
is tried again at half its length.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from ..errors import InputError, positive
from . import forms, geometry
from .solving import Diverged, Solver
from .values import Terminal, fill, is_number, number, owned, terminals_of

_STAGE = 4  # the most by which one stage divides ε
_TOLERANCES = (1e-4,)  # of the stages. A looser one could hop over a fold
_BASIN_TOLERANCES = (1e-2, 1e-4)  # are tried in turn. No fold lies on the way


def continuation(solver: Solver, eps: fd.Constant | fd.Function) -> fd.Function:
    """Solve from a poor start. It begins at a large ε, and lowers that in stages.

    Parameters
    ----------
    solver
        One that `solver` gave.
    eps
        The form's ε, as a Constant or a Function on R. It ends with the value that it had.

    Returns
    -------
    Function
        The solver's z, which now holds the solution.

    Raises
    ------
    ConvergenceError
        If it fails. The message says how far it came, and z keeps its values.
    """
    if not isinstance(solver, Solver):
        raise InputError("continuation needs a solver that fem.solver has made")
    if not (is_number(eps) and eps in terminals_of(solver.equation.F)):
        raise InputError("eps must be the Constant, or the Function on R, that the form was given")
    return solver.apply(lambda: _Continuation(solver, eps).solve(), annotate_tape())


class _Continuation:
    def __init__(self, solver: Solver, eps: Terminal):
        self._solver = solver
        self._eps = eps
        self._target = positive("eps", number(eps))
        self._guess = owned(solver.equation.z)
        self._marked = forms.marked(solver.equation.F)
        self._blend = self._marked.get(forms.BLEND, fd.Constant(1))
        self._reached: float | None = None  # the least ε solved so far

    def solve(self) -> np.ndarray:
        try:
            for tolerance in _BASIN_TOLERANCES if forms.WALL in self._marked else _TOLERANCES:
                try:
                    return self._attempt(tolerance)
                except Diverged as failure:
                    cause = failure
        finally:
            fill(self._eps, self._target)
            fill(self._blend, 1)
            fill(self._solver.equation.z, self._guess)
        end = f"stalled at eps = {self._reached:.3g}" if self._reached else "reached no eps at all"
        raise Diverged(
            f"no solution was found for eps = {self._target:g}: continuation {end} ({cause}). "
            "Try a larger eps or a finer mesh, and see that the data allow a convex solution",
            eps_reached=self._reached,
        ) from cause

    def _attempt(self, tolerance: float) -> np.ndarray:
        self._reached = None
        self._values = self._guess
        is_curved = forms.BLEND in self._marked
        top = self._start(0.0 if is_curved else 1.0, tolerance)
        if is_curved:
            _follow(partial(self._stage, top, tolerance=tolerance), 2)

        def lower(share: float) -> None:
            self._stage(top * (self._target / top) ** share, 1, tolerance)

        _follow(lower, math.log(top / self._target, _STAGE))
        self._stage(self._target, 1, self._solver.cold_tolerance)
        return self._values

    def _stage(self, eps: float, blend: float, tolerance: float) -> None:
        """Solve one of the easier problems, from the last solution."""
        fill(self._eps, eps)
        fill(self._blend, blend)
        self._values = self._solver.iterate(self._values, tolerance)
        if blend == 1:
            self._reached = eps

    def _start(self, blend: float, tolerance: float) -> float:
        """Solve from the guess at an easy ε, or at up to a thousand times that, and give the ε."""
        self._solver.forget()
        least = max(self._easy_eps(), self._target)
        for eps in least, 10 * least, 100 * least:
            with suppress(Diverged):
                self._stage(eps, blend, tolerance)
                return eps
        self._stage(1000 * least, blend, tolerance)
        return 1000 * least

    def _easy_eps(self) -> float:
        """An ε at which εΔ²ψ outweighs det D²ψ on the scale of the mesh."""
        mesh = self._solver.equation.mesh
        dim = mesh.geometric_dimension
        size = geometry.size(mesh)
        alpha = self._marked.get(forms.DENSITY, 1)
        density = abs(fd.assemble(alpha * fd.dx(mesh, degree=6))) / size**dim
        return density ** (1 - 1 / dim) * size**2 / 8


def _follow(solve: Callable[[float], object], stages: float) -> None:
    """Solve along a path from 0 to 1, in so many `stages` if no failure asks for shorter ones."""
    longest = 1 / max(math.ceil(stages), 1)
    step = longest
    done = 0.0
    while done < 1:
        target = 1.0 if done + step > 1 - 1e-9 else done + step
        try:
            solve(target)
        except Diverged:
            step = (target - done) / 2
            if not step >= longest / 100:
                raise
        else:
            done = target
            step = min(1.5 * step, longest)
