"""The Lagrangian bound for medoids, with reduction tests and branching.

Give row i a price p[i] in place of the rule that it has exactly one medoid. A medoid j then saves
the sum over i of max(p[i] - d[i, j], 0). Whatever the prices, no k medoids have a loss below the
sum of the prices less the k largest savings. The volume algorithm (Barahona and Anbil, 2000), a
subgradient ascent along a running average, looks for the best prices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.certificates.relaxation import (
    Instance,
    Node,
    Record,
    Relaxation,
    first_largest,
)
from jaxclust.core.indexing import either
from jaxclust.core.precision import matmul

_MEMORY = 0.1  # the weight of the latest step in the running averages
_STRIPS = 16
_STRIDE = 0.1
_GROWTH, _DECAY = 1.1, 0.98  # of the stride, after a step that raised the bound or failed to


class State(NamedTuple):
    """A node's decisions and the solver's iterate.

    Attributes:
        taken: The rows that must be medoids.
        free: The rows that may be.
        prices: The best prices so far.
        value: Their bound, before any allowance for rounding.
        direction: The average subgradient.
        shares: How often of late each row was among the k that save most.
        stride: The length of a step, as a share of the one that would reach the best loss.
    """

    taken: Array
    free: Array
    prices: Array
    value: Array
    direction: Array
    shares: Array
    stride: Array


class Lagrangian(Relaxation):
    """The total dissimilarity to the nearest medoid. A solution is the k medoids' rows."""

    steps = 40

    def work(self, n: Any) -> Any:
        return 0.5 * n**2 + 100.0 * n + 5e3

    def cap(self, size: int) -> float:
        return 4.0

    def from_labels(self, costs: Array, real: Array, labels: Array) -> Array:
        members = (labels[None] == jnp.arange(self.k, dtype=jnp.int32)[:, None]) & real[None]
        totals = matmul(members.astype(costs.dtype), costs)
        return first_largest(jnp.where(members, -totals, -jnp.inf))

    def loss(self, costs: Array, real: Array, solution: Array) -> Array:
        return costs[solution].min(axis=0).sum()

    def clusters(self, instance: Instance, solution: Array) -> tuple[Array, Array]:
        medoids = jnp.sort(solution)
        labels = first_largest(-instance.costs[medoids].T)
        return labels.at[medoids].set(jnp.arange(self.k, dtype=jnp.int32)), medoids

    def root(self, instance: Instance) -> Node:
        prices = instance.costs[instance.first].min(axis=0)
        zeros, zero = jnp.zeros_like(prices), jnp.zeros((), prices.dtype)
        state = State(zeros > 0, instance.real, prices, zero, zeros, zeros, zero)
        return self._restarted(state, zero)

    def advance(
        self, instance: Instance, node: Node, record: Record, steps: Array
    ) -> tuple[Node, Record]:
        costs, real = instance.costs, instance.real
        savings_at = _savings(costs, node.state)

        def step(_: Array, pair: tuple[State, Record]) -> tuple[State, Record]:
            state, record = pair
            first = jnp.isinf(state.value)
            length = jnp.maximum(jnp.square(state.direction).sum(), 1e-3)
            reach = jnp.maximum(record.loss - state.value, 1e-3 * record.loss)
            prices = (
                state.prices + jnp.where(first, 0, state.stride * reach / length) * state.direction
            )
            savings = savings_at(prices)
            medoids = self._largest(state, savings)
            value = prices.sum() - savings[medoids].sum()
            served = (costs[medoids] < prices[None]).sum(axis=0, dtype=costs.dtype)
            gradient = jnp.where(real, 1 - served, 0)
            memory = jnp.where(first, 1, jnp.asarray(_MEMORY, costs.dtype))
            better = value > state.value
            onward = (gradient * state.direction).sum() >= 0
            stride = jnp.where(better & onward, state.stride * _GROWTH, state.stride)
            stride = jnp.where(better, stride, stride * _DECAY)
            state = either(better, state._replace(prices=prices, value=value), state)._replace(
                direction=state.direction + memory * (gradient - state.direction),
                shares=((1 - memory) * state.shares).at[medoids].add(memory),
                stride=jnp.minimum(stride, 2),
            )
            return state, record.offer(medoids, self.loss(costs, real, medoids))

        state, record = lax.fori_loop(jnp.int32(0), steps, step, (node.state, record))
        return node._replace(state=state), record

    def review(self, instance: Instance, node: Node, record: Record) -> tuple[Node, Record]:
        costs, state = instance.costs, node.state
        savings = _savings(costs, state)(state.prices)
        medoids = self._largest(state, savings)
        loss = self.loss(costs, instance.real, medoids)
        record = record.offer(medoids, loss)
        target = instance.target(record.loss)

        def safe(value: Array) -> Array:
            """A sum of prices and savings less its rounding error, raised to a possible loss."""
            largest = jnp.where(state.free, savings, 0).max()
            magnitude = jnp.abs(state.prices).sum() + savings[medoids].sum() + 2 * largest
            value -= (len(costs) + 8) * jnp.finfo(costs.dtype).eps * magnitude
            grain = instance.grain
            return jnp.where(grain > 0, jnp.ceil(value / grain) * grain, value)

        # The reduction tests: the bound if a free row had to change sides.
        value = state.prices.sum() - savings[medoids].sum()
        chosen = jnp.zeros_like(state.free).at[medoids].set(True)
        last_in = jnp.where(state.free & chosen, savings, jnp.inf).min()
        first_out = jnp.where(state.free & ~chosen, savings, -jnp.inf).max()
        otherwise = safe(value + jnp.where(chosen, savings - first_out, last_in - savings))
        fixed = state.free & (otherwise >= target)
        discarded = jnp.minimum(record.discarded, jnp.where(fixed, otherwise, jnp.inf).min())
        free = state.free & ~fixed

        leaf = ~((free & chosen).any() & (free & ~chosen).any())
        bound = jnp.where(leaf, loss, safe(value))
        node = node._replace(
            state=state._replace(taken=state.taken | (fixed & chosen), free=free), leaf=leaf
        )
        settled = node.bound > 0
        return node.raised(bound, target, settled), record._replace(discarded=discarded)

    def split(self, instance: Instance, node: Node) -> tuple[Node, Node]:
        """Take or bar the row whose share is nearest to a half."""
        state = node.state
        row = first_largest(jnp.where(state.free, -jnp.abs(state.shares - 0.5), -jnp.inf))
        barred = state._replace(free=state.free.at[row].set(False))
        taken = barred._replace(taken=state.taken.at[row].set(True))
        return self._restarted(taken, node.bound), self._restarted(barred, node.bound)

    def _restarted(self, state: State, bound: Array) -> Node:
        """A node whose first step values the prices that it inherits."""
        value, stride = jnp.full_like(bound, -jnp.inf), jnp.full_like(bound, _STRIDE)
        return Node.fresh(state._replace(value=value, stride=stride), bound)

    def _largest(self, state: State, savings: Array) -> Array:
        """The k rows that save most, among the choices that the node allows."""
        scores = jnp.where(state.taken, jnp.inf, jnp.where(state.free, savings, -jnp.inf))
        return lax.top_k(scores, self.k)[1]


def _savings(costs: Array, state: State) -> Callable[[Array], Array]:
    """What each row would save as a medoid, as a function of the prices.

    The reduction tests soon bar most rows, so those still in play are packed into a few strips.
    """
    size, playing = len(costs), state.taken | state.free
    height = max(size // _STRIPS, min(size, 32))
    order = jnp.argsort(~playing, stable=True).astype(jnp.int32)
    packed, strips = costs[order], -(-playing.sum(dtype=jnp.int32) // height)

    def at(prices: Array) -> Array:
        def strip(i: Array, savings: Array) -> Array:
            rows, part = (lax.dynamic_slice_in_dim(a, i * height, height) for a in (order, packed))
            return savings.at[rows].set(jnp.maximum(prices[None] - part, 0).sum(axis=1))

        return lax.fori_loop(jnp.int32(0), strips, strip, jnp.zeros_like(prices))

    return at
