"""Penalties that scale with the noise: the named ones, and the rule that chooses k unaided.

A cut must pay `(p + 2) log n` times the long-run variance of the residuals, where p counts the
parameters of a segment. The residuals depend on the cuts, so the search is repeated:

1. While the penalty implied by differences of neighbouring residuals keeps halving, it is taken.
   Those differences barely see steps, so this finds every change that might be real.
2. Then the penalty follows the long-run variance of an AR(1) fit to the residuals, and after the
   first such pass only upward, until the partition stays as it is.

A named penalty ends with step 1, whose variance it multiplies by its own factor.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Params, Rows
from jaxclust.core.results import replace
from jaxclust.core.status import Status
from jaxclust.costs.base import is_likelihood
from jaxclust.costs.factors import Linear, Regression
from jaxclust.costs.median import L1
from jaxclust.costs.rates import Rate
from jaxclust.costs.rbf import RBF
from jaxclust.ordered import dispatch
from jaxclust.ordered.cpu.noise import has_residual_sums, residual_sums
from jaxclust.ordered.kernels import OrderedKernel, as_segmentation, capped
from jaxclust.ordered.noise import Noise, fitted_count
from jaxclust.ordered.results import Segmentation
from jaxclust.ordered.search import Partitions, PenaltySearch, Series

NAMED = ("bic", "mbic", "aic", "hq")

_PASSES = 64


class Choice(NamedTuple):
    """The state of the rule. `settling` marks step 2, and `penalty` is for the next pass."""

    found: Partitions
    penalty: Array
    settling: Array
    done: Array


def _prices(series: Series, found: Partitions, rule: str | None) -> tuple[Array, Array]:
    """The penalties of steps 1 and 2, given a partition's residuals."""
    cost, noise, columns = series.cost, Noise.of(series, found.ends), series.rows.x.shape[1]
    d, p = columns - (cost.count if isinstance(cost, Regression) else 0), cost.parameters(columns)
    fitted = fitted_count(series, (found.ends < series.rows.n).sum() + 1)
    freedom = d * jnp.maximum(noise.seen - fitted, 1)
    if is_likelihood(cost):  # counts may be overdispersed
        scale = noise.squares / freedom * (isinstance(cost, Rate) and rule is None)
        short, scale = jnp.maximum(scale * noise.roughness, 1), jnp.maximum(scale, 1)
        imbalance: Any = 1.0
    else:
        # Under normal noise, a median's cut gains pi / 4 mean deviations where a mean's gains
        # a variance. The kernel cost pools all columns in one scatter.
        scale = jnp.abs(found.loss) / freedom * (math.pi / 4 if isinstance(cost, L1) else 1)
        short = scale * (jnp.sqrt(noise.roughness) if isinstance(cost, L1) else noise.roughness)
        imbalance = d if isinstance(cost, RBF) else noise.imbalance
    log_n = jnp.log(jnp.maximum(noise.seen, 3))
    strict = (p + 2 * imbalance) * log_n
    if rule is None:
        phi = jnp.maximum(noise.autocorrelation(fitted), 0)
        return strict * short, strict * scale * (1 + phi) / (1 - phi)
    factors: dict[str, Any] = {"bic": log_n, "aic": 2.0, "hq": 2 * jnp.log(log_n)}
    return strict * short, short * (strict if rule == "mbic" else (p + imbalance) * factors[rule])


def first_choice(series: Series, rule: str | None) -> Choice:
    """The rule before its first search, priced from the series as one segment."""
    rows = series.rows
    ends = jnp.full(rows.size, rows.n, jnp.int32)
    quick = has_residual_sums(series)  # whose first sum is the loss
    loss = residual_sums(rows, ends[:1])[0] if quick else series.cost.total(rows, ends[:1])
    whole = Partitions(ends[:1], loss)
    low, high = _prices(series, whole, rule)
    known = rule is not None and is_likelihood(series.cost)
    penalty = _usable(series, high if known else low)
    return Choice(whole._replace(ends=ends), penalty, jnp.bool_(known), jnp.bool_(False))


def _usable(series: Series, penalty: Array) -> Array:
    """Finite, and above what rounding leaves of an exact fit."""
    rows, info = series.rows, jnp.finfo(penalty.dtype)
    if isinstance(series.cost, Linear):
        penalty += (rows.weights * (4 * float(info.eps) * rows.x[:, -1]) ** 2).sum()
    return jnp.where(penalty < float(info.max) / 2**24, penalty, float(info.max) / 2**24)


def next_choice(series: Series, choice: Choice, rule: str | None) -> Choice:
    """One more search, and the penalty that follows from it."""
    search = dispatch.penalty_search(series.spec, *series.rows.x.shape)
    found = search.partition(series, search.run(series, choice.penalty))
    low, high = (_usable(series, price) for price in _prices(series, found, rule))
    falling = ~choice.settling & (low < choice.penalty / 2)
    single = found.ends[0] == series.rows.n
    same = (found.ends == choice.found.ends).all()
    done = jnp.where(
        choice.settling,
        same | (high <= choice.penalty) | (rule is not None),
        ~falling & single & (high >= choice.penalty),
    )
    done |= ~jnp.isfinite(found.loss)
    penalty = jnp.where(done, choice.penalty, jnp.where(falling, low, high))
    return Choice(found, penalty, ~falling, done)


def settled(series: Series, choice: Choice, rule: str | None, passes: int = _PASSES) -> Choice:
    """The rule after at most so many more searches."""

    def step(loop: tuple[Array, Choice]) -> tuple[Array, Choice]:
        return loop[0] + 1, next_choice(series, loop[1], rule)

    return lax.while_loop(lambda s: (s[0] < passes) & ~s[1].done, step, (jnp.int32(0), choice))[1]


class ChoosingKernel(OrderedKernel):
    """The partition under a named penalty or, if `rule` is None, under the unaided rule."""

    max_k: int | None
    rule: str | None

    def search(self, n: int, d: int) -> PenaltySearch:
        return dispatch.penalty_search(self.spec, n, d)

    def work(self, n: int, d: int) -> float:
        return 3 * self.search(n, d).work(n, d)

    def least_rows(self) -> int:
        return self.max_k or 1

    def stages(self, n: int, d: int) -> int:
        return _PASSES

    def start(self, rows: Rows, params: Params) -> Choice:
        return first_choice(self.series(rows, params), self.rule)

    def advance(self, rows: Rows, params: Params, state: Choice, stage: Array) -> Choice:
        return settled(self.series(rows, params), state, self.rule, 1)

    def finish(self, rows: Rows, params: Params, state: Choice) -> Segmentation:
        series = self.series(rows, params)
        result = as_segmentation(series, capped(series, state.found, state.penalty, self.max_k))
        unsettled = (result.status == 0) & ~state.done
        return replace(result, status=result.status + unsettled * jnp.int32(Status.NOT_CONVERGED))

    def __call__(self, rows: Rows, params: Params) -> Segmentation:
        series = self.series(rows, params)
        return self.finish(rows, params, settled(series, self.start(rows, params), self.rule))
