"""The sums of `ordered.noise` for one column under squared error, in two passes over lanes."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclust.core.kernel import Rows
from jaxclust.costs.moments import L2
from jaxclust.ordered.search import Series, span
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.lanes import LANES, in_lanes
from jaxclust.runtime.cpu.scalars import get, put, repeat


def has_residual_sums(series: Series) -> bool:
    """Whether `residual_sums` serves. It adds in order, so a long series would lose digits."""
    rows, spec = series.rows, series.spec
    return spec.tuned and spec.kind is L2 and rows.w is None and rows.x.size == rows.size <= 2**16


def residual_sums(rows: Rows, ends: Array) -> Array:
    """The sums of the residuals' squares, of neighbours' squared gaps, and of their products."""
    program = _program(rows.size <= 400)
    return program(rows.x[:, 0], ends, jnp.asarray(rows.n, jnp.int32))


def _sums(x: Array, ends: Array, n: Array) -> Array:
    size, lanes, zeros = len(x), span(0, len(n)), jnp.zeros_like(x[0])

    def forward(row: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        segment, count, total, table = state  # `total` adds up the rows less the newest one
        last = materialize(lambda: ends.at[segment, lanes].get(mode="clip") <= row + 1)
        total = materialize(lambda: state[2] + count * (get(x, row - 1) - get(x, row)))
        table = put(table, jnp.where(last, -total / (count + 1), jnp.nan), row)
        return segment + last, jnp.where(last, 0, count + 1), jnp.where(last, 0, total), table

    # The residual of each segment's last row, from which the others differ as the rows do.
    table = repeat(size, forward, (0 * n, zeros, zeros, x))[3]

    def backward(back: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        row, (later, sums) = size - 1 - back, state
        own = materialize(lambda: later + (get(x, row) - get(x, row + 1)))
        own = materialize(lambda: jnp.where(jnp.isnan(get(table, row)), own, get(table, row)))
        terms = own * own, (own - later) ** 2, own * later
        return own, tuple(
            total + jnp.where(row + reach < n, term, 0)
            for total, term, reach in zip(sums, terms, (0, 1, 1), strict=True)
        )

    return jnp.stack(repeat(size, backward, (zeros, (zeros,) * 3))[1])


_program = functools.cache(lambda light: in_lanes(_sums, LANES, light))
