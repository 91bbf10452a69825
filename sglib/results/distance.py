"""The norms of the difference between two flows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..model.exact import ExactSolution
from .cells import CellSnapshot
from .snapshot import Snapshot

NORMS = ["psi_l2", "psi_h1", "psi_h2", "alpha_l2"]
Values = dict[str, np.ndarray]  # of the four fields, with a row for each point
_FIELDS = ("psi", "gradient", "hessian", "alpha")


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A flow's values at the points of a rule that integrates it well."""

    points: np.ndarray
    weights: np.ndarray
    values: Values


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshSnapshot(Snapshot):
    """A flow on a user's mesh. Its fields are resampled for plots, but its norms are its mesh's."""

    quadrature: Quadrature = field(repr=False)

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a result's file holds for it, by name."""
        rule = self.quadrature
        own = {"points": rule.points, "weights": rule.weights, **rule.values}
        lattice = {"box": np.array(self.domain.sides), "cells": self.psi.lattice.cells}
        return super().arrays() | lattice | {f"rule_{name}": array for name, array in own.items()}

    @classmethod
    def of(cls, resampled: Snapshot, arrays: Mapping[str, np.ndarray]) -> "MeshSnapshot":
        """Give a stored snapshot its quadrature, from what `arrays` gave."""
        values = {name: arrays[f"rule_{name}"] for name in _FIELDS}
        rule = Quadrature(arrays["rule_points"], arrays["rule_weights"], values)
        return cls(**vars(resampled), quadrature=rule)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactSnapshot(Snapshot):
    """An exact solution at this ε. Its fields are interpolants, but its norms use its formulas."""

    exact: ExactSolution = field(repr=False)
    eps: float


def exact_values(exact: ExactSolution, points: np.ndarray, t: float, eps: float) -> Values:
    dim = points.shape[1]
    hessian = [entry for row in exact.hessian for entry in row]
    found = exact.evaluate([exact.psi, exact.alpha, *exact.grad_psi, *hessian], points, t, eps)
    return {
        "psi": found[:, 0],
        "gradient": found[:, 2 : 2 + dim],
        "hessian": found[:, 2 + dim :].reshape(-1, dim, dim),
        "alpha": found[:, 1],
    }


def distance(a: Snapshot, b: Snapshot, cells: int | None = None) -> dict[str, float]:
    """Measure the difference between two flows, where both are known.

    A flow from `snapshot_of` is integrated on its own mesh. A flow at ε = 0 has a ψ only in the
    fluid, so ψ's norms are then sums over its parcels, by their masses. In a basin ψ's constant is
    free, and does not count.

    Parameters
    ----------
    a, b
        The flows.
    cells
        The cells per side of a midpoint rule over the first flow's box, to integrate by instead.
        Where that rule is needed, it has 401 by default, or 53 in 3-D.

    Returns
    -------
    dict[str, float]
        The norms `psi_l2`, `psi_h1`, `psi_h2` and `alpha_l2`.
    """
    a.require_whole()
    b.require_whole()
    rules = [flow.quadrature for flow in (a, b) if isinstance(flow, MeshSnapshot) and not cells]
    if rules:
        finest = max(rules, key=lambda rule: len(rule.points))
        points = finest.points
        weights = finest.weights
    else:
        box = a.domain
        points = box.grid(cells or (401 if box.dim == 2 else 53)).reshape(-1, box.dim)
        weights = np.full(len(points), box.area / len(points))

    parcels = [flow.parcels for flow in (a, b) if isinstance(flow, CellSnapshot)]
    if parcels:
        most = max(parcels, key=lambda own: len(own.X))
        squares = _squares(a, b, most.X, most.mass)
        squares["alpha"] = np.nansum(weights * (a.alpha(points) - b.alpha(points)) ** 2)
    else:
        squares = _squares(a, b, points, weights)
    of_psi = np.cumsum([squares["psi"], squares["gradient"], squares["hessian"]])
    return dict(zip(NORMS, np.sqrt([*of_psi, squares["alpha"]]).tolist(), strict=True))


def _squares(a: Snapshot, b: Snapshot, points: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """The integral of the square of each field's difference."""
    ours = _values(a, points)
    theirs = _values(b, points)
    gaps = {name: (ours[name] - theirs[name]).reshape(len(points), -1) for name in _FIELDS}
    known = np.isfinite(gaps["psi"][:, 0])
    if a.basin and b.basin:
        gaps["psi"] -= np.average(gaps["psi"][known], weights=weights[known, None])
    return {name: np.nansum(weights[:, None] * gap**2) for name, gap in gaps.items()}


def _values(flow: Snapshot, points: np.ndarray) -> Values:
    if isinstance(flow, ExactSnapshot):
        return exact_values(flow.exact, points, flow.t, flow.eps)
    if isinstance(flow, MeshSnapshot) and np.array_equal(points, flow.quadrature.points):
        return flow.quadrature.values
    if isinstance(flow, CellSnapshot):
        psi, gradient, hessian = flow.potential_at(points)
        return {"psi": psi, "gradient": gradient, "hessian": hessian, "alpha": flow.alpha(points)}
    return {name: getattr(flow, name)(points) for name in _FIELDS}
