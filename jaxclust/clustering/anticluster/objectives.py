"""What the search maximises, and what each move would gain.

An objective keeps a *tally* of the current partition, from which a move's gain follows in O(d) or
O(1), and which a move updates in O(d) or O(n). Gains are net of their possible rounding error, so
a positive gain is a true one. With them comes a mask of the *pointless* moves, such as a swap of
two equal rows, on which a tabu search would otherwise spend all its steps.
"""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.anticluster.layout import Layout, Move, Window
from jaxclust.clustering.anticluster.shuffle import scramble, uniform
from jaxclust.core.precision import matmul

Gains = tuple[Array, Array]

# The search ends once the between-group sum is below this share of every column's total.
_BALANCED = 1e-10
_UNROLLED_COLUMNS = 16


class Objective(Protocol):
    """See the module's docstring."""

    def tally(self, labels: Array) -> Any:
        """The tally of a partition of the units."""

    def value(self, tally: Any, labels: Array) -> Array:
        """The quantity to maximise."""

    def unbeatable(self, value: Array) -> Array:
        """Whether nothing is left to gain."""

    def swaps(self, tally: Any, a: Window, b: Window, seed: Array) -> Gains:
        """The gains of swapping each unit of `a` with each of `b`."""

    def transfers(self, tally: Any, a: Window, groups: Array, seed: Array) -> Gains:
        """The gains of moving each unit of `a` to each of the groups."""

    def update(self, tally: Any, move: Move) -> Any:
        """The tally after a move."""


def _net(gain: Array, slack: Array) -> Gains:
    return gain - slack, jnp.abs(gain) <= slack


def _squared_sums(p: Array, q: Array) -> Array:
    """The squared length of `p[:, i] + q[:, j]`."""
    if len(p) > _UNROLLED_COLUMNS:
        return (p * p).sum(0)[:, None] + (q * q).sum(0)[None, :] + 2 * matmul(p.T, q)
    terms = [(p[j][:, None] + q[j][None, :]) ** 2 for j in range(len(p))]
    return sum(terms[1:], terms[0])


@dataclasses.dataclass(frozen=True)
class Variance:
    """Minus the between-group sum of squares, which keeps the digits that the within sum loses.

    The tally has a row for each group: its sums of the centred columns, and then its size.

    Attributes:
        shares: What each unit adds to such a row, `(room, d + 1)`.
    """

    shares: Array
    k: int
    layout: Layout
    enough: Array

    @classmethod
    def of(cls, centred: Array, layout: Layout, k: int) -> "Variance":
        """The objective for centred rows, with zeros on padding."""
        totals = (centred * centred).sum(axis=0)
        enough = _BALANCED * jnp.where(totals > 0, totals, totals.max()).min()
        shares = layout.total(jnp.pad(centred, ((0, 0), (0, 1)), constant_values=1))
        return cls(shares, k, layout, enough)

    def tally(self, labels: Array) -> Array:
        empty = jnp.zeros((self.k, self.shares.shape[1]), self.shares.dtype)
        return empty.at[labels].add(self.shares)

    def value(self, tally: Array, labels: Array) -> Array:
        return -((tally[:, :-1] ** 2).sum(axis=1) / jnp.maximum(tally[:, -1], 1)).sum()

    def unbeatable(self, value: Array) -> Array:
        return -value <= self.enough

    def _side(self, groups: Array, own: Array) -> tuple[Array, ...]:
        """Units, their groups without them, those groups' present terms, and the rounding."""
        size, square = jnp.maximum(groups[:, -1], 1), (groups[:, :-1] ** 2).sum(axis=1)
        slack = 16 * jnp.finfo(own.dtype).eps * (square + (own[:, :-1] ** 2).sum(axis=1))
        terms = self.layout.once(lambda: (square / size, slack / size, 1 / size))
        return self.layout.transpose(own), self.layout.transpose(groups - own), *terms

    def swaps(self, tally: Array, a: Window, b: Window, seed: Array) -> Gains:
        u, rest_u, term_u, slack_u, inverse_u = self._side(tally[a.labels], a.of(self.shares, 0))
        v, rest_v, term_v, slack_v, inverse_v = self._side(tally[b.labels], b.of(self.shares, 0))
        left, right = _squared_sums(rest_u[:-1], v[:-1]), _squared_sums(u[:-1], rest_v[:-1])
        if self.layout.linked:
            left /= jnp.maximum(rest_u[-1][:, None] + v[-1][None, :], 1)
            right /= jnp.maximum(u[-1][:, None] + rest_v[-1][None, :], 1)
        else:
            left, right = left * inverse_u[:, None], right * inverse_v[None, :]
        gain = (term_u[:, None] - left) + (term_v[None, :] - right)
        return _net(gain, slack_u[:, None] + slack_v[None, :])

    def transfers(self, tally: Array, a: Window, groups: Array, seed: Array) -> Gains:
        u, rest, term_u, slack_u, _ = self._side(tally[a.labels], a.of(self.shares, 0))
        _, to, term_to, slack_to, _ = self._side(tally[groups], jnp.zeros_like(tally[groups]))
        left = (rest[:-1] ** 2).sum(axis=0) / jnp.maximum(rest[-1], 1)
        right = _squared_sums(u[:-1], to[:-1]) / jnp.maximum(u[-1][:, None] + to[-1][None, :], 1)
        gain = (term_u - left)[:, None] + (term_to[None, :] - right)
        return _net(gain, slack_u[:, None] + slack_to[None, :])

    def update(self, tally: Array, move: Move) -> Array:
        return move.shift(tally, self.shares[move.u], self.shares[move.v])


@dataclasses.dataclass(frozen=True)
class Diversity:
    """The sum of a symmetric matrix over the pairs of units that share a group.

    The tally, `(k, room)`, holds each unit's sum towards the members of each group.
    """

    matrix: Array
    k: int
    slack: Array

    @classmethod
    def of(cls, distances: Array, layout: Layout, k: int) -> "Diversity":
        """The objective for the distances between rows."""
        matrix = jnp.fill_diagonal(layout.total(layout.total(distances).T), 0, inplace=False)
        return cls(matrix, k, 16 * jnp.finfo(matrix.dtype).eps * matrix.sum(axis=1) / k)

    def tally(self, labels: Array) -> Array:
        return jnp.zeros((self.k, len(labels)), self.matrix.dtype).at[labels].add(self.matrix)

    def value(self, tally: Array, labels: Array) -> Array:
        return jnp.take_along_axis(tally, labels[None, :], axis=0).sum() / 2

    def unbeatable(self, value: Array) -> Array:
        return jnp.asarray(False)

    def _own(self, tally: Array, a: Window) -> Array:
        return tally[a.labels, a.units]

    def _swaps(self, tally: Array, a: Window, b: Window) -> Array:
        towards_a = b.of(tally)[a.labels]
        towards_b = a.of(tally)[b.labels].T
        own = self._own(tally, a)[:, None] + self._own(tally, b)[None, :]
        return towards_a + towards_b - own - 2 * b.of(a.of(self.matrix, 0))

    def _transfers(self, tally: Array, a: Window, groups: Array) -> Array:
        return a.of(tally)[groups].T - self._own(tally, a)[:, None]

    def swaps(self, tally: Array, a: Window, b: Window, seed: Array) -> Gains:
        return _net(self._swaps(tally, a, b), a.of(self.slack)[:, None] + b.of(self.slack)[None, :])

    def transfers(self, tally: Array, a: Window, groups: Array, seed: Array) -> Gains:
        return _net(self._transfers(tally, a, groups), a.of(self.slack)[:, None])

    def update(self, tally: Array, move: Move) -> Array:
        return move.shift(tally, self.matrix[move.u], self.matrix[move.v])


class Conflicts(Diversity):
    """Minus the number of pairs in one group that are too close: a graph colouring.

    Most moves tie, so those that touch no conflict are pointless, and chance orders the rest.
    """

    @classmethod
    def within(cls, nearest: Array, limit: Array, k: int) -> "Conflicts":
        """The objective whose conflicts are the pairs at most `limit` apart."""
        return cls(-(nearest <= limit).astype(jnp.float32), k, jnp.float32(0))

    def unbeatable(self, value: Array) -> Array:
        return value >= 0

    def swaps(self, tally: Array, a: Window, b: Window, seed: Array) -> Gains:
        noise = _jitter(seed, 0, a.units)[:, None] + _jitter(seed, 1, b.units)[None, :]
        calm = (self._own(tally, a) == 0)[:, None] & (self._own(tally, b) == 0)[None, :]
        return self._swaps(tally, a, b) - noise, calm

    def transfers(self, tally: Array, a: Window, groups: Array, seed: Array) -> Gains:
        noise = _jitter(seed, 0, a.units)[:, None] + _jitter(seed, 2, groups)[None, :]
        return self._transfers(tally, a, groups) - noise, (self._own(tally, a) == 0)[:, None]


def _jitter(seed: Array, stream: int, index: Array) -> Array:
    return 0.25 * uniform(scramble(seed, stream), index)
