"""Following the initial potential as ε changes, by pseudo-arclength, which can pass a fold."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..flow.simulation import Simulation
from ..numerics.newton import NewtonFailure


class _Corrector:
    """Newton's method for a point (state / scale, ln ε), within a plane across the branch."""

    def __init__(self, simulation: Simulation):
        self.potential, state = simulation.stepper.potential, simulation.stepper.arrays[1]
        self.shape, self.scale = state.shape, float(np.linalg.norm(state)) or 1.0
        self.start = np.append(state / self.scale, np.log(float(simulation.eps)))

    def state(self, point: np.ndarray) -> np.ndarray:
        self.potential.eps.assign(np.exp(point[-1]) / self.potential.eps_unit)
        return point[:-1].reshape(self.shape) * self.scale

    def factor(self, point: np.ndarray) -> None:
        state, potential = self.state(point), self.potential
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
    """Follow the solution at t = 0 from the simulation's ε, at first towards smaller ε.

    It ends outside the range of ε, after `points` points, or where no step is short enough, and
    `attrs["end"]` says which. A row has ε, ψ at the middle of the box, λ and the residual's norm.
    Side branches are not detected, and a coarse mesh can divert the path onto one.
    """
    if not simulation.problem.eps:
        raise InputError("follow_branch needs a positive eps to start from")
    if simulation.mesh.comm.size > 1:
        raise InputError("follow_branch runs on one rank")
    simulation.solve_initial()
    corrector, potential = _Corrector(simulation), simulation.stepper.potential
    point, nodes, box = corrector.start, potential.spaces.psi_nodes, potential.spaces.domain
    corrector.factor(point)
    tangent, length = -corrector.along, step
    rows: list[dict] = []
    arclength, end = 0.0, "the limit on points"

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
        point, arclength, length = found, arclength + length, min(1.3 * length, step)

    table = pd.DataFrame(rows)
    table.attrs["end"] = end
    return table


def folds(branch: pd.DataFrame) -> list[float]:
    """The values of ε at which the branch turns back, each from a parabola through three points."""
    s, eps = branch.arclength.to_numpy(), branch.eps.to_numpy()
    turns = 1 + np.flatnonzero(np.diff(eps)[:-1] * np.diff(eps)[1:] < 0)
    parabolas = (np.polyfit(s[i - 1 : i + 2] - s[i], eps[i - 1 : i + 2], 2) for i in turns)
    return [float(c - b**2 / (4 * a)) for a, b, c in parabolas]
