"""Two tables as one problem, for the functions that compare the rows of `x` with those of `y`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.arrays import namespace
from jaxclust.core.checks import check_memory, default_settings
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.results import Values
from jaxclust.geometry.metrics import Metric
from jaxclust.runtime import devices


class PairKernel(Kernel):
    """A value for each pair of rows.

    Attributes:
        shape: None to compare the rows with themselves. Otherwise the rows are those of `x`, as
            many as the param "split" says, and then those of `y`; the result is padded to `shape`.
    """

    shape: tuple[int, int] | None

    def sides(self, points: Array, params: Params) -> tuple[Array, Array]:
        """The columns of `points` that belong to `x` and to `y`."""
        if self.shape is None:
            return points, points
        first, second = (jnp.arange(count, dtype=jnp.int32) for count in self.shape)
        return (
            jnp.take(points, first, axis=1, mode="clip"),
            jnp.take(points, params["split"] + second, axis=1, mode="clip"),
        )

    def padded(self, rows: Rows, params: Params, values: Array, status: Array) -> Values:
        """The result, with NaN for the pairs that involve padding."""
        return Values(jnp.where(self.real(rows, params), values, jnp.nan), status)

    def real(self, rows: Rows, params: Params) -> Array:
        """True for the pairs of real rows."""
        if not rows.padded:
            return jnp.asarray(True)
        if self.shape is None:
            return rows.mask[:, None] & rows.mask[None, :]
        first, second = (jnp.arange(count, dtype=jnp.int32) for count in self.shape)
        return (first < params["split"])[:, None] & (second < rows.n - params["split"])[None, :]

    def work(self, n: int, d: int) -> float:
        return 3.0 * self._pairs(n) * d

    def footprint(self, n: int, d: int) -> float:
        return 2.0 * (self._pairs(n) + n * d)

    def _pairs(self, n: int) -> int:
        return n * n if self.shape is None else self.shape[0] * self.shape[1]


def load_pair(
    metric: Metric, x: Any, y: Any, batched: bool, wide: bool = False
) -> tuple[Problems, tuple[int, int] | None, Params]:
    """The problems, the `shape` of a `PairKernel` and its params."""
    tables = metric.encode([x] if y is None else [x, y], batched)
    first = load(tables[0], batched=batched, square=metric.precomputed, wide=wide or y is not None)
    second = first if y is None else load(tables[1], batched=batched, wide=True)
    check_memory(
        f"{first.count * first.n * second.n:,} pairs of rows",
        2 * first.count * first.n * second.n * first.dtype.itemsize,
        "Pass a part of the rows as x and all of them as y, one part at a time.",
    )
    if y is None:
        return first, None, {}
    if (first.count, first.batched) != (second.count, second.batched):
        raise ValueError(f"x holds {first.count} problems and y holds {second.count}.")
    if first.d != second.d:
        raise ValueError(f"x has {first.d} columns and y has {second.d}. They must be the same.")
    names, others = first.columns or [], second.columns or []
    if names != others and set(names) == set(others):
        raise ValueError("x and y have their columns in different orders. Pass y[x.columns].")
    for name, problems in (("x", first), ("y", second)):
        if not (problems.batched or problems.traced):
            check_values(problems, name)
            metric.check(problems, name)
    return _stacked(first, second), (first.n, second.n), {"split": Each(np.array(first.lengths))}


@default_settings()
def _stacked(first: Problems, second: Problems) -> Problems:
    if first.on_device and not (second.ragged or second.traced):
        second = dataclasses.replace(
            second, x=devices.put(second.x, devices.along_batch(first.sharding, first.count))
        )
    else:
        first, second = (p.on_host() if p.on_device else p for p in (first, second))
    xp = namespace(first.arrays, second.arrays)

    def join(a: Any, b: Any, axis: int) -> Any:
        if first.sharding is not None and a.dtype == first.dtype:  # a JAX array keeps its dtype
            b = b.astype(a.dtype)
        return xp.concatenate([a, b], axis=axis)

    if first.ragged or second.ragged:
        x = [join(a, b, 0) for a, b in zip(first.x, second.x, strict=True)]
    else:
        x = join(first.x, second.x, 1)
    return dataclasses.replace(first, x=x, index=None)
