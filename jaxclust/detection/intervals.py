"""Intervals for the places of cuts, from the likelihood of moving each between its neighbours."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.detection.partitions import Partition
from jaxclust.detection.results import Model
from jaxclust.detection.sample import Sample, ratio
from jaxclust.detection.segments import labels_of, split_gains

_OVERSHOOT = 1.166  # twice the mean overshoot of a normal random walk, in units of its step
_NEAR = 8  # rows on each side of a cut, over which the fall of the likelihood is measured


def locate(
    y: Array,
    w: Array,
    sample: Sample,
    partition: Partition,
    least: Array,
    unit: Array,
    alpha: Array,
    movable: bool,
) -> tuple[Partition, Array, Array]:
    """The partition, and for each cut the first and the last row where it may lie.

    A partition with one segment gets its best single cut.

    Args:
        least: The least rows in a segment.
        unit: The squared error that counts as one unit of minus twice the log likelihood.
        movable: Whether the cuts are not yet at their best rows, and should move there.
    """
    row, width = sample.row, len(partition.ends)
    half = width // 2 + 1
    unit = jnp.where(partition.model == Model.SPREAD, 1, unit)
    exact = -2 * jnp.log(1 - jnp.sqrt(1 - alpha))  # for a walk of small steps (Siegmund)

    def alternate(ends: Array, parity: Array) -> tuple[Array, Array]:
        """Place cuts `parity`, `parity + 2` and so on, each between its neighbours."""
        cuts = 2 * jnp.arange(half, dtype=jnp.int32) - parity
        fixed, own = (ends.at[i].get(mode="fill", fill_value=len(row)) for i in (cuts + 1, cuts))
        fixed, own = jnp.minimum(fixed, sample.n), jnp.where(cuts < 0, 0, own)
        gains = split_gains(y, w, sample, fixed, partition.model, least) / unit
        labels = jnp.minimum(labels_of(fixed, len(row)), half - 1)
        most = jax.ops.segment_max(gains, labels, half, indices_are_sorted=True)[labels]
        excess = jnp.maximum(most * (1 - 16 * jnp.finfo(y.dtype).eps) - gains, 0)
        free = (cuts >= 0) & (cuts < jnp.maximum(partition.k - 1, 1))
        best = jax.ops.segment_min(jnp.where(excess == 0, row, sample.n), labels, half)
        own = jnp.where(free & (movable | (partition.k == 1)), jnp.minimum(best, sample.n), own)

        # The log likelihood falls by the squared size of the change a row, and so overshoots.
        beside = own[:, None] + jnp.arange(-_NEAR, _NEAR + 1, dtype=jnp.int32)[None]
        beside = jnp.clip(beside, 0, len(row) - 1)
        counted = jnp.isfinite(excess[beside]) & (labels[beside] == (cuts[:, None] + parity) // 2)
        distance = (counted * jnp.abs(beside - own[:, None])).sum(axis=1).astype(y.dtype)
        size = jnp.sqrt(ratio(jnp.where(counted, excess[beside], 0).sum(axis=1), distance))
        inside = excess <= jnp.maximum(exact - _OVERSHOOT * size, 0.7 * exact)[labels]
        outward = jnp.where(inside[:, None], jnp.stack([-row, row], axis=1), -len(row))
        bounds = jnp.stack([-own, own], axis=1).at[labels].max(outward)
        return ends.at[jnp.where(free, cuts, width)].set(own, mode="drop"), jnp.abs(bounds)

    ends, bounds = lax.scan(alternate, partition.ends, jnp.arange(2, dtype=jnp.int32))
    cut = jnp.arange(width, dtype=jnp.int32)
    low, high = bounds[cut % 2, (cut + 1) // 2].T
    return partition._replace(ends=ends, k=(ends < sample.n).sum(dtype=jnp.int32) + 1), low, high
