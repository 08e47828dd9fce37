"""The squared error of a partition of one long variable, in one pass over its rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.cpu.pruned.runs import Group, Run, Sum, as_sum, extend, item, plus
from jaxclust.runtime.cpu.compiler import native

_LANES = 32


def _pooled(x: Array, w: Array | None, first: Array, stop: Array) -> Group:
    """The rows from `first` up to `stop`, or `_LANES` of them if those are fewer."""
    at = jnp.minimum(first, len(x) - _LANES)
    places = at + jnp.arange(_LANES, dtype=jnp.int32)
    values = lax.dynamic_slice_in_dim(x, at, _LANES)
    weights = ((places >= first) & (places < stop)).astype(x.dtype)
    if w is None:
        anchor = item(x, first)
    else:
        weights *= lax.dynamic_slice_in_dim(w, at, _LANES)
        anchor = jnp.where(weights == weights.max(), values, -jnp.inf).max()
    values = jnp.where(weights > 0, values - anchor, 0)
    weight = weights.sum()
    offset = (weights * values).sum() / jnp.where(weight > 0, weight, 1)
    return Group(weight, anchor, offset, (weights * (values - offset) ** 2).sum())


@native
def squared_error(x: Array, w: Array | None, ends: Array) -> Array:
    """The loss of the partition with these ends, which may be padded with the last."""
    if len(x) < _LANES:
        x, w = (None if a is None else jnp.pad(a, (0, _LANES)) for a in (x, w))  # type: ignore[assignment]
    zero = jnp.zeros((), x.dtype)

    def add_segment(state: tuple[Array, Array, Sum]) -> tuple[Array, Array, Sum]:
        index, start, loss = state
        end = item(ends, index)

        def add_rows(slab: Array, run: Run) -> Run:
            return extend(run, _pooled(x, w, start + slab * _LANES, end), True)

        empty = Run(as_sum(zero), zero, zero, as_sum(zero))
        run = lax.fori_loop(jnp.int32(0), (end - start + _LANES - 1) // _LANES, add_rows, empty)
        return index + 1, end, plus(loss, run.loss[0])

    state = (jnp.int32(0), jnp.int32(0), as_sum(zero))
    return lax.while_loop(lambda s: (s[0] < len(ends)) & (s[1] < ends[-1]), add_segment, state)[2][
        0
    ]
