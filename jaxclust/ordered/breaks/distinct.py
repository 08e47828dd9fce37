"""A variable as its distinct values in increasing order, each with its total weight."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.kernel import Params, Rows
from jaxclust.costs import double_word
from jaxclust.runtime import devices
from jaxclust.runtime.batching import in_threads
from jaxclust.runtime.cpu.scalars import get, put, repeat

_LONG = 2**17


class Distinct(NamedTuple):
    """The first `length` entries of `values` and `weights` are the variable.

    Attributes:
        owners: For unweighted rows, the entry that each row in sorted order went to.
    """

    values: Array
    weights: Array
    length: Array
    owners: Array | None


def sort_on_host(x: np.ndarray, w: np.ndarray | None, n: np.ndarray | None) -> Params:
    """`Kernel.host_params` for `in_order`. NumPy sorts many times faster than XLA on a CPU."""
    x = x[..., 0]
    if n is not None:
        x = np.where(np.arange(x.shape[1]) < n[:, None], x, np.nan)
    # A long lone problem is sorted as two halves on two cores, which the stable sort then merges.
    halved = len(x) == 1 and x.size >= _LONG and devices.core_count() > 1
    middle = x.shape[1] // 2
    halves = x[:, :middle], x[:, middle:]
    if w is None:
        if not halved:
            return {"sorted": np.sort(x)}
        x = np.hstack(list(in_threads(np.sort, halves, 2)))
        x.sort(kind="stable")
        return {"sorted": x}
    if halved:
        lower, upper = in_threads(np.argsort, halves, 2)
        order = np.hstack([lower, upper + middle])
        x, w = x[:, order[0]], w[:, order[0]]
    order = np.argsort(x, kind="stable" if halved else None)
    return {
        "sorted": np.take_along_axis(x, order, axis=1),
        "sorted_weights": np.take_along_axis(w, order, axis=1),
    }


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
    zero = jnp.zeros((), x.dtype)

    def step(row: Array, state: Any) -> Any:
        found, last, total = state
        value = get(x, row)
        kept = jnp.isfinite(value) & (w is None or get(w, row) > 0)
        new = kept & (value != last)
        count, last = found.length + new, jnp.where(kept, value, last)
        if w is None:
            weight = total = jnp.where(new, 0, total) + kept
        else:
            before = jnp.where(new, 0, total[0]), jnp.where(new, 0, total[1])
            total = double_word.add(before, double_word.widen(jnp.where(kept, get(w, row), 0)))
            weight = total[0] + total[1]
        place = jnp.maximum(count - 1, 0)
        owners = None if found.owners is None else put(found.owners, place, row)
        values, weights = put(found.values, last, place), put(found.weights, weight, place)
        return Distinct(values, weights, count, owners), last, total

    owners = jnp.zeros(len(x), jnp.int32) if w is None else None
    empty = Distinct(jnp.zeros_like(x), jnp.zeros_like(x), jnp.int32(0), owners)
    first = empty, zero + jnp.nan, jnp.int32(0) if w is None else (zero, zero)
    return repeat(len(x), step, first)[0]


def inverse_power(value: Array, shift: int = 0) -> Array:
    """The power of two that brings a value just below `2**shift`, if the float range allows."""
    info = jnp.finfo(value.dtype)
    integer = jnp.int32 if info.bits == 32 else jnp.int64
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(jnp.abs(value), integer) >> info.nmant
    wanted = jnp.clip(2 * bias - 1 + shift - biased, 1, 2 * bias - 1)
    return lax.bitcast_convert_type(wanted << info.nmant, value.dtype)
