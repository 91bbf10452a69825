"""Taking the density that a user gives, by a block that checks it again at each replay."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..numerics.parallel import extremes, norm
from ..transport.carrier import Motion
from .blocks import MapBlock
from .value import Value


def taken(alpha0: fd.Function, block: MapBlock, space: fd.FunctionSpace) -> Value:
    alpha = Value(lambda: space, "alpha")
    block.apply(alpha.function, alpha0)
    return alpha


def from_parcels(
    alpha0: fd.Function, problem: Problem, scaling: Scaling, motion: Motion, check: Callable = len
) -> Value:
    """Check the user's parcels, and convert them to the motion's rows.

    `check` is a potential's own, for the rows.
    """
    comm = alpha0.comm
    shift, scale = scaling.of_parcels

    def inward(rows: np.ndarray) -> np.ndarray:
        if not np.isfinite(norm(comm, rows)) or extremes(comm, rows[:, -1])[0] <= 0:
            raise InputError("each parcel needs a finite place and mass, and a positive volume")
        check(rows)
        problem.check_mass(motion.mass(rows), "scale their masses to match")
        return (rows - shift) / scale

    return taken(alpha0, MapBlock(inward, lambda seed, _: seed / scale), motion.space)
