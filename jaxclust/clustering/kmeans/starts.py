"""Where a search begins: random and rule-based starts, and the relocation of one centre.

Random numbers are float32 and drawn a few at a time, so that neither the working precision nor
padding changes them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans.groups import Groups
from jaxclust.clustering.kmeans.points import Points
from jaxclust.core.indexing import get, put
from jaxclust.geometry import moments, pairwise
from jaxclust.geometry.strips import in_strips


def _sample(points: Points, w: Array, merit: Array, draws: Array) -> Array:
    """An index for each uniform draw, with chances as `w * merit`, or as `w` if that is zero."""
    running = points.running_total(w * (merit + 1024 * jnp.finfo(w.dtype).tiny))
    found = jnp.searchsorted(running, draws.astype(w.dtype) * running[-1], side="right")
    return jnp.minimum(found, len(w) - 1)


def candidates(k: int) -> int:
    """The rows that compete for each centre in k-means++."""
    return 2 + int(math.log(k))


def seeds(points: Points, draws: Array, greedy: bool) -> Array:
    """k rows as centres, from uniform draws `(k, candidates)`.

    With `greedy`, k-means++: candidates are drawn by their squared distance from the centres so
    far, and the one that lowers the loss most is taken. Otherwise rows are drawn by weight alone,
    from those that differ from every centre so far.
    """
    columns, w = points.x.T, points.weights

    def pick(gaps: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        first, draws = step
        merit = jnp.where(first, 1, gaps if greedy else (gaps > 0).astype(w.dtype))
        drawn = points.run(_sample, w, merit, jnp.where(first, draws[0], draws))
        rows = points.convert(points.data[drawn])
        after = jnp.minimum(gaps[None], pairwise.squared(rows.T, columns))
        best = lax.argmin(points.total(after * w[None]), 0, jnp.int32)
        return get(after, best), get(rows, best)

    firsts = jnp.arange(len(draws), dtype=jnp.int32) == 0
    return lax.scan(pick, jnp.full_like(w, jnp.inf), (firsts, draws if greedy else draws[:, :1]))[1]


def relocated(points: Points, groups: Groups, gaps: Array, draws: Array) -> Array:
    """The centres with one of them moved, from two uniform draws.

    A centre is the likelier to go the less it would cost to merge its cluster with another. It
    lands on a row that is drawn by its share of the loss.
    """
    columns, mass = groups.centers.T, groups.mass
    k, index = len(mass), jnp.arange(len(mass), dtype=jnp.int32)

    def merging(some: Array) -> Array:
        own, other = mass[some][None], mass[:, None]
        cost = pairwise.squared(columns, columns[:, some]) * (own / (own + other)) * other
        itself = index[:, None] == some[None]
        return points.bounds(jnp.where(itself, jnp.inf, points.in_use(cost, jnp.inf)))[0]

    cost = points.in_use(in_strips(merging, index, k, 2**15 // k), jnp.inf)
    least = points.bounds(cost)[0]
    chance = jnp.where(cost > least, least / cost, 1)
    gone = points.run(_sample, chance, jnp.ones_like(chance), draws[:1])[0]
    row = points.run(_sample, points.weights, gaps, draws[1:2])[0]
    return put(groups.centers, points.row(row), gone)


def grown(points: Points, centers: Array, gaps: Array, slot: Array) -> Array:
    """The centres with one more, in `slot`, on the row that adds most to the loss."""
    row = lax.argmax(points.weights * gaps, 0, jnp.int32)
    return put(centers, points.row(row), slot)


def random_partition(size: int, k: Any, key: Array) -> Array:
    """A label drawn uniformly for each row."""
    return (jax.random.bits(key, (size,), jnp.uint32) % jnp.uint32(k)).astype(jnp.int32)


def sum_scores(points: Points, k: Any) -> Array:
    """Labels by the sum of a row's min-max scaled values, rounded onto k evenly spaced levels."""

    def spread(x: Array) -> Array:
        low, high = moments.bounds(x, points.counted)
        return pairwise.ratio(x - low[None], (high - low)[None])

    score = spread(spread(points.x).sum(axis=1, keepdims=True))[:, 0]
    return jnp.clip(jnp.floor((k - 1) * score + 0.5), 0, k - 1).astype(jnp.int32)


def default_radius(points: Points, k: Any) -> Array:
    """Half the root mean square distance from the mean, shrunk to a k-th of the volume."""
    w = points.weights
    squares = jnp.square(moments.deviations(points.x, w)).sum(axis=1)
    return (
        jnp.sqrt((w * squares).sum() / w.sum())
        * jnp.asarray(k, w.dtype) ** (-1 / points.data.shape[1])
        / 2
    )


def densest(points: Points, k: int, radius: Array, separation: Array) -> Array:
    """k rows as centres: each the one with most weight within `radius`, among the rows that are at
    least `separation` from the centres so far. If no row is that far, the farthest is taken.
    """
    columns, w = points.x.T, points.weights

    def weight_near(some: Array) -> Array:
        return jnp.where(pairwise.euclidean(some, columns) <= radius, w[None], 0).sum(axis=1)

    density = in_strips(weight_near, columns, len(w), 2**17 // len(w), axis=1)

    def pick(gaps: Array, _: None) -> tuple[Array, Array]:
        free = points.counted & (gaps >= separation) & (gaps > 0)
        merit = jnp.where(free.any(), jnp.where(free, density, -1), gaps)
        row = points.row(lax.argmax(jnp.where(points.counted, merit, -1), 0, jnp.int32))
        return jnp.minimum(gaps, pairwise.euclidean(row[:, None], columns)[0]), row

    return lax.scan(pick, jnp.full_like(w, jnp.inf), length=k)[1]
