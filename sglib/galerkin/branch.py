"""Following the initial potential as ε changes, by pseudo-arclength, which can pass a fold."""

from typing import cast

import numpy as np
import pandas as pd

from ..errors import InputError
from ..flow.simulation import Simulation
from ..numerics.newton import NewtonFailure
from ..potential.solver import Potential


class _Corrector:
    """Newton's method for a point (state / scale, ln ε), within a plane across the branch."""

    def __init__(self, simulation: Simulation):
        self.potential = cast(Potential, simulation.stepper.potential)
        state = simulation.stepper.arrays[1]
        self.shape = state.shape
        self.scale = float(np.linalg.norm(state)) or 1.0
        self.start = np.append(state / self.scale, np.log(float(simulation.eps)))

    def state(self, point: np.ndarray) -> np.ndarray:
        self.potential.eps.assign(np.exp(point[-1]) / self.potential.eps_unit)
        return point[:-1].reshape(self.shape) * self.scale

    def factor(self, point: np.ndarray) -> None:
        state = self.state(point)
        potential = self.potential
        potential.factor(state)
        slope, _ = potential.linear.solve(-float(potential.eps) * potential.eps_derivative(state))
        self.along = np.append(slope / self.scale, 1.0)  # the tangent, per unit of ln ε

    def solve(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        def correction(point: np.ndarray) -> np.ndarray:
            delta = np.append(self.potential.correction(self.state(point)) / self.scale, 0.0)
            return delta - (normal @ delta) / (normal @ self.along) * self.along

        return self.potential.newton.solve(correction, self.factor, point, 1e-9)


def follow_branch(
    simulation: Simulation, eps_min: float, eps_max: float, points: int = 200, step: float = 0.06
) -> pd.DataFrame:
    """Follow the solution at t = 0 as ε changes, at first towards smaller ε.

    Side branches are not detected, and a coarse mesh can divert the path onto one.

    Parameters
    ----------
    simulation
        A simulation on one rank. Its ε, which must be positive, is the start.
    eps_min, eps_max
        The path ends when it leaves this range of ε.
    points
        The most points that it may have, 200 by default.
    step
        The longest step, in ln ε and the relative change of ψ. By default 0.06.

    Returns
    -------
    pandas.DataFrame
        A row for each point: its `arclength`, `eps`, ψ at the middle of the box, λ and the
        residual's norm. `attrs["end"]` says why the path ended.

    Raises
    ------
    InputError
        At ε = 0, or on several ranks.
    """
    if not simulation.problem.eps:
        raise InputError("follow_branch needs a positive eps to start from")
    if simulation.mesh.comm.size > 1:
        raise InputError("follow_branch runs on one rank")
    simulation.solve_initial()
    corrector = _Corrector(simulation)
    potential = corrector.potential
    point = corrector.start
    nodes = potential.spaces.psi_nodes
    box = potential.spaces.domain
    corrector.factor(point)
    tangent = -corrector.along
    length = step
    rows: list[dict] = []
    arclength = 0.0
    end = "the limit on points"

    while len(rows) < points:
        state = corrector.state(point)
        middle = nodes.gather(potential.to_nodal(state)[:, -1])(box.centroid).item()
        row = {"arclength": arclength, "eps": np.exp(point[-1])}
        row["psi_middle"] = middle * potential.eps_unit
        row["multiplier"] = potential.multiplier_of(potential.residual(state))
        rows.append(row | {"residual": potential.residual_norm(state)})
        if not np.log(eps_min) <= point[-1] <= np.log(eps_max):
            end = "eps_min" if point[-1] < np.log(eps_min) else "eps_max"
            break
        # Steps are relative to the size of ψ, which grows many times over along the branch.
        weights = np.append(np.full(state.size, 1 / max(point[:-1] @ point[:-1], 1)), 1.0)
        tangent = tangent / np.sqrt(tangent @ (weights * tangent))
        while length > step / 1000:
            guess = point + length * tangent
            try:
                found = corrector.solve(guess, weights * tangent)
                if (found - guess) @ (weights * (found - guess)) < (0.1 * length) ** 2:
                    break  # close to the guess, so on the same branch
            except NewtonFailure:
                pass
            length /= 2
        else:
            end = "a failed step"
            break
        corrector.factor(found)
        tangent = corrector.along * np.sign(corrector.along @ (weights * tangent))
        point = found
        arclength += length
        length = min(1.3 * length, step)

    table = pd.DataFrame(rows)
    table.attrs["end"] = end
    return table


def folds(branch: pd.DataFrame) -> list[float]:
    """Find the values of ε at which a branch turns back.

    Parameters
    ----------
    branch
        The table that `follow_branch` gives.

    Returns
    -------
    list[float]
        Each fold's ε, from a parabola through the three nearest points.
    """
    s = branch.arclength.to_numpy()
    eps = branch.eps.to_numpy()
    turns = 1 + np.flatnonzero(np.diff(eps)[:-1] * np.diff(eps)[1:] < 0)
    parabolas = (np.polyfit(s[i - 1 : i + 2] - s[i], eps[i - 1 : i + 2], 2) for i in turns)
    return [float(c - b**2 / (4 * a)) for a, b, c in parabolas]
