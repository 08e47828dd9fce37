"""The costs as the searches see them: the public protocol, and quicker ways to read it."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.kernel import Rows
from jaxclust.core.status import Status, first_status
from jaxclust.costs.protocol import Cost
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.tracing import varying_like

_STROKE = 64  # labels written at once


class BaseCost(Cost):
    """A cost with traits and bulk readers. All have defaults that use `prepare` and `score`.

    The dense searches cut the rows into blocks. Tile `(i, j)` holds the costs of the segments
    whose first row lies in block i and whose last row lies in block j, as `[first, last]`.

    Attributes:
        shifts: Whether adding a constant to a column leaves the cost as it is.
        power: The power of the data's scale that the cost carries, if it is homogeneous.
        effort: Roughly the operations for one entry of a tile, for each column.
        superadditive: Whether cutting a segment never raises the total. Pruning relies on it.
        needs_observed: Whether `min_size(d)` rows of positive weight are needed, as well as
            that many positions.
        domain: What `accepts` asks of the values, for an error message.
    """

    shifts: ClassVar[bool] = False
    power: ClassVar[int | None] = None
    effort: ClassVar[float] = 50.0
    superadditive: ClassVar[bool] = True
    needs_observed: ClassVar[bool] = False
    domain: ClassVar[str] = "finite values"

    def parameters(self, d: int) -> int:
        """The free parameters of one segment."""
        return d

    def check(self, rows: Rows) -> Array:
        """The status of the data under this cost."""
        outside = ~self.accepts(rows.x) & (rows.weights > 0)[:, None]
        return first_status((outside.any(), Status.OUT_OF_DOMAIN))

    def tabulate(self, rows: Rows, block: int) -> Any:
        """Tables for `strip` and `column`, with the rows padded to a multiple of `block`."""
        return self.prepare(*whole_blocks(rows, block))

    def strip(
        self, tables: Any, j: Array, block: int, size: int
    ) -> tuple[Callable[[Array], Array], Array | None]:
        """A function from i < j to tile `(i, j)`, and tile `(j, j)`, of `size` padded rows.

        That tile is None if the function also takes i = j. Entries whose first row comes after
        the last are arbitrary.
        """
        steps = jnp.arange(block, dtype=jnp.int32)

        def tile(i: Array) -> Array:
            start, end = jnp.broadcast_arrays(
                i * block + steps[:, None], j * block + steps[None, :] + 1
            )
            return self.score(tables, jnp.minimum(start, end - 1), end)

        return tile, None

    def column(self, tables: Any, end: Array, block: int, size: int) -> Array:
        """The cost of `x[s:end]` for each s below `size`. Arbitrary from `end` on."""
        start = jnp.minimum(jnp.arange(size, dtype=jnp.int32), end - 1)
        return self.score(tables, start, jnp.broadcast_to(end, start.shape))

    def total(self, rows: Rows, ends: Array) -> Array:
        """The differentiable loss of a partition. `ends` may be padded with its last value."""
        starts = starts_of(ends)
        tables = self.prepare(rows.x, rows.weights)
        used = starts < ends
        costs = self.score(tables, jnp.where(used, starts, 0), jnp.where(used, ends, ends[0]))
        return jnp.where(used, costs, 0).sum()


class Adapted(BaseCost):
    """A user's cost. Nothing is assumed of it, so it is never pruned."""

    inner: Cost

    superadditive: ClassVar[bool] = False
    domain: ClassVar[str] = "values that its accepts() allows, and must never score NaN"

    def prepare(self, x: Array, weights: Array) -> Any:
        return self.inner.prepare(x, weights), jnp.zeros((), x.dtype)

    def score(self, tables: Any, start: Array, end: Array) -> Array:
        costs = jnp.asarray(self.inner.score(tables[0], start, end), tables[1].dtype)
        if costs.shape != start.shape:
            raise ValueError(
                f"{type(self.inner).__name__}.score returned shape {costs.shape} for start and "
                f"end of shape {start.shape}. Sum over the columns of x."
            )
        return costs

    def min_size(self, d: int) -> int:
        return self.inner.min_size(d)

    def accepts(self, x: Array) -> Array:
        return self.inner.accepts(x)


def is_likelihood(cost: BaseCost) -> bool:
    """Whether differences of the cost are -2 log likelihood ratios."""
    return (cost.inner if isinstance(cost, Adapted) else cost).likelihood


def whole_blocks(rows: Rows, block: int) -> tuple[Array, Array]:
    """The data and the weights, padded with zeros to a multiple of `block` rows."""
    size = rows.size + -rows.size % block
    return pad_to(rows.x, (size, rows.x.shape[1])), pad_to(rows.weights, (size,))


def starts_of(ends: Array) -> Array:
    """Where the segments with these ends begin."""
    return jnp.concatenate([jnp.zeros(1, ends.dtype), ends[:-1]])


def segment_of(ends: Array, size: int) -> Array:
    """The segment of each of `size` rows. Rows beyond the last end get `len(ends)`."""
    if len(ends) <= 16:
        rows = jnp.arange(size, dtype=jnp.int32)
        return sum(((rows >= end).astype(jnp.int32) for end in ends), jnp.int32(0))

    def counted(ends: Array) -> Array:
        return jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)

    def painted(ends: Array) -> Array:
        labels = _paint(ends.astype(jnp.int32), jnp.zeros(size + _STROKE, jnp.int32))[:size]
        return jnp.where(jnp.arange(size, dtype=jnp.int32) < ends[-1], labels, len(ends))

    return (
        lax.platform_dependent(ends, cpu=painted, default=counted) if size > 512 else counted(ends)
    )


@native
def _paint(ends: Array, labels: Array) -> Array:
    """Write each label in strokes from its start. The next segment covers what runs over."""

    def stroke(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, row, labels = state
        labels = lax.dynamic_update_slice(labels, jnp.full(_STROKE, index), (row,))
        return (
            index + (row + _STROKE >= ends[index]),
            jnp.minimum(row + _STROKE, ends[index]),
            labels,
        )

    state = varying_like((jnp.int32(0), jnp.int32(0), labels), ends)
    return lax.while_loop(lambda s: (s[0] < len(ends)) & (s[1] < ends[-1]), stroke, state)[2]


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, for a `top` that is zero wherever `bottom` is."""
    return top / jnp.where(bottom > 0, bottom, 1)


def add_columns(terms: Array) -> Array:
    """The sum over the leading axis, spelt out where it is short so that it fuses."""
    return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(axis=0)


def resolution(x: Array, weights: Array) -> Array:
    """The least gap between two observed values of each column, or 1 for a constant column."""
    ordered = jnp.sort(jnp.where(weights[:, None] > 0, x, jnp.inf), axis=0)
    gaps = jnp.diff(ordered, axis=0)
    least = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 1)
