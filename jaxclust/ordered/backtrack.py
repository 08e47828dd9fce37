"""From the best last segment at each end to whole partitions."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.search import Partitions, Series, span


def ends_by_layer(series: Series, starts: Array, ks: Array) -> Array:
    """The ends `(len(ks), layers)` for each k, padded with n, from starts `[k - 1, end]`."""

    def back(ends: Array, layer: Array) -> tuple[Array, Array]:
        return jnp.where(layer < ks, jnp.clip(starts[layer, ends], 0, ends), ends), ends

    whole = jnp.full(ks.shape, series.rows.n, jnp.int32)
    return lax.scan(back, whole, span(0, len(starts)), reverse=True)[1].T


def partitions_by_layer(series: Series, starts: Array, costs: Array, ks: Array) -> Partitions:
    """`ends_by_layer` with the losses, from the last segments' costs `[k - 1, end]`."""
    ends, layers = ends_by_layer(series, starts, ks), span(0, len(starts))[None]
    losses = jnp.where(layers < ks[:, None], costs[layers, ends], 0).sum(axis=1)
    return Partitions(ends, series.checked(losses))


def every_end(series: Series, starts: Array) -> Array:
    """The ends `(size,)`, padded with n, from the start for each end. Takes log n steps."""
    size = series.rows.size
    back = span(0, size)

    def double(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        ends, leaps = state  # `leaps` goes back by 2**bit segments
        return (jnp.where((back >> bit) & 1, leaps[ends], ends), leaps[leaps]), None

    first = jnp.full(size, series.rows.n, jnp.int32), starts
    (backwards, _), _ = lax.scan(double, first, span(0, size.bit_length()))
    return in_order(backwards)


def in_order(backwards: Array) -> Array:
    """Ends from first to last and padded with n, from n down to the first and padded with 0."""
    padded = jnp.concatenate([backwards[::-1], jnp.full_like(backwards, backwards[0])])
    return lax.dynamic_slice_in_dim(padded, (backwards <= 0).sum(dtype=jnp.int32), len(backwards))


def penalised_partition(series: Series, ends: Array, costs: Array) -> Partitions:
    """The ends with their loss, from the last segment's cost at each end."""
    real = jnp.append(True, ends[:-1] < series.rows.n)
    return Partitions(ends, series.checked(jnp.where(real, costs[ends], 0).sum()))
