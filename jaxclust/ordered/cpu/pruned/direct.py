"""Scoring old starts one by one, for when the envelope has too many pieces to be of use."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.moments import L2, Mean, Moments
from jaxclust.costs.summaries import only
from jaxclust.ordered.cpu.pruned.envelope import Best, encode
from jaxclust.ordered.cpu.pruned.runs import Group, Run, Sum, as_sum, extend, item, plus, precedes

ENDS = 256
"""The ends that one pass over the old starts scores."""


def _moments(group: Group) -> Moments:
    weight, anchor, offset, squares = (a[None] for a in group)
    return Moments(Mean(weight, anchor, offset), squares)


def _group(moments: Moments) -> Group:
    return Group(*(a[0] for a in (*moments.mean, moments.squares)))


class Variable(NamedTuple):
    """One variable. `windows[i]` is the shortest segment from row i, unless that is one row."""

    x: Array
    w: Array | None
    windows: Group | None

    @classmethod
    def of(cls, x: Array, w: Array | None, min_size: int) -> "Variable":
        """The series with its windows of `min_size` rows, found by doubling."""
        if min_size == 1:
            return cls(x, w, None)
        zeros = jnp.zeros_like(x)
        rows = _moments(Group(zeros + 1 if w is None else w, x, zeros, zeros))

        def ahead(moments: Moments, shift: Array) -> Moments:
            return jax.tree.map(lambda a: jnp.roll(a, -shift, axis=1), moments)

        def double(windows: Moments, bit: Array) -> tuple[Moments, None]:
            half = min_size >> (bit + 1)
            windows = L2().merge(windows, ahead(windows, half))
            odd = ((min_size >> bit) & 1 == 1)[None]
            return L2().merge(windows, only(odd, ahead(rows, 2 * half))), None

        bits = jnp.arange(min_size.bit_length() - 1, dtype=jnp.int32)
        return cls(x, w, _group(lax.scan(double, rows, bits, reverse=True)[0]))

    def row(self, at: Array) -> Group:
        """The row at a position, or the rows at a vector of them."""
        x = _take(self.x, at)
        zeros = jnp.zeros_like(x)
        return Group(zeros + 1 if self.w is None else _take(self.w, at), x, zeros, zeros)

    def window(self, at: Array) -> Group | None:
        """The shortest segment from a position, unless that is one row."""
        return jax.tree.map(lambda a: _take(a, at), self.windows)


def _take(array: Array, at: Array) -> Array:
    return array.at[at].get(mode="clip") if at.ndim else item(array, at)


def _heads(series: Variable, now: Array) -> Group:
    """Entry j: the rows from `now` to the end of the shortest segment from `now + j`."""
    ahead = jnp.arange(ENDS, dtype=jnp.int32)
    window = series.window(now + ahead)
    if window is None:
        rows = _moments(series.row(now + ahead))
    else:
        rows = only(ahead > 0, _moments(series.row(now + ahead - 1)))
    heads = L2().running(rows, 0 * ahead)
    return _group(heads if window is None else L2().merge(heads, _moments(window)))


def nothing(dtype: jnp.dtype) -> Best:
    """What no start at all achieves at `ENDS` ends."""
    never = jnp.full(ENDS, jnp.inf, dtype)
    return Best(as_sum(never), never)


def score_old(
    series: Variable, before: Callable[[Array], Sum], oldest: Array, now: Array
) -> tuple[Best, Array]:
    """The best of the starts from `oldest` to `now - 1`, for the next `ENDS` ends.

    Args:
        before: A function from a start to the loss of the rows before it.

    Returns:
        The best for each end, and the oldest start that the start `now` does not beat for good.
    """
    heads, dtype = _heads(series, now), series.x.dtype
    cut_now, weighted = before(now), series.w is not None

    def visit(age: Array, state: tuple) -> tuple:
        tail, best, needed = state
        start = now - 1 - age
        tail = extend(tail, series.row(start), True)
        loss = plus(before(start), tail.loss[0])
        scored = extend(tail._replace(loss=loss), heads, weighted).loss
        best = best.against(scored, encode(start, dtype))
        return tail, best, jnp.where(precedes(loss, cut_now, True), start, needed)

    state = Run.empty(jnp.zeros((), dtype)), nothing(dtype), now
    return lax.fori_loop(jnp.int32(0), now - oldest, visit, state)[1:]
