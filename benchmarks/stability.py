"""How fast the transport's step can make a density grow, in a uniform wind on a periodic mesh.

./run python benchmarks/stability.py

Each figure is the logarithm of the step's largest eigenvalue, over the cells that it crosses.
"""

import itertools
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import pandas as pd

from sglib import fem

COURANT_NUMBERS = 0.002, 0.012, 0.02, 0.045, 0.06, 0.1, 0.15, 0.2, 0.35, 0.42, 0.5, 0.7, 1.44, 3
WINDS: dict[int, Sequence[Sequence[float]]] = {
    2: [(1, 0), (1, 0.2), (1, 0.5), (1, 1), (-1, 2), (-1, 1)],
    3: [(1, 0, 0), (1, 0.5, 0), (1, -1, 0), (1, 0.4, 0.2), (1, 1, 1), (1, 0.5, -1)],
}
Step = Callable[[np.ndarray], np.ndarray]  # from nodal values to those a step later


def periodic_mesh(n: int, dim: int, shake: float = 0) -> fd.MeshGeometry:
    """The unit square or cube. Its vertices are moved at random, by up to `shake` of a cell."""
    mesh = fd.PeriodicUnitSquareMesh(n, n) if dim == 2 else fd.PeriodicUnitCubeMesh(n, n, n)
    moves = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    moves.dat.data[:] = np.random.default_rng(0).uniform(-shake, shake, moves.dat.shape) / n
    moved = fd.Function(mesh.coordinates.function_space()).interpolate(mesh.coordinates + moves)
    mesh.coordinates.assign(moved)
    return mesh


def impulse(size: int, node: int) -> np.ndarray:
    values = np.zeros(size)
    values[node] = 1
    return values


def spectral_radius(step: Step, size: int) -> float:
    """That of the step's whole matrix."""
    columns = [step(impulse(size, node)) for node in range(size)]
    return np.abs(np.linalg.eigvals(columns)).max()


def uniform_spectral_radius(step: Step, nodes: np.ndarray, degree: int) -> float:
    """The same on a uniform mesh, where a Fourier transform leaves a small block for each wave.

    `nodes` has a row of whole numbers for each node: its place in the lattice of all the nodes.
    """
    dim = nodes.shape[1]
    cubes, within = np.divmod(nodes, degree)
    kinds = np.ravel_multi_index(tuple(within.T), (degree,) * dim)
    responses = np.zeros((*(cubes.max(axis=0) + 1), degree**dim, degree**dim))
    for node in np.flatnonzero(~cubes.any(axis=1)).tolist():
        responses[(*cubes.T, kinds, kinds[node])] = step(impulse(len(nodes), node))
    return np.abs(np.linalg.eigvals(np.fft.rfftn(responses, axes=range(dim)))).max()


def growth(
    n: int,
    dim: int,
    degree: int,
    shake: float = 0,
    stabilisation: float = 1,
    courant_numbers: Sequence[float] = COURANT_NUMBERS,
    winds: Sequence[Sequence[float]] = (),
) -> float:
    """The greatest growth in a cell's travel, over these Courant numbers and winds."""
    mesh = periodic_mesh(n, dim, shake)
    space = fd.FunctionSpace(mesh, "CG", degree, variant="equispaced")
    X = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element()))
    X.interpolate(fd.SpatialCoordinate(mesh))
    nodes = np.rint(X.dat.data_ro * n * degree).astype(int) % (n * degree)
    transport = fem.SemiLagrangian(space, stabilisation=stabilisation)
    alpha = fd.Function(space)
    displacement = fd.Constant(np.zeros(dim))

    def step(values: np.ndarray) -> np.ndarray:
        alpha.dat.data[:] = values
        return transport.step(alpha, displacement, dt=1).dat.data_ro

    rates = []
    for courant, wind in itertools.product(courant_numbers, winds or WINDS[dim]):
        displacement.assign(courant / n * np.divide(wind, np.linalg.norm(wind)))
        if shake:
            radius = spectral_radius(step, space.dim())
        else:
            radius = uniform_spectral_radius(step, nodes, degree)
        rates.append(np.log(radius) / courant)
    return max(rates)


if __name__ == "__main__":
    meshes = {"uniform, 32²": (32, 2, 0), "irregular, 6²": (6, 2, 0.28), "uniform, 6³": (6, 3, 0)}
    rows = [
        {"mesh": name, "degree": degree}
        | {f"stabilisation {factor}": growth(n, dim, degree, shake, factor) for factor in (0, 1)}
        for name, (n, dim, shake) in meshes.items()
        for degree in (1, 2, 3)
    ]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.1e}".format))
