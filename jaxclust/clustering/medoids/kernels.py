"""The kernels of `kmedoids`. A long lone search runs in stages, so that it shows progress."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.medoids import pam
from jaxclust.clustering.medoids.cpu.fasterpam import CpuFasterPam
from jaxclust.clustering.medoids.cpu.matrix import is_faulty
from jaxclust.clustering.medoids.fasterpam import MOST_PASSES, FasterPam, Search
from jaxclust.clustering.medoids.result import Medoids
from jaxclust.clustering.medoids.swaps import assign
from jaxclust.core.indexing import either, when
from jaxclust.core.kernel import Params, Rows, StagedKernel
from jaxclust.core.precision import Units
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric

_SHOWN_PASSES = 8  # of one FasterPAM search; the last takes all that are left
_STAGES = 100


class _MedoidsKernel(StagedKernel):
    """The state of the stages starts with the matrix, unless it is given, and its status."""

    k: int
    metric: Metric
    tuned: bool = False

    def _matrix(self, rows: Rows) -> tuple[Array, Array]:
        """The matrix and its status. A given one is read as it is, with its rounding errors."""
        given = self.metric.precomputed
        if not self.tuned:
            matrix, status = self.metric.matrix(rows)
            return rows.x if given else matrix, status
        if given:
            faulty = CpuFasterPam.compiled(is_faulty)(rows.x)
            return rows.x, first_status((faulty, Status.OUT_OF_DOMAIN))
        # Or XLA keeps a second matrix for the readers of a few rows.
        return CpuFasterPam.written_once(lambda: self.metric.matrix(rows))

    def _kept(self, rows: Rows) -> tuple[Array | None, Array]:
        matrix, status = self._matrix(rows)
        return None if self.metric.precomputed else matrix, status

    def _problem(self, rows: Rows, matrix: Array | None) -> tuple[Array, Array]:
        """The matrix, and weights of which at least k are positive."""
        enough = (rows.weights > 0).sum() >= self.k
        return rows.x if matrix is None else matrix, jnp.where(enough, rows.weights, 1)

    def _result(
        self, rows: Rows, matrix: Array | None, status: Array, medoids: Array, settled: Array
    ) -> Medoids:
        matrix, weights = self._problem(rows, matrix)
        medoids, slots = jnp.sort(medoids), jnp.arange(self.k, dtype=jnp.int32)
        itself = medoids[:, None] == jnp.arange(rows.size, dtype=jnp.int32)[None]
        reach = jnp.where(itself, 0, jnp.maximum(matrix[medoids], 0))
        near = assign(reach)
        labels = jnp.where(rows.mask, near.slot.at[medoids].set(slots), -1)
        sizes = (labels[:, None] == slots[None]).sum(axis=0, dtype=jnp.int32)
        status = first_status(
            (status != 0, status),
            ((rows.weights > 0).sum() < self.k, Status.INFEASIBLE),
            # A search compares worse losses than the last, and they too must be finite.
            (~jnp.isfinite((weights * reach.max(axis=0)).sum()), Status.OVERFLOW),
            (~settled, Status.NOT_CONVERGED),
        )
        return Medoids(medoids, labels, sizes, (weights * near.first).sum(), status)

    def work(self, n: int, d: int) -> float:
        return (20.0 + 4 * self.k + (0 if self.metric.precomputed else d)) * n * n

    def footprint(self, n: int, d: int) -> float:
        return 2.0 * n * n

    def least_rows(self) -> int:
        return self.k

    def units(self) -> Units | None:
        return self.metric.units(loss=1)

    def rescore(self, rows: Rows, params: Params, result: Medoids) -> dict[str, Array]:
        reach = self.metric.prepare(rows).from_rows(result.medoids)
        own = jnp.take_along_axis(reach, jnp.maximum(result.labels, 0)[None], axis=0)[0]
        return {"loss": (rows.weights * own).sum()}

    def explain(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return f"k={self.k} needs at least as many rows of positive weight; lower k"
        return self.metric.explain(status)


class Pam(_MedoidsKernel):
    """PAM. A stage adds one medoid or makes one swap, and the last makes all that are left."""

    def __call__(self, rows: Rows, params: Params) -> Medoids:
        matrix, status = self._matrix(rows)
        return self._result(rows, matrix, status, *pam.pam(*self._problem(rows, matrix), self.k))

    def stages(self, n: int, d: int) -> int:
        return 2 * self.k + 10

    def start(self, rows: Rows, params: Params) -> Any:
        medoids, far = jnp.full(self.k, -1, jnp.int32), jnp.full_like(rows.weights, jnp.inf)
        return self._kept(rows), (medoids, jnp.bool(False), far)

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        (matrix, status), (medoids, settled, first) = state
        problem, going = self._problem(rows, matrix), (status == 0) & ~settled
        medoids, first = when(
            going & (stage < self.k), lambda s: pam.add_best(*problem, stage, *s), (medoids, first)
        )
        limit = jnp.where(stage + 1 < self.stages(*rows.x.shape), 1, pam.most_swaps(self.k))
        medoids, ended = pam.swap_best(*problem, medoids, (going & (stage >= self.k)) * limit)
        return state[0], (medoids, settled | ended, first)

    def finish(self, rows: Rows, params: Params, state: Any) -> Medoids:
        return self._result(rows, *state[0], *state[1][:2])


class Faster(_MedoidsKernel):
    """FasterPAM, whose params are "key", "restarts" and "swaps".

    Attributes:
        width: The searches that run at once.
        effort: Roughly the fresh searches that a long lone job amounts to.
    """

    width: int = 1
    effort: int = 1

    def for_cpu(self) -> Self:
        return dataclasses.replace(self, tuned=True, width=1)

    @property
    def _form(self) -> type[FasterPam]:
        return CpuFasterPam if self.tuned else FasterPam

    def __call__(self, rows: Rows, params: Params) -> Medoids:
        def search(matrix: Array, weights: Array, params: Params, status: Array) -> Any:
            count = jnp.where(status == 0, params["restarts"] + params["swaps"], 0)
            searches = self._form(matrix, weights, self.k)
            best = searches.best(params["key"], params["restarts"], count, self.width)
            return best.choice.medoids, best.settled

        matrix, status = self._matrix(rows)
        found = self._form.compiled(search)(*self._problem(rows, matrix), params, status)
        return self._result(rows, matrix, status, *found)

    def stages(self, n: int, d: int) -> int:
        return _STAGES

    def start(self, rows: Rows, params: Params) -> Any:
        matrix, status = self._kept(rows)
        blank = self._form(*self._problem(rows, matrix), self.k).start()
        return (matrix, status), (blank, blank._replace(prices=None))

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        """A hundredth of the passes, of one search after another."""

        def passes(matrix: Array, weights: Array, params: Params, span: Array, both: Any) -> Any:
            searches, key, restarts = (
                self._form(matrix, weights, self.k),
                params["key"],
                params["restarts"],
            )

            def one_pass(tick: Array, both: tuple[Search, Search]) -> tuple[Search, Search]:
                (search, best), (number, made) = both, jnp.divmod(tick, _SHOWN_PASSES)
                last = made == _SHOWN_PASSES - 1

                search = when(
                    made == 0,
                    lambda old: searches.begin(
                        key, number, restarts, best._replace(prices=old.prices)
                    ),
                    search,
                )
                search = searches.descend(search, jnp.where(last, MOST_PASSES, 1))
                wins = last & searches.wins(search, best)
                return search, either(wins, search._replace(prices=None), best)

            return lax.fori_loop(span[0], span[1], one_pass, both)

        (matrix, status), both = state
        ticks = jnp.where(status == 0, (params["restarts"] + params["swaps"]) * _SHOWN_PASSES, 0)
        ends = stage + jnp.arange(2, dtype=jnp.int32)
        span = ticks // _STAGES * ends + ticks % _STAGES * ends // _STAGES
        return state[0], self._form.compiled(passes)(
            *self._problem(rows, matrix), params, span, both
        )

    def finish(self, rows: Rows, params: Params, state: Any) -> Medoids:
        (matrix, status), (_, best) = state
        return self._result(rows, matrix, status, best.choice.medoids, best.settled)

    def work(self, n: int, d: int) -> float:
        return self.effort * super().work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return self.width * super().footprint(n, d)
