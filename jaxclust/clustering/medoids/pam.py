"""Kaufman and Rousseeuw's PAM: a greedy BUILD, then the best swap until none helps."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.medoids import swaps
from jaxclust.clustering.medoids.swaps import first_true, is_free, slack
from jaxclust.core.indexing import repeat


def pam(matrix: Array, weights: Array, k: int) -> tuple[Array, Array]:
    """PAM on one finite, symmetric dissimilarity matrix. Traceable.

    Choices that differ only by rounding are ties, and go to the lower row, then the lower slot.

    Args:
        weights: One for each row. A row of weight zero, such as padding, is never a medoid.
            At least k must be positive.

    Returns:
        The medoids' rows in order of selection, a swap keeping its slot, and whether the search
        ended with no swap left that helps.
    """
    start = jnp.full(k, -1, jnp.int32), jnp.full_like(weights, jnp.inf)
    medoids, _ = repeat(k, lambda slot, state: add_best(matrix, weights, slot, *state), start)
    return swap_best(matrix, weights, medoids, most_swaps(k))


def most_swaps(k: int) -> int:
    """The swaps after which PAM gives up."""
    return 100 * k + 1000


def add_best(
    matrix: Array, weights: Array, slot: Array, medoids: Array, first: Array
) -> tuple[Array, Array]:
    """Fill a slot with the row that leaves the least loss. `first` holds the distances so far."""
    losses = swaps.by_rows(lambda t: (jnp.minimum(t, first[None]) * weights[None]).sum(1), matrix)
    losses = jnp.where(is_free(weights, medoids), losses, jnp.inf)
    row = first_true(losses <= losses.min() + slack(losses.min()))
    return medoids.at[slot].set(row), jnp.minimum(first, matrix[row])


def swap_best(matrix: Array, weights: Array, medoids: Array, limit: Any) -> tuple[Array, Array]:
    """Make the best swap while one helps, at most `limit` times. Also says whether none is left."""
    k = len(medoids)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        medoids, _, count = state
        near = swaps.assign(matrix[medoids])
        changes = swaps.swap_changes(matrix, weights, near, k)
        changes = jnp.where(is_free(weights, medoids)[:, None], changes, jnp.inf)
        best, noise = changes.min(), slack((weights * near.first).sum())
        row, slot = jnp.divmod(first_true((changes <= best + noise).ravel()), k)
        helps = best < -2 * noise
        return jnp.where(helps, medoids.at[slot].set(row), medoids), helps, count + 1

    medoids, helps, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < limit), step, (medoids, jnp.bool(True), jnp.int32(0))
    )
    return medoids, ~helps
