"""Lloyd's method: label every row by its nearest centre, move the centres to the means, repeat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans.groups import Groups, regroup
from jaxclust.clustering.kmeans.points import Points


class Descent(NamedTuple):
    """Where a local search stands."""

    labels: Array
    groups: Groups
    n_iter: Array
    converged: Array

    @classmethod
    def before(cls, labels: Array, centers: Array) -> "Descent":
        """The state ahead of the first pass."""
        k = len(centers)
        groups = Groups(centers, jnp.zeros(k, centers.dtype), jnp.zeros(k, jnp.int32))
        return cls(labels, groups, jnp.int32(0), jnp.asarray(False))


def lloyd(points: Points, start: Descent, max_iter: Array) -> Descent:
    """Iterate until no label changes. A new start has labels of -1."""

    def step(state: Descent) -> Descent:
        anchors = state.groups.centers
        labels, groups = regroup(points, assign(points, anchors), anchors)
        return Descent(labels, groups, state.n_iter + 1, ~differ(labels, state.labels))

    return lax.while_loop(lambda s: ~s.converged & (s.n_iter < max_iter), step, start)


def assign(points: Points, centers: Array) -> Array:
    """The nearest centre of each row that has weight, and 0 for the others."""
    return jnp.where(points.counted, points.nearest(centers), 0)


def differ(labels: Array, before: Array) -> Array:
    """Whether any label has changed."""
    return (labels ^ before).astype(jnp.uint32).max() > 0
