"""A single long search, one pass at a time, so that it shows progress and heeds Ctrl-C."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.kmeans.result import Clustering
from jaxclust.clustering.kmeans.search import KMeans
from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Kernel, Params, Rows, StagedKernel
from jaxclust.core.precision import Units
from jaxclust.core.status import Status
from jaxclust.runtime import staging

_MOST_STAGES = 1000  # the last one takes all the passes that are left


class Passes(StagedKernel):
    """The one search of `kmeans`, with a pass as a stage."""

    kmeans: KMeans
    count: int

    def stages(self, n: int, d: int) -> int:
        return self.count

    def start(self, rows: Rows, params: Params) -> Any:
        problem, best = self.kmeans.start(rows, params)
        start = self.kmeans.begin(rows, params, problem, best, jnp.int32(0))
        return problem, best._replace(descent=start)

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        problem, best = state
        limit = jnp.where(stage + 1 < self.count, stage + 1, params["max_iter"])
        return problem, best._replace(descent=self.kmeans.descend(problem, best.descent, limit))

    def finish(self, rows: Rows, params: Params, state: Any) -> Clustering:
        return self.kmeans.finish(rows, params, state)

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        return self.kmeans.rescore(rows, params, result)

    def work(self, n: int, d: int) -> float:
        return self.kmeans.work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return self.kmeans.footprint(n, d)

    def units(self) -> Units:
        return self.kmeans.units()

    def explain(self, status: Status) -> str:
        return self.kmeans.explain(status)


def by_passes(kernel: KMeans, problems: Problems, max_iter: int) -> Kernel:
    """The kernel, in passes if it is one long search on one problem."""
    n, d = problems.n, problems.d
    if problems.batched or kernel.stages(n, d) > 1 or kernel.work(n, d) <= staging.LONG_WORK:
        return kernel
    return Passes(kernel, min(int(max_iter), _MOST_STAGES))
