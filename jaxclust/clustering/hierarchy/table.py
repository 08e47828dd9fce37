"""The distances between the clusters of a growing tree.

Every cluster has a *slot*, the highest row in it, and distances are indexed by slot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, put

Span = Callable[[Array], Array]
"""Cuts a stretch of slots out of the last axis of an array."""

Update = Callable[[Array, Array, Span], Array]
"""From two clusters' distances over a stretch of slots to those of their union."""

SPARE_ROWS = 20
"""A table must be able to hold this many rows beyond one for each pair of points."""


class Grid(NamedTuple):
    """The state of `Table`: the matrix, and the row that is pending for `slot`."""

    matrix: Array
    row: Array
    slot: Array


class Table:
    """The whole matrix, of which each step reads or writes a row.

    The tables in `cpu` store less. `hold`, `drop` and `low`, below which no slot is alive, are
    there for them.
    """

    def width(self, size: int) -> int:
        """The length of the arrays that a `Span` is given."""
        return size

    def start(self, distances: Callable[[], Array], points: Array, mass: Array) -> Any:
        """The state in which every row is a cluster of its own."""
        matrix = distances()
        return Grid(matrix, matrix[0], jnp.int32(0))

    def nearest(
        self, state: Any, slot: Array, closed: Callable[[Span], Array], low: Array
    ) -> tuple[Array, Array]:
        """The distance from a held cluster to the nearest that is not closed, and its slot."""
        return self.least(jnp.where(closed(lambda a: a), jnp.inf, get(state.matrix, slot)))

    def distance(self, state: Any, a: Array, b: Array) -> Array:
        """The distance from a held cluster to another."""
        return get(state.matrix, a, b)

    def merge(self, state: Any, a: Array, b: Array, update: Update, low: Array) -> Any:
        """Merge two held clusters into slot `b`. The new row is pending until `settle`."""
        row = update(get(state.matrix, a), get(state.matrix, b), lambda a: a)
        return Grid(state.matrix, row, b)

    def settle(self, state: Any, low: Array) -> Any:
        """Write the pending merge. XLA updates in place only if a step writes before it reads."""
        matrix = put(put(state.matrix, state.row, state.slot), state.row[:, None], 0, state.slot)
        return state._replace(matrix=matrix)

    def hold(self, state: Any, a: Array, b: Array, low: Array) -> Any:
        """Make the rows of two clusters readable."""
        return state

    def drop(self, state: Any, slot: Array, wanted: Array) -> Any:
        """If `wanted`, give up the row of a cluster that is a single row of the data."""
        return state

    @staticmethod
    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        """A function that loops over these steps, in the form that runs."""
        return function

    @staticmethod
    def in_order(merges: Array, keys: Array) -> tuple[Array, Array]:
        """The merges in a stable sort by their keys, and the place that each went to."""
        places = jnp.arange(len(keys), dtype=jnp.int32)
        order = lax.sort((keys, places))[1]
        return merges[order], places.at[order].set(places)

    @staticmethod
    def least(values: Array) -> tuple[Array, Array]:
        """The least entry, and its first place."""
        return values.min(), lax.argmin(values, 0, jnp.int32)

    @staticmethod
    def first_open(closed: Array, low: Array) -> Array:
        """The first slot that is not closed."""
        return lax.argmin(closed, 0, jnp.int32)

    @staticmethod
    def read(compute: Callable[[], Any]) -> Any:
        """Entries of arrays that the same step goes on to overwrite."""
        return compute()
