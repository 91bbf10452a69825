"""Run a case into a folder, resuming, and kill the process at the given moment.

A moment is "step K", or "write K NAME": halfway through the K-th write of the file NAME.
It prints the step that it starts from.
"""

import gc
import json
import os
import signal
import sys
from pathlib import Path

import sglib

folder, options, moment = sys.argv[1:]
del sys.argv[1:]
gc.disable()  # it ends soon, and Firedrake is imported sooner
replace = Path.replace
writes = []
seen = []


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def replace_or_die(partial, target):
    writes.append(target.name)
    if moment == f"write {writes.count(target.name)} {target.name}":
        os.truncate(partial, partial.stat().st_size // 2)
        die()
    return replace(partial, target)


def watch(level):
    if not seen and simulation.stepper.comm.rank == 0:
        print(level.step, flush=True)
    seen.append(level.step)
    if moment == f"step {level.step}":
        die()


Path.replace = replace_or_die
settings = json.loads(options)
problem = sglib.load_problem(settings.pop("case", "vortex"))
simulation = sglib.Simulation(problem, out=folder, resume=True, frames=4, **settings)
simulation.run(callback=watch)
