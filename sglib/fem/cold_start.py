"""Reaching a solution from far away, through a sequence of easier problems."""

import math
from collections.abc import Callable

import firedrake as fd
from pyadjoint import annotate_tape

from ..errors import InputError, positive
from .solving import Diverged, Solver
from .tape.blocks import copy_of, is_number, set_values, terminals_of, values_of

_STAGE = 4  # the most by which one stage divides ε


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
    if not (is_number(eps) and eps in terminals_of(solver.problem.F)):
        raise InputError("eps must be the Constant, or the Function on R, that the form was given")
    return solver.apply(lambda: _from_cold(solver, eps), annotate_tape())


def _from_cold(solver: Solver, eps: fd.Constant | fd.Function) -> None:
    z = solver.problem.u
    mesh = z.function_space()[0].mesh()
    target = positive("eps", float(eps))
    guess = copy_of(values_of(z))
    reached = None

    def solve_at(value: float) -> None:
        nonlocal reached
        eps.assign(value)
        solver.newton()
        reached = value

    try:
        easy = easy_eps(fd.assemble(1 * fd.dx(mesh)), 1, mesh.geometric_dimension)
        top = first_that_works(solve_at, max(easy, target), Diverged)
        follow(lambda s: solve_at(between(top, target, s)), stages(top, target), Diverged)
    except Diverged as failure:
        set_values(z, guess)
        end = f"stalled at eps = {reached:.3g}" if reached else "reached no eps at all"
        raise Diverged(
            f"no solution was found for eps = {target:g}: continuation {end}. "
            "Try a larger eps or a finer mesh, and see that the data allow a convex solution",
            eps_reached=reached,
        ) from failure
    finally:
        eps.assign(target)


def easy_eps(volume: float, density: float, dim: int) -> float:
    """An ε at which εΔ²ψ outweighs det D²ψ on the scale of the mesh, for this mean density."""
    return density ** (1 - 1 / dim) * volume ** (2 / dim) / 8


def first_that_works(
    solve: Callable[[float], object], eps: float, failure: type[Exception]
) -> float:
    """Solve at `eps`, or else at up to a thousand times it, and give the value."""
    for value in eps, 10 * eps, 100 * eps:
        try:
            solve(value)
        except failure:
            continue
        return value
    solve(1000 * eps)
    return 1000 * eps


def between(top: float, target: float, share: float) -> float:
    """The ε that lies this share of the way down to the target."""
    return target if share == 1 else top * (target / top) ** share


def stages(top: float, target: float) -> float:
    """How many it takes at best to go down to the target."""
    return math.log(top / target, _STAGE)


def follow(solve: Callable[[float], object], stages: float, failure: type[Exception]) -> None:
    """Solve along a path from 0 to 1, in so many `stages` if no `failure` asks for shorter ones."""
    longest = 1 / max(math.ceil(stages), 1)
    step = longest
    done = 0.0
    while done < 1:
        target = 1.0 if done + step > 1 - 1e-9 else done + step
        try:
            solve(target)
        except failure:
            step = (target - done) / 2
            if not step >= longest / 100:
                raise
        else:
            done = target
            step = min(1.5 * step, longest)
