"""A regular grid cut into one subdomain for each rank, so that arithmetic gives an item's owner."""

import numpy as np
from sympy import factorint


def rank_grid(cells: np.ndarray, ranks: int) -> np.ndarray:
    """How many subdomains to cut along each axis, for them to be as near to cubes as may be."""
    grid = np.ones(len(cells), dtype=int)
    for factor in factorint(ranks, multiple=True)[::-1]:
        grid[np.argmax(cells / grid)] *= factor
    return grid


class Subdomains:
    """An item is given by its steps along the axes, as one column. A subdomain may be empty."""

    def __init__(self, counts: np.ndarray, grid: np.ndarray):
        self.grid = tuple(grid.tolist())
        self.edges = [count * np.arange(g + 1) // g for count, g in zip(counts, grid, strict=True)]
        self.sizes = np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0).ravel()

    def bounds(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps of this rank's first item, and those just past its last."""
        places = np.unravel_index(rank, self.grid)
        first, past = np.array([e[p : p + 2] for e, p in zip(self.edges, places, strict=True)]).T
        return first, past

    def items(self, rank: int) -> np.ndarray:
        first, past = self.bounds(rank)
        return np.indices((past - first).tolist()).reshape(len(first), -1) + first[:, None]

    def _places(self, steps: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.edges, steps, strict=True)
        return [np.searchsorted(edges[1:-1], along, side="right") for edges, along in pairs]

    def owner(self, steps: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(self._places(steps)), self.grid))

    def within(self, steps: np.ndarray) -> np.ndarray:
        """Each item's place among its owner's `items`."""
        index = np.zeros(steps.shape[1], dtype=int)
        for edges, place, along in zip(self.edges, self._places(steps), steps, strict=True):
            index = index * np.diff(edges)[place] + along - edges[place]
        return index

    def number(self, steps: np.ndarray) -> np.ndarray:
        """Each item's place among all ranks' `items`."""
        return (np.cumsum(self.sizes) - self.sizes)[self.owner(steps)] + self.within(steps)
