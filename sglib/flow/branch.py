"""Following the initial potential as ε changes, by pseudo-arclength, which can pass a fold."""

from typing import cast

import numpy as np
import pandas as pd

from ..errors import InputError
from ..fem.newton import NewtonFailure
from ..fem.values import number
from .mesh.potential import MeshFlow
from .operations import Stage
from .simulation import Simulation


class _Corrector:
    """Newton's method for a point (state / scale, ln ε), within a plane across the branch."""

    def __init__(self, flow: MeshFlow, state: np.ndarray):
        self.flow = flow
        self.equation = flow.solver.equation
        self.scale = float(np.linalg.norm(state[:-1])) or 1.0
        self.start = np.append(
            state / self.scale, np.log(number(flow.eps.function) * flow.eps_unit)
        )

    def state(self, point: np.ndarray) -> np.ndarray:
        """The point's state. The form gets its ε."""
        self.flow.eps.set(np.exp(point[-1]) / self.flow.eps_unit)
        return point[:-1] * self.scale

    def factor(self, point: np.ndarray) -> None:
        step = np.append(np.zeros(len(point) - 1), 1e-4)
        ahead = self.equation.residual(self.state(point + step))
        behind = self.equation.residual(self.state(point - step))
        self.equation.factor(self.state(point))
        slope = self.equation.linear.solve((behind - ahead) / (2 * step[-1]))
        self.along = np.append(slope / self.scale, 1.0)  # the tangent, per unit of ln ε

    def solve(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        def correction(point: np.ndarray) -> np.ndarray:
            delta = np.append(self.equation.correction(self.state(point)) / self.scale, 0.0)
            return delta - (normal @ delta) / (normal @ self.along) * self.along

        return self.equation.newton.solve(correction, self.factor, point, 1e-9)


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
    if simulation.stepper.comm.size > 1:
        raise InputError("follow_branch runs on one rank")
    simulation.solve_initial()
    flow = cast(MeshFlow, simulation.stepper.flow)
    _, alpha, state = simulation.stepper.now.stage
    corrector = _Corrector(flow, state)
    point = corrector.start
    corrector.factor(point)
    tangent = -corrector.along
    length = step
    rows: list[dict] = []
    arclength = 0.0
    end = "the limit on points"

    while len(rows) < points:
        state = corrector.state(point)
        level = Stage(0.0, alpha, state)
        middle = flow.psi_nodes.field(flow.states.rows(state)[:, -1])(flow.box.centroid).item()
        row = {"arclength": arclength, "eps": np.exp(point[-1])}
        row["psi_middle"] = middle * flow.eps_unit
        row["multiplier"] = flow.measure(level)[0].multiplier
        rows.append(row | {"residual": flow.residual(level)})
        if not np.log(eps_min) <= point[-1] <= np.log(eps_max):
            end = "eps_min" if point[-1] < np.log(eps_min) else "eps_max"
            break
        # Steps are relative to the size of ψ, which grows many times over along the branch.
        weights = np.append(
            np.full(state.size - 1, 1 / max(point[:-2] @ point[:-2], 1)), [0.0, 1.0]
        )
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
