"""From the start of the best last segment at each end to the ends and labels of a long series."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.cpu.pruned.runs import item, with_item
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
