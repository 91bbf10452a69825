"""Taking what a user gives for a run's start: a density, parcels, or a guess at ψ."""

from functools import partial
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..model.exact import ExactSolution
from ..model.problem import Problem
from ..numerics.parallel import dot, extremes, norm, together
from ..results.snapshot import Snapshot
from .blocks import InputBlock, MapBlock
from .parts import Parts


def carried(alpha0: Any, problem: Problem, parts: Parts) -> fd.Function:
    """The user's density as the carrier holds it, through blocks that check it at each replay."""
    space = alpha0.function_space() if isinstance(alpha0, fd.Function) else None
    transport = parts.transport
    if space == parts.view.alpha_space:
        values = InputBlock(partial(_check_values, problem, parts)).apply(
            fd.Function(parts.spaces.alpha), alpha0
        )
        block = MapBlock(transport.from_mesh, transport.from_mesh_adjoint)
        return block.apply(fd.Function(transport.given_space), values)
    if parts.settings.parcels and space == transport.space:
        shift, scale = parts.frame.of_parcels
        rows = InputBlock(partial(_check_parcels, problem, parts)).apply(fd.Function(space), alpha0)
        block = MapBlock(lambda rows: (rows - shift) / scale, lambda seed, _: seed / scale)
        return block.apply(fd.Function(space), rows)
    raise InputError("alpha0 must be a Function on this simulation's density_space")


def _check_values(problem: Problem, parts: Parts, alpha: np.ndarray) -> None:
    if not np.isfinite(norm(parts.comm, alpha)):
        raise InputError("alpha0 holds a value that is not finite")
    mass = dot(parts.comm, parts.spaces.volumes, alpha) * parts.frame.scale**problem.dim
    problem.check_mass(mass, "scale alpha0 to match")


def _check_parcels(problem: Problem, parts: Parts, rows: np.ndarray) -> None:
    if not np.isfinite(norm(parts.comm, rows)) or extremes(parts.comm, rows[:, -1])[0] <= 0:
        raise InputError("each parcel needs a finite place and mass, and a positive volume")
    problem.check_mass(parts.transport.mass(rows), "scale their masses to match")


@no_annotations
def guessed(guess: Snapshot | str, parts: Parts) -> np.ndarray:
    """The state of a snapshot, or of a formula for ψ."""
    X, dim, frame = parts.spaces.psi_nodes.coordinates, parts.problem.dim, parts.frame
    if not isinstance(guess, str):
        psi, hessian = guess.continued(frame.origin + frame.scale * X)
        return parts.potential.state_of(frame.inner_psi(psi, X), hessian)
    formula = frame.moved(ExactSolution(guess, dim))
    with together(parts.comm):
        values = formula.evaluate([formula.psi, *chain(*formula.hessian)], X, 0.0, 0.0)
    return parts.potential.state_of(values[:, 0], values[:, 1:].reshape(-1, dim, dim))
