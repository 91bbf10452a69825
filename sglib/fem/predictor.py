"""A guess at the next solution, from the last ones."""

import numpy as np
from mpi4py import MPI

_ORDER = 6  # the highest backward difference that is kept


class Predictor:
    """Extrapolates a sequence of solutions, to the order that their smoothness supports."""

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self.differences: list[np.ndarray] = []  # backward differences at the last solution

    def add(self, u: np.ndarray) -> None:
        differences = [u]
        for earlier in self.differences[:_ORDER]:
            differences.append(differences[-1] - earlier)
        self.differences = differences

    def predict(self) -> np.ndarray:
        """Sum Newton's backward series up to its least term, which is then about the error."""
        if not self.differences:
            return np.zeros(())
        sizes = np.array([np.vdot(difference, difference) for difference in self.differences])
        self.comm.Allreduce(MPI.IN_PLACE, sizes)
        least = int(np.argmin(sizes))
        count = len(sizes) if least == len(sizes) - 1 else max(least, 1)
        return np.sum(self.differences[:count], axis=0)
