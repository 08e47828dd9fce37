"""k-means for every k up to a limit, and Hartigan's rule for choosing among them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.kmeans import search
from jaxclust.clustering.kmeans.options import configure
from jaxclust.clustering.kmeans.result import Clustering
from jaxclust.core import frames
from jaxclust.core.checks import check_count, check_memory, is_traced
from jaxclust.core.indexing import put
from jaxclust.core.inputs import load
from jaxclust.core.kernel import Params, Rows, StagedKernel
from jaxclust.core.precision import Units
from jaxclust.core.results import Result, blank, remember, source_of
from jaxclust.core.status import Status, is_fatal
from jaxclust.geometry.pairwise import ratio
from jaxclust.runtime.solve import solve

if TYPE_CHECKING:
    import pandas as pd

_RULE_OF_THUMB = 10


class ClusterPath(Result):
    """The partitions for k = 1..max_k. In a batch every field has a leading axis.

    Attributes:
        losses: The loss for each k, `(max_k,)`. It never rises.
        hartigan: (loss(k) / loss(k + 1) - 1) (n - k - 1) for k = 1..max_k - 1.
        r_squared: 1 - loss(k) / loss(1) for each k.
        increments: What each further cluster adds to `r_squared`, `(max_k - 1,)`.
        k: The first k whose `hartigan` is at most 10, or max_k if there is none.
        labels: The labels for each k, `(max_k, n)`.
        centers: `(max_k, max_k, d)`, padded with NaN. `sizes` and `withinss` are padded with 0.
        n_iter: The passes of the search that gave each partition.
        status: A `Status`. `NOT_CONVERGED` may concern any k.
    """

    losses: Array
    hartigan: Array
    r_squared: Array
    increments: Array
    k: Array
    labels: Array
    centers: Array
    sizes: Array
    withinss: Array
    n_iter: Array
    status: Array

    def at(self, k: Any) -> Clustering:
        """The partition into `k` clusters.

        Args:
            k: From 1 to max_k. It may be traced, or an array with an entry for each problem, such
                as `path.k`. The clusters then keep their padding up to max_k.

        Returns:
            A `Clustering`, as from `kmeans`.
        """
        lead, max_k = self.losses.ndim - 1, self.losses.shape[-1]
        parts: Any = self.labels, self.centers, self.sizes, self.withinss, self.losses, self.n_iter
        if not is_traced(k) and np.ndim(k) == 0:
            if (k := check_count("k", k)) > max_k:
                raise ValueError(f"k={k} is beyond this path's max_k={max_k}.")
            problems = (slice(None),) * lead
            labels, *clusters, loss, n_iter = (part[*problems, k - 1] for part in parts)
            centers, sizes, withinss = (part[*problems, :k] for part in clusters)
            return remember(
                Clustering(labels, centers, sizes, withinss, loss, n_iter, self.status),
                source_of(self),
            )
        xp: Any = np if isinstance(self.losses, np.ndarray) and not is_traced(k) else jnp
        k = xp.broadcast_to(xp.asarray(k), self.losses.shape[:-1])
        outside = ((k < 1) | (k > max_k)) & ~is_fatal(self.status)
        if not is_traced(outside) and outside.any():
            raise ValueError(f"k={k} must lie between 1 and this path's max_k={max_k}.")

        def pick(part: Any) -> Any:
            shape = (*k.shape, *[1] * (part.ndim - lead))
            index = xp.clip(k - 1, 0, max_k - 1).reshape(shape)
            value = xp.take_along_axis(part, index, axis=lead)
            return xp.where(outside.reshape(shape), blank(part.dtype), value).squeeze(lead)

        status = xp.where(outside, int(Status.OUT_OF_DOMAIN), self.status)
        return remember(Clustering(*[*map(pick, parts), status]), source_of(self))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each k. `hartigan` and `increment` judge the step to the next row."""
        return frames.tabulate(self, _table)


def _table(path: ClusterPath) -> "pd.DataFrame":
    import pandas as pd

    index = pd.RangeIndex(1, len(path.losses) + 1, name="k")
    columns = {
        "loss": path.losses,
        "r_squared": path.r_squared,
        "increment": np.append(path.increments, np.nan),
        "hartigan": np.append(path.hartigan, np.nan),
        "chosen": index == path.k,
    }
    return pd.DataFrame(columns, index=index)


class Path(search.KMeans):
    """One stage for each count of clusters up to `k`. They share one search, with it traced."""

    def stages(self, n: int, d: int) -> int:
        return self.k

    def solve(self, rows: Rows, params: Params) -> ClusterPath:
        return StagedKernel.__call__(self, rows, params)

    def start(self, rows: Rows, params: Params) -> Any:
        problem, best = super().start(rows, params)
        (max_k, d), dtype = best.descent.groups.centers.shape, rows.x.dtype
        shapes = (rows.size,), (max_k, d), (max_k,), (max_k,), (), (), ()
        dtypes = jnp.int32, dtype, jnp.int32, dtype, dtype, jnp.int32, jnp.int32
        fits = [jnp.zeros((max_k, *s), t) for s, t in zip(shapes, dtypes, strict=True)]
        return problem, best, Clustering(*fits)

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        problem, best, fits = state
        k = stage + 1
        narrowed = problem._replace(points=dataclasses.replace(problem.points, used=k))
        count = jnp.where(k == 1, 0, sum(self.effort(rows.n, rows.x.shape[1], k)))
        best = best._replace(loss=jnp.full_like(best.loss, jnp.inf))
        best = self.searches(rows, params, narrowed, best, (-1, count))
        fit = super().finish(rows, params, (narrowed, best))
        return problem, best, jax.tree.map(lambda all_k, one: put(all_k, one, stage), fits, fit)

    def finish(self, rows: Rows, params: Params, state: Any) -> ClusterPath:
        fits = state[2]
        criteria = _criteria(fits.loss, rows)
        enough = jnp.append(criteria["hartigan"] <= _RULE_OF_THUMB, True)
        fatal = jnp.where(is_fatal(fits.status), fits.status, 0).max()
        return ClusterPath(
            **criteria,
            k=jax.lax.argmax(enough, 0, jnp.int32) + 1,
            labels=fits.labels,
            centers=fits.centers,
            sizes=fits.sizes,
            withinss=fits.withinss,
            n_iter=fits.n_iter,
            status=jnp.where(fatal > 0, fatal, fits.status.max()),
        )

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        fits = jax.vmap(lambda labels: search.rescore(rows, labels, self.k))(result.labels)
        return _criteria(fits.pop("loss"), rows) | fits

    def work(self, n: int, d: int) -> float:
        return self.k * super().work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return super().footprint(n, d) + n * self.k

    def units(self) -> Units:
        return super().units() | {"losses": 2}

    def explain(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return f"there are fewer than max_k={self.k} rows with weight; lower max_k"
        return super().explain(status)


def _criteria(losses: Array, rows: Rows) -> dict[str, Array]:
    """What follows from the losses of these rows."""
    total, n = losses[0], (rows.weights > 0).sum(dtype=jnp.int32).astype(losses.dtype)
    kept = jnp.where(losses > jnp.finfo(losses.dtype).eps ** 3 * total, losses, 0)  # less is noise
    gains, rest = kept[:-1] - kept[1:], kept[1:]
    freedom = n - jnp.arange(2, len(losses) + 1, dtype=losses.dtype)
    index = jnp.where(rest > 0, ratio(gains, rest) * freedom, jnp.inf)
    return {
        "losses": losses,
        "hartigan": jnp.where((gains > 0) & (freedom > 0), index, 0),
        "r_squared": ratio(total - kept, total),
        "increments": ratio(gains, total),
    }


def kmeans_path(
    x: Any,
    max_k: int,
    *,
    key: Any = None,
    method: str = "hartigan-wong",
    init: Any = "k-means++",
    restarts: int | None = None,
    swaps: int | None = None,
    max_iter: int = 300,
    weights: Any = None,
    batched: bool = False,
) -> ClusterPath:
    """Run k-means for k = 1..max_k, and choose k by Hartigan's (1975) rule of thumb.

    The rule adds a cluster while (loss(k) / loss(k + 1) - 1) (n - k - 1) exceeds 10, where n counts
    the rows that have weight. Each k gets the searches of `kmeans`, and one more from the partition
    before it, so the losses never rise. All k share one compilation.

    Args:
        x: Rows `(n, d)` or values `(n,)`.
        max_k: The most clusters.
        init: A named start of `kmeans`. Centres and labels would fit one k only.
        key: An integer or a JAX key, from which the starts are drawn.
        method: The local search, as in `kmeans`.
        restarts: The starts to try, as in `kmeans`.
        swaps: The relocations of a centre to try, as in `kmeans`.
        max_iter: The most passes of one search.
        weights: How many times each row counts.
        batched: Whether the first axis counts problems.

    Returns:
        A `ClusterPath`, with the chosen `k` and the `losses`. `.at(k)` gives one partition.

    Examples:
        >>> from jaxclust import kmeans_path
        >>> path = kmeans_path([0, 1, 2, 20, 21, 22, 50, 51, 52], 5, key=0)
        >>> int(path.k), float(path.at(3).loss)
        (3, 6.0)
    """
    max_k = check_count("max_k", max_k)
    named = init[0] if isinstance(init, tuple | list) and len(init) else init
    if not isinstance(named, str):
        raise TypeError("init must name a rule here, since centres or labels fit one k only.")
    problems = load(x, batched=batched, weights=weights)
    widest, params = configure(
        problems,
        max_k,
        key=key,
        method=method,
        init=init,
        restarts=restarts,
        swaps=swaps,
        max_iter=max_iter,
        name="max_k",
    )
    check_memory(
        f"The partitions up to max_k={max_k}",
        2 * problems.count * max_k * (4 * problems.n + 8 * max_k * problems.d),
        "Lower max_k, or call kmeans for the k that you want.",
    )
    return solve(Path(**vars(widest)), problems, params)
