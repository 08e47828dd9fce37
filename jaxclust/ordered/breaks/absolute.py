"""Absolute error of runs of sorted values."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs import double_word
from jaxclust.costs.double_word import DoubleWord
from jaxclust.ordered.breaks.distinct import Distinct, inverse_power
from jaxclust.runtime.cpu.scalars import get, put, repeat


@dataclasses.dataclass(frozen=True)
class AbsoluteSpans:
    """Absolute error about the median, from running sums in double words. A run is its two ends.

    The sums run outward from zero, so that a huge value cannot blur the smaller ones.

    Attributes:
        sums: The running sums of weight times value.
        ranks: The running sums of the weights: whole numbers for unweighted rows.
    """

    data: Distinct
    scale: Array
    sums: Array
    ranks: Array

    power: ClassVar[int] = 1

    @classmethod
    def of(cls, data: Distinct, k: Array) -> "AbsoluteSpans":
        """The sums, which do not depend on `k`."""
        values, size = data.values, len(data.values)
        largest = jnp.maximum(-values[0], get(values, jnp.maximum(data.length - 1, 0)))
        scale = inverse_power(largest, jnp.finfo(values.dtype).maxexp - 48)
        negative = (values < 0).sum(dtype=jnp.int32)
        zero = double_word.widen(jnp.zeros((), values.dtype))

        def outward(i: Array, state: Any) -> Any:
            sums, total = state
            down = i < negative
            at = jnp.where(down, negative - 1 - i, i)
            total = tuple(jnp.where(i == negative, 0, word) for word in total)
            term = double_word.product(get(data.weights, at), jnp.abs(get(values, at)) * scale)
            total = _tidy(double_word.add(total, term))
            return put(sums, jnp.stack(total), jnp.where(down, at, at + 1)), total

        def upward(i: Array, state: Any) -> Any:
            ranks, total = state
            if data.owners is not None:
                total += get(data.weights, i).astype(jnp.int32)
                return put(ranks, total, i + 1), total
            total = _tidy(double_word.add(total, double_word.widen(get(data.weights, i))))
            return put(ranks, jnp.stack(total), i + 1), total

        words = jnp.zeros((size + 1, 2), values.dtype)
        counts = jnp.zeros(size + 1, jnp.int32), jnp.int32(0)
        ranks = repeat(data.length, upward, (words, zero) if data.owners is None else counts)[0]
        return cls(data, scale, repeat(data.length, outward, (words, zero))[0], ranks)

    def block(self, start: Array, level: Array) -> tuple[Array, Array]:
        return start, start + (1 << level)

    def span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        return start, stop

    @staticmethod
    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])

    @staticmethod
    def mirror(run: tuple[Array, Array], flip: Array) -> tuple[Array, Array]:
        return run

    def arm_types(self) -> list[Any]:
        return [jnp.int32]

    @staticmethod
    def arm(run: tuple[Array, Array], above: bool, flip: Array) -> tuple[Array, ...]:
        return (jnp.where(flip != above, run[1], run[0]),)

    def bridge(self, a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
        return self.cost((jnp.minimum(a[0], b[0]), jnp.maximum(a[0], b[0])))

    def _excess(self, start: Array, middle: Array, stop: Array) -> DoubleWord:
        """The weight from `middle` on, less the weight before it."""
        if self.data.owners is None:
            return _second_difference(self.ranks, start, middle, stop)
        low, mid, high = (get(self.ranks, at) for at in (start, middle, stop))
        return double_word.widen(((high - mid) - (mid - low)).astype(self.scale.dtype))

    def _median(self, start: Array, stop: Array) -> Array:
        """The place of the lower weighted median."""
        if self.data.owners is not None:
            low, high = get(self.ranks, start), get(self.ranks, stop)
            return get(self.data.owners, low + (jnp.maximum(high - low - 1, 0) >> 1))

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + ((high - low) >> 1)
            above = sum(self._excess(start, middle, stop)) > 0
            return jnp.where(above, middle, low), jnp.where(above, high, middle)

        return lax.while_loop(lambda b: b[1] - b[0] > 1, halve, (start, stop))[0]

    def cost(self, run: tuple[Array, Array]) -> Array:
        start, stop = run
        middle = self._median(start, stop)
        median, (high, low) = get(self.data.values, middle), self._excess(start, middle, stop)
        moment = double_word.add(
            double_word.product(median * self.scale, high),
            double_word.widen(median * self.scale * low),
        )
        cost = sum(double_word.subtract(_second_difference(self.sums, start, middle, stop), moment))
        return jnp.where(stop - start > 1, cost, 0)

    def describe(self, start: Array, stop: Array) -> tuple[Array, Array, Array]:
        middle = self._median(start, stop)
        balanced = sum(self._excess(start, middle + 1, stop)) == 0
        lower, upper = get(self.data.values, middle), get(self.data.values, middle + balanced)
        weight = jnp.asarray(sum(self._excess(start, start, stop)))
        return lower / 2 + upper / 2, weight, self.cost((start, stop)) / self.scale


def _tidy(value: DoubleWord) -> DoubleWord:
    return double_word.add(double_word.widen(value[0]), double_word.widen(value[1]))


def _second_difference(words: Array, start: Array, middle: Array, stop: Array) -> DoubleWord:
    low, mid, high = ((get(words, at, 0), get(words, at, 1)) for at in (start, middle, stop))
    return double_word.subtract(double_word.add(low, high), (2 * mid[0], 2 * mid[1]))
