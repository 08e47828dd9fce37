"""The search for squared error on short series: one native function, with the series as lanes."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.lane_table import Runs, WeightedRuns, admits, fill_table
from jaxclust.ordered.minplus import slack_of
from jaxclust.ordered.search import Partitions, PathSearch, Series, Spec
from jaxclust.runtime.batching import power_below
from jaxclust.runtime.cpu.extremes import lesser, unmasked
from jaxclust.runtime.cpu.lanes import LANES, LANES_FOOTPRINT, in_lanes
from jaxclust.runtime.cpu.scalars import get, put, repeat

_TABLE = 2**21  # the most numbers in the table of one set of lanes


def suits(n: int, d: int, max_k: int) -> bool:
    """Whether a problem is small enough. Longer ones gain more from pruning."""
    return d <= 8 and n * d <= 8192 and n <= 4096 and n * max_k <= 2**19


def _last_segment(runs: Runs, spec: Spec, table: Array, k: Array, end: Array) -> tuple[Array, ...]:
    """The least loss of `end` rows in k + 1 segments, and its last segment's start and cost."""
    dtype, top = table.dtype, end.max()
    end, grown = end.astype(dtype), 1 + slack_of(dtype)

    def earlier(back: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        run, least, start, cost = state
        row = top - 1 - back
        at = row.astype(dtype)
        run = runs.grow(run, row, (end - (at + 1))[None], backward=True)
        squares = run[-1][0, 0]
        total = get(table, row, k) + jnp.where(admits(spec, end - at), squares, jnp.inf)
        take = total <= least * grown  # a tie goes to the earlier start
        found = lesser(least, total), jnp.where(take, at, start), jnp.where(take, squares, cost)
        return run, *map(unmasked, found)

    zeros = runs.zeros[0]
    first = runs.empty(1), zeros + jnp.inf, end, zeros
    _, least, start, cost = repeat(top - k, earlier, first)
    return least, start.astype(jnp.int32), cost


def _follow(runs: Runs, spec: Spec, table: Array, n: Array, k: Array, max_k: int) -> Partitions:
    """The partition into k segments."""

    def step_back(back: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        end, loss, ends = state
        place = k.max() - 1 - back
        used = place < k
        least, start, cost = _last_segment(runs, spec, table, place, jnp.where(used, end, 0))
        loss += jnp.where(used, jnp.where(least < jnp.inf, cost, jnp.inf), 0)
        return jnp.where(used, start, end), loss, put(ends, end, place)

    _, loss, ends = repeat(k.max(), step_back, (n, runs.zeros[0], jnp.tile(n[None], (max_k, 1))))
    return Partitions(ends, loss)


@functools.cache
def _program(search: "SquaresPath", prefixes: bool, lanes: int) -> Any:
    spec, max_k = search.spec, search.max_k

    def run(x: Array, w: Array | None, n: Array, ks: Array | None) -> Any:
        runs = Runs(x[1:] - x[:-1]) if w is None else WeightedRuns(x, w)
        table = fill_table(runs, spec, len(x), max_k - (not prefixes), n.max())
        if ks is not None:
            return lax.map(lambda k: _follow(runs, spec, table, n, k, max_k), ks)
        if prefixes:
            return table

        def pick(back: Array, losses: Array) -> Array:
            row = n.max() - back
            return jnp.where((n == row)[None], get(table, row), losses)

        losses = repeat(n.max() - n.min() + 1, pick, table[0])
        last = _last_segment(runs, spec, table, jnp.int32(max_k - 1), n)[0]
        return jnp.concatenate([losses[1:], last[None]])

    return in_lanes(run, lanes)


class SquaresPath(PathSearch):
    """The whole search runs when its result is read, so there is no state and no stage."""

    spec: Spec

    def _lanes(self, n: int) -> int:
        return min(LANES, power_below(_TABLE / (n * self.max_k)))

    def work(self, n: int, d: int) -> float:
        return n * min(n / 2, self.spec.max_size or n) * (self.max_k + 2 * d) / 8  # in vectors

    def footprint(self, n: int, d: int) -> float:
        return LANES_FOOTPRINT * LANES / self._lanes(n)

    def stages(self, n: int, d: int) -> int:
        return 0

    def start(self, series: Series, penalty: Array | None = None) -> None:
        return None

    def advance(self, series: Series, state: None, stage: Array) -> None:
        return None

    def _run(self, series: Series, ks: Array | None = None, prefixes: bool = False) -> Any:
        rows = series.rows
        program = _program(self, prefixes, self._lanes(rows.size))
        return program(rows.x, rows.w, jnp.asarray(rows.n, jnp.int32), ks)

    def losses(self, series: Series, state: None) -> Array:
        return self._run(series)

    def partitions(self, series: Series, state: None, ks: Array) -> Partitions:
        return self._run(series, ks)

    def prefix_losses(self, series: Series, state: None) -> Array:
        return self._run(series, prefixes=True)[1:, 1:].T
