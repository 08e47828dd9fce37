"""The kernels of `significance`: against a shared table, or against the series' own draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Params, Rows, StagedKernel
from jaxclust.core.status import Status, first_status
from jaxclust.inference import resampling
from jaxclust.inference.diagnostics import autocorrelation, misfits
from jaxclust.inference.results import Significance
from jaxclust.inference.statistic import bar_of, root_ratios, simulated_ratios, with_responses
from jaxclust.ordered import dispatch
from jaxclust.ordered.choosing import first_choice, settled
from jaxclust.ordered.kernels import CostKernel, as_segmentation
from jaxclust.ordered.ratios import observed_count
from jaxclust.ordered.search import Partitions, PathSearch, Series
from jaxclust.runtime.batching import lane_count

_ENOUGH = 50  # null statistics as large as the observed one, after which drawing may stop


class TestKernel(CostKernel):
    """What both kinds of test share. With `checks`, the residuals are examined too."""

    max_k: int
    checks: bool

    def search(self, n: int, d: int) -> PathSearch:
        """The search for the observed series."""
        return dispatch.path_search(self.spec, n, d, self.max_k)

    def observe(self, series: Series, params: Params) -> tuple[Array, Partitions]:
        """The root ratios, and the partition for every k."""
        search = self.search(*series.rows.x.shape)
        ks = jnp.arange(1, self.max_k + 1, dtype=jnp.int32)
        found = search.partitions(series, search.run(series), ks)
        return root_ratios(series, found.loss), found

    def conclude(
        self,
        series: Series,
        ratios: Array,
        found: Partitions,
        p_values: Array,
        p: Array,
        alpha: Array,
    ) -> Significance:
        """The result, given a p-value for each k and for the whole."""
        ks = jnp.arange(2, self.max_k + 1, dtype=jnp.int32)
        passed = p_values <= alpha * (1 + 4 * float(jnp.finfo(p.dtype).eps))
        k = jnp.where(passed, ks, 1).max()
        best = as_segmentation(series, jax.tree.map(lambda a: a[k - 1], found))
        status = first_status(
            (self.max_k * self.spec.min_size > series.rows.n, Status.INFEASIBLE),
            (best.status != 0, best.status),
            (
                jnp.isnan(p_values + ratios).any() | ~((alpha > 0) & (alpha < 1)),
                Status.OUT_OF_DOMAIN,
            ),
        )
        flags = None
        if self.checks:
            # Cuts that dependence alone would explain must not hide it from the residuals.
            phi = jnp.maximum(autocorrelation(series, found.ends[k - 1]), 0)
            bar = jnp.where(passed, ratios, jnp.inf).min()
            bar = jnp.minimum(bar**2, 3 * jnp.log(observed_count(series))) * (1 + phi) / (1 - phi)
            firm = jnp.where(passed & (ratios**2 >= bar), ks, 1).max()
            flags = misfits(series, found.ends[firm - 1])
        return Significance(p, p_values, ratios, k, best, status, flags)

    def least_rows(self) -> int:
        return self.max_k

    def explain(self, status: Status) -> str:
        also = ", and so must the series that the null draws"
        return super().explain(status) + (also if status == Status.OUT_OF_DOMAIN else "")


class TableKernel(TestKernel):
    """Compares with row `table` of `maxima`, the sorted largest ratios of null series."""

    def __call__(self, rows: Rows, params: Params) -> Significance:
        series, maxima = Series(rows, params["cost"], self.spec), params["maxima"]
        ratios, found = self.observe(series, params)
        table, draws, bar = params["table"], maxima.shape[1], bar_of(ratios)

        def halve(below: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(below + stride, draws)
            return jnp.where(maxima[table, further - 1] < bar, further, below), None

        strides = 2 ** jnp.arange(draws.bit_length(), dtype=jnp.int32)[::-1]
        below = lax.scan(halve, jnp.zeros(bar.shape, jnp.int32), strides)[0]
        p_values = (1 + draws - below).astype(bar.dtype) / (1 + draws)
        p_values = jnp.where(jnp.isnan(maxima[table, -1]), jnp.nan, p_values)
        return self.conclude(series, ratios, found, p_values, p_values.min(), params["alpha"])

    def work(self, n: int, d: int) -> float:
        return 2 * self.search(n, d).work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return self.search(n, d).footprint(n, d)


class Tally(NamedTuple):
    """The state of a test that draws for one series.

    Attributes:
        fitted: The segments of the model that is being drawn from.
        drawn: The draws from it so far.
        counts: For each k, the draws that reached its ratio.
        stops: For each k, the draw at which there were enough of those, or 0.
    """

    ratios: Array
    found: Partitions
    noise: tuple[Array, Array] | None  # the ends that leave the noise, and its autocorrelation
    fitted: Array
    drawn: Array
    counts: Array
    stops: Array
    p_values: Array
    p_value: Array
    done: Array


class DrawingKernel(TestKernel, StagedKernel):
    """Draws null series for each series, a chunk at a time, and stops as Besag and Clifford do.

    A null that is fitted to the segments tests m segments against more. If some k beyond m is
    significant, the test starts again from the least such k.
    """

    null: str
    draws: int
    block_size: int | None

    def chunk(self, n: int, d: int) -> int:
        """The draws that run as lanes."""
        footprint = 8 * self.search(n, d).footprint(n, d)
        return lane_count(min(self.draws, 64), footprint, self.spec.platform)

    def work(self, n: int, d: int) -> float:
        return self.draws * self.search(n, d).work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return 2 * self.chunk(n, d) * self.search(n, d).footprint(n, d)

    @property
    def stepwise(self) -> bool:
        """Whether the null depends on the number of segments."""
        return self.null in ("permutation", "block", "fitted")

    def stages(self, n: int, d: int) -> int:
        return -(-self.draws // self.chunk(n, d)) * (self.max_k - 1 if self.stepwise else 1)

    def start(self, rows: Rows, params: Params) -> Tally:
        series = Series(rows, params["cost"], self.spec)
        ratios, found = self.observe(series, params)
        noise = None
        if self.null == "normal":
            noise = found.ends[0], jnp.zeros((), ratios.dtype)
        elif self.null == "ar1" or (self.null == "block" and self.block_size is None):
            ends = settled(series, first_choice(series, None), None).found.ends
            noise = ends, autocorrelation(series, ends)
        none, ones = jnp.zeros(ratios.shape, jnp.int32), jnp.ones_like(ratios)
        hopeless = (series.cost.check(rows) != 0) | ~jnp.isfinite(found.loss[0])
        return Tally(
            ratios, found, noise, none[0] + 1, none[0], none, none, ones, ones[0], hopeless
        )

    def _sampler(self, series: Series, tally: Tally) -> resampling.Sampler:
        ends = tally.found.ends[tally.fitted - 1]
        if self.null == "fitted":
            return resampling.from_rates(series, ends)
        if self.null == "permutation":
            return resampling.shuffled(series, ends)
        if tally.noise is None:
            return resampling.shuffled(series, ends, jnp.int32(self.block_size))
        if self.null != "block":
            return resampling.autoregressive(series, *tally.noise)
        # The length that Politis and White derive for the circular bootstrap of an AR(1) process.
        phi, n = jnp.abs(tally.noise[1]), observed_count(series)
        length = jnp.cbrt(1.5 * n * (2 * phi / (1 - phi * phi)) ** 2)
        length = jnp.maximum(jnp.minimum(jnp.ceil(length), n // 8), 1)
        return resampling.shuffled(series, ends, length.astype(jnp.int32))

    def _draw(self, series: Series, params: Params, tally: Tally) -> Tally:
        ks = jnp.arange(2, self.max_k + 1, dtype=jnp.int32)
        open_ks, alpha, dtype = ks > tally.fitted, params["alpha"], tally.ratios.dtype
        sampler, key = self._sampler(series, tally), jax.random.fold_in(params["key"], tally.fitted)

        def largest(index: Array) -> Array:
            drawn = with_responses(series, sampler(jax.random.fold_in(key, index)))
            return jnp.where(open_ks, simulated_ratios(drawn, self.max_k), 0).max()

        numbers = tally.drawn + jnp.arange(1, self.chunk(*series.rows.x.shape) + 1, dtype=jnp.int32)
        maxima, real = jax.vmap(largest)(numbers - 1)[:, None], (numbers <= self.draws)[:, None]
        hits = real & (maxima >= bar_of(tally.ratios)[None])
        counts = tally.counts[None] + jnp.cumsum(hits, axis=0, dtype=jnp.int32)
        # Stopping is allowed only while it gives a p-value of at least twice alpha.
        enough = hits & (counts == _ENOUGH) & (2 * alpha * numbers[:, None] <= _ENOUGH)
        stops = tally.stops + jnp.where(enough, numbers[:, None], 0).sum(axis=0, dtype=jnp.int32)
        whole = (1 + counts[-1]).astype(dtype) / (1 + self.draws)
        p = jnp.where(stops > 0, _ENOUGH / stops.astype(dtype), whole)
        failed = (real & jnp.isnan(maxima)).any()
        p = jnp.where(failed, jnp.nan, p)
        over = failed | (numbers[-1] >= self.draws) | ((stops > 0) | ~open_ks).all()
        passed = open_ks & (p <= alpha * (1 + 4 * float(jnp.finfo(dtype).eps)))
        following = jnp.where(passed, ks, self.max_k).min()
        again = over & self.stepwise & (following < self.max_k)
        return tally._replace(
            fitted=jnp.where(again, following, tally.fitted),
            drawn=jnp.where(again, 0, numbers[-1]),
            counts=jnp.where(again, 0, counts[-1]),
            stops=jnp.where(again, 0, stops),
            p_values=jnp.where(open_ks, p, tally.p_values),
            p_value=jnp.where(tally.fitted == 1, p.min(), tally.p_value),
            done=over & ~again,
        )

    def _continue(self, rows: Rows, params: Params, tally: Tally, chunks: int) -> Tally:
        series = Series(rows, params["cost"], self.spec)

        def step(loop: tuple[Array, Tally]) -> tuple[Array, Tally]:
            return loop[0] + 1, self._draw(series, params, loop[1])

        first: Any = (jnp.int32(0), tally)
        return lax.while_loop(lambda loop: (loop[0] < chunks) & ~loop[1].done, step, first)[1]

    def advance(self, rows: Rows, params: Params, state: Tally, stage: Array) -> Tally:
        return self._continue(rows, params, state, 1)

    def finish(self, rows: Rows, params: Params, state: Tally) -> Significance:
        series = Series(rows, params["cost"], self.spec)
        return self.conclude(
            series, state.ratios, state.found, state.p_values, state.p_value, params["alpha"]
        )

    def __call__(self, rows: Rows, params: Params) -> Significance:
        last = self._continue(rows, params, self.start(rows, params), self.stages(*rows.x.shape))
        return self.finish(rows, params, last)
