"""Outliers and the size of the noise, measured before any change is known.

Both come from the distance to a running median, which follows steps and trends but not spikes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.detection.sample import Sample, ratio, shifted

OUTLYING = 4.0  # standard deviations

_WINDOW = 16  # rows on each side, for the local variance
_KEPT_BY_MEDIAN = 0.9  # the mean square of normal noise about the running median
_UNEVEN = 0.25  # log of arithmetic over geometric mean variance; steady normal noise has 0.05


class Noise(NamedTuple):
    """One column without its outliers.

    Attributes:
        clean: The values, each suspect replaced by the running median.
        suspects: The rows that lie far from the running median.
        rough: `clean` less the running median.
        variance: The variance of the noise, if it is independent.
        relative: For each row, the local variance over `variance`. One, unless it clearly varies.
        resolution: The step to which the values are rounded, or 0.
    """

    clean: Array
    suspects: Array
    rough: Array
    variance: Array
    relative: Array
    resolution: Array


def measure(y: Array, sample: Sample, floor: Array, min_size: int) -> Noise:
    """Set aside spikes of one or two rows, unless `min_size` lets them be segments."""
    paired = sample.real & (sample.row > 0)
    steps = jnp.where(paired, y - shifted(y, 1), 0)
    gaps = jnp.where(paired, sample.t - shifted(sample.t, 1), 0)
    # Where values often move and often repeat, as rainfall does, the moves are the noise.
    moves = jnp.abs(steps) > floor
    drift, typical = _drift(steps, gaps, jnp.where(8 * moves.sum() > sample.n + 16, moves, paired))
    drift = jnp.where(2 * moves.sum() > sample.n, drift, 0)
    level = y - drift * (sample.t - sample.t[0])
    # Twice, since a cluster of spikes can survive once.
    rough = level - lax.fori_loop(0, 2, lambda _, v: _running_median(v, sample), level)
    rough = sample.only(rough)

    least = jnp.where(moves, jnp.abs(steps), jnp.inf).min()
    repeats = (moves & (jnp.abs(steps) < 1.5 * least)).sum() > 4
    resolution = jnp.where(repeats, least, 0)
    usual = jnp.maximum(typical * typical * (jnp.pi / 4), floor * floor)
    usual = jnp.maximum(usual, 0.3 * resolution**2)

    def refine(_: int, local: Array) -> Array:
        kept = sample.real & (rough * rough <= OUTLYING**2 * jnp.maximum(local, usual))
        return _local_mean(rough * rough / _KEPT_BY_MEDIAN, kept)

    local = lax.fori_loop(0, 3, refine, 4 * _running_median(rough * rough, sample))
    suspects = rough * rough > OUTLYING**2 * jnp.maximum(local / 1.2, 1.2 * usual)
    if min_size < 3:
        beside = shifted(suspects, 1) | shifted(suspects, -1)
        suspects &= ~beside & (min_size == 2)
    clean, rough = jnp.where(suspects, y - rough, y), jnp.where(suspects, 0, rough)
    variance = sample.mean(rough * rough) / _KEPT_BY_MEDIAN + floor * floor
    # A run of ties is no sign of calm where ties are common.
    relative = jnp.maximum(local / variance, 1.01 - sample.mean(moves.astype(y.dtype)))
    uneven = jnp.log(sample.mean(relative)) - sample.mean(jnp.log(relative)) > _UNEVEN
    return Noise(clean, suspects, rough, variance, jnp.where(uneven, relative, 1), resolution)


def _drift(steps: Array, gaps: Array, paired: Array) -> tuple[Array, Array]:
    """The usual slope, and the mean distance of the steps from it, both without the jumps."""

    def trim(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        drift, typical = state
        distance = jnp.abs(steps - drift * gaps)
        kept = (paired & (distance <= 4 * typical)).astype(steps.dtype)
        drift = ratio((kept * steps).sum(), (kept * gaps).sum())
        return drift, ratio((kept * distance).sum(), kept.sum())

    return lax.fori_loop(0, 5, trim, (jnp.zeros((), steps.dtype), jnp.abs(steps).max()))


def median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """The elementwise median."""
    low = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
    high = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
    return jnp.clip(e, jnp.minimum(low, high), jnp.maximum(low, high))


def _running_median(y: Array, sample: Sample) -> Array:
    """The median of the nearest five rows."""
    medians = median_of_five(*(shifted(y, lag) for lag in range(-2, 3)))
    return medians[jnp.clip(sample.row, 2, jnp.maximum(sample.n - 3, 2))]


def _local_mean(values: Array, kept: Array) -> Array:
    """The greater of the means of the kept values just before and just after each row."""
    terms = jnp.stack([jnp.where(kept, values, 0), kept.astype(values.dtype)])
    edges = (0, 0), (_WINDOW, _WINDOW)
    total, count = lax.reduce_window(terms, 0.0, lax.add, (1, _WINDOW), (1, 1), edges)
    means = total / jnp.maximum(count, _WINDOW / 2)
    return jnp.maximum(means[: len(values)], means[_WINDOW + 1 :])
