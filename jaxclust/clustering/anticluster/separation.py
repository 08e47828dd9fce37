"""Rows that must be in different groups, as further rules for the search.

Two units are *rivals* if they hold such rows, and *clash* if they share a group. Keeping rivals
apart is a graph colouring, so the search must repair: each clash adds one to the excess.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.constraints import Packing
from jaxclust.clustering.anticluster.layout import Layout, Move, Window

_CHUNK = 256  # edges in one step
_PEELS = 32
_CLASH = 64  # the harm of a clash at the start: sizes are easier to repair
_IDLE = 2**20  # the harm ascribed to a move that has no bearing on the clashes


def pairs_of(leader: Array, mask: Array, reach: int) -> Array:
    """Each row with the next `reach` rows that have its leader, as pairs `(m, 2)` or -1."""
    order = jnp.argsort(jnp.where(mask, leader, len(mask)), stable=True).astype(jnp.int32)
    places = jnp.arange(len(mask), dtype=jnp.int32)[:, None]
    ahead = places + jnp.arange(1, reach + 1, dtype=jnp.int32)[None]
    first, second = jnp.broadcast_arrays(order[places], order[jnp.minimum(ahead, len(mask) - 1)])
    paired = (ahead < len(mask)) & mask[second] & (leader[first] == leader[second])
    return jnp.where(paired[..., None], jnp.stack([first, second], axis=-1), -1).reshape(-1, 2)


class Rivals(NamedTuple):
    """The graph of rivals: an edge each way for each pair of rows, sorted by its source.

    Attributes:
        first: For each unit, and one more, the place of its first edge.
        hopeless: The pairs that lie within one unit, and so always clash.
    """

    source: Array
    target: Array
    first: Array
    hopeless: Array

    @classmethod
    def of(cls, pairs: Array, layout: Layout) -> "Rivals":
        """The graph for pairs of rows `(m, 2)`, where -1 marks no pair."""
        given, (u, v) = pairs[:, 0] >= 0, layout.slot[pairs].T
        source = jnp.where(jnp.tile(given & (u != v), 2), jnp.concatenate([u, v]), layout.room)
        source, target = lax.sort((source, jnp.concatenate([v, u])), num_keys=1)
        first = jnp.searchsorted(source, jnp.arange(layout.room + 1, dtype=jnp.int32))
        source, target = jnp.pad(source, (0, _CHUNK)), jnp.pad(target, (0, _CHUNK))
        hopeless = (given & (u == v)).sum(dtype=jnp.int32)
        return cls(source, target, first.astype(jnp.int32), hopeless)

    def tabulate(
        self, start: Array, shape: tuple[int, ...], column: Callable[[Array], Array]
    ) -> Array:
        """For the `shape[0]` units from `start`, their rivals counted by `column(rival)`.

        A column outside the shape is not counted. The work follows the edges of these units.
        """
        low, high = self.first[start], self.first[start + shape[0]]

        def add(chunk: Array, counts: Array) -> Array:
            edges = low + chunk * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
            cells = counts.at[self.source[edges] - start, column(self.target[edges])]
            ones = (edges < high).astype(jnp.int32)
            return cells.add(ones, mode="drop", wrap_negative_indices=False)

        chunks = -((low - high) // _CHUNK)
        return lax.fori_loop(jnp.int32(0), chunks, add, jnp.zeros(shape, jnp.int32))

    def depths(self, k: int) -> Array:
        """The rounds that each unit survives, if each round removes those with fewer than k rivals.

        Placed deepest first, a unit that was removed always finds a group without a rival.
        """
        real = jnp.arange(len(self.source), dtype=jnp.int32) < self.first[-1]

        def peel(left: Array, _: None) -> tuple[Array, Array]:
            edges = (real & left[self.target]).astype(jnp.int32)
            left &= jnp.zeros(len(left), jnp.int32).at[self.source].add(edges, mode="drop") >= k
            return left, left

        degrees = jnp.diff(self.first)
        left, rounds = lax.scan(peel, degrees > 0, length=_PEELS)
        return rounds.sum(axis=0, dtype=jnp.int32) + jnp.where(left, degrees, degrees > 0)


class Load(NamedTuple):
    """The load of the packing, the units' groups, and the number of clashes."""

    packing: Array
    labels: Array
    clashes: Array


@dataclasses.dataclass(frozen=True)
class Separation:
    """The rules of a `Packing`, and rivals apart."""

    soft: ClassVar[bool] = True

    packing: Packing
    rivals: Rivals

    def _by_group(self, labels: Array, start: Array, units: int) -> Array:
        """The rivals `(units, k)` that each unit from `start` has in each group."""
        return self.rivals.tabulate(start, (units, len(self.packing.even)), lambda v: labels[v])

    def start(self, seed: Array) -> Array:
        """Each unit to a group where it has fewest rivals so far, the most constrained first."""
        return self.packing.greedy(
            seed,
            self.rivals.depths(len(self.packing.even)),
            lambda labels, unit: _CLASH * self._by_group(labels, unit, 1)[0],
        )

    def load(self, labels: Array) -> Load:
        source, target, first, hopeless = self.rivals
        edges = jnp.arange(len(source), dtype=jnp.int32) < first[-1]
        clashes = (edges & (labels[source] == labels[target])).sum(dtype=jnp.int32) // 2
        return Load(self.packing.load(labels), labels, clashes + hopeless)

    def excess(self, load: Load) -> Array:
        return self.packing.excess(load.packing) + load.clashes

    def clashing(self, load: Load) -> Array:
        return load.clashes > 0

    def _joining(self, load: Load, a: Window, groups: Array) -> tuple[Array, Array]:
        """The clashes that each unit would gain in each of the groups, and those that it has."""
        counts = self._by_group(load.labels, a.start, len(a.labels))
        own = jnp.take_along_axis(counts, a.labels[:, None], axis=1)
        return counts[:, groups] - own, own

    def _focused(self, load: Load, harm: Array, involved: Array) -> Array:
        """Harmless moves abound, and would keep a tabu search from ever moving a clashing unit."""
        return jnp.where(self.clashing(load) & ~involved & (harm >= 0), harm + _IDLE, harm)

    def swaps(self, load: Load, a: Window, b: Window) -> Array:
        (there, of_a), (back, of_b) = (
            self._joining(load, a, b.labels),
            self._joining(load, b, a.labels),
        )
        mutual = self.rivals.tabulate(a.start, there.shape, lambda v: v - b.start)
        harm = self.packing.swaps(load.packing, a, b) + there + back.T - 2 * mutual
        return self._focused(load, harm, of_a + of_b.T > 0)

    def transfers(self, load: Load, a: Window, groups: Array) -> Array:
        there, own = self._joining(load, a, groups)
        return self._focused(load, self.packing.transfers(load.packing, a, groups) + there, own > 0)

    def update(self, load: Load, move: Move) -> Any:
        labels, clashes = load.labels, load.clashes
        for unit, old, new, go in [
            (move.u, move.g, move.h, move.go),
            (move.v, move.h, move.g, move.swap),
        ]:
            counts = self._by_group(labels, unit, 1)[0]
            clashes += go * (counts[new] - counts[old])
            labels = labels.at[unit].add(go * (new - old))
        return Load(self.packing.update(load.packing, move), labels, clashes)
