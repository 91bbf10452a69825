"""The geometric method's solver: Laguerre cells of given areas, and the steps that move them.

pysdot supplies only the cells. It is the optional extra `peer`.
"""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from pysdot import PowerDiagram
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import cg, splu

Map = Callable[[np.ndarray], np.ndarray]
Shape = Callable[[np.ndarray], Any]


class Cells:
    """Laguerre cells of given areas, followed as their seeds move. `period` makes x periodic.

    pysdot is fastest when each seed lies near its cell. The change x → Mx, z → M⁻¹z keeps the
    cells, so the diagram is built in the frame that brings the two closest. `basin(M)` is the
    domain in that frame.
    `safe_weights(seeds)` gives every seed a cell.
    """

    seeds: np.ndarray
    centroids: np.ndarray
    lift: np.ndarray

    def __init__(
        self,
        basin: Shape,
        mass: Any,
        seeds: np.ndarray,
        weights: np.ndarray,
        safe_weights: Map,
        tol: float,
        period: float | None = None,
    ):
        shifts = [] if period is None else [np.array([k * period, 0.0]) for k in (-1, 1)]
        self.diagram = PowerDiagram(replications=shifts)
        self.basin = basin
        self.frame = np.eye(seeds.shape[1])
        self.safe_weights = safe_weights
        self.mass = mass
        self.tol = tol
        self.period = period
        if not self._newton(seeds, weights):
            raise RuntimeError("the first weights leave a cell empty")

    def _measure(self, weights: np.ndarray) -> Any:
        """Areas and their Jacobian, or None if a cell is empty."""
        self.diagram.set_weights(weights + self.lift)
        found = self.diagram.der_integrals_wrt_weights(stop_if_void=True)
        if found.error:
            return None
        scale = np.linalg.det(self.frame)
        found.v_values = found.v_values / scale
        found.m_values = found.m_values / scale
        return None if (found.v_values <= 1e-6 * self.mass).any() else found

    def _choose_frame(self) -> None:
        c = self.centroids
        z = self.seeds
        if self.period:
            self.frame = np.diag([1, np.sqrt(c[:, 1] @ z[:, 1] / (c[:, 1] @ c[:, 1]))])
        elif z.shape[1] == 3:  # its basin is a box
            self.frame = np.diag(np.sqrt(z.std(axis=0) / c.std(axis=0)))
        else:
            fit = np.linalg.lstsq(z - z.mean(axis=0), c, rcond=None)[0]
            values, vectors = np.linalg.eigh((fit + fit.T) / 2)
            self.frame = vectors @ np.diag(values**-0.5) @ vectors.T

    def _factorise(self, found: Any) -> None:
        n = len(found.v_values)
        matrix = csr_matrix(
            (found.m_values, found.m_columns, found.m_offsets), shape=(n, n)
        ).tocsc()
        matrix.sum_duplicates()
        self.matrix = matrix.tocoo()
        if len(self.frame) == 3:  # factors would cost far more than the cells
            rows = matrix.T
            jacobi = diags(1 / matrix.diagonal())
            self.lu: Any = SimpleNamespace(
                solve=lambda b: cg(rows, b - b.mean(), rtol=0.03, M=jacobi)[0]
            )
            return
        matrix[0, 0] *= 2  # fixes the free constant
        options = {"SymmetricMode": True}
        self.lu = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options
        )

    def _newton(self, seeds: np.ndarray, weights: np.ndarray) -> bool:
        """Damped Newton (Kitagawa, Mérigot, Thibert). An unusable guess changes nothing."""
        offset = np.zeros_like(seeds)
        if self.period:
            offset[:, 0] = self.period * np.round(seeds[:, 0] / self.period)
        if hasattr(self, "seeds"):
            self._choose_frame()
        framed = (seeds - offset) @ np.linalg.inv(self.frame)
        self.lift = (framed**2 - (seeds - offset) ** 2).sum(axis=1)
        self.diagram.set_domain(self.basin(self.frame))
        self.diagram.set_positions(framed)
        found = self._measure(weights)
        if found is None:
            return False
        floor = 0.5 * min(found.v_values.min(), np.min(self.mass))
        for iteration in range(100):
            residual = self.mass - found.v_values
            worst = np.abs(residual / self.mass).max()
            if worst < self.tol and hasattr(self, "lu"):
                break
            if iteration == 0 or worst > 0.02:  # close to the answer, the old factors will do
                self._factorise(found)
            direction = self.lu.solve(residual)
            step = 1.0
            while True:
                trial = self._measure(weights + step * direction)
                if trial is not None and trial.v_values.min() >= floor:
                    left = np.linalg.norm(self.mass - trial.v_values)
                    if left <= (1 - step / 2) * np.linalg.norm(residual) + 1e-10 * floor:
                        break
                if step == 1.0 and iteration and worst <= 0.02:
                    self._factorise(found)
                    direction = self.lu.solve(residual)
                step /= 2
                if step < 1e-6:
                    return False
            weights = weights + step * direction
            found = trial
        else:
            return False
        self.seeds = seeds
        self.weights = weights
        self.areas = found.v_values
        self.centroids = self.diagram.centroids() @ np.linalg.inv(self.frame) + offset
        return True

    def _predict(self, move: np.ndarray) -> np.ndarray:
        """Weights that keep the areas to first order, with each edge midway between centroids."""
        arm = self.seeds - self.centroids
        i = self.matrix.row
        j = self.matrix.col
        coupling = self.matrix.data
        gap = self.centroids[j] - self.centroids[i]
        if self.period:
            gap[:, 0] -= self.period * np.round(gap[:, 0] / self.period)
        gain = np.bincount(i, -coupling * np.einsum("kd,kd->k", gap, move[i] + move[j]), len(move))
        own = np.einsum("kd,kd->k", move, 2 * arm + move)
        return self.weights + own - self.lu.solve(gain - gain.mean())

    def move_to(self, seeds: np.ndarray, depth: int = 0) -> np.ndarray:
        """Solve for new seeds; if the warm start empties a cell, go by way of the midpoint."""
        if np.array_equal(seeds, self.seeds) or self._newton(
            seeds, self._predict(seeds - self.seeds)
        ):
            return self.centroids
        if self._newton_from_blend(seeds):
            return self.centroids
        if depth > 12:
            raise RuntimeError("lost the cells")
        self.move_to((self.seeds + seeds) / 2, depth + 1)
        return self.move_to(seeds, depth + 1)

    def _newton_from_blend(self, seeds: np.ndarray) -> bool:
        """Mix the prediction with weights that give every seed a cell."""
        guess = self._predict(seeds - self.seeds)
        safe = self.safe_weights(seeds)
        return any(self._newton(seeds, (1 - mix) * guess + mix * safe) for mix in (0.03, 0.2, 1.0))


def march(velocity: Map, z: np.ndarray, dt: float, steps: int, scheme: str) -> Iterator[np.ndarray]:
    """Yield each level of RK4 or AB2 (started by one RK4 step), with the cells solved for it."""
    previous = None
    for step in range(steps + 1):
        k1 = velocity(z)
        yield z
        if step == steps:
            return
        if scheme == "ab2" and previous is not None:
            z = z + dt * (1.5 * k1 - 0.5 * previous)
        else:
            k2 = velocity(z + dt / 2 * k1)
            k3 = velocity(z + dt / 2 * k2)
            z = z + dt / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(z + dt * k3))
        previous = k1
