"""Check the search for points, and the exchange of values, against whole fields on one rank."""

import numpy as np
from mpi4py import MPI

import sglib
from sglib.fem.box import box_mesh
from sglib.fem.points.locating import Locator
from sglib.flow.mesh.nodes import BoxNodes
from sglib.flow.mesh.smoothing import Smoothing
from sglib.parallel import joined
from sglib.results.box_functions import grid_of
from sglib.results.lattice import Field, Lattice
from sglib.shards import Shards, on_first_rank

comm = MPI.COMM_WORLD


def check(seed):
    shared = np.random.default_rng(seed)
    own = np.random.default_rng([seed, comm.rank + 1])
    dim = 2 + seed % 2
    box = sglib.Box([(-1, 2), (0, 1), (3, 5)][:dim], ["x", "y"][: seed % 3])
    cells = tuple((shared.integers(2, 6, dim) + 2 * box.wraps).tolist())
    lattice = Lattice(box, cells, 2)
    mesh = box_mesh(grid_of(Lattice(box, cells, 1)), comm)
    nodes = BoxNodes(mesh, lattice)
    values = shared.normal(size=lattice.size)[lattice.index(lattice.points)]
    whole = Field(lattice, values)
    function = nodes.function(values[nodes.index])
    np.testing.assert_array_equal(nodes.field(values[nodes.index]).values, values)

    count = 0 if seed % 5 == comm.rank else 50
    shares = own.uniform(-0.1 - 3 * box.wraps, 1.1 + 3 * box.wraps, (count, dim))
    points = box.lower + box.lengths * shares
    points[:9] = lattice.points[own.integers(lattice.size, size=min(count, 9))]  # on faces
    nearest = np.clip(points, *box.walls)
    located = Locator(mesh)(points)
    np.testing.assert_array_equal(located.outside, (nearest != points).any(axis=1))
    np.testing.assert_allclose(located.values(function), whole(nearest), atol=1e-11)
    slopes = whole.slopes(nearest) * (nearest == points)
    np.testing.assert_allclose(located.slopes(function)[9:], slopes[9:], atol=1e-9)
    weights = own.random(count)
    spread = comm.allreduce(located.spread(weights, nodes.space) @ values[nodes.index])
    np.testing.assert_allclose(spread, comm.allreduce(weights @ whole(nearest)), atol=1e-10)

    width = np.full(dim, 0.4)
    alone = Smoothing(MPI.COMM_SELF, grid_of(lattice), lattice.points, width)
    smooth = alone(joined(comm, nearest), joined(comm, weights))[nodes.index]
    together = Smoothing(comm, grid_of(lattice), nodes.coordinates, width)
    np.testing.assert_allclose(together(nearest, weights), smooth, atol=1e-12)


def fail_halfway(shards):
    next(shards.chunks)
    raise OSError("full")


for seed in range(18):
    check(seed)
sent = [Shards.of_blocks(comm, np.ones(10)) for _ in range(2)]
try:
    on_first_rank(comm, lambda: fail_halfway(sent[0]), sent)
except OSError as error:
    print(error, flush=True)
