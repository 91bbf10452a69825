"""The sums over the density that fill a row of the diagnostics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..model.basins import Box
from ..parallel import extremes, total

_BATCH = 8192  # matrices whose temporaries fit in cache


@dataclass(frozen=True)
class Sample:
    """This rank's share of the density as point masses, with ψ's derivatives at the points.

    A point is a column. `hessian` has a row for each entry of the upper triangle, and `values`
    holds values of α among which are its extremes. `outside` marks the points that have left the
    box, if it is carried by parcels.
    With no mesh there is no `hessian`. A forced flow has the `force` F on each point, and `width`
    is that of a slice whose walls close in, over its first.
    """

    X: np.ndarray
    mass: np.ndarray
    gradient: np.ndarray
    hessian: Any
    values: np.ndarray
    outside: np.ndarray | None = None
    force: np.ndarray | None = None
    width: float = 1.0
    multiplier: float = 0.0  # the potential's λ


def least_eigenvalue(entries: np.ndarray) -> np.ndarray:
    """The least eigenvalue of symmetric matrices, given a row for each upper entry."""
    if len(entries) == 3:
        a, b, c = entries
        return (a + c) / 2 - np.sqrt((a - c) ** 2 / 4 + b**2)
    batches = np.array_split(entries, entries.shape[1] // _BATCH + 1, axis=1)
    return np.concatenate([_least_of_three(batch) for batch in batches])


def _least_of_three(entries: np.ndarray) -> np.ndarray:
    """Viète's solution of the cubic: far faster than LAPACK, and at worst half as many digits."""
    xx, xy, xz, yy, yz, zz = entries
    mean = (xx + yy + zz) / 3
    a = xx - mean
    b = yy - mean
    c = zz - mean
    radius = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - 2 * xz * yz) - b * xz * xz
    cosine = determinant / np.maximum(2 * radius * radius * radius, 1e-300)
    return mean - 2 * radius * np.cos(np.arccos(-np.clip(cosine, -1, 1)) / 3)


def moments(sample: Sample, box: Box, comm: MPI.Comm, horizontal: int = 2) -> dict[str, float]:
    """The mass, the energy, the centre, the covariance, and the geostrophic wind's rms."""
    X = sample.X
    dm = sample.mass
    gradient = sample.gradient
    kinetic = ((X - gradient)[:horizontal] ** 2).sum(axis=0) / 2
    energy = kinetic - (X * gradient)[horizontal:].sum(axis=0)
    offsets = X - box.centroid[:, None]
    weighted = offsets * dm
    mass, energy, kinetic = total(comm, [dm.sum(), dm @ energy, dm @ kinetic])
    with np.errstate(all="ignore"):  # Tests 1 and 2 start with no mass, so with no centre
        centre = total(comm, weighted.sum(axis=1)) / mass
        covariance = total(comm, weighted @ offsets.T) / mass - np.outer(centre, centre)
        rms = float(np.sqrt(2 * kinetic / mass))
    pairs = zip(*np.triu_indices(box.dim), strict=True)
    return {
        "mass": mass,
        "energy": energy,
        **{f"centre_{'xyz'[i]}": c for i, c in enumerate(centre + box.centroid)},
        **{f"covariance_{'xyz'[i]}{'xyz'[j]}": covariance[i, j] for i, j in pairs},
        "rms_v": rms,
    }


def bounds(sample: Sample, comm: MPI.Comm) -> dict[str, float]:
    """The density's extremes, and how convex ψ is."""
    alpha_min, alpha_max = extremes(comm, sample.values)
    found = {"alpha_min": alpha_min, "alpha_max": alpha_max}
    if sample.hessian is None:  # ψ is convex, and has no second derivatives
        return found | {"hessian_min": np.nan, "convex_mass": 1.0}
    eigenvalue = least_eigenvalue(sample.hessian)
    magnitude = np.abs(sample.mass)
    absolute, convex = total(comm, [magnitude.sum(), magnitude @ (eigenvalue >= 0)])
    found["hessian_min"] = extremes(comm, eigenvalue)[0]
    return found | {"convex_mass": convex / absolute if absolute else np.nan}
