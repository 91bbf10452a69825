"""Check the exchange of points and values against whole fields, on however many ranks."""

import numpy as np
from mpi4py import MPI

import sglib
from sglib.numerics.exchange import Locator, Partition
from sglib.numerics.lattice import Field, Lattice
from sglib.numerics.shards import Shards, on_first_rank
from sglib.transport.smoothing import Smoothing

comm = MPI.COMM_WORLD


def check(seed):
    shared, own = np.random.default_rng(seed), np.random.default_rng([seed, comm.rank + 1])
    dim, periodic = 2 + seed % 2, ["x", "y"][: seed % 3]
    box = sglib.Box([(-1, 2), (0, 1), (3, 5)][:dim], periodic)
    cells = shared.integers(1, 6, dim) + 2 * box.wraps
    lattice = Lattice(box, tuple(cells.tolist()), int(shared.integers(1, 4)))
    steps = np.indices(lattice.distinct_shape).reshape(dim, -1)
    mine = shared.integers(comm.size, size=steps.shape[1]) == comm.rank  # any ownership will do
    partition, alone = (
        Partition(comm, lattice, steps[:, mine]),
        Partition(MPI.COMM_SELF, lattice, steps),
    )
    values = shared.normal(size=(len(mine), 2))
    whole = Field(lattice, alone.local(values).values)

    count = 0 if seed % 5 == comm.rank else 50
    points = box.lower + box.lengths * own.uniform(-3 * box.wraps, 1 + 3 * box.wraps, (count, dim))
    points[:9] = lattice.points[own.integers(lattice.size, size=min(count, 9))]  # on faces
    weights, visit = own.random(count), Locator(partition, points, often=seed % 4 == 0)
    np.testing.assert_allclose(visit.evaluate(values[mine]), whole(points), atol=1e-12)
    np.testing.assert_allclose(visit.slopes(values[mine]), whole.slopes(points), atol=1e-10)
    spread = comm.allreduce(Locator(alone, points).spread(weights))
    np.testing.assert_allclose(visit.spread(weights), spread[mine], atol=1e-12)
    smooth = comm.allreduce(Smoothing(alone, points, 0.4)(weights))
    np.testing.assert_allclose(Smoothing(partition, points, 0.4)(weights), smooth[mine], atol=1e-12)

    shards = Shards(comm, np.flatnonzero(mine), values[mine], len(mine))
    np.testing.assert_array_equal(shards.gather(), values)


def fail_halfway(shards):
    next(shards.chunks)
    raise OSError("full")


for seed in range(30):
    check(seed)
sent = [Shards.of_blocks(comm, np.ones(10)) for _ in range(2)]
try:
    on_first_rank(comm, lambda: fail_halfway(sent[0]), sent)
except OSError as error:
    print(error, flush=True)
