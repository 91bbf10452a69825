"""The cells against Qhull's, and the weights for awkward parcels."""

import numpy as np
import oracle
import pytest
from helpers import python
from mpi4py import MPI

from sglib import Box, ConvergenceError, Ellipse, Polygon
from sglib.fem.krylov import Options
from sglib.laguerre import newton
from sglib.laguerre.diagram import Diagram
from sglib.laguerre.kernel import Kernel
from sglib.laguerre.linear import Laplacian
from sglib.laguerre.potential import CellPotential

BASINS = {
    "box": Box([(0, 2), (-1, 0.5)]),
    "channel": Box([(0, 2), (-1, 0.5)], ["x"]),
    "torus": Box([(0, 2), (-1, 0.5)], ["x", "y"]),
    "ellipse": Ellipse((0.3, 0), (1.2, 0.7)),
    "triangle": Polygon([(0, 0), (2, 0.3), (0.4, 1.5)]),
    "3-D box": Box([(0, 2), (-1, 0.5), (0, 1)]),
    "3-D channel": Box([(0, 2), (-1, 0.5), (0, 1)], ["y"]),
    "3-D torus": Box([(0, 2), (-1, 0.5), (0, 1)], ["x", "y"]),
}


def random_diagram(name, count, **options):
    kernel, random = Kernel(BASINS[name]), np.random.default_rng(count)
    box = kernel.box
    X = box.lower + box.lengths * random.uniform(-0.1, 1.1, (count, box.dim))
    u = (X**2).sum(axis=1) / 2 - box.background(X) + random.normal(size=count) / (10 * count)
    return Diagram(kernel, MPI.COMM_SELF, X, u, **options)


@pytest.mark.quick
@pytest.mark.parametrize("count", [1, 3, 70])
@pytest.mark.parametrize("name", BASINS)
def test_volumes_and_moments_are_qhulls(name, count):
    diagram = random_diagram(name, count)
    box, X = diagram.kernel.box, diagram.X
    for i, volume in enumerate(diagram.volumes):
        theirs, x, squares = oracle.cell(diagram.kernel.shape, X, diagram.u + box.background(X), i)
        assert volume == pytest.approx(theirs, rel=1e-10, abs=1e-14)
        if theirs:
            shift = box.wraps * X[i]
            np.testing.assert_allclose(diagram.moments[i] / volume + shift, x, atol=1e-10, rtol=0)
            squares -= theirs * shift * (2 * x - shift)
            np.testing.assert_allclose(diagram.squares[i], squares, atol=1e-10 * volume, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize("name", BASINS)
def test_wrong_neighbours_still_give_the_right_cells(name):
    right = random_diagram(name, 300)
    order = np.random.default_rng(0).permutation(300)
    shuffled = Diagram(right.kernel, MPI.COMM_SELF, right.X[order], right.u[order], near=right)
    np.testing.assert_allclose(shuffled.volumes, right.volumes[order], atol=1e-13, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize("name", BASINS)
def test_the_response_is_the_derivative(name, count):
    at = random_diagram(name, count, covariances=True)
    random = np.random.default_rng(1)
    dX, du = random.normal(size=at.X.shape), random.normal(size=count)
    ahead, behind = (
        Diagram(at.kernel, at.comm, at.X + h * dX, at.u + h * du) for h in (1e-7, -1e-7)
    )
    for found, part in zip(at.respond(dX, du), ("volumes", "moments"), strict=True):
        difference = (getattr(ahead, part) - getattr(behind, part)) / 2e-7
        np.testing.assert_allclose(found, difference, atol=1e-5 * (1 + np.abs(found).max()))


@pytest.mark.quick
@pytest.mark.parametrize("name", ["3-D box", "3-D torus"])
def test_solves_that_start_from_earlier_ones_keep_their_accuracy(name):
    """The loads are new, then mixes of those, and then the same on cells that have changed."""
    kernel = Kernel(BASINS[name])
    potential = CellPotential(newton.Weights(kernel, MPI.COMM_SELF, 1e-8, Options()))
    random = np.random.default_rng(2)
    X = kernel.box.lower + kernel.box.lengths * random.random((300, 3))
    new = random.normal(size=(8, 300))
    new -= new.mean(axis=1, keepdims=True)
    loads = np.vstack([new, random.normal(size=(12, 8)) @ new])
    laplacian = Laplacian(MPI.COMM_SELF, X.shape, Options())
    for labels in X, X + 0.01 * random.normal(size=X.shape):
        potential.solve(np.column_stack([labels, np.ones((300, 2))]), 0.0)
        diagram = potential.weights.diagram
        for load in loads:
            rise = laplacian.solve(diagram, load, 1e-6)
            gained, _ = diagram.respond(np.zeros_like(X), rise)
            assert np.linalg.norm(gained + load) < 1.01e-6 * np.linalg.norm(load)


def awkward(seed):
    """A basin, parcels' rows, and the same after a long step."""
    random = np.random.default_rng(seed)
    basin = list(BASINS.values())[seed % len(BASINS)]
    if isinstance(basin, Box) and random.random() < 0.4:  # a thin one
        basin = Box(
            np.array(basin.sides) * 10 ** -random.uniform(0, 3, (basin.dim, 1)), basin.periodic
        )
    box, dim, count = basin.bounds, basin.dim, int(random.choice([2, 5, 30, 150]))
    X = random.random((count, dim))
    kind = random.integers(8)
    if kind == 0:  # an exact lattice
        side = max(round(count ** (1 / dim)), 2)
        X = np.indices([side] * dim).reshape(dim, -1).T / side
    elif kind == 1:  # a line, along an axis or not
        X = np.outer(X[:, 0], random.integers(0, 2, dim) + np.eye(dim)[seed % dim])
    elif kind == 2:  # a circle
        X[:, :2] = np.exp(2j * np.pi * np.arange(count) / count).view(float).reshape(-1, 2)
    elif kind == 3:  # pairs that coincide, or nearly
        X = np.vstack(
            [X, X + random.choice([0, 1e-15, 1e-11, 1e-8, 1e-5]) * random.normal(size=X.shape)]
        )
    elif kind == 4:  # tight clusters, far apart
        X = 3 * random.random((3, dim))[random.integers(3, size=count)] + 1e-3 * X
    elif kind == 5:  # a few labels, each many times
        X = random.integers(0, 3, X.shape) / 2
    elif kind == 6:  # heavy tails
        X = random.standard_t(2, X.shape)
    X = box.lower + X * np.where(box.wraps | (random.random() < 0.5), box.lengths, 1)
    mass = 10 ** (random.choice([0, 1, 6]) * random.random(len(X)))
    rows = np.column_stack([X, mass, mass])
    moved, shear = rows.copy(), random.normal() * random.choice([0.01, 0.3, 3])
    moved[:, 0] += (
        shear * box.lengths[0] * np.sin(2 * np.pi * (X[:, 1] - box.lower[1]) / box.lengths[1])
    )
    return basin, rows, moved


def check_awkward(seed):
    basin, *levels = awkward(seed)
    kernel = Kernel(basin)
    potential = CellPotential(newton.Weights(kernel, MPI.COMM_SELF, 1e-8, Options()))
    state, box, dim = None, kernel.box, kernel.dim
    for rows in levels:
        state = potential.solve(rows, 0.0, state)
        numbers, leaders = np.unique(state[:, -1].astype(int), return_index=True)
        mass = np.bincount(state[:, -1].astype(int), rows[:, -2]) * basin.area / rows[:, -2].sum()
        X, u = potential.weights.diagram.X, state[leaders, -2]
        for i in {mass.argmin(), mass.argmax(), seed % len(numbers)}:
            volume, x, _ = oracle.cell(kernel.shape, X, u + box.background(X), i)
            assert volume == pytest.approx(mass[i], rel=1e-3), seed
            ours = state[leaders[i], :dim] + box.wraps * X[i]
            assert np.abs((ours - x) / box.lengths).max() < 1e-4, seed


@pytest.mark.parametrize(
    "first", [pytest.param(0, marks=pytest.mark.quick), *range(100, 1000, 100)]
)
def test_awkward_parcels_get_their_masses(first):
    for seed in range(first, first + 100):
        check_awkward(seed)


@pytest.mark.quick
def test_a_solve_that_fails_says_why(monkeypatch):
    basin, rows, _ = awkward(0)
    potential = CellPotential(newton.Weights(Kernel(basin), MPI.COMM_SELF, 1e-8, Options()))
    with pytest.raises(ConvergenceError, match="flown apart"):
        potential.solve(rows * np.nan, 0.0)
    monkeypatch.setattr(newton, "_WARM", 1)
    monkeypatch.setattr(newton, "_COLD", 1)
    with pytest.raises(ConvergenceError, match="no cells were found at t = 2: a cell's volume is"):
        potential.solve(rows, 2.0)


@pytest.mark.quick
def test_labels_too_large_to_count_their_laps_end_the_cutting():
    script = """
import numpy as np, sglib
from mpi4py import MPI
from sglib.laguerre.diagram import Diagram, Uncertified
from sglib.laguerre.kernel import Kernel
kernel = Kernel(sglib.Box([(0, 1)] * 2, periodic=["x"]))
X = np.random.default_rng(0).random((50, 2)) * [1e40, 1]
try:
    Diagram(kernel, MPI.COMM_SELF, X, np.zeros(50))
except Uncertified:
    pass
"""
    assert python("-c", script).returncode == 0
