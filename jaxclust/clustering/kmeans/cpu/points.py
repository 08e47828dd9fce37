"""The passes over the rows as loops that `native` compiles, one problem after another."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans import groups as grouping
from jaxclust.clustering.kmeans.cpu.screen import Screen
from jaxclust.clustering.kmeans.points import BLOCK, Look, Origin, Points, Sums
from jaxclust.core.indexing import get, put, repeat
from jaxclust.core.kernel import Params, Rows
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.lanes import NO_LANES
from jaxclust.runtime.cpu.scalars import row_sums

_SMALL_WORK = 2**21  # n k (d + 2), beyond which the screen pays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CpuPoints(Points):
    """`Points` on a CPU.

    Attributes:
        pending: An origin that is still to be taken out of `data`, which spares a copy: over
            a quarter of the memory that Lloyd's method takes.
        finder: What `nearest` reads: the rows as columns, or a screen if they are many.
    """

    pending: Origin | None = None
    finder: Array | Screen | None = None

    def for_centers(self, k: int) -> "CpuPoints":
        """The points, ready for `nearest` with `k` centres."""
        finder = self.x.T if is_small(self.data, k) else Screen.of(self, k)
        return dataclasses.replace(self, finder=finder)

    def convert(self, rows: Array) -> Array:
        return rows if self.pending is None else self.pending.enter(rows)

    def nearest(self, centers: Array) -> Array:
        if isinstance(self.finder, Screen):
            return self.finder.nearest(self, centers)
        assert self.finder is not None
        return self.nearest_to(self.finder, centers)

    def gaps(self, labels: Array, centers: Array) -> Array:
        if self.pending is None:
            return super().gaps(labels, centers)

        # Row by row, or XLA converts all rows ahead of a loop that seldom runs.
        def of_row(i: Array, out: Array) -> Array:
            return put(out, row_sums(jnp.square(self.row(i) - get(centers, get(labels, i)))), i)

        return repeat(self.n, of_row, jnp.zeros(len(labels), centers.dtype))

    def tally(self, labels: Array, anchors: Array, squares: bool = False) -> Sums:
        blank = jnp.zeros_like(anchors)
        zero = Sums(
            blank, blank[:, 0], jnp.zeros(len(blank), jnp.int32), blank if squares else None
        )

        def include(i: Array, sums: Sums) -> Sums:
            return grouping.include(sums, self, i, get(labels, i), anchors, 1)

        def block(j: Array, sums: Sums) -> Sums:
            part = lax.fori_loop(j * BLOCK, jnp.minimum((j + 1) * BLOCK, self.n), include, zero)
            return jax.tree.map(jnp.add, sums, part)

        if len(labels) <= BLOCK or anchors.dtype == jnp.float64:
            return grouping.weighed(repeat(self.n, include, zero), self)
        return grouping.weighed(repeat((self.n - 1) // BLOCK + 1, block, zero), self)

    def seek(self, look: Look, after: Array, notes: Array | None = None) -> tuple[Any, ...]:
        # This loop only reads, so XLA copies no array and a row costs a few nanoseconds.
        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            i = state[0] + 1
            flag, label = look(i)
            return i, flag, label, None if notes is None else put(state[3], label, i)

        last, start = self.n - 1, (after, jnp.asarray(False), after, notes)
        return lax.while_loop(lambda s: ~s[1] & (s[0] < last), step, start)

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        screened = isinstance(self.finder, Screen)  # native code holds no matrix product
        return native(function)(dataclasses.replace(self, finder=None) if screened else self, *args)

    total = staticmethod(row_sums)

    @staticmethod
    def running_total(values: Array) -> Array:
        def step(carry: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
            before, lost = carry
            after = before + (value + lost)
            if values.dtype == jnp.float32 and len(values) > BLOCK:  # Kahan's compensation
                lost = (value + lost) - (after - before)
            return (after, lost), after

        zero = jnp.zeros((), values.dtype)
        return lax.scan(step, (zero, zero), values)[1]

    @staticmethod
    def bounds(values: Array) -> tuple[Array, Array]:
        if values.size > _SMALL_WORK:
            return Points.bounds(values)
        far = jnp.full((), jnp.inf, values.dtype)
        return lax.reduce(
            (values, values),
            (far, -far),
            lambda p, q: (lax.min(p[0], q[0]), lax.max(p[1], q[1])),
            [0],
        )


def is_small(x: Array, k: int) -> bool:
    """Whether one thread of native code, with no screen, is the quickest."""
    size, d = x.shape
    return size * k * (d + 2) * (8 if d > 32 else 1) <= _SMALL_WORK


def points_of(rows: Rows, k: int, reads_few: bool) -> tuple[CpuPoints, Origin]:
    """`Points.of` for `k` centres. A search that `reads_few` rows converts them as it goes."""
    points, origin = CpuPoints.of(rows)
    if reads_few and not (rows.padded or is_small(rows.x, k)):
        points = dataclasses.replace(points, data=rows.x, pending=origin)
    return points.for_centers(k), origin


def as_one_function(solve: Callable[[Rows, Params], Any], rows: Rows, params: Params) -> Any:
    """`solve` for a small problem. That spares each dispatch, and compiles in half the time."""

    def run(x: Array, w: Array | None, n: Array | None, params: Params) -> Any:
        return solve(Rows(x, w, rows.size if n is None else n), params)

    return native(run)(rows.x, rows.w, rows.n if rows.padded else None, params)


def footprint(n: int, d: int) -> float:
    """The numbers in use, but so many that the problems of a batch run one at a time."""
    return max(n * (3.0 * d + 12), NO_LANES)
