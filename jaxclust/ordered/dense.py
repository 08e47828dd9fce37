"""Fisher's recurrence over every pair of start and end, a tile at a time.

The ends are taken in strips. For one strip, the tiles of all earlier starts are min-plus products
that serve every layer at once. Only the tile on the diagonal must go layer by layer. The hot loop
keeps losses alone, and the cuts are found afterwards from one column of costs each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.minplus import earliest_least, min_plus
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Series, Spec
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.extremes import lesser
from jaxclust.runtime.cpu.lanes import NO_LANES

_MUCH_WORK = 3e7


def block_size(n: int) -> int:
    """The side of a tile. Small tiles waste little on the diagonal, and large ones run faster."""

    def time(block: int) -> float:
        count = -(-n // block)
        return count * (count + 2) * block * (block + 12)

    return min((4, 8, 12, 16, 20, 24, 32, 40, 48, 64), key=time)


class Tiles(NamedTuple):
    """A cost's tables, and `latest[t - 1]`, the last admissible start for end t."""

    tables: Any
    latest: Array | None


class Grid:
    """The admissible costs of one series, by tile and by column."""

    def __init__(self, series: Series, tiles: Tiles | None = None) -> None:
        self.series = series
        self.block = block_size(series.rows.size)
        self.size = series.rows.size + -series.rows.size % self.block
        if tiles is None:
            latest = series.latest_start()[1:] if series.counts_observed else None
            tiles = Tiles(
                series.cost.tabulate(series.rows, self.block),
                None if latest is None else pad_to(latest, (self.size,)),
            )
        self.tiles = tiles

    def _admit(self, costs: Array, start: Array, end: Array, ordered: bool = False) -> Array:
        spec, latest = self.series.spec, self.tiles.latest
        if not isinstance(self.series.cost, SummaryCost):  # let no comparison drop a NaN
            costs = jnp.where(costs > -jnp.inf, costs, _failure(costs))
        if latest is not None:
            costs = jnp.where(start <= latest[end - 1], costs, jnp.inf)
        elif spec.min_size > 1 or not ordered:
            costs = jnp.where(start <= end - spec.min_size, costs, jnp.inf)
        if spec.max_size is not None:
            costs = jnp.where(start >= end - spec.max_size, costs, jnp.inf)
        return costs

    def sweep(self, table: Array, layers: int, j: Array) -> tuple[Array, Array]:
        """For strip j: the first rows of `table` extended from earlier blocks, and tile (j, j)."""
        block, limit = self.block, self.series.spec.max_size
        tile, diagonal = self.series.cost.strip(self.tiles.tables, j, block, self.size)
        steps = jnp.arange(block, dtype=jnp.int32)
        ends = j * block + 1 + steps[None, :]

        def extend(i: Array, best: Array) -> tuple[Array, Array]:
            starts, ordered = i * block + steps[:, None], diagonal is not None
            costs = materialize(lambda: self._admit(tile(i), starts, ends, ordered))
            before = lax.dynamic_slice(table, (jnp.int32(0), i * block), (layers, block))
            return lesser(best, min_plus(before, costs)), costs

        best = jnp.full((layers, block), jnp.inf, table.dtype)
        first = jnp.int32(0) if limit is None else jnp.maximum(j + (1 - limit) // block, 0)
        if diagonal is None:  # one more turn of the loop compiles quicker than a second tile
            state = best, jnp.zeros((block, block), table.dtype)
            return lax.fori_loop(first, j + 1, lambda i, state: extend(i, state[0]), state)
        if self.size > block:
            best = lax.fori_loop(first, j, lambda i, best: extend(i, best)[0], best)
        return best, materialize(lambda: self._admit(diagonal, j * block + steps[:, None], ends))

    def column(self, end: Array) -> Array:
        """The cost of the segment from each start to `end`, or infinity."""
        end = jnp.maximum(jnp.asarray(end, jnp.int32), 1)
        costs = self.series.cost.column(self.tiles.tables, end, self.block, self.size)
        return self._admit(costs, jnp.arange(self.size, dtype=jnp.int32), end)


def _pairs(spec: Spec, n: int) -> float:
    return n * min(n / 2, (spec.max_size or n) + block_size(n))


def _failure(like: Array) -> float:
    """Stands in for a NaN cost. It wins every comparison, and sums of it stay finite."""
    return -float(jnp.finfo(like.dtype).max) / 2**20


def _failed_as_nan(loss: Array) -> Array:
    return jnp.where(loss < _failure(loss) / 2, jnp.nan, loss)


class DensePath(PathSearch):
    """Fisher's recurrence for every k, in O(k n^2) time and O(k n) memory.

    Attributes:
        whole: Whether the last layer is wanted for every prefix, and not only for the series.
    """

    spec: Spec
    whole: bool = False

    @property
    def layers(self) -> int:
        """The layers that the strips fill."""
        return self.max_k if self.whole else self.max_k - 1

    def work(self, n: int, d: int) -> float:
        return _pairs(self.spec, n) * (self.max_k + self.spec.kind.effort * d)

    def footprint(self, n: int, d: int) -> float:
        # For a series of much work, lanes would only lengthen compilation.
        return max(self._numbers(n, d), NO_LANES * (self.work(n, d) > _MUCH_WORK))

    def _numbers(self, n: int, d: int) -> float:
        return n * (self.max_k + block_size(n) + 12.0 * d)

    def memory(self, n: int, d: int) -> float:
        return 3 * self._numbers(n, d) + (6 * d + 4) * (n / block_size(n)) ** 2

    def stages(self, n: int, d: int) -> int:
        return -(-n // block_size(n)) if self.layers else 0

    def start(self, series: Series, penalty: Array | None = None) -> tuple[Tiles, Array]:
        grid = Grid(series)
        table = jnp.full((self.layers + 1, grid.size + 1), jnp.inf, series.rows.x.dtype)
        return grid.tiles, table.at[0, 0].set(0)

    def advance(self, series: Series, state: tuple[Tiles, Array], stage: Array) -> Any:
        if not self.layers:
            return state
        tiles, table = state
        grid = Grid(series, tiles)
        best, diagonal = grid.sweep(table, self.layers, stage)
        at = stage * grid.block

        def finish_layer(k: Array, table: Array) -> Array:
            before = lax.dynamic_slice(table, (k, at), (1, grid.block))
            row = lesser(lax.dynamic_slice_in_dim(best, k, 1), min_plus(before, diagonal))
            return lax.dynamic_update_slice(table, row, (k + 1, at + 1))

        return tiles, lax.fori_loop(jnp.int32(0), jnp.int32(self.layers), finish_layer, table)

    def losses(self, series: Series, state: tuple[Tiles, Array]) -> Array:
        tiles, table = state
        n = series.rows.n
        if self.whole:
            return _failed_as_nan(table[1:, n])
        last = (table[-1, :-1] + Grid(series, tiles).column(n)).min()
        return _failed_as_nan(jnp.append(table[1:, n], last))

    def partitions(self, series: Series, state: tuple[Tiles, Array], ks: Array) -> Partitions:
        tiles, table = state
        grid = Grid(series, tiles)

        def follow(k: Array) -> Partitions:
            def step_back(found: Partitions, layer: Array) -> tuple[Partitions, Array]:
                costs = grid.column(found.ends)
                start = earliest_least(table[layer, :-1] + costs)
                cost = jnp.where(table[layer, start] < jnp.inf, costs[start], jnp.inf)
                earlier = Partitions(start, found.loss + cost)
                moved = jax.tree.map(lambda a, b: jnp.where(layer < k, a, b), earlier, found)
                return moved, found.ends

            whole = Partitions(jnp.asarray(series.rows.n, jnp.int32), jnp.zeros((), table.dtype))
            layers = jnp.arange(self.max_k, dtype=jnp.int32)
            first, ends = lax.scan(step_back, whole, layers, reverse=True)
            return Partitions(ends, _failed_as_nan(first.loss))

        if len(ks) == 1:
            return jax.tree.map(lambda a: a[None], follow(ks[0]))
        return jax.vmap(follow)(ks)

    def prefix_losses(self, series: Series, state: tuple[Tiles, Array]) -> Array:
        return state[1][1:, 1 : series.rows.size + 1]


class DensePenalty(PenaltySearch):
    """Optimal partitioning (Jackson and others, 2005) in O(n^2) time and O(n) memory."""

    spec: Spec

    def work(self, n: int, d: int) -> float:
        return _pairs(self.spec, n) * (1 + self.spec.kind.effort * d)

    def footprint(self, n: int, d: int) -> float:
        return n * (block_size(n) + 12.0 * d)

    def memory(self, n: int, d: int) -> float:
        return DensePath(1, self.spec).memory(n, d)

    def stages(self, n: int, d: int) -> int:
        return -(-n // block_size(n))

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        # Entry s of the table is the objective of the first s rows, with the cut at s paid for.
        grid = Grid(series)
        table = jnp.full((1, grid.size + 1), jnp.inf, series.rows.x.dtype)
        return grid.tiles, table.at[0, 0].set(0), penalty

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        tiles, table, penalty = state
        grid = Grid(series, tiles)
        best, diagonal = grid.sweep(table, 1, stage)
        at = stage * grid.block
        first = lax.dynamic_slice_in_dim(table, at, 1, 1)

        # Each pass allows one more cut inside the block, so few passes are usually enough.
        def relax(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, _, passes = loop
            new = lesser(row, min_plus(jnp.hstack([first, row[:, :-1]]), diagonal) + penalty)
            return new, (new < row).any(), passes + 1

        loop = (best + penalty, jnp.bool_(True), jnp.int32(0))
        row = lax.while_loop(lambda loop: loop[1] & (loop[2] < grid.block), relax, loop)[0]
        return tiles, lax.dynamic_update_slice_in_dim(table, row, at + 1, 1), penalty

    def partition(self, series: Series, state: Any) -> Partitions:
        tiles, table, _ = state
        grid, size = Grid(series, tiles), series.rows.size
        n = jnp.asarray(series.rows.n, jnp.int32)

        def step_back(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            end, count, backwards, loss = loop
            costs = grid.column(end)
            start = earliest_least(table[0, :-1] + costs)
            cost = jnp.where(table[0, start] < jnp.inf, costs[start], jnp.inf)
            start = jnp.where(cost < jnp.inf, jnp.minimum(start, end - 1), 0)
            return start, count + 1, backwards.at[count].set(end), loss + cost

        loop: Any = (n, jnp.int32(0), jnp.zeros(size, jnp.int32), jnp.zeros((), table.dtype))
        _, count, backwards, loss = lax.while_loop(lambda loop: loop[0] > 0, step_back, loop)
        places = count - 1 - jnp.arange(size, dtype=jnp.int32)
        return Partitions(backwards[jnp.maximum(places, 0)], _failed_as_nan(loss))
