"""From the parcels' rows to the potential's state, and the adjoint of that.

A state has a row for each of this rank's parcels: its place y as `cells.c` has it, its label, its
u, and its cell's number. Parcels with one label share a cell, and so stay together.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import ConvergenceError
from ..model.placement import MASS
from ..parallel import block_of, joined
from .newton import FAILURES, Weights

U = -2  # the column of a state that has the weights
CELL = -1  # and that which has each parcel's cell
# Labels this near, over their distance from the others, are one: rounding hides their facet.
_SAME = 1e-8
_LEAP = 1e3  # no sound step takes a label so many times the labels' whole range
FLOWN_APART = "the parcels have flown apart: raise steps, or weaken the forcing"


class CellPotential:
    """Finds the weights of the parcels' Laguerre cells."""

    def __init__(self, weights: Weights):
        self.weights = weights
        self.comm = weights.comm
        self.dim = weights.box.dim
        self.first_guess: np.ndarray | None = None  # of u, for the problem's own parcels
        self._last = np.zeros(0)

    def _numbered(self, X: np.ndarray) -> np.ndarray:
        """Each parcel's cell."""
        box = self.weights.box
        X = box.wrapped(X)
        middle = np.median(X, axis=0)
        width = max(4 * np.median(np.abs(X - middle), axis=0).max(), box.lengths.min())
        radius = _SAME * width
        X = box.wrapped(X + box.wraps * 2 * radius)  # for those that rounding has put across a seam
        # Far labels are drawn in, so that they need fewer digits, and the others keep all theirs.
        X = width * np.arcsinh((X - middle) / width)
        X, numbers = np.unique(np.rint(X / radius), axis=0, return_inverse=True)
        pairs = KDTree(X, balanced_tree=False).query_pairs(2, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(X),) * 2)
        numbers = connected_components(links, directed=False)[1][numbers]
        return numbers if numbers.max() + 1 < len(numbers) else np.arange(len(numbers))

    def cells_of(self, rows: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One parcel of each cell, and the cell's volume."""
        leaders = np.empty(numbers.max() + 1, int)
        mass = np.bincount(numbers, rows[:, MASS])
        leaders[numbers] = np.arange(len(numbers))
        return leaders, mass * (self.weights.volume / mass.sum())

    def solve(self, rows: np.ndarray, t: float, guess: np.ndarray | None = None) -> np.ndarray:
        own = rows
        rows = joined(self.comm, own)
        u = self.first_guess
        with failures(t, rows):
            numbers = self._numbered(rows[:, :MASS])
            if guess is not None and self._suits(joined(self.comm, guess), rows, numbers):
                return self.advance(own, t, guess)
            self.numbers = numbers
            leaders, mass = self.cells_of(rows, self.numbers)
            fits = u is not None and len(u) == len(rows)
            self.weights.start(
                rows[leaders, :MASS], mass, u[leaders] if fits and u is not None else None
            )
        return self._state(rows)

    def _suits(self, state: np.ndarray, rows: np.ndarray, numbers: np.ndarray) -> bool:
        """Whether a state is these rows' own, or has its parcels in the cells of these numbers."""
        same_labels = np.array_equal(state[:, self.dim : U], rows[:, :MASS])
        return same_labels or np.array_equal(state[:, CELL], numbers)

    def advance(self, rows: np.ndarray, t: float, previous: np.ndarray) -> np.ndarray:
        rows = joined(self.comm, rows)
        weights = self.weights
        with failures(t, rows):
            self.return_to(previous, rows)
            before = weights.diagram.X
            size = np.ptp(before) + weights.box.lengths.max()
            if np.abs(rows[:, :MASS]).max() > np.abs(before).max() + _LEAP * size:
                raise ConvergenceError(FLOWN_APART, t)
            leaders, mass = self.cells_of(rows, self.numbers)
            self._last = np.zeros(0)
            if not weights.move(rows[leaders, :MASS], mass):
                return self.solve(block_of(self.comm, rows), t)
        return self._state(rows)

    def return_to(self, state: np.ndarray, rows: np.ndarray) -> None:
        """Make `weights` those of this state, with the masses of all ranks' `rows`."""
        if self.comm.allreduce(not np.array_equal(state, self._last)):
            whole = joined(self.comm, state)
            self.numbers = whole[:, CELL].astype(int)
            leaders, mass = self.cells_of(rows, self.numbers)
            self.weights.start(whole[leaders, self.dim : U], mass, whole[leaders, U])
            self._last = state

    def _state(self, rows: np.ndarray) -> np.ndarray:
        weights = self.weights
        numbers = block_of(self.comm, self.numbers)
        cells = np.column_stack([weights.places, weights.u - weights.u.mean()])[numbers]
        X = block_of(self.comm, rows)[:, :MASS]
        self._last = np.column_stack([cells[:, :-1], X, cells[:, -1], numbers])
        return self._last


class CellAdjoint:
    """The volumes and the moments are the derivatives of one function of u and the labels.

    So their response is symmetric, and serves as its own transpose.
    """

    def __init__(self, weights: Weights):
        """`weights` are its own, and have the facets' covariances."""
        self._own = CellPotential(weights)
        self.comm = weights.comm

    def __call__(
        self, seed: np.ndarray, state: np.ndarray, rows: np.ndarray, t: float
    ) -> np.ndarray:
        """Pull a derivative with respect to the state back to the rows."""
        own = self._own
        rows = joined(self.comm, rows)
        seed = joined(self.comm, seed)
        with failures(t, rows):
            own.return_to(state, rows)
            weights = own.weights
            numbers = own.numbers
            diagram = weights.diagram
            mass = weights.mass
            by_places = np.column_stack([np.bincount(numbers, s) for s in seed.T[: own.dim]])
            by_moments = by_places / mass[:, None]
            by_u = np.bincount(numbers, seed[:, U])
            load = by_u - by_u.mean() - diagram.respond(by_moments, np.zeros(len(mass)))[0]
            multipliers = weights.linear.solve(diagram, load, weights.tolerance**0.75)
        by_labels = diagram.respond(by_moments, -multipliers)[1]
        by_mass = -multipliers - (by_moments * weights.places).sum(axis=1)
        # The masses are scaled to fill the basin, and a shared cell's parcels count by theirs.
        scale = weights.volume / rows[:, MASS].sum()
        pulled = np.zeros_like(rows)
        pulled[:, :MASS] = (by_labels / mass[:, None])[numbers] * scale * rows[:, [MASS]]
        pulled[:, MASS] = scale * (by_mass - by_mass @ mass / weights.volume)[numbers]
        return block_of(self.comm, pulled)


@contextmanager
def failures(t: float, rows: np.ndarray) -> Iterator[None]:
    if not np.abs(rows).sum() < 1e100:
        raise ConvergenceError(FLOWN_APART, t)
    try:
        yield
    except FAILURES as failure:
        advice = "Try more steps, or parcels whose masses and spacing differ less"
        raise ConvergenceError(
            f"no cells were found at t = {t:g}: {failure}. {advice}", t
        ) from None
