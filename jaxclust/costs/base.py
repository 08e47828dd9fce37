"""The costs as the searches see them: the public protocol, and the traits that a search needs."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.core.status import Status, first_status
from jaxclust.costs.protocol import Cost

Score = Callable[[Array, Array], Array]
"""`Cost.score` with its tables bound."""


class BaseCost(Cost):
    """A cost with its traits. Every method has a default that uses `prepare` and `score`.

    Attributes:
        shifts: Whether adding a constant to a column leaves the cost as it is.
        power: The power of the data's scale that the cost carries, if it is homogeneous.
        effort: Roughly the operations for one segment, for each column.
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

    @classmethod
    def table_size(cls, n: int, d: int) -> float:
        """Roughly the numbers that the tables hold for each of `n` rows."""
        return 8.0 * d * n.bit_length()

    @classmethod
    def score_size(cls, n: int, d: int) -> int:
        """Roughly the numbers in use for each segment that is being scored."""
        return 4 + 2 * d

    def parameters(self, d: int) -> int:
        """The free parameters of one segment."""
        return d

    def check(self, rows: Rows) -> Array:
        """The status of the data under this cost."""
        outside = ~self.accepts(rows.x) & (rows.weights > 0)[:, None]
        return first_status((outside.any(), Status.OUT_OF_DOMAIN))

    def tabulate(self, rows: Rows) -> Any:
        """The tables for the first `strip`."""
        return self.prepare(rows.x, rows.weights)

    def strip(self, tables: Any, first: Array, width: int) -> tuple[Any, Score]:
        """The next strip's tables, and a score for the ends from `first` to `first + width`."""
        return tables, functools.partial(self.score, tables)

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


def starts_of(ends: Array) -> Array:
    """Where the segments with these ends begin."""
    return jnp.concatenate([jnp.zeros(1, ends.dtype), ends[:-1]])


def segment_of(ends: Array, size: int) -> Array:
    """The segment of each of `size` rows. Rows beyond the last end get `len(ends)`."""
    if len(ends) <= 16:
        rows = jnp.arange(size, dtype=jnp.int32)
        return sum(((rows >= end).astype(jnp.int32) for end in ends), jnp.int32(0))
    return jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, for a `top` that is zero wherever `bottom` is."""
    return top / jnp.where(bottom > 0, bottom, 1)


def add_columns(terms: Array) -> Array:
    """The sum over the leading axis, spelt out where it is short so that it fuses."""
    return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(axis=0)


def neighbours(x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The observed row before each row, the row itself, and whether both exist."""
    seen, rows = weights > 0, jnp.arange(len(x), dtype=jnp.int32)
    previous = jnp.append(jnp.int32(-1), lax.cummax(jnp.where(seen, rows, -1))[:-1])
    return x[previous], x, (seen & (previous >= 0))[:, None]


def resolution(x: Array, weights: Array) -> Array:
    """The least gap between two observed values of each column, or 1 for a constant column."""
    ordered = jnp.sort(jnp.where(weights[:, None] > 0, x, jnp.inf), axis=0)
    gaps = jnp.diff(ordered, axis=0)
    least = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 1)
