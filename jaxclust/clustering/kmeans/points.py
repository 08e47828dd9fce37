"""A problem's rows in the units that the searches use, and the passes over all of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get
from jaxclust.core.kernel import Rows
from jaxclust.geometry import moments, pairwise
from jaxclust.geometry.strips import in_strips

BLOCK = 4096
"""The rows that are added up one after another, which bounds the rounding in float32."""

_WINDOW = 1024  # rows that `seek` looks at in one step
_NARROW = 32  # up to this many columns, a row's distances are vectorised over the centres

Look = Callable[[Array], tuple[Array, Array]]
"""From a row's number to whether the row needs attention, and a label."""


class Origin(NamedTuple):
    """What was taken out of the data: x = shift + unit * point, and weight = heaviest * w."""

    shift: Array
    unit: Array
    heaviest: Array

    def enter(self, x: Array) -> Array:
        """Rows or centres in the units of the points."""
        return (x - self.shift[None]) * (1 / self.unit)

    def leave(self, centers: Array) -> Array:
        """Centres in the units of the data."""
        return centers * self.unit + self.shift[None]

    def squares(self, value: Array) -> Array:
        """A weighted sum of squares in the units of the data."""
        return value * self.unit * self.heaviest * self.unit


class Sums(NamedTuple):
    """Each cluster's weighted differences from its anchor, weight, count and perhaps squares."""

    offsets: Array
    mass: Array
    members: Array
    squares: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points:
    """Rows `(size, d)` near zero. Each method is one step over all of them.

    The searches reach the rows only through these methods, which `cpu.points` overrides.

    Attributes:
        data: The rows.
        w: Weights of at most 1, or None if each of the first `n` rows weighs 1.
        n: The count of real rows.
        used: The count of clusters, if that is traced and arrays have slots to spare.
    """

    data: Array
    w: Array | None
    n: Array
    used: Array | None = None

    @classmethod
    def of(cls, rows: Rows) -> tuple[Self, Origin]:
        """The rows without their offset, in units that can be squared and summed.

        Each column moves by the value of its range that is closest to zero. Unlike the mean, that
        never makes a value larger, so an outlier cannot cost the other rows their digits.
        """
        real = rows.mask[:, None]
        low, high = cls.bounds(jnp.where(real, rows.x, rows.x[:1]) if rows.padded else rows.x)
        shift = jnp.clip(jnp.zeros_like(low), low, high)
        unit = moments.safe_unit(cls.bounds(jnp.maximum(high - shift, shift - low))[1])
        origin = Origin(
            shift, unit, jnp.ones_like(unit) if rows.w is None else cls.bounds(rows.w)[1]
        )
        x = jnp.where(real, origin.enter(rows.x), 0) if rows.padded else origin.enter(rows.x)
        w = None if rows.w is None else rows.w / origin.heaviest
        return cls(x, w, jnp.asarray(rows.n, jnp.int32)), origin

    @property
    def x(self) -> Array:
        """All rows."""
        return self.convert(self.data)

    def convert(self, rows: Array) -> Array:
        """Some rows of `data`, as points."""
        return rows

    def row(self, i: Array) -> Array:
        """One row."""
        return self.convert(get(self.data, i)[None])[0]

    def weight(self, i: Array) -> Any:
        """The weight of one real row."""
        return 1 if self.w is None else get(self.w, i)

    @property
    def counted(self) -> Array:
        """True on the rows that have weight."""
        real = jnp.arange(len(self.data), dtype=jnp.int32) < self.n
        return real if self.w is None else self.w > 0

    @property
    def weights(self) -> Array:
        """The weights as an array."""
        return self.counted.astype(self.data.dtype) if self.w is None else self.w

    def in_use(self, values: Array, otherwise: Any) -> Array:
        """`values`, with an entry or row for each slot, replaced in the slots that are spare."""
        if self.used is None:
            return values
        slots = lax.broadcasted_iota(jnp.int32, values.shape, 0)
        return jnp.where(slots < self.used, values, otherwise)

    def nearest(self, centers: Array) -> Array:
        """The label of each row's nearest centre. Ties go to the lower label."""
        return self.nearest_to(self.x.T, centers)

    def nearest_to(self, columns: Array, centers: Array) -> Array:
        """`nearest` for rows as columns `(d, size)`. Differences lose no digits, as products do."""

        def label(columns: Array) -> Array:
            return first_least(self.in_use(pairwise.squared(centers.T, columns), jnp.inf))

        return in_strips(label, columns, len(centers), max(2**14 // len(centers), 16), axis=1)

    def to_centers(self, row: Array, centers: Array, columns: Array | None) -> Array:
        """Squared distances from one row to every centre. `columns` is `by_column(centers)`."""
        if columns is None:
            return self.total(jnp.square(centers - row[None]))
        return pairwise.squared(row[:, None], columns)[0]

    def gaps(self, labels: Array, centers: Array) -> Array:
        """The squared distance from each row to its own centre."""
        return self.total(jnp.square(self.x - centers.at[labels].get(mode="clip")))

    def tally(self, labels: Array, anchors: Array, squares: bool = False) -> Sums:
        """The sums of all clusters."""
        offsets, w = self.x - anchors[labels], self.weights
        terms = Sums(w[:, None] * offsets, w, self.counted.astype(jnp.int32))
        terms = terms._replace(squares=terms.offsets * offsets if squares else None)
        cells = labels + len(anchors) * (jnp.arange(len(w), dtype=jnp.int32) // BLOCK)

        def total(values: Array) -> Array:
            sums = jax.ops.segment_sum(values, cells, len(anchors) * -(-len(w) // BLOCK))
            return sums.reshape(-1, len(anchors), *sums.shape[1:]).sum(axis=0, dtype=sums.dtype)

        return jax.tree.map(total, terms)

    def seek(self, look: Look, after: Array, notes: Array | None = None) -> tuple[Any, ...]:
        """Pass over the rows beyond `after` that need no attention, a window of them at once.

        Returns:
            The row at which it stopped, the two values of `look` there, and `notes` with the
            label of each row that was looked at. It may stop at a row that needs no attention.
        """
        window = jnp.arange(min(len(self.data), _WINDOW), dtype=jnp.int32)
        rows = jnp.minimum(after + 1 + window, self.n - 1)
        flags, labels = jax.vmap(look)(rows)
        at = jnp.where(flags, window, window[-1]).min()
        return (
            rows[at],
            flags[at],
            labels[at],
            None if notes is None else notes.at[rows].set(labels),
        )

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(self, *args)`, for a function that sorts nothing and indexes by slices."""
        return function(self, *args)

    @staticmethod
    def total(values: Array) -> Array:
        """Sums over the last axis."""
        return values.sum(axis=-1)

    @staticmethod
    def running_total(values: Array) -> Array:
        """The cumulative sums of a vector."""
        return jnp.cumsum(values)

    @staticmethod
    def bounds(values: Array) -> tuple[Array, Array]:
        """The minima and maxima over the first axis."""
        return values.min(axis=0), values.max(axis=0)


def by_column(centers: Array) -> Array | None:
    """The transposed centres, if `Points.to_centers` wants them."""
    return centers.T if centers.shape[1] <= _NARROW else None


def first_least(values: Array) -> Array:
    """`argmin` over the first axis of non-negative floats, which order as their bits do.

    A float64 lends its last few bits to the index, so that one integer minimum does the work.
    Values within 1e-12 of each other may therefore count as tied.
    """
    count, info = len(values), jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    index = lax.broadcasted_iota(bits.dtype, bits.shape, 0)
    spare = (1 << (count - 1).bit_length()) - 1
    if spare * info.eps < 1e-12:
        return (((bits & ~spare) | index).min(axis=0) & spare).astype(jnp.int32)
    lowest = bits == bits.min(axis=0, keepdims=True)
    return jnp.where(lowest, index, count).min(axis=0).astype(jnp.int32)
