"""The dispersion objective, as a series of graph colourings.

A partition has a dispersion above t exactly if it colours the graph of the pairs at most t apart.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.layout import Layout
from jaxclust.clustering.anticluster.objectives import Conflicts, Objective
from jaxclust.clustering.anticluster.search import Outcome, Search
from jaxclust.clustering.anticluster.shuffle import scramble
from jaxclust.core.indexing import either

_BISECTIONS = 8
_MOST_COLOURINGS = 200


@dataclasses.dataclass(frozen=True)
class Dispersion:
    """The least distance between two units of a group.

    Attributes:
        nearest: The distances between units: infinite on the diagonal and for empty units.
        ceiling: No partition has a larger dispersion.
    """

    nearest: Array
    k: int
    ceiling: Array

    @classmethod
    def of(cls, distances: Array, layout: Layout, k: int) -> "Dispersion":
        """The objective for the distances between rows."""
        nearest = layout.least(layout.least(distances).T)
        nearest = jnp.fill_diagonal(nearest, jnp.inf, inplace=False)
        if k >= layout.room:
            return cls(nearest, k, jnp.full((), jnp.inf, nearest.dtype))
        # Of any k + 1 units two share a group. Take the unit with the closest k neighbours.
        negated, neighbours = lax.top_k(-nearest, k)
        centre = jnp.argmax(negated[:, -1])
        crowd = jnp.append(neighbours[centre], centre.astype(neighbours.dtype))
        among = jnp.fill_diagonal(nearest[crowd][:, crowd], 0, inplace=False)
        return cls(nearest, k, jnp.where(layout.count > k, among.max(), jnp.inf))

    def unbeatable(self, value: Array) -> Array:
        """Whether nothing is left to gain."""
        return value >= self.ceiling

    def improve(
        self, searcher: Callable[[Objective], Search], labels: Array, seed: Array, rival: Outcome
    ) -> Outcome:
        """Bisect on the threshold, then raise it one distance at a time until a colouring fails.

        If `rival`, from an earlier start, is feasible, the thresholds begin at its value.
        """
        floor = jnp.where(rival.excess == 0, rival.value, 0)
        widest = jnp.where(jnp.isfinite(self.nearest), self.nearest, 0).max()
        high = jnp.where(rival.excess == 0, floor, jnp.minimum(self.ceiling, widest))

        def colour(
            carry: tuple[Outcome, Array, Array, Array],
        ) -> tuple[Outcome, Array, Array, Array]:
            best, high, tries, _ = carry
            low = jnp.maximum(jnp.where(best.excess == 0, best.value, 0), floor)
            limit = jnp.where((tries < _BISECTIONS) & (high > low), low + (high - low) / 2, low)
            search = searcher(Conflicts.within(self.nearest, jnp.minimum(limit, widest), self.k))
            found = search.improve(best.labels, scramble(seed, tries))
            together = found.labels[:, None] == found.labels[None, :]
            found = found._replace(value=jnp.where(together, self.nearest, jnp.inf).min())
            best = either(best.beats(found), best, found)
            failed = (found.excess > 0) | (found.value <= limit)
            done = (failed & (limit <= low)) | ((best.excess == 0) & self.unbeatable(best.value))
            return best, jnp.where(failed, limit, high), tries + 1, done

        nothing = rival._replace(labels=labels, excess=jnp.int32(jnp.iinfo(jnp.int32).max))
        best, _, _, done = lax.while_loop(
            lambda carry: ~carry[3] & (carry[2] < _MOST_COLOURINGS),
            colour,
            (nothing, high, jnp.int32(0), jnp.asarray(False)),
        )
        return best._replace(converged=best.converged & done)
