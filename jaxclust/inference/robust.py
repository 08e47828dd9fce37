"""The test of `null="robust"`: on normal scores, against autocorrelated noise.

Ranks make the noise's shape irrelevant, and random tie-breaking makes that hold for counts too.
The root ratios are divided by the long-run standard deviation of an AR(1) fit to the residuals.
The null series are ranked and treated alike, and have the autocorrelation that the series shows
if it has no change. That is rounded to a grid, so a batch shares a few tables.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params, Rows
from jaxclust.core.precision import matmul
from jaxclust.core.results import Values
from jaxclust.costs.base import ratio
from jaxclust.costs.moments import L2
from jaxclust.inference.kernels import TableKernel
from jaxclust.inference.statistic import root_ratios
from jaxclust.inference.tables import Draw, draw_table
from jaxclust.ordered import dispatch
from jaxclust.ordered.search import Partitions, Series, Spec, span
from jaxclust.runtime.devices import working_dtype
from jaxclust.runtime.solve import compute

_POINTS = 256  # a longer series is tested on this many means of consecutive rows
_GRID = np.tanh(np.arange(-3, 11) / 4)  # autocorrelations


def _normal_scores(x: Array, seen: Array) -> Array:
    """Van der Waerden's scores of each column. Ties share their mean rank."""

    def ranks(column: Array) -> Array:
        if len(column) <= _POINTS:
            return jnp.sign(column[:, None] - column[None]).sum(axis=1, where=seen[None])
        ordered = jnp.sort(jnp.where(seen, column, jnp.inf))
        places = (jnp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return (sum(places) - seen.sum()).astype(x.dtype)

    shares = (1 + jax.vmap(ranks, 1, 1)(x) / (seen.sum().astype(x.dtype) + 1)) / 2
    return jnp.where(seen[:, None], ndtri(shares.astype(jnp.float32)), 0).astype(x.dtype)


def _whitened(scores: Array, spare: Array) -> Array:
    """Uncorrelated columns of length one. `spare` noise stands in for one that repeats others."""
    if scores.shape[1] == 1:
        return scores
    values, vectors = jnp.linalg.eigh(matmul(scores.T, scores))
    kept = (values > 1e-4 * values[-1])[None]
    columns = jnp.where(kept, matmul(scores, vectors), spare)
    return ratio(columns, jnp.linalg.norm(columns, axis=0, keepdims=True))


def _test_rows(rows: Rows, key: Array, max_k: int) -> Rows:
    """The scores that are tested: without gaps or ties, and of at most `_POINTS` rows."""
    seen, size = rows.weights > 0, min(rows.size, max(_POINTS, 4 * max_k))
    lots = jax.random.normal(key, rows.x.shape, jnp.float32).astype(rows.x.dtype)
    order = jnp.lexsort((lots, jnp.where(seen[:, None], rows.x, jnp.inf)), axis=0)
    count = seen.sum(dtype=jnp.int32)
    ranks = jnp.argsort(order, axis=0).astype(rows.x.dtype)
    block = jnp.maximum(-(-count // size), 1)  # rows beyond the last whole block are left out
    n, before = count // block, jnp.cumsum(seen, dtype=jnp.int32) - 1
    sums = jax.ops.segment_sum(ranks, jnp.where(seen, before // block, size), size)
    real = span(0, size) < n
    spare = jnp.where(real[:, None], lots[:size], 0)
    return Rows(_whitened(_normal_scores(sums + spare / 16, real), spare), None, n)


def _autocorrelation(rows: Rows, found: Partitions) -> Array:
    """For each partition, the AR(1) coefficient of its residuals, from von Neumann's ratio."""
    z, n = rows.x, jnp.asarray(rows.n, rows.x.dtype)
    steps = jnp.where(rows.mask[1:, None], z[1:] - z[:-1], 0)
    bounds = jnp.pad(found.ends, ((0, 0), (1, 0)))
    sums = jnp.diff(jnp.pad(jnp.cumsum(z, axis=0), ((1, 0), (0, 0)))[bounds], axis=1)
    jumps = jnp.diff(ratio(sums, jnp.diff(bounds)[..., None].astype(z.dtype)), axis=1)
    cuts = found.ends[:, :-1]
    mended = jnp.where((cuts < rows.n)[..., None], jumps * (jumps - 2 * steps[cuts - 1]), 0)
    lag = 1 - ratio((steps * steps).sum() + mended.sum(axis=(1, 2)), 2 * found.loss)
    return jnp.clip(lag, 2 / n - 1, 1 - 2 / n)


def _studentized_ratios(rows: Rows, tuned: bool, max_k: int) -> Array:
    series, ks = Series(rows, L2(), Spec(L2, tuned=tuned)), span(1, max_k)
    search = dispatch.path_search(series.spec, rows.size, rows.x.shape[1], max_k)
    found = search.partitions(series, search.run(series), ks)
    lags, n = _autocorrelation(rows, found), jnp.asarray(rows.n, rows.x.dtype)
    # The noise is what the best of the AR(1) models with k levels leaves, by a strict BIC.
    d = rows.x.shape[1]
    scores = n * d * jnp.log(found.loss * (1 - lags * lags)) + (d + 2) * ks * jnp.log(n)
    phi = lags[jnp.argmin(jnp.where(2 * ks <= n, scores, jnp.inf))]
    return root_ratios(series, found.loss) * jnp.sqrt((1 - phi) / (1 + phi))


class RobustKernel(TableKernel):
    """Tests the scores with ties broken, and reports the cuts of the scores with ties kept."""

    def observe(self, series: Series, params: Params) -> tuple[Array, Partitions]:
        rows, spec = series.rows, dataclasses.replace(series.spec, kind=L2)
        scores = _normal_scores(rows.x, rows.weights > 0)
        ends = super().observe(Series(Rows(scores, rows.w, rows.n), L2(), spec), params)[1].ends
        losses = lax.map(lambda ends: series.cost.total(rows, ends), ends)
        tested = _test_rows(rows, params["key"], self.max_k)
        ratios = _studentized_ratios(tested, spec.tuned, self.max_k)
        return jnp.where(scores.any() & (ends[1:, 0] > 0), ratios, 0), Partitions(ends, losses)

    def search(self, n: int, d: int) -> Any:
        return dispatch.path_search(dataclasses.replace(self.spec, kind=L2), n, d, self.max_k)


class _TableChoice(RobustKernel):
    """The length of the null series that a series needs, and their place in `_GRID`."""

    def __call__(self, rows: Rows, params: Params) -> Any:
        rows = _test_rows(rows, params["key"], self.max_k)
        whole = Partitions(jnp.full((1, 1), rows.n), (rows.x * rows.x).sum()[None])
        lag = _autocorrelation(rows, whole)[0]
        phi = jnp.minimum(lag + (1 + 3 * lag) / rows.n.astype(lag.dtype), _GRID[-1].item())
        place = jnp.abs(jnp.arctanh(phi) - np.arctanh(_GRID).astype(lag.dtype)).argmin()
        dropped = jnp.maximum(28 - lax.clz(rows.n), 0)  # the null varies slowly with the length
        length = jnp.maximum(rows.n >> dropped << dropped, self.max_k)
        return Values(jnp.stack([length, place.astype(jnp.int32)]), jnp.int32(0))


@dataclasses.dataclass(frozen=True)
class _RobustDraw(Draw):
    """The largest ratio of the scores of `n` rows of AR(1) noise with coefficient `phi`."""

    def __call__(self, index: Array, shared: Params) -> Array:
        x, phi, key = shared["x"], shared["phi"], jax.random.fold_in(shared["key"], index)
        shocks = jax.random.normal(key, (len(x) + 1, x.shape[1]), jnp.float32).astype(x.dtype)

        def step(last: Array, shock: Array) -> tuple[Array, Array]:
            return phi * last + jnp.sqrt(1 - phi * phi) * shock, last

        real = span(0, len(x)) < shared["n"]
        scores = _whitened(_normal_scores(lax.scan(step, shocks[0], shocks[1:])[1], real), x)
        rows = Rows(scores, None, shared["n"])
        return _studentized_ratios(rows, self.spec.tuned, self.max_k).max()


def robust_tables(kernel: RobustKernel, problems: Problems, params: Params, draws: int) -> Params:
    """The sorted null maxima that a batch needs, and which of them each series uses."""
    choice = compute(_TableChoice(kernel.spec, kernel.max_k, False), problems, params).values
    size, traced = min(problems.n, max(_POINTS, 4 * kernel.max_k)), is_traced(choice)
    x = np.zeros((size, problems.d), working_dtype(problems.dtype, traced))

    def table(choice: Any) -> Any:
        phi = (jnp if traced else np).asarray(_GRID, x.dtype)[choice[1]]
        shared = {"key": params["key"], "x": x, "n": choice[0], "phi": phi}
        return draw_table(_RobustDraw(Spec(L2), kernel.max_k), draws, shared, None, problems)

    if traced:
        return {"maxima": jnp.sort(lax.map(table, choice)), "table": Each(np.arange(len(choice)))}
    choices, which = np.unique(np.maximum(choice, [[kernel.max_k, 0]]), axis=0, return_inverse=True)
    tables = [table(choice.astype(np.int32)) for choice in choices]
    return {"maxima": np.sort(tables), "table": Each(which.ravel())}
