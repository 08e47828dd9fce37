"""Absolute error of runs of sorted values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import pick
from jaxclust.costs import double_word
from jaxclust.costs.double_word import DoubleWord
from jaxclust.ordered.breaks.distinct import Distinct


class Absolute(NamedTuple):
    """Absolute error about the median, from running sums in double words.

    Attributes:
        sums: Of weight times value. They run outward from zero, so that a huge value cannot blur
            the smaller ones.
        ranks: Of the weights.
    """

    data: Distinct
    sums: DoubleWord
    ranks: DoubleWord

    @classmethod
    def of(cls, data: Distinct) -> "Absolute":
        """The sums for a variable."""
        sides = jnp.stack([data.values, -data.values[::-1]])
        weights = jnp.stack([data.weights, data.weights[::-1]])
        high, low = double_word.running_sum(double_word.product(weights, jnp.maximum(sides, 0)))
        sums = high[0] + high[1, ::-1], low[0] + low[1, ::-1]
        return cls(data, sums, double_word.running_sum(double_word.widen(data.weights)))

    def excess(self, start: Array, middle: Array, stop: Array) -> Array:
        """The weight from `middle` on, less the weight before it."""
        return jnp.add(*_second_difference(self.ranks, start, middle, stop))

    def median(self, start: Array, stop: Array) -> Array:
        """The place of the lower weighted median."""
        if self.data.entries is not None:
            low, high = (
                sum(pick(a, i).astype(jnp.int32) for a in self.ranks) for i in (start, stop)
            )
            return pick(self.data.entries, low + (jnp.maximum(high - low - 1, 0) >> 1))

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bounds[0] + ((bounds[1] - bounds[0]) >> 1)
            above = self.excess(start, middle, stop) > 0
            return jnp.where(above, middle, bounds[0]), jnp.where(above, bounds[1], middle)

        return lax.while_loop(lambda b: (b[1] - b[0] > 1).any(), halve, (start, stop))[0]

    def cost(self, start: Array, stop: Array) -> Array:
        """The error of the values from `start` up to `stop`, which may be none."""
        middle = self.median(start, stop)
        median = pick(self.data.values, middle)
        high, low = _second_difference(self.ranks, start, middle, stop)
        moment = double_word.add(double_word.product(median, high), double_word.widen(median * low))
        cost = double_word.subtract(_second_difference(self.sums, start, middle, stop), moment)
        return jnp.where(stop - start > 1, jnp.add(*cost), 0)


def _second_difference(sums: DoubleWord, start: Array, middle: Array, stop: Array) -> DoubleWord:
    low, mid, high = ((pick(sums[0], at), pick(sums[1], at)) for at in (start, middle, stop))
    return double_word.subtract(double_word.add(low, high), (2 * mid[0], 2 * mid[1]))
