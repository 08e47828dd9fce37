"""The best classes of a few values under squared error, by the dense search of `segment`."""

import jax.numpy as jnp
from jax import Array, lax, vmap

from jaxclust.core.kernel import Rows
from jaxclust.costs.moments import L2
from jaxclust.ordered.breaks.classes import Fit, moments, squared_fit
from jaxclust.ordered.breaks.cpu.distinct import distinct
from jaxclust.ordered.breaks.distinct import Distinct, rescaled
from jaxclust.ordered.cpu.dense import DensePath
from jaxclust.ordered.search import Series, Spec


def dense_search(size: int, cost: str, most: int) -> DensePath | None:
    """The search, if a batch of such problems is quickest with it."""
    suits = cost == "l2" and size <= min(512 + 32 * most, 1024)
    return DensePath(most, Spec(L2, tuned=True)) if suits else None


def dense_fits(search: DensePath, x: Array, w: Array | None, ks: Array) -> Fit:
    """`best_fits` for sorted values. Equal ones need no merging, since no optimum parts them."""
    count = jnp.isfinite(x).sum(dtype=jnp.int32)
    if w is not None:
        x, w, count, _ = distinct(x, w)
    ranks = lax.cumsum(jnp.pad(x[1:] > x[:-1], (1, 0)).astype(jnp.int32))
    ks = jnp.minimum(ks, ranks[jnp.maximum(count - 1, 0)] + 1)
    values, scale = rescaled(x, ranks, count, ks[-1])
    series = Series(Rows(values[:, None], w, count), L2(), search.spec)
    cuts = jnp.pad(search.partitions(series, None, ks).ends, ((0, 0), (1, 0)))
    data = Distinct(values, series.rows.weights, count, None)
    return vmap(lambda k, cuts: squared_fit(x, scale, k, cuts, moments(data, cuts)))(ks, cuts)
