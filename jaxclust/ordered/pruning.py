"""Which earlier starts can still begin the last segment, for the ends of one strip.

Cutting a segment never raises a built-in cost. So with m the strip's first row, a start s can do
no better at an end t than `before[s] + D[s, m] + D[m, t]`. It is passed over if, at every end, a
cut at m or the best start for m does better than that. This is the inequality behind PELT
(Killick, Fearnhead and Eckley, 2012), applied afresh to each strip.
"""

import jax.numpy as jnp
from jax import Array

from jaxclust.costs.base import Score
from jaxclust.ordered.search import Series, span, tie_margin


def candidate_starts(
    series: Series, score: Score, before: Array, last_starts: Array, ends: Array, wanted: Array
) -> tuple[Array, Array]:
    """The starts to try, in order and padded with an inadmissible one, and their number.

    Args:
        before: `[layer, s]`: the least loss of the rows before a segment that starts at s.
        last_starts: `[layer, t]`: the start of the best last segment for the first t rows.
        wanted: `[layer, end]`: where the optimum is needed.
    """
    first, size = ends[0] - 1, before.shape[1] - 1
    starts = span(0, size)
    live = (starts < first) & (starts > first - (series.spec.max_size or size))
    if series.cost.superadditive:
        known = jnp.stack([last_starts[:, first], jnp.full(len(before), first)], axis=1)
        reached = jnp.take_along_axis(before, known, axis=1)[..., None]
        reached = (reached + series.diameters(score, known[..., None], ends[None, None])).min(
            axis=1
        )
        onward = series.costs(score, first, ends)[None]
        bar = reached - onward + 4 * (tie_margin(reached) + tie_margin(onward))
        bar = jnp.where(wanted, bar, -jnp.inf).max(axis=1, keepdims=True)
        floors = before[:, :-1] + series.costs(score, starts, first)[None]
        live &= ((floors - 4 * tie_margin(floors) <= bar) & (floors < jnp.inf)).any(axis=0)
    places = jnp.where(live, jnp.cumsum(live, dtype=jnp.int32) - 1, size)
    chosen = jnp.full(size, size, jnp.int32).at[places].set(starts, mode="drop")
    return chosen, live.sum(dtype=jnp.int32)
