"""Centres from labels, with no cluster left empty.

Sums are taken of the rows' differences from an anchor, which is the cluster's earlier centre.
They stay small, so a mean is right to its last digits however many rows and however far out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans.points import Points, Sums
from jaxclust.core.indexing import add, get, pick, put
from jaxclust.geometry import pairwise


class Groups(NamedTuple):
    """Each cluster's mean `(k, d)`, its weight, and its count of rows that have weight."""

    centers: Array
    mass: Array
    members: Array


def include(sums: Sums, points: Points, i: Array, label: Array, anchors: Array, sign: int) -> Sums:
    """The sums with row `i` added to a cluster, or taken out of it. `weighed` must follow."""
    offset, w = points.row(i) - get(anchors, label), sign * points.weight(i)
    return Sums(
        add(sums.offsets, w * offset, label),
        sums.mass if points.w is None else add(sums.mass, w, label),
        add(sums.members, sign if points.w is None else jnp.sign(w).astype(jnp.int32), label),
        None if sums.squares is None else add(sums.squares, w * offset * offset, label),
    )


def weighed(sums: Sums, points: Points) -> Sums:
    """The sums with each cluster's count as its weight, if the rows have no weights."""
    return sums._replace(mass=sums.members.astype(sums.mass.dtype)) if points.w is None else sums


def means(sums: Sums, anchors: Array) -> Groups:
    """The clusters that the sums describe. An empty one keeps its anchor."""
    mass = jnp.where(sums.mass > 0, sums.mass, jnp.inf)
    return Groups(anchors + sums.offsets / mass[:, None], sums.mass, sums.members)


def fill_empty(points: Points, labels: Array, sums: Sums, anchors: Array) -> tuple[Array, Groups]:
    """Labels and clusters, once each empty cluster has taken the row farthest from its anchor.

    A row that is alone in its cluster stays. Each step fills one cluster, so k steps are enough.
    """

    def fill(state: tuple[Array, Array, Array, Sums]) -> tuple[Array, Array, Array, Sums]:
        step, labels, anchors, sums = state
        free = points.counted & (pick(sums.members, labels) > 1)
        i = lax.argmax(jnp.where(free, points.gaps(labels, anchors), -1), 0, jnp.int32)
        empty = lax.argmin(sums.members, 0, jnp.int32)
        sums = include(sums, points, i, get(labels, i), anchors, -1)
        anchors = put(anchors, points.row(i), empty)
        sums = sums._replace(offsets=put(sums.offsets, jnp.zeros_like(anchors[0]), empty))
        sums = include(sums, points, i, empty, anchors, 1)
        return step + 1, put(labels, empty, i), anchors, sums

    _, labels, anchors, sums = lax.while_loop(
        lambda s: (s[0] < len(anchors)) & (points.in_use(s[3].members, 1).min() == 0),
        fill,
        (jnp.int32(0), labels, anchors, sums),
    )
    return labels, means(weighed(sums, points), anchors)


def regroup(points: Points, labels: Array, anchors: Array) -> tuple[Array, Groups]:
    """The clusters of these labels, and the labels once empty clusters are filled."""
    return fill_empty(points, labels, points.tally(labels, anchors), anchors)


def measure(points: Points, labels: Array, anchors: Array) -> tuple[Groups, Array]:
    """The clusters of these labels, and their sums of squares."""
    sums = points.tally(labels, anchors, squares=True)
    groups = means(sums, anchors)
    assert sums.squares is not None
    excess = sums.offsets * pairwise.ratio(sums.offsets, sums.mass[:, None])
    return groups, points.total(jnp.maximum(sums.squares - excess, 0))
