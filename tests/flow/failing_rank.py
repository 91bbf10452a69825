"""Run a case into a folder, and raise on one rank alone at the given stage.

Like a careful program, it catches what it gets. So nothing but sglib can end the other rank.
"""

import gc
import sys
from pkgutil import resolve_name

from mpi4py import MPI

import sglib
from sglib import parallel
from sglib.cli import main

folder, case, target, count, rank, way = sys.argv[1:]
del sys.argv[1:]
gc.disable()  # it ends soon, and Firedrake is imported sooner
parallel.PATIENCE = 2.0
calls = []
module, _, path = target.partition(":")
holder, _, name = path.rpartition(".")
owner = resolve_name(f"sglib.{module}:{holder}")
original = getattr(owner, name)


class Injected(Exception):
    def __init__(self, where, why):  # so that it cannot be unpickled
        super().__init__(f"{why} in {where}")


def failing(*arguments, **keywords):
    calls.append(name)
    if len(calls) == int(count) and MPI.COMM_WORLD.rank == int(rank):
        raise Injected(name, "injected")
    return original(*arguments, **keywords)


setattr(owner, name, failing)
if way == "command":
    sys.exit(main(["solve", case, "--out", folder]))
try:
    sglib.Simulation(sglib.load_problem(case), out=folder).run(callback=lambda level: level.alpha)
except Exception as error:
    print(repr(error), file=sys.stderr, flush=True)
    sys.exit(1)
