"""The costs of runs of rows that grow by one row at a time, as the dense search reads them.

Arrays are `[column, run, lane]`. Each step is materialized, since XLA would otherwise repeat it
inside every later one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.cpu.rbf import kernel_diameters
from jaxclust.ordered.search import span
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.elementary import with_vector_logs
from jaxclust.runtime.cpu.extremes import lesser, unmasked
from jaxclust.runtime.cpu.scalars import get, part, pick, put, repeat


class Runs:
    """Runs of rows in every lane. A subclass defines `add`, or else `extend` and `prepend`.

    Attributes:
        zeros: One for each lane.
        block: The starts whose runs stay in the first-level cache, with a full set of lanes.
    """

    zeros: Array
    block: int = 3

    def forward(self, fill: Callable[["Runs"], Array]) -> Array:
        """`fill` of the quickest equivalent runs that need only `extend`."""
        return fill(self)

    def empty(self, count: int) -> Any:
        """That many runs of no rows."""
        raise NotImplementedError

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        """The runs of `held` rows with one more, and their costs. Below 0, a run has not begun."""
        raise NotImplementedError

    def extend(self, runs: Any, first: Array, count: int, row: Array) -> tuple[Any, Array]:
        """Append a row to the runs from `count` starts, and give their costs `[run, lane]`."""
        held = (row - span(first, count)).astype(self.zeros.dtype)
        return self.add(runs, row, held[:, None], False)

    def prepend(self, run: Any, row: Array, end: Array) -> tuple[Any, Array]:
        """Prepend a row to the run up to each lane's `end`, a float, and give its cost."""
        run, cost = self.add(run, row, (end - (row + 1).astype(end.dtype))[None], True)
        return run, cost[0]

    def _zeros(self, *shape: int) -> Array:
        return jnp.broadcast_to(self.zeros, (*shape, len(self.zeros)))


class StoredRuns(Runs):
    """Any cost, from its matrix `[last row, start, lane]`."""

    def __init__(self, matrix: Array) -> None:
        # Flat, since XLA would copy a matrix with one lane into another layout at every step.
        self.flat, self.size, self.zeros = matrix.ravel(), len(matrix), jnp.zeros_like(matrix[0, 0])

    def empty(self, count: int) -> None:
        return None

    def place(self, last: Array, start: Array) -> Array:
        """A run's place on the matrix's first two axes, taken as one."""
        return last * self.size + start

    def extend(self, runs: None, first: Array, count: int, row: Array) -> tuple[None, Array]:
        lanes = len(self.zeros)
        places = (self.place(row, first + slot) * lanes for slot in range(count))
        costs = [part(self.flat, (place,), (lanes,)) for place in places]
        return None, materialize(lambda: jnp.concatenate(costs)).reshape(count, lanes)

    def prepend(self, run: None, row: Array, end: Array) -> tuple[None, Array]:
        places = self.place(jnp.maximum(end.astype(jnp.int32) - 1, row), row)
        return None, materialize(lambda: pick(self.flat, places * len(end) + span(0, len(end))))


class KernelRuns(StoredRuns):
    """The kernel cost, from its matrix `[length - 1, start, lane]`."""

    def __init__(self, x: Array, w: Array, gamma: Array) -> None:
        super().__init__(kernel_diameters(x, w, gamma))

    def place(self, last: Array, start: Array) -> Array:
        return jnp.maximum(last - start, 0) * self.size + start


class MedianRuns(Runs):
    """Absolute error. A run keeps its loss about each of its rows, `[row, column, run, lane]`."""

    def __init__(self, x: Array, w: Array) -> None:
        self.x, self.w, self.zeros = x, w, jnp.zeros_like(w[0])

    def empty(self, count: int) -> Array:
        return self._zeros(*self.x.shape[:2], count)

    def add(self, runs: Array, row: Array, held: Array, backward: bool) -> tuple[Array, Array]:
        new = get(self.x, row)
        weight = materialize(lambda: jnp.where(held >= 0, get(self.w, row)[None], 0)[None])

        def meet(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (runs, least, own), other = state, row + (i + 1) * (1 if backward else -1)
            gap = materialize(lambda: jnp.abs(get(self.x, other) - new))[:, None]
            runs = put(runs, get(runs, other) + weight * gap, other)
            member = jnp.where(held > i.astype(held.dtype), get(self.w, other)[None], 0)[None]
            return runs, unmasked(lesser(least, get(runs, other))), own + member * gap

        none = jnp.zeros_like(runs[0])
        others = held.max().astype(jnp.int32)
        runs, least, own = repeat(others, meet, (runs, none + jnp.inf, none))
        return put(runs, own, row), materialize(lambda: add_columns(lesser(least, own)))


class MergedRuns(Runs):
    """Any cost with a summary, by its own `merge`."""

    def __init__(self, cost: SummaryCost, context: Any, rows: Any) -> None:
        self.cost, self.context, self.rows = cost, context, rows
        self.zeros = jnp.zeros_like(jax.tree.leaves(rows)[0][0, 0])

    def empty(self, count: int) -> Any:
        return jax.tree.map(lambda a: self._zeros(len(a), count), self.rows)

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        def own(rows: Array) -> Array:
            return jnp.where(held[None] >= 0, lax.dynamic_slice_in_dim(rows, row, 1, 1), 0)

        runs = materialize(
            lambda: with_vector_logs(self.cost.merge)(runs, jax.tree.map(own, self.rows))
        )
        return runs, materialize(lambda: with_vector_logs(self.cost.value)(runs, self.context))
