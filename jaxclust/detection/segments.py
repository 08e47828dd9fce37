"""Fits within given segments, and how a fit changes when a cut moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.detection.results import Model
from jaxclust.detection.sample import Sample, ratio, shifted

_TURN = 0.8  # the most that a turn may leave of the squares that a step leaves


def labels_of(ends: Array, size: int) -> Array:
    """For each row, how many of the ends lie at or before it."""
    return jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop").cumsum(dtype=jnp.int32)


def totals(terms: Array, labels: Array, count: int) -> Array:
    """For terms `(m, size)`, their sums in each of `count` segments: `(m, count)`."""
    return jax.ops.segment_sum(terms.T, labels, count, indices_are_sorted=True).T


class Lines(NamedTuple):
    """A line for each column and segment: `level + slope * (t - centre)`."""

    centre: Array
    level: Array
    slope: Array

    def at(self, t: Array, labels: Array) -> Array:
        """The values `(d, len(t))` of the lines of the segments `labels`."""
        labels = jnp.minimum(labels, len(self.centre) - 1)
        return self.level[:, labels] + self.slope[:, labels] * (t - self.centre[labels])[None]


def fit_lines(
    y: Array, w: Array, sample: Sample, labels: Array, count: int, sloped: Array
) -> Lines:
    """Weighted least squares for columns `(d, size)`. The lines are flat unless `sloped`."""
    d, both = len(y), jnp.concatenate([sample.t[None], y])
    own = jnp.minimum(labels, count - 1)
    first = totals(jnp.concatenate([w[None], w[None] * both]), labels, count)
    weight, means = first[:1], ratio(first[1:], first[:1])
    # A second pass, about the means, recovers what long sums round away.
    left = both - means[:, own]
    second = totals(jnp.concatenate([left, left * left[:1]]) * w[None], labels, count)
    shift = ratio(second[: d + 1], weight)
    products = second[d + 1 :] - weight * shift * shift[:1]
    slope = jnp.where(sloped, ratio(products[1:], products[:1]), 0)
    return Lines(means[0], means[1:] + shift[1:] - slope * shift[:1], slope)


def split_gains(
    y: Array, w: Array, sample: Sample, ends: Array, model: Array, least: Array
) -> Array:
    """For each row, how far the loss of its segment falls if it is cut just before that row.

    The loss is a weighted sum of squares, or for `Model.SPREAD` minus twice the log likelihood.
    The gain is minus infinity where a part would have fewer than `least` rows.
    """
    d, labels = len(y), labels_of(ends, len(w))
    own, sloped = jnp.minimum(labels, len(ends) - 1), model == Model.TREND
    lines = fit_lines(y, w, sample, labels, len(ends), sloped)
    t, e = sample.t - lines.centre[own], y - lines.at(sample.t, labels)
    second = e * jnp.where(model == Model.SPREAD, e, t[None])
    terms = sample.only(
        jnp.concatenate([jnp.stack([w, w * t, w * t * t]), w[None] * e, w[None] * second])
    )
    start, end = jnp.pad(ends[:-1], (1, 0))[own], ends[own]
    whole = totals(terms, labels, len(ends))[:, own]
    # Centred in each segment, the running sums return to zero and keep their digits.
    mean = ratio(whole, (end - start).astype(y.dtype)[None])
    running = shifted(sample.only(terms - mean).cumsum(axis=1), 1)
    before = running - running[:, start] + mean * (sample.row - start).astype(y.dtype)[None]
    variance = ratio(whole[3 + d :], whole[:1])

    def gain(sums: Array) -> Array:
        weight, time, squares, first, second = jnp.split(sums, [1, 2, 3, 3 + d])
        level = ratio(first * first, weight)
        turn = ratio((second - ratio(first * time, weight)) ** 2, squares - ratio(time**2, weight))
        spread = -weight * jnp.log(jnp.maximum(ratio(second - level, weight * variance), 1e-4))
        return jnp.where(model == Model.SPREAD, spread, level + sloped * turn).sum(axis=0)

    allowed = sample.real & (jnp.minimum(sample.row - start, end - sample.row) >= least)
    return jnp.where(allowed, gain(before) + gain(whole - before), -jnp.inf)


def best_break(y: Array, sample: Sample) -> Array:
    """The two lines that fit a detrended column best. They are parallel unless it clearly turns."""
    t = sample.only(sample.t - sample.mean(sample.t)) / (sample.t[sample.n - 1] - sample.t[0] + 1)
    terms = jnp.stack([sample.real.astype(y.dtype), t, t * t, y, t * y])
    after = lax.cumsum(terms, axis=1, reverse=True)
    count, time, squares, total, product = jnp.stack([after[:, :1] - after, after], axis=1)
    centre, level = ratio(time, count), ratio(total, count)  # (side of the cut, cut)
    product, squares = product - centre * total, squares - centre * time
    shared = ratio(product[:1] + product[1:], squares[:1] + squares[1:])
    slopes = jnp.stack([jnp.concatenate([shared, shared]), ratio(product, squares)])
    gains = (level * total)[None] + slopes * product[None]
    least = jnp.maximum(sample.n // 256, 3)  # a shorter part would be lost in rounding
    allowed = (sample.row >= least) & (sample.row <= sample.n - least)
    left = jnp.where(allowed[None], (y * y).sum() - gains[:, 0] - gains[:, 1], jnp.inf)
    turns = (left[1].min() < _TURN * left[0].min()).astype(jnp.int32)
    cut = lax.argmin(left[turns], 0, jnp.int32)
    fits = level[:, cut, None] + slopes[turns, :, cut, None] * (t[None] - centre[:, cut, None])
    return sample.only(jnp.where(sample.row < cut, fits[0], fits[1]))
