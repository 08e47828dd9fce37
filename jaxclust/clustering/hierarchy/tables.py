"""Where the distances between the clusters of a growing tree are kept.

Every cluster has a *slot*, the highest row in it, and distances are indexed by slot. `Dense`,
`Pool` and `Means` offer the same steps. A merge is left pending until `settle`, which each pass of
a search calls first: XLA updates a table in place only if its writes come before its reads.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.hierarchy.chunks import Span
from jaxclust.runtime.cpu.scalars import get, least, put

Update = Callable[[Array, Array, Span], Array]
"""From two clusters' distances over a stretch of slots to those of their union."""

SPARE_ROWS = 20
"""A table must be able to hold this many rows beyond one for each pair of points."""


class Grid(NamedTuple):
    """The state of `Dense`: the matrix, and the row that is pending for `slot`."""

    matrix: Array
    row: Array
    slot: Array


class Dense:
    """The whole matrix. Best for small problems and for accelerators."""

    def width(self, size: int) -> int:
        """The length of the arrays that a `Span` is given."""
        return size

    def start(self, matrix: Array) -> Grid:
        """The table of the rows' own distances."""
        return Grid(matrix, matrix[0], jnp.int32(0))

    def settle(self, grid: Grid, low: Array) -> Grid:
        """Write the pending merge."""
        matrix = put(put(grid.matrix, grid.row, grid.slot), grid.row[:, None], 0, grid.slot)
        return grid._replace(matrix=matrix)

    def hold(self, grid: Grid, a: Array, b: Array, low: Array) -> Grid:
        """Make the rows of two clusters readable."""
        return grid

    def drop(self, grid: Grid, slot: Array, wanted: Array) -> Grid:
        """If `wanted`, give up the row of a cluster that is a single row of the data."""
        return grid

    def distance(self, grid: Grid, a: Array, b: Array) -> Array:
        """The distance from a held cluster to another."""
        return get(grid.matrix, a, b)

    def nearest(
        self, grid: Grid, slot: Array, closed: Callable[[Span], Array], low: Array
    ) -> tuple[Array, Array]:
        """The distance from a held cluster to the nearest that is not closed, and its slot."""
        return least(jnp.where(closed(lambda a: a), jnp.inf, get(grid.matrix, slot)))

    def merge(self, grid: Grid, a: Array, b: Array, update: Update, low: Array) -> Grid:
        """Merge two held clusters into slot `b`."""
        return Grid(grid.matrix, update(get(grid.matrix, a), get(grid.matrix, b), lambda a: a), b)
