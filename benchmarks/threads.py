"""The cyclone on one thread and on two. docs/performance.md has the figures.

./run python benchmarks/threads.py

A shared machine's speed drifts within the minutes that a run takes. So the two runs take turns, a
step at a time, and each counts only its own turns.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from threading import Semaphore

from run import show

import sglib
from sglib.results import provenance

PATIENCE = 600  # seconds, after which the other run counts as failed


def in_turns(threads: int, own_turn: Semaphore, others_turn: Semaphore) -> dict[str, float]:
    """Run the cyclone, and give way to the other run after each time level."""
    warnings.simplefilter("ignore", sglib.ResolutionWarning)
    waits = []

    def give_way(_: sglib.Level) -> None:
        stopped = time.perf_counter()
        others_turn.release()
        if not own_turn.acquire(timeout=PATIENCE):
            raise TimeoutError("the other run has not finished its step")
        waits.append(time.perf_counter() - stopped)

    simulation = sglib.Simulation(
        sglib.cyclone(), parcels=64_000, steps=96, threads=threads, progress=False
    )
    own_turn.acquire(timeout=PATIENCE)
    result = simulation.run(callback=give_way)
    others_turn.release()
    return {
        "threads": threads,
        "set-up, s": result.seconds["setup"] - waits[0],
        "steps, s": result.seconds["stepping"] - sum(waits[1:]),
        "energy": result.summary()["energy"],
    }


def main() -> None:
    print(provenance.hardware(), provenance.versions())
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        turns = [manager.Semaphore(1), manager.Semaphore(0)]
        one, two = pool.map(in_turns, (1, 2), turns, reversed(turns))
    show("The cyclone, with 64,000 parcels and 96 steps", [one, two])
    print(f"Two threads gain {one['steps, s'] / two['steps, s']:.2f} in the steps.")
    print(f"The energies differ by {abs(one['energy'] - two['energy']):.1e}.")


if __name__ == "__main__":
    main()
