"""Rows as the search sees them: merged into units, shuffled, and cut into windows.

A *unit* moves as one: a row, or a block of linked rows. Each step of the search compares two
*windows* of consecutive units, so its cost does not grow with the number of rows.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.shuffle import random_ranks

WIDTH = 128


def room_for(size: int) -> int:
    """The length of the unit axis: a whole number of windows."""
    return size if size <= WIDTH else size + -size % WIDTH


class Window(NamedTuple):
    """Consecutive units from `start`, and their groups."""

    start: Array
    labels: Array

    @classmethod
    def at(cls, labels: Array, number: Array) -> "Window":
        """Window `number` of all units."""
        if len(labels) <= WIDTH:
            return cls(jnp.int32(0), labels)
        return cls(number * WIDTH, lax.dynamic_slice_in_dim(labels, number * WIDTH, WIDTH))

    @property
    def units(self) -> Array:
        """The indices of its units."""
        return self.start + jnp.arange(len(self.labels), dtype=jnp.int32)

    def of(self, array: Array, axis: int = -1) -> Array:
        """Its part of an array that has an entry for each unit."""
        if array.shape[axis] == len(self.labels):
            return array
        return lax.dynamic_slice_in_dim(
            array, self.start, len(self.labels), axis, allow_negative_indices=False
        )


class Move(NamedTuple):
    """Unit `u` goes from group `g` to `h`. If `swap` is 1, unit `v` goes the other way.

    `go` and `swap` are 1 or 0, so that a move that is not made costs no branch.
    """

    u: Array
    v: Array
    g: Array
    h: Array
    go: Array
    swap: Array

    def shift(self, totals: Array, of_u: Array, of_v: Array) -> Array:
        """Totals with a row for each group, once the units have taken their shares along."""
        change = of_v * self.swap.astype(totals.dtype) - of_u * self.go.astype(totals.dtype)
        totals = lax.dynamic_update_index_in_dim(totals, totals[self.g] + change, self.g, 0)
        return lax.dynamic_update_index_in_dim(totals, totals[self.h] - change, self.h, 0)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each row's unit stands.

    Attributes:
        slot: The unit of each row; `room` on padding.
        mass: The rows in each unit, `(room,)`. Units with none come last.
        count: The number of units that have rows.
        once: Calls a function whose small result all pairs of units read. See `cpu.tuned`.
    """

    slot: Array
    mass: Array
    count: Array
    linked: bool
    once: Callable[[Callable[[], Any]], Any] = operator.call

    @classmethod
    def of(cls, seed: Array, mask: Array, category: Array | None, leader: Array | None) -> "Layout":
        """A random layout. Unlinked rows of one category are neighbours, so that they can swap."""
        room = room_for(len(mask))
        if leader is None:
            slot = jnp.where(mask, random_ranks(seed, mask, category, leading=True), room)
            count = mask.sum(dtype=jnp.int32)
            mass = (jnp.arange(room, dtype=jnp.int32) < count).astype(jnp.int32)
            return cls(slot, mass, count, False)
        leads = mask & (leader == jnp.arange(len(mask), dtype=jnp.int32))
        slot = jnp.where(mask, random_ranks(seed, leads, None, leading=False)[leader], room)
        mass = jnp.zeros(room, jnp.int32).at[slot].add(1, mode="drop")
        return cls(slot, mass, leads.sum(dtype=jnp.int32), True)

    @property
    def room(self) -> int:
        """The length of the unit axis."""
        return len(self.mass)

    @property
    def windows(self) -> Array:
        """How many windows hold units."""
        return jnp.maximum((self.count + WIDTH - 1) // WIDTH, 1)

    def transpose(self, array: Array) -> Array:
        """The transpose, computed `once`."""
        return self.once(lambda: array.T.ravel()).reshape(array.shape[::-1])

    def total(self, values: Array) -> Array:
        """Values of rows, summed over each unit."""
        empty = jnp.zeros((self.room, *values.shape[1:]), values.dtype)
        return empty.at[self.slot].add(values, mode="drop")

    def least(self, values: Array) -> Array:
        """The least value among the rows of each unit."""
        empty = jnp.full((self.room, *values.shape[1:]), jnp.inf, values.dtype)
        return empty.at[self.slot].min(values, mode="drop")

    def to_rows(self, labels: Array) -> Array:
        """The labels of rows from those of units; -1 on padding."""
        return labels.at[self.slot].get(mode="fill", fill_value=-1)
