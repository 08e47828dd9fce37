"""From the start of the best last segment at each end to a long series' ends, labels and loss."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.cpu.pruned.runs import Sum, as_sum, item, plus, summary, with_item
from jaxclust.ordered.search import Series, span
from jaxclust.runtime.cpu.compiler import native

_RUN = 64  # labels written at once


def every_end(series: Series, starts: Array) -> Array:
    """As in `ordered.backtrack`, in a step for each segment."""
    n = jnp.asarray(series.rows.n, jnp.int32)
    return _follow(starts, n, jnp.full(series.rows.size, n))


@native
def _follow(starts: Array, n: Array, ends: Array) -> Array:
    def back(end: Array) -> Array:
        return jnp.clip(item(starts, end), 0, end - 1)

    def place(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, count, ends = state
        return back(end), count - 1, with_item(ends, end, count - 1)

    count = lax.while_loop(lambda s: s[0] > 0, lambda s: (back(s[0]), s[1] + 1), (n, n * 0))[1]
    return lax.while_loop(lambda s: s[0] > 0, place, (n, count, ends))[2]


def labels_of(ends: Array, size: int) -> Array:
    """`segment_of` without its cumulative sum."""
    labels = _write_labels(ends, jnp.zeros(size + _RUN, jnp.int32))[:size]
    return jnp.where(span(0, size) < ends[-1], labels, len(ends))


@native
def _write_labels(ends: Array, labels: Array) -> Array:
    """Write each label in runs from its start. The next segment covers what runs over."""

    def write(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        label, row, labels = state
        labels = lax.dynamic_update_slice(labels, jnp.full(_RUN, label), (row,))
        return label + (row + _RUN >= ends[label]), jnp.minimum(row + _RUN, ends[label]), labels

    state = jnp.int32(0), jnp.int32(0), labels
    return lax.while_loop(lambda s: (s[0] < len(ends)) & (s[1] < ends[-1]), write, state)[2]


@native
def squared_error(x: Array, w: Array | None, ends: Array) -> Array:
    """The loss of the partition with these ends, which may be padded with the last."""

    def add(state: tuple[Array, Array, Sum]) -> tuple[Array, Array, Sum]:
        index, start, loss = state
        end = item(ends, index)
        return index + 1, end, plus(loss, summary(x, w, start, end).squares)

    x = x if w is None else jnp.where(w > 0, x, 0)
    state = jnp.int32(0), jnp.int32(0), as_sum(jnp.zeros((), x.dtype))
    loss = lax.while_loop(lambda s: (s[0] < len(ends)) & (s[1] < ends[-1]), add, state)[2]
    return loss[0]
