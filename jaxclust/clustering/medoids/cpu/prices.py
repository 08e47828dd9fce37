"""A table of what every swap would change, kept up to date row by row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.medoids.swaps import Assignment
from jaxclust.core.indexing import get, part, put, repeat
from jaxclust.runtime.cpu.scalars import for_each, total

_FEW_ROWS = 64  # up to here, building the table afresh is the quickest
_CHURN = 64  # what may pass through the table, in losses, before its rounding errors could matter


class Prices(NamedTuple):
    """Giving slot m to candidate c changes the loss by `gain[c] + of_slot(m)[c]`.

    Attributes:
        stranded: The rows of all slots end to end. LLVM updates a row of a matrix half as fast.
        near: The assignment for which that holds.
        churn: A bound on all that has been subtracted since the table was last built afresh.
    """

    gain: Array
    stranded: Array
    near: Assignment
    churn: Array

    @classmethod
    def unknown(cls, near: Assignment, k: int, candidates: int) -> "Prices":
        """A table that the next `reprice` builds afresh."""
        zeros = jnp.zeros(candidates, near.first.dtype)
        return cls(zeros, jnp.tile(zeros, k), near, jnp.array(jnp.inf, zeros.dtype))

    def of_slot(self, slot: Any) -> Array:
        """What the rows of this slot's medoid would lose by each candidate."""
        return part(self.stranded, (slot * len(self.gain),), self.gain.shape)


def reprice(
    prices: Prices, reaches: Array, weights: Array, near: Assignment, loss: Array
) -> Prices:
    """The table for a new assignment, with one step for each row whose nearest two medoids changed.

    The update is Resende and Werneck's (2007).

    Args:
        reaches: The distances from every row to every candidate.
    """
    old, counted = prices.near, weights > 0

    def add(row: Array, sums: Any, own: list[Array], weight: Array) -> tuple[Array, Array]:
        (slot, first, second), reach = own, get(reaches, row)
        nearer, capped = reach - first, jnp.where(reach < second, reach, second) - first
        at = slot * len(reach)
        lost = part(sums[1], (at,), reach.shape) + weight * jnp.where(capped > 0, capped, 0)
        return sums[0] + weight * jnp.where(nearer < 0, nearer, 0), put(sums[1], lost, at)

    def enter(row: Array, sums: Any) -> Any:
        return add(row, sums, [get(field, row) for field in near], get(weights, row))

    def renew(row: Array, sums: Any) -> Any:
        def half(new: Array, sums: Any) -> Any:
            own = [jnp.where(new, get(a, row), get(b, row)) for a, b in zip(near, old, strict=True)]
            return add(row, sums, own, jnp.where(new, 1, -1) * get(weights, row))

        return repeat(2, half, sums)

    def rebuild(sums: Any) -> tuple[Array, Array]:
        return repeat(len(reaches), enter, tuple(map(jnp.zeros_like, sums)))

    sums = prices.gain, prices.stranded
    if len(reaches) <= _FEW_ROWS:
        return Prices(*rebuild(sums), near, prices.churn)
    moved = (near.slot != old.slot) | (near.first != old.first) | (near.second != old.second)
    moved &= counted
    churn = prices.churn + total(jnp.where(moved, weights * old.second, 0))
    most = total(jnp.where(moved, 1, -counted.astype(jnp.int32))) > 0
    afresh = most | ~(churn <= _CHURN * loss)
    sums = for_each(moved & ~afresh, renew, repeat(afresh, lambda _, sums: rebuild(sums), sums))
    return Prices(sums[0], sums[1], near, jnp.where(afresh, 0, churn))
