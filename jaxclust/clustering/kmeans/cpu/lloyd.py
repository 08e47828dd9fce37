"""Lloyd's method on a large problem, whose means follow the few rows that moved."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans import groups as grouping
from jaxclust.clustering.kmeans.groups import Groups
from jaxclust.clustering.kmeans.lloyd import Descent, assign, differ
from jaxclust.clustering.kmeans.points import Points, Sums
from jaxclust.core.indexing import get
from jaxclust.runtime.cpu.scalars import for_each


def lloyd_by_changes(points: Points, start: Descent, max_iter: Array) -> Descent:
    """`lloyd`. Rounding can pile up in the means, so it ends only after summing them afresh."""

    def step(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        state, was_fresh = carry
        labels = assign(points, state.groups.centers)
        moved = (labels != state.labels).sum(dtype=jnp.int32)
        afresh = (moved == 0) | (moved > points.n // 4) | (state.n_iter % 32 == 0)
        if points.w is not None:  # a heavy row that leaves would take the others' digits along
            afresh = jnp.asarray(True)
        labels, groups = points.run(_update, labels, state, afresh)
        still = ~differ(labels, state.labels)
        n_iter = state.n_iter + (~still | was_fresh).astype(jnp.int32)
        return Descent(labels, groups, n_iter, still & was_fresh), afresh | still

    first = start, jnp.asarray(False)
    return lax.while_loop(lambda s: ~s[0].converged & (s[0].n_iter < max_iter), step, first)[0]


def _update(points: Points, labels: Array, state: Descent, afresh: Array) -> tuple[Array, Groups]:
    before, (anchors, mass, members) = state.labels, state.groups

    def move(i: Array, sums: Sums) -> Sums:
        sums = grouping.include(sums, points, i, get(before, i), anchors, -1)
        return grouping.include(sums, points, i, get(labels, i), anchors, 1)

    def changes() -> Sums:
        start = Sums(jnp.zeros_like(anchors), mass, members)
        return grouping.weighed(for_each((labels != before) & points.counted, move, start), points)

    sums = lax.cond(afresh, lambda: points.tally(labels, anchors), changes)
    return grouping.fill_empty(points, labels, sums, anchors)
