"""A variable as its distinct values in increasing order, each with its total weight."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.kernel import Params, Rows
from jaxclust.ordered.search import span


class Distinct(NamedTuple):
    """The first `length` entries of `values` and `weights` are the variable. The rest are zeros.

    Attributes:
        entries: For unweighted rows, the entry that each row in sorted order went to.
    """

    values: Array
    weights: Array
    length: Array
    entries: Array | None


def sort_on_host(x: np.ndarray, w: np.ndarray | None, n: np.ndarray | None) -> Params:
    """`Kernel.host_params` for `in_order`. NumPy sorts many times faster than XLA on a CPU."""
    x = x[..., 0] if n is None else np.where(np.arange(x.shape[1]) < n[:, None], x[..., 0], np.nan)
    if w is None:
        return {"sorted": np.sort(x)}
    order = np.argsort(x)
    x, w = np.take_along_axis(x, order, axis=1), np.take_along_axis(w, order, axis=1)
    return {"sorted": x, "sorted_weights": w}


def in_order(rows: Rows, params: Params, seen: Array, weighted: bool) -> tuple[Array, Array | None]:
    """The values in increasing order, then NaN for the rows not `seen`; and their weights."""
    if "sorted" in params:
        return params["sorted"], params.get("sorted_weights")
    x = jnp.where(seen, rows.x[:, 0], jnp.nan)
    if not weighted:
        return lax.sort(x, is_stable=False), None
    x, w = lax.sort((x, rows.weights), num_keys=1, is_stable=False)
    return x, w


def distinct(x: Array, w: Array | None) -> Distinct:
    """Merge equal neighbours of sorted values, and drop those that are NaN or weigh nothing."""
    rows, kept = span(0, len(x)), jnp.isfinite(x) & (w is None or w > 0)
    highest = lax.cummax(jnp.where(kept, x, -jnp.inf))
    new = kept & (x > jnp.pad(highest[:-1], (1, 0), constant_values=-jnp.inf))
    entries, first = jnp.cumsum(new, dtype=jnp.int32) - 1, lax.cummax(jnp.where(new, rows, 0))

    def double(bit: Array, sums: Array) -> Array:  # in pairs, which keeps float32's digits
        return sums + jnp.where(rows - (1 << bit) >= first, jnp.roll(sums, 1 << bit), 0)

    own = kept.astype(x.dtype) if w is None else jnp.where(kept, w, 0)
    sums = lax.fori_loop(jnp.int32(0), jnp.int32(len(x).bit_length()), double, own)
    values = jnp.zeros_like(x).at[jnp.where(new, entries, len(x))].set(x, mode="drop")
    weights = jnp.zeros_like(x).at[entries].max(sums)
    return Distinct(values, weights, entries[-1] + 1, entries if w is None else None)


def inverse_power(value: Array) -> Array:
    """The power of two that brings a value just below 1, if the float range allows."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(value), jnp.dtype(f"int{info.bits}"))
    exponent = jnp.clip(2 * info.maxexp - 3 - (bits >> info.nmant), 1, 2 * info.maxexp - 3)
    return lax.bitcast_convert_type(exponent << info.nmant, value.dtype)


def rescaled(values: Array, ranks: Array, count: Array, k: Array) -> tuple[Array, Array]:
    """The first `count` sorted values times a power of two, then zeros; and that power.

    It makes the k-th widest gap at most 1, but not much less. The optimal loss lies between that
    gap's square and n**3 times it, so it neither overflows nor underflows. Values that would
    overflow are brought nearer, but remain too far apart to share a class.

    Args:
        ranks: The number of distinct values below each.
    """
    info, last, real = jnp.finfo(values.dtype), jnp.maximum(count - 1, 0), span(0, len(values))
    step, far = 2.0 ** (info.maxexp // 6), 2.0 ** (info.maxexp // 2)

    def too_small(scale: Array) -> Array:
        visible = (real[:-1] < last) & ((values[1:] / 2 - values[:-1] / 2) * scale > 1 / step)
        few = visible.sum(dtype=jnp.int32) < jnp.minimum(k, ranks[last])
        return few & (scale < info.max / 4 / step)

    scale = inverse_power(values[last] / 2 - values[0] / 2)
    scale = lax.while_loop(too_small, lambda scale: scale * step, scale)
    low, high = (
        jnp.maximum(k + 1 - r, 1).astype(scale.dtype) for r in (ranks, ranks[last] - ranks)
    )
    return jnp.where(real < count, jnp.clip(values * scale, -far * low, far * high), 0), scale
