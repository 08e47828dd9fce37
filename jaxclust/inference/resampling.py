"""Series drawn from a fitted partition: by shuffling, by resampling or from a model.

Draws depend on the real rows alone, so that padding changes nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.precision import matmul
from jaxclust.costs.base import segment_of
from jaxclust.costs.factors import Linear
from jaxclust.costs.huber import Huber
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2
from jaxclust.costs.rates import Rate
from jaxclust.ordered.noise import residuals
from jaxclust.ordered.ratios import observed_count
from jaxclust.ordered.search import Series

Sampler = Callable[[Array], Array]
"""From a key to responses `(size, d)`."""


class _Observed:
    """The observed rows, packed to the front, each with its segment's label, start and size."""

    def __init__(self, series: Series, ends: Array) -> None:
        rows = series.rows
        self.places = jnp.arange(rows.size, dtype=jnp.int32)
        self.rows = self.ranks = self.places
        if rows.w is not None:
            seen = rows.w > 0
            before = jnp.pad(jnp.cumsum(seen, dtype=jnp.int32), (1, 0))
            self.rows = jnp.nonzero(seen, size=rows.size)[0].astype(jnp.int32)
            self.ranks, ends = before[:-1], before[ends]
        self.count, self.labels = ends[-1], segment_of(ends, rows.size)
        bounds = jnp.concatenate([jnp.zeros(1, jnp.int32), ends, jnp.full(1, rows.size, jnp.int32)])
        self.starts = bounds[self.labels]
        self.sizes = jnp.maximum(bounds[self.labels + 1] - self.starts, 1)


def _parts(series: Series, ends: Array, split: bool) -> tuple[Array, Array]:
    """What stays in place and what moves: the fit and the residuals, or nothing and the data."""
    if not split:
        return jnp.zeros_like(series.rows.x), series.rows.x
    left = residuals(series, ends)
    return series.rows.x[:, -left.shape[1] :] - left, left


def shuffled(series: Series, ends: Array, block: Array | None = None) -> Sampler:
    """The fit, plus the residuals shuffled within each segment.

    With `block`, each segment is rotated at random and shuffled in runs of that length.
    """
    seen = _Observed(series, ends)
    fixed, moving = _parts(series, ends, isinstance(series.cost, Linear))
    packed, spare = moving[seen.rows], len(ends).bit_length()
    labels = seen.labels.astype(jnp.uint32) << (32 - spare)

    def draw(key: Array) -> Array:
        lots = jax.random.bits(key, seen.places.shape, jnp.uint32) >> spare
        if block is None:
            order = lax.sort((labels | lots, seen.places), num_keys=1)[1]
        else:
            turns = jax.random.randint(
                jax.random.fold_in(key, 1), (len(ends) + 1,), 0, 2**30, "int32"
            )
            turned = (seen.places - seen.starts + turns[seen.labels]) % seen.sizes
            runs = labels | lots[seen.starts + turned // block]
            order = lax.sort((runs, turned, seen.places), num_keys=2)[2]
        return fixed + packed[order if series.rows.w is None else order[seen.ranks]]

    return draw


def resampled(series: Series, ends: Array) -> Sampler:
    """The fit, plus residuals drawn with replacement.

    Costs with one noise level pool all residuals. The others draw rows within each segment.
    """
    seen, pooled = _Observed(series, ends), isinstance(series.cost, L2 | L1 | Huber | Linear)
    fixed, moving = _parts(series, ends, pooled)
    packed = moving[seen.rows]
    first, choices = (0, seen.count) if pooled else (seen.starts, seen.sizes)

    def draw(key: Array) -> Array:
        picks = first + jax.random.randint(key, seen.places.shape, 0, choices, jnp.int32)
        return fixed + packed[picks if series.rows.w is None else picks[seen.ranks]]

    return draw


def from_rates(series: Series, ends: Array) -> Sampler:
    """Counts, waiting times or trials with the fitted mean of each segment."""
    cost, means = series.cost, jnp.maximum(_parts(series, ends, True)[0], 0)
    assert isinstance(cost, Rate)
    context = cost.context(series.rows.x, series.rows.weights)
    return lambda key: cost.draw(key, means, context)


def autoregressive(series: Series, ends: Array, phi: Array) -> Sampler:
    """Stationary normal AR(1) noise with the covariance of the residuals, about the mean."""
    rows, left, count = series.rows, residuals(series, ends), observed_count(series)
    mean = (rows.weights[:, None] * rows.x[:, -left.shape[1] :]).sum(axis=0, keepdims=True) / count
    if series.cost.shifts:
        mean = jnp.zeros_like(mean)
    covariance = matmul(left.T, left) / count
    covariance = jnp.where(
        jnp.trace(covariance) > 0, covariance, jnp.eye(len(covariance), dtype=left.dtype)
    )
    values, vectors = (covariance[0], 1) if len(covariance) == 1 else jnp.linalg.eigh(covariance)
    root = (vectors * jnp.sqrt(jnp.maximum(values, 0))[None]).T

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        return phi * last + jnp.sqrt(1 - phi * phi) * shock, last

    def draw(key: Array) -> Array:
        shocks = jax.random.normal(key, (rows.size + 1, len(root)), jnp.float32).astype(left.dtype)
        noise = lax.scan(step, shocks[0], shocks[1:])[1]
        return mean + (noise * root if len(root) == 1 else matmul(noise, root))

    return draw
