"""The k-means kernel: restarts, then swaps, each followed by a local search."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans import groups as grouping
from jaxclust.clustering.kmeans import starts
from jaxclust.clustering.kmeans.cpu import points as cpu
from jaxclust.clustering.kmeans.cpu.lloyd import lloyd_by_changes
from jaxclust.clustering.kmeans.lloyd import Descent, lloyd
from jaxclust.clustering.kmeans.points import Origin, Points
from jaxclust.clustering.kmeans.result import UNITS, Clustering
from jaxclust.clustering.kmeans.transfers import transfers
from jaxclust.clustering.restarts import best_search, round_width
from jaxclust.core.kernel import LOCATION, Params, Rows, StagedKernel
from jaxclust.core.precision import Units
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments

RANDOM_STARTS = ("k-means++", "random", "random-partition")

_BUDGET = 2**24  # n (k + 8) (d + 4), summed over the searches that the defaults allow
_MOST_RESTARTS = 10
_MOST_SWAPS = 400
_FIRST_SWAP = 2**31  # swap j draws from fold_in(key, _FIRST_SWAP + j)


class Problem(NamedTuple):
    """What every search of one problem reads."""

    points: Points
    origin: Origin


class Best(NamedTuple):
    """The best search so far, its loss, and each row's squared distance to its centre."""

    descent: Descent
    loss: Array
    gaps: Array


class KMeans(StagedKernel):
    """One stage is a round of local searches. `restarts` or `swaps` of None go by the size.

    Attributes:
        init: A name of `RANDOM_STARTS`, "density", "sum-score", "centers" or "labels".
    """

    k: int
    method: str
    init: str
    restarts: int | None
    swaps: int | None
    tuned: bool = False

    def effort(self, n: Any, d: int, k: Any) -> tuple[Any, Any]:
        """The restarts and swaps for `n` real rows and `k` clusters, which may be traced."""
        static = isinstance(n, int) and isinstance(k, int)
        least, most = (min, max) if static else (jnp.minimum, jnp.maximum)
        searches = _BUDGET // (d + 4) // (k + 8) // most(n, 1)
        restarts: Any = self.restarts
        swaps: Any = self.swaps
        if restarts is None:
            restarts = most(least(searches // 4, _MOST_RESTARTS), 1)
        if swaps is None:
            swaps = most(least(searches - restarts, least(3 * least(k, 99) ** 2, _MOST_SWAPS)), 0)
        return restarts, swaps

    def width(self, n: int, d: int) -> int:
        """The searches that run at once: as many as there are restarts, or one on a CPU."""
        numbers = n * (3.0 * d + 12 + self.k)
        return 1 if self.tuned else round_width(self.effort(n, d, self.k)[0], numbers)

    def stages(self, n: int, d: int) -> int:
        return -(-sum(self.effort(n, d, self.k)) // self.width(n, d))

    def __call__(self, rows: Rows, params: Params) -> Any:
        if (
            self.tuned
            and cpu.is_small(rows.x, self.k)
            and self.init not in ("density", "sum-score")
        ):
            return cpu.as_one_function(self.solve, rows, params)
        return self.solve(rows, params)

    def solve(self, rows: Rows, params: Params) -> Any:
        """All stages."""
        problem, best = KMeans.start(self, rows, params)
        total = sum(self.effort(rows.n, rows.x.shape[1], self.k))
        if isinstance(total, int) and total == 1:
            best = self._search(rows, params, problem, jnp.int32(0), best)
        else:
            best = self.searches(rows, params, problem, best, (0, total))
        return self.finish(rows, params, (problem, best))

    def start(self, rows: Rows, params: Params) -> Any:
        by_lloyd = self.method == "lloyd"
        problem = Problem(
            *(cpu.points_of(rows, self.k, by_lloyd) if self.tuned else Points.of(rows))
        )
        (size, d), dtype = rows.x.shape, rows.x.dtype
        blank = Descent.before(jnp.zeros(size, jnp.int32), jnp.zeros((self.k, d), dtype))
        return problem, Best(blank, jnp.full((), jnp.inf, dtype), jnp.zeros(size, dtype))

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        (problem, best), width = state, self.width(*rows.x.shape)
        stop = jnp.minimum((stage + 1) * width, sum(self.effort(rows.n, rows.x.shape[1], self.k)))
        return problem, self.searches(rows, params, problem, best, (stage * width, stop))

    def searches(
        self, rows: Rows, params: Params, problem: Problem, best: Best, numbers: tuple[Any, Any]
    ) -> Best:
        """The best after a range of searches. Along a path, search -1 adds a centre to `best`."""

        def wins(found: Best, best: Best) -> Array:
            # The same partition under other labels must not win by rounding.
            share = 1 - 16 * jnp.finfo(best.loss.dtype).eps
            return jnp.isinf(best.loss) | (found.loss < best.loss * share)

        k = self.k if problem.points.used is None else problem.points.used
        restarts = self.effort(rows.n, rows.x.shape[1], k)[0]
        search = functools.partial(self._search, rows, params, problem)
        return best_search(search, wins, best, numbers, restarts, self.width(*rows.x.shape))

    def finish(self, rows: Rows, params: Params, state: Any) -> Any:
        (points, origin), (descent, _, _) = state
        labels = descent.labels
        groups, squares = points.run(grouping.measure, labels, descent.groups.centers)
        sizes = groups.members
        if points.w is not None:  # rows without weight took no part
            labels = jnp.where(points.counted, labels, points.nearest(groups.centers))
            every_row = dataclasses.replace(points, w=None)
            sizes = every_row.run(grouping.measure, labels, groups.centers)[0].members
        withinss = origin.squares(squares)
        loss = points.total(withinss)
        status = first_status(
            *self._faults(rows, params),
            (points.in_use(groups.members, 1).min() == 0, Status.INFEASIBLE),
            (~jnp.isfinite(loss), Status.OVERFLOW),
            (~descent.converged, Status.NOT_CONVERGED),
        )
        labels = jnp.where(rows.mask, labels, -1)
        centers = points.in_use(origin.leave(groups.centers), jnp.nan)
        return Clustering(labels, centers, sizes, withinss, loss, descent.n_iter, status)

    def _faults(self, rows: Rows, params: Params) -> list[tuple[Array, Status]]:
        """What may be wrong with a given start."""
        if self.init == "centers":
            return [(~jnp.isfinite(params["start"]).all(), Status.NONFINITE)]
        if self.init == "labels":
            outside = (params["labels"] < 0) | (params["labels"] >= self.k)
            return [((outside & rows.mask).any(), Status.OUT_OF_DOMAIN)]
        if "radius" in params:
            return [(~((params["radius"] >= 0) & (params["apart"] >= 0)), Status.OUT_OF_DOMAIN)]
        return []

    def _search(
        self, rows: Rows, params: Params, problem: Problem, number: Array, best: Best
    ) -> Best:
        points, start = problem.points, self.begin(rows, params, problem, best, number)
        descent = self.descend(points, start, params["max_iter"])
        gaps = points.gaps(descent.labels, descent.groups.centers)
        return Best(descent, points.total(points.weights * gaps), gaps)

    def descend(self, points: Points, start: Descent, max_iter: Array) -> Descent:
        """Go on with a search until it converges or has made `max_iter` passes in all."""
        if self.method != "lloyd":
            return points.run(functools.partial(transfers, method=self.method), start, max_iter)
        if self.tuned and not cpu.is_small(points.data, self.k):
            return lloyd_by_changes(points, start, max_iter)
        return points.run(lloyd, start, max_iter)

    def begin(
        self, rows: Rows, params: Params, problem: Problem, best: Best, stage: Array
    ) -> Descent:
        """The start of search number `stage`: a fresh one, or a change to the best so far."""
        points = problem.points
        k: Any = self.k if points.used is None else points.used
        restarts, swaps = self.effort(rows.n, points.data.shape[1], k)
        key: Any = None
        draws: Any = None
        if "key" in params:
            number = (stage - restarts).astype(jnp.uint32) + jnp.uint32(_FIRST_SWAP)
            number = jnp.where(stage < restarts, stage.astype(jnp.uint32), number)
            key = jax.random.fold_in(params["key"], number)
            draws = jax.random.uniform(key, (self.k, starts.candidates(self.k)), jnp.float32)

        def fresh() -> tuple[Array | None, Array]:
            return self._first(params, problem, k, key, draws)

        def swapped() -> tuple[Array | None, Array]:
            groups = best.descent.groups
            centers: Any = None
            if swapping:
                centers = starts.relocated(points, groups, best.gaps, draws[0])
            if points.used is not None:
                more = starts.grown(points, groups.centers, best.gaps, k - 1)
                centers = more if centers is None else jnp.where(stage < 0, more, centers)
            return points.nearest(centers) if self._from_labels else None, centers

        swapping = not isinstance(swaps, int) or swaps > 0
        if swapping or points.used is not None:
            labels, centers = lax.cond((stage >= 0) & (stage < restarts), fresh, swapped)
        else:
            labels, centers = fresh()
        if self.method == "lloyd":
            labels = jnp.full(rows.size, -1, jnp.int32)
        return Descent.before(points.nearest(centers) if labels is None else labels, centers)

    @property
    def _from_labels(self) -> bool:
        return self.init in ("labels", "random-partition", "sum-score")

    def _first(
        self, params: Params, problem: Problem, k: Any, key: Any, draws: Any
    ) -> tuple[Array | None, Array]:
        """The labels of a start, if it has any, and its centres."""
        points, origin = problem.points, problem.origin
        if self.init == "centers":
            far = 2.0 ** (jnp.finfo(points.data.dtype).maxexp // 2 - 12)  # with a finite square
            return None, jnp.clip(jnp.nan_to_num(origin.enter(params["start"])), -far, far)
        if self.init == "density":
            if "radius" in params:
                radius, apart = params["radius"] / origin.unit, params["apart"] / origin.unit
                return None, starts.densest(points, self.k, radius, apart)
            radius = starts.default_radius(points, k)
            return None, starts.densest(points, self.k, radius, 2 * radius)
        if not self._from_labels:
            return None, starts.seeds(points, draws, greedy=self.init == "k-means++")
        if self.init == "labels":
            labels = jnp.clip(params["labels"], 0, k - 1).astype(jnp.int32)
        elif self.init == "sum-score":
            labels = starts.sum_scores(points, k)
        else:
            labels = starts.random_partition(len(points.data), k, key)
        anchors = jnp.zeros((self.k, points.data.shape[1]), points.data.dtype)
        anchors = points.run(grouping.measure, labels, anchors)[0].centers
        labels, groups = points.run(grouping.regroup, labels, anchors)
        return labels, groups.centers

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        return rescore(rows, result.labels, self.k)

    def work(self, n: int, d: int) -> float:
        pairs = n * n if self.init == "density" else 0
        return (10.0 * sum(self.effort(n, d, self.k)) * n * self.k + pairs) * (d + 4)

    def footprint(self, n: int, d: int) -> float:
        return cpu.footprint(n, d) if self.tuned else self.width(n, d) * n * (3.0 * d + 12 + self.k)

    def least_rows(self) -> int:
        return self.k

    def units(self) -> Units:
        return UNITS | {"start": LOCATION, "radius": 1, "apart": 1}

    def explain(self, status: Status) -> str:
        return {
            Status.NONFINITE: "x or init holds NaN or infinite values",
            Status.INFEASIBLE: f"there are fewer than k={self.k} rows with weight; lower k",
            Status.OUT_OF_DOMAIN: f"the labels in init must lie between 0 and k - 1 = {self.k - 1}"
            if self.init == "labels"
            else "the radius and the separation in init must not be negative",
            Status.NOT_CONVERGED: "k-means did not converge, and its last partition is kept; "
            "raise max_iter",
        }.get(status) or super().explain(status)


def rescore(rows: Rows, labels: Array, k: int) -> dict[str, Array]:
    """The centres and sums of squares as differentiable functions of the rows and weights."""
    _, centers, withinss = moments.by_group(rows.x, rows.weights, jnp.maximum(labels, 0), k)
    return {"centers": centers, "withinss": withinss, "loss": withinss.sum()}
