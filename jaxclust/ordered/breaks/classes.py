"""From sorted values to the best classes for each k."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.moments import L2
from jaxclust.ordered.breaks import recurrence
from jaxclust.ordered.breaks.absolute import Absolute
from jaxclust.ordered.breaks.distinct import Distinct, rescaled
from jaxclust.ordered.search import span


class Fit(NamedTuple):
    """The classes for one k, padded with empty ones."""

    k: Array
    edges: Array
    centers: Array
    weights: Array
    costs: Array


def moments(data: Distinct, cuts: Array) -> tuple[Array, Array, Array]:
    """Each class's weight, its mean less its first value, and its squared error."""
    places = span(0, len(data.values))[None]
    inside = (places >= cuts[:-1, None]) & (places < cuts[1:, None])
    own = jnp.where(inside, data.weights[None], 0)
    heights = jnp.where(inside, data.values[None] - data.values[cuts[:-1], None], 0)
    means = (own * heights).sum(axis=1) / own.sum(axis=1)
    squares = jnp.where(inside, own * (heights - means[:, None]) ** 2, 0)
    return own.sum(axis=1), means, squares.sum(axis=1)


def optimal_cuts(data: Distinct, absolute: Absolute | None, k: Array, most: int) -> Array:
    """The boundaries of the best classes, under squared error unless `absolute` is given."""

    def squared(start: Array, stop: Array) -> Array:
        return jnp.where(stop - start > 1, L2().score(tables, start, stop), 0)

    tables: Any = None if absolute else L2().prepare(data.values[:, None], data.weights)
    cost = absolute.cost if absolute else squared
    return recurrence.optimal_cuts(cost, len(data.values), data.length, k, most)


def best_fits(
    data: Distinct,
    cost: str,
    ks: Array,
    most: int,
    search: Callable[..., Array] = optimal_cuts,
    measure: Callable[..., tuple[Array, Array, Array]] = moments,
) -> Fit:
    """The best classes for each of the `ks`, stacked. A CPU passes its own two functions."""

    def fit(k: Array) -> Fit:
        values, scale = rescaled(data.values, span(0, len(data.values)), data.length, k)
        scaled = data._replace(values=values)
        if cost == "l2":
            cuts = search(scaled, None, k, most)
            return squared_fit(data.values, scale, k, cuts, measure(scaled, cuts))
        absolute = Absolute.of(scaled)
        cuts = search(scaled, absolute, k, most)
        start, stop = cuts[:-1], cuts[1:]
        middle = absolute.median(start, stop)
        upper = middle + (absolute.excess(start, middle + 1, stop) == 0)
        centers = jnp.where(start < stop, data.values[middle] / 2 + data.values[upper] / 2, jnp.nan)
        weights, costs = absolute.excess(start, start, stop), absolute.cost(start, stop) / scale
        return Fit(k, data.values[jnp.maximum(cuts - 1, 0)], centers, weights, costs)

    return lax.map(fit, jnp.clip(data.length, 1, ks))


def squared_fit(x: Array, scale: Array, k: Array, cuts: Array, found: tuple[Array, ...]) -> Fit:
    """The fit in the data's units, from the `moments` of the rescaled values."""
    weights, means, squares = found
    centers = jnp.where(weights > 0, x[cuts[:-1]] + means / scale, jnp.nan)
    costs = squares * (1 / scale) * (1 / scale)
    return Fit(k, x[jnp.maximum(cuts - 1, 0)], centers, weights, costs)
