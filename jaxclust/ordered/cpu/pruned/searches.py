"""The pruned searches in the form that the kernels run."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.backtrack import ends_by_layer, partitions_by_layer, penalised_partition
from jaxclust.ordered.cpu.pruned.backtrack import every_end, labels_of
from jaxclust.ordered.cpu.pruned.functional import Functional
from jaxclust.ordered.cpu.pruned.inequality import Inequality
from jaxclust.ordered.cpu.pruned.readers import BLOCK, SLAB
from jaxclust.ordered.cpu.pruned.squares import squared_error
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Series, Spec
from jaxclust.runtime.cpu.lanes import NO_LANES
from jaxclust.runtime.staging import LONG_WORK


def _work(usual: float, unpruned: float) -> float:
    """The usual work, raised so that a job that failed pruning would make long shows progress."""
    return usual + 2 * LONG_WORK * (unpruned > 8 * LONG_WORK)


def table_size(spec: Spec, n: int, d: int) -> float:
    """The numbers for each row of a cost's tables, where a summary is kept for each row."""
    kind = spec.kind
    return 3.0 * kind.score_size(n, d) if issubclass(kind, SummaryCost) else kind.table_size(n, d)


def _variable(series: Series) -> tuple[Array, Array | None]:
    return series.rows.x[:, 0], series.rows.w


class FunctionalPenalty(PenaltySearch):
    """Functional pruning under a penalty, for squared error on one column with no `max_size`.

    Attributes:
        room: See `Functional`.
    """

    spec: Spec
    room: int | None = None

    def _plan(self, n: int) -> Functional:
        return Functional(n, self.spec.min_size, room=self.room)

    def work(self, n: int, d: int) -> float:
        return _work(350.0 * n, n * n / 2)

    def footprint(self, n: int, d: int) -> float:
        return max(self.memory(n, d), NO_LANES)

    def memory(self, n: int, d: int) -> float:
        return n * (10.0 if self.spec.min_size == 1 else 26.0)

    def stages(self, n: int, d: int) -> int:
        return self._plan(n).stages

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        return self._plan(series.rows.size).start(*_variable(series)), penalty

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        (state, penalty), plan = state, self._plan(series.rows.size)
        return plan.advance(*_variable(series), series.rows.n, penalty, state, stage), penalty

    def partition(self, series: Series, state: Any) -> Partitions:
        ends = every_end(series, state[0].tables.starts[0])
        loss = squared_error(*_variable(series), ends)
        return Partitions(ends, jnp.where(series.rows.n < self.spec.min_size, jnp.inf, loss))

    def labels(self, ends: Array, size: int) -> Array:
        return labels_of(ends, size)


class FunctionalPath(PathSearch):
    """Functional pruning for every k, for squared error on one column with no `max_size`."""

    spec: Spec
    prefixes: bool = False
    room: int | None = None

    def _plan(self, n: int) -> Functional:
        return Functional(n, self.spec.min_size, self.max_k, self.prefixes, self.room)

    def work(self, n: int, d: int) -> float:
        return _work(1000.0 * n * self.max_k, self.max_k * n * n / 2)

    def footprint(self, n: int, d: int) -> float:
        return max(self.memory(n, d), NO_LANES)

    def memory(self, n: int, d: int) -> float:
        layer = 5.0 if self.prefixes else 1.0
        return FunctionalPenalty(self.spec).memory(n, d) + self.max_k * (layer * n + self.max_k)

    def stages(self, n: int, d: int) -> int:
        return self._plan(n).stages

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        return self._plan(series.rows.size).start(*_variable(series))

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        plan = self._plan(series.rows.size)
        return plan.advance(*_variable(series), series.rows.n, None, state, stage)

    def losses(self, series: Series, state: Any) -> Array:
        return self.partitions(series, state, jnp.arange(self.max_k, dtype=jnp.int32) + 1).loss

    def partitions(self, series: Series, state: Any, ks: Array) -> Partitions:
        ends = ends_by_layer(series, state.tables.starts, ks)
        losses = lax.map(lambda ends: squared_error(*_variable(series), ends), ends)
        return Partitions(
            ends, jnp.where(ks <= series.rows.n // self.spec.min_size, losses, jnp.inf)
        )

    def prefix_losses(self, series: Series, state: Any) -> Array:
        return state.tables.losses[1:, 1:-1, 0]


class InequalityPenalty(PenaltySearch):
    """Inequality pruning under a penalty, for any cost that cutting never raises."""

    spec: Spec

    def work(self, n: int, d: int) -> float:
        entry = 1 + self.spec.kind.effort * d
        return _work(1000 * n * entry, n * min(n / 2, self.spec.max_size or n) * entry)

    def footprint(self, n: int, d: int) -> float:
        return max(self.memory(n, d), NO_LANES)

    def memory(self, n: int, d: int) -> float:
        return n * (10 + table_size(self.spec, n, d))

    def stages(self, n: int, d: int) -> int:
        return -(-n // SLAB)

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        return Inequality(series, penalty).start(), penalty

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        return Inequality(series, state[1]).advance(state[0], stage), state[1]

    def partition(self, series: Series, state: Any) -> Partitions:
        return penalised_partition(series, every_end(series, state[0].starts[0]), state[0].costs[0])


class InequalityPath(PathSearch):
    """Inequality pruning for every k, for any cost that cutting never raises."""

    spec: Spec
    prefixes: bool = False

    def _search(self, series: Series) -> Inequality:
        return Inequality(series, None, self.max_k, self.prefixes)

    def work(self, n: int, d: int) -> float:
        entry = self.max_k + self.spec.kind.effort * d
        pairs = n * min(n / 2, self.spec.max_size or n)
        return _work((1000 * n + pairs / BLOCK) * entry, pairs * entry)

    def footprint(self, n: int, d: int) -> float:
        return max(self.memory(n, d), NO_LANES)

    def memory(self, n: int, d: int) -> float:
        return n * (5 * self.max_k + 4 + table_size(self.spec, n, d)) + self.max_k**2

    def stages(self, n: int, d: int) -> int:
        return -(-n // SLAB)

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        return self._search(series).start()

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        return self._search(series).advance(state, stage)

    def losses(self, series: Series, state: Any) -> Array:
        return state.losses[0][1:, series.rows.n]

    def partitions(self, series: Series, state: Any, ks: Array) -> Partitions:
        return partitions_by_layer(series, state.starts, state.costs, ks)

    def prefix_losses(self, series: Series, state: Any) -> Array:
        return state.losses[0][1:, 1 : series.rows.size + 1]
