"""Weighted runs of one variable that grow a row at a time, millions of times, without drift."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, part, put, repeat
from jaxclust.costs.base import ratio
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.extremes import greater, lesser

Sum = tuple[Array, ...]
"""A long sum: one float64, or a float32 and what its rounding lost (Kahan)."""


def words(dtype: Any) -> int:
    """The floats in a `Sum`."""
    return 1 if jnp.finfo(dtype).bits == 64 else 2


def as_sum(value: Array) -> Sum:
    """A float as a `Sum`."""
    return (value, jnp.zeros_like(value))[: words(value.dtype)]


def plus(total: Sum, term: Array) -> Sum:
    """`total + term`."""
    if len(total) == 1:
        return (total[0] + term,)
    term = term + total[1]
    high = total[0] + term
    return high, jnp.where(high < jnp.inf, term - (high - total[0]), 0)


def minus(a: Sum, b: Sum) -> Array:
    """`a - b` as a float."""
    return a[0] - b[0] if len(a) == 1 else (a[0] - b[0]) + (a[1] - b[1])


def precedes(a: Sum, b: Sum, on_tie: Any) -> Array:
    """Whether `a < b`, or they are equal and `on_tie` holds."""
    for first, second in zip(a[::-1], b[::-1], strict=True):
        on_tie = (first < second) | ((first == second) & on_tie)
    return on_tie


item = functools.partial(get, kind=jnp.uint32)
with_item = functools.partial(put, kind=jnp.uint32)


class Group(NamedTuple):
    """A few consecutive rows: their weight, their mean `anchor + offset`, and their squares."""

    weight: Array
    anchor: Array
    offset: Array
    squares: Array


class Run(NamedTuple):
    """An open segment. `loss` counts its squared error and everything before its start."""

    weight: Sum
    anchor: Array
    offset: Array
    loss: Sum

    @classmethod
    def empty(cls, anchor: Array) -> "Run":
        """A segment of no rows."""
        zero = jnp.zeros_like(anchor)
        return cls(as_sum(zero), anchor, zero, as_sum(zero))

    @classmethod
    def of(cls, before: Sum, group: Group) -> "Run":
        """A group as a segment of its own, after a loss of `before`."""
        return cls(as_sum(group.weight), group.anchor, group.offset, plus(before, group.squares))


def extend(run: Run, group: Group, weighted: bool) -> Run:
    """The run with a group added. Without `weighted`, the run's own weight is at least 1."""
    gap = (group.anchor - run.anchor) + (group.offset - run.offset)
    weight = plus(run.weight, group.weight)
    step = gap / (jnp.where(weight[0] > 0, weight[0], 1) if weighted else weight[0])
    forward, backward = step * group.weight, step * run.weight[0]
    anchor, offset = run.anchor, run.offset + forward
    if weighted:  # a light row far from the rest would be a poor anchor
        heavier = group.weight > run.weight[0]
        anchor = jnp.where(heavier, group.anchor, anchor)
        offset = jnp.where(heavier, group.offset - backward, offset)
    if len(weight) == 2:  # a small offset still feels the millionth row
        anchor, offset = plus((anchor, jnp.zeros_like(anchor)), offset)
    return Run(
        weight, anchor, offset, plus(run.loss, forward * run.weight[0] * gap + group.squares)
    )


def summary(x: Array, w: Array | None, start: Array, stop: Array) -> Group:
    """The rows from `start` up to `stop`, a vector at a time. Weightless ones must be 0."""
    width = min(len(x), 16 if len(x) < 2**14 else 48)

    def add_rows(number: Array, run: Run) -> Run:
        first = start + 1 + number * width
        at, places = jnp.minimum(first, len(x) - width), jnp.arange(width, dtype=x.dtype)
        own = greater(lesser(places - (first - at - 1), (stop - at) - places), 0 * places)
        own = materialize(
            lambda: jnp.minimum(own, 1) * (1 if w is None else part(w, (at,), (width,)))
        )
        values, weight = part(x, (at,), (width,)), own.sum()
        heaviest = jnp.where(own == functools.reduce(greater, own), values, -jnp.inf)
        anchor = item(x, first) if w is None else functools.reduce(greater, heaviest)
        offset = ratio((own * (values - anchor)).sum(), weight)
        squares = (own * (values - anchor - offset) * (values - anchor - offset)).sum()
        return extend(run, Group(weight, anchor, offset, squares), True)

    weight = jnp.where(start < stop, 1 if w is None else item(w, start), 0).astype(x.dtype)
    run = Run.empty(item(x, start))._replace(weight=as_sum(weight))
    run = repeat(lax.div(stop - start + width - 2, jnp.int32(width)), add_rows, run)
    return Group(run.weight[0], run.anchor, run.offset, run.loss[0])
