"""Squared error of runs of sorted values."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.breaks.distinct import Distinct, inverse_power
from jaxclust.ordered.breaks.spans import BASE, widest_level
from jaxclust.runtime.cpu.scalars import get, put, repeat


class Moments(NamedTuple):
    """A run's weight and squared error, and the distances from its mean to its two ends.

    The run begins at its first value and ends at the first value of the next run.
    """

    weight: Array
    left: Array
    right: Array
    squares: Array


@dataclasses.dataclass(frozen=True)
class SquaredSpans:
    """Squared error, from a binary tree of `Moments`.

    It is built from the gaps between neighbours by adding and multiplying positive numbers, so
    nothing cancels.
    """

    data: Distinct
    scale: Array
    tree: Array

    power: ClassVar[int] = 2

    @classmethod
    def of(cls, data: Distinct, k: Array) -> "SquaredSpans":
        """The tree for a search of `k` classes."""
        bases = len(data.values) >> BASE
        spans = cls(data, _scale_for(data, k), jnp.zeros((2 * bases + 1, 4), data.values.dtype))

        def base(i: Array, tree: Array) -> Array:
            runs = [spans._single((i << BASE) + j) for j in range(1 << BASE)]
            while len(runs) > 1:
                runs = list(map(cls.join, runs[::2], runs[1::2]))
            return put(tree, jnp.stack(runs[0]), i)

        def fill(height: Array, tree: Array) -> Array:
            below, above = spans._first_row(height), spans._first_row(height + 1)

            def parent(i: Array, tree: Array) -> Array:
                halves = (Moments(*get(tree, below + 2 * i + j)) for j in range(2))
                return put(tree, jnp.stack(cls.join(*halves)), above + i)

            return repeat(data.length >> (BASE + height + 1), parent, tree)

        tree = repeat(data.length >> BASE, base, spans.tree)
        return dataclasses.replace(spans, tree=repeat(bases.bit_length(), fill, tree))

    def _first_row(self, height: Array) -> Array:
        """Where the tree's blocks of level `BASE + height` begin."""
        return (len(self.tree) - 1) - ((len(self.tree) - 1) >> height)

    def _single(self, at: Array) -> Moments:
        values, after = self.data.values, jnp.minimum(at + 1, self.data.length - 1)
        gap = scaled_gap(get(values, at), get(values, after), self.scale)
        return Moments(get(self.data.weights, at), jnp.zeros_like(gap), gap, jnp.zeros_like(gap))

    def block(self, start: Array, level: Array) -> Moments:
        single = level == 0
        row = jnp.where(single, 0, self._first_row(level - BASE) + (start >> level))
        own = self._single(jnp.where(single, start, 0))
        return Moments(*(jnp.where(single, own[i], get(self.tree, row, i)) for i in range(4)))

    def span(self, start: Array, stop: Array) -> Moments:

        def extend(state: tuple[Array, Moments]) -> tuple[Array, Moments]:
            at, run = state
            level = widest_level(at, stop)
            return at + (1 << level), self.join(run, self.block(at, level))

        empty = Moments(*[jnp.zeros((), self.tree.dtype)] * 4)
        return lax.while_loop(lambda state: state[0] < stop, extend, (start, empty))[1]

    @staticmethod
    def join(a: Moments, b: Moments) -> Moments:
        weight, apart = a.weight + b.weight, a.right + b.left
        inverse = 1 / weight
        to_a, to_b = apart * (b.weight * inverse), apart * (a.weight * inverse)
        squares = a.squares + b.squares + a.weight * apart * to_a
        return Moments(weight, a.left + to_a, b.right + to_b, squares)

    @staticmethod
    def mirror(run: Moments, flip: Array) -> Moments:
        left, right = jnp.where(flip, run.right, run.left), jnp.where(flip, run.left, run.right)
        return run._replace(left=left, right=right)

    def arm_types(self) -> list[Any]:
        return [self.tree.dtype] * 3

    @staticmethod
    def arm(run: Moments, above: bool, flip: Array) -> tuple[Array, ...]:
        return run.weight, run.left if above else run.right, run.squares

    @staticmethod
    def bridge(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
        share = b[0] / (a[0] + (b[0] + jnp.finfo(b[0].dtype).tiny))
        return a[2] + b[2] + a[0] * share * (a[1] + b[1]) ** 2

    def cost(self, run: Moments) -> Array:
        return run.squares

    def describe(self, start: Array, stop: Array) -> tuple[Array, Array, Array]:
        run, unit = self.span(start, stop), 2 / self.scale
        return get(self.data.values, start) + run.left * unit, run.weight, run.squares * unit * unit


def scaled_gap(lower: Array, upper: Array, scale: Array) -> Array:
    """Half the gap, times the scale, up to a limit that no optimal class can span anyway."""
    gap, limit = (upper / 2 - lower / 2) * scale, 2.0 ** (jnp.finfo(lower.dtype).maxexp // 3)
    return jnp.where(gap < limit, gap, limit)


def gap_scale(lowest: Array, highest: Array, too_small: Callable[[Array, float], Array]) -> Array:
    """A scale that makes the k-th widest gap at most 1, but not much less.

    The optimal loss lies between that gap's square and n**3 times it, however wide the others.

    Args:
        too_small: Whether, under a scale, fewer than k gaps exceed a width.
    """
    info = jnp.finfo(lowest.dtype)
    step = 2.0 ** (info.maxexp // 6)
    return lax.while_loop(
        lambda scale: too_small(scale, 1 / step) & (scale < info.max / 4 / step),
        lambda scale: scale * step,
        inverse_power(highest / 2 - lowest / 2),
    )


def _scale_for(data: Distinct, k: Array) -> Array:
    values, gaps = data.values, jnp.maximum(data.length - 1, 0)
    wanted = jnp.minimum(k, gaps)

    def too_small(scale: Array, least: float) -> Array:
        def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
            at, visible = state
            return at + 1, visible + (
                scaled_gap(get(values, at), get(values, at + 1), scale) > least
            )

        start = jnp.int32(0), jnp.int32(0)
        return lax.while_loop(lambda s: (s[0] < gaps) & (s[1] < wanted), look, start)[1] < wanted

    return gap_scale(values[0], get(values, gaps), too_small)
