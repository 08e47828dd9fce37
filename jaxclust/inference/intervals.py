"""Intervals for the cuts: likelihood-ratio sets whose threshold comes from the bootstrap.

The profile of cut j at a position is the least loss of any partition whose cut j lies there. One
pass of the recurrence from each end of the series gives every profile. The interval spans the
positions whose profile exceeds the optimum by no more than it does, at the true cut, in a share
`level` of bootstrap series. Percentiles of bootstrap cuts would cover too seldom for small steps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.checks import check_count, check_fraction, is_traced
from jaxclust.core.kernel import Params, Rows, StagedKernel
from jaxclust.core.results import replace
from jaxclust.core.status import Status, first_status, warn
from jaxclust.costs.base import Adapted, is_likelihood
from jaxclust.costs.named import cost_of_data, load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.inference.diagnostics import DEPENDENT, misfits, raised
from jaxclust.inference.resampling import resampled
from jaxclust.inference.results import CutIntervals
from jaxclust.inference.statistic import with_responses
from jaxclust.ordered import dispatch
from jaxclust.ordered.kernels import CostKernel, status_of
from jaxclust.ordered.options import check_lengths, check_size, spec_for
from jaxclust.ordered.search import Partitions, PathSearch, Series
from jaxclust.runtime.batching import lane_count
from jaxclust.runtime.solve import compute, deliver


def _backwards(values: Array, n: Any) -> Array:
    return jnp.roll(values[::-1], n - len(values), axis=0)


class _Mirrored(Cost):
    """A user's cost for a series that runs backwards. The cost may care for direction."""

    inner: Cost
    n: Array

    def prepare(self, x: Array, weights: Array) -> Any:
        return self.inner.prepare(_backwards(x, self.n), _backwards(weights, self.n))

    def score(self, tables: Any, start: Array, end: Array) -> Array:
        first = jnp.maximum(self.n - end, 0)
        return self.inner.score(tables, first, jnp.maximum(self.n - start, first + 1))


def _mirrored(series: Series) -> Series:
    rows, cost = series.rows, series.cost
    w = None if rows.w is None else _backwards(rows.w, rows.n)
    if isinstance(cost, Adapted):
        cost = Adapted(_Mirrored(cost.inner, jnp.asarray(rows.n, jnp.int32)))
    return dataclasses.replace(series, rows=Rows(_backwards(rows.x, rows.n), w, rows.n), cost=cost)


class IntervalKernel(CostKernel, StagedKernel):
    """Bootstrap series run a chunk at a time. The state is the partition and their excesses."""

    k: int
    draws: int
    checks: bool

    def search(self, n: int, d: int) -> PathSearch:
        """The search whose prefixes give the profiles."""
        return dispatch.path_search(self.spec, n, d, max(self.k - 1, 1), True)

    def chunk(self, n: int, d: int) -> int:
        """The draws that run as lanes."""
        footprint = 16 * self.search(n, d).footprint(n, d)
        return lane_count(self.draws, footprint, self.spec.platform)

    def excesses(self, series: Series) -> Array:
        """`[j, t]`: how far the profile of cut j at position t + 1 lies above the optimum."""
        rows, search = series.rows, self.search(*series.rows.x.shape)

        def prefixes(one: Series) -> Array:
            return search.prefix_losses(one, search.run(one))

        if isinstance(series.cost, Adapted):
            heads, tails = prefixes(series), prefixes(_mirrored(series))
        else:  # one compiled search serves both directions
            back = _mirrored(series).rows
            both = jax.tree.map(lambda *a: jnp.stack(a), (rows.x, rows.w), (back.x, back.w))

            def one_way(data: tuple[Array, Array | None]) -> Array:
                return prefixes(dataclasses.replace(series, rows=Rows(*data, rows.n)))

            heads, tails = lax.map(one_way, both)
        places = jnp.arange(rows.size, dtype=jnp.int32)
        profiles = heads + _backwards(tails[::-1].T, rows.n - 1).T
        profiles = jnp.where(places[None] < rows.n - 1, profiles, jnp.inf)
        least = profiles.min(axis=1, keepdims=True)
        slack = 64 * float(jnp.finfo(least.dtype).eps) * jnp.abs(least)
        above = jnp.where(profiles > least + slack, profiles - least, 0)
        if is_likelihood(series.cost):
            return above
        return jnp.where(above > 0, above / jnp.abs(least), 0)

    def stages(self, n: int, d: int) -> int:
        return -(-self.draws // self.chunk(n, d)) if self.k > 1 else 0

    def start(self, rows: Rows, params: Params) -> tuple[Partitions, Array]:
        series = Series(rows, params["cost"], self.spec)
        search = dispatch.path_search(self.spec, rows.size, rows.x.shape[1], self.k)
        found = search.partitions(series, search.run(series), jnp.array([self.k], jnp.int32))
        shape = (max(self.stages(*rows.x.shape), 1), self.chunk(*rows.x.shape), self.k - 1)
        return jax.tree.map(lambda a: a[0], found), jnp.zeros(shape, rows.x.dtype)

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        (found, table), series = state, Series(rows, params["cost"], self.spec)
        if self.k == 1:
            return state
        sampler, chunk = resampled(series, found.ends), table.shape[1]

        def at_the_cuts(index: Array) -> Array:
            drawn = with_responses(series, sampler(jax.random.fold_in(params["key"], index)))
            return jnp.take_along_axis(self.excesses(drawn), found.ends[:-1, None] - 1, 1)[:, 0]

        indices = stage * chunk + jnp.arange(chunk, dtype=jnp.int32)
        return found, table.at[stage].set(jax.vmap(at_the_cuts)(indices))

    def finish(self, rows: Rows, params: Params, state: Any) -> CutIntervals:
        (found, table), series = state, Series(rows, params["cost"], self.spec)
        level, status, cuts = params["level"], status_of(series, found.loss), found.ends[:-1]
        low = high = cuts
        sound = (level > 0) & (level < 1)
        if self.k > 1:
            table = table.reshape(-1, self.k - 1)[: self.draws]
            rank = jnp.ceil(level * (self.draws + 1) - 1e-3).astype(jnp.int32)
            bar = jnp.sort(table, axis=0)[jnp.clip(rank, 1, self.draws) - 1]
            excesses, places = self.excesses(series), jnp.arange(1, rows.size + 1, dtype=jnp.int32)
            inside = (excesses <= bar[:, None]) & (places[None] < rows.n)
            low = jnp.where(inside, places[None], cuts[:, None]).min(axis=1)
            high = jnp.where(inside, places[None], cuts[:, None]).max(axis=1)
            low, high = jnp.minimum(low, cuts), jnp.maximum(high, cuts)
            sound &= ~jnp.isnan(table).any()
        status = first_status((status != 0, status), (~sound, Status.OUT_OF_DOMAIN))
        return CutIntervals(
            cuts, low, high, status, misfits(series, found.ends) if self.checks else None
        )

    def work(self, n: int, d: int) -> float:
        return 2 * self.draws * self.search(n, d).work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return 4 * self.chunk(n, d) * self.search(n, d).footprint(n, d)

    def least_rows(self) -> int:
        return self.k


def cut_intervals(
    x: Any,
    k: int,
    *,
    key: Any,
    level: float = 0.95,
    draws: int = 999,
    cost: str | Cost = "l2",
    min_size: int | None = None,
    missing: str = "raise",
    batched: bool = False,
) -> CutIntervals:
    """Bootstrap intervals for the cuts of the best partition into `k` segments.

    Each interval covers its own cut with probability about `level`, if there are `k` segments and
    the noise is independent. It warns if the residuals are autocorrelated.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        k: The number of segments.
        key: An integer or a JAX key.
        level: The confidence of each interval.
        draws: The bootstrap series.
        cost: The cost of a segment, by name or as an object, as in `segment`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.
        missing: `"skip"` gives rows with NaN weight zero, and keeps their positions.
        batched: Whether the first axis of `x` counts series.

    Returns:
        A `CutIntervals`: for each of the k - 1 `cuts`, the first and last plausible rows, `low` and
        `high`.

    Examples:
        >>> import jaxclust
        >>> jaxclust.cut_intervals([0, 0, 0, 2, 4, 4, 4], 2, key=0)
        CutIntervals(cuts=[3], low=[3], high=[4], status=OK)
    """
    costed = load_costed(x, cost_of_data(cost), batched=batched, weights=None, missing=missing)
    problems, spec = costed.problems, spec_for(costed, min_size, None)
    k, draws = check_count("k", k), check_count("draws", draws)
    check_lengths(spec, problems, "k", k)
    params = {"cost": costed.param, "key": key, "level": check_fraction("level", level)}
    if not is_traced(level) and (1 - level) * (1 + draws) < 1 - 1e-9:
        raise ValueError(f"draws={draws} is too few for level={level}. Raise draws or lower level.")
    kernel = IntervalKernel(spec, k, draws, not (problems.traced or is_traced(params)))
    check_size(kernel, problems)
    result = compute(kernel, problems, params)
    flags, result = result._misfits, deliver(replace(result, _misfits=None), costed.given, kernel)
    if flags is not None and k > 1 and (finding := raised(flags).get(DEPENDENT)):
        warn(f"The intervals are too narrow, or k is too small: {finding}.")
    return result
