"""A single long search, one pass at a time, so that it shows progress and heeds Ctrl-C."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.kmeans.search import KMeans
from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Params, Rows
from jaxclust.runtime import staging

_MOST_STAGES = 1000  # the last one takes all the passes that are left


class Passes(KMeans):
    """The one search of `kmeans`, with a pass as a stage."""

    count: int = 1

    def stages(self, n: int, d: int) -> int:
        return self.count

    def start(self, rows: Rows, params: Params) -> Any:
        problem, best = super().start(rows, params)
        return problem, best._replace(descent=self.begin(rows, params, problem, best, jnp.int32(0)))

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        problem, best = state
        limit = jnp.where(stage + 1 < self.count, stage + 1, params["max_iter"])
        return problem, best._replace(descent=self.descend(problem.points, best.descent, limit))


def by_passes(kernel: KMeans, problems: Problems, max_iter: int) -> KMeans:
    """The kernel, in passes if it is one long search on one problem."""
    n, d = problems.n, problems.d
    several = problems.batched or sum(kernel.effort(n, d, kernel.k)) > 1
    if several or kernel.work(n, d) <= staging.LONG_WORK:
        return kernel
    return Passes(**vars(kernel), count=min(int(max_iter), _MOST_STAGES))
