"""The matrix of dissimilarities between rows."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jaxclust.core.kernel import Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Values
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric, resolve_metric
from jaxclust.geometry.pairs import PairKernel, load_pair


class Distances(PairKernel):
    """All values of one metric."""

    plain: ClassVar[bool] = True
    metric: Metric

    def __call__(self, rows: Rows, params: Params) -> Values:
        space = self.metric.prepare(rows)
        if self.metric.precomputed:
            return self.padded(rows, params, space.points, space.status)
        values, status = self.metric.between(*self.sides(space.points, params)), space.status
        if self.metric.function is not None:
            undefined = (~jnp.isfinite(values) & self.real(rows, params)).any()
            status = first_status((undefined, Status.OUT_OF_DOMAIN))
        return self.padded(rows, params, values * space.unit, status)

    def units(self) -> Units | None:
        return self.metric.units(values=1)

    def explain(self, status: Status) -> str:
        if status == Status.OUT_OF_DOMAIN and self.metric.function is not None:
            return "the metric function gave NaN or an infinite value for some pair of rows"
        return self.metric.explain(status)


def distances(x: Any, y: Any = None, *, metric: Any = "euclidean", batched: bool = False) -> Any:
    """The dissimilarity of every row of `x` to every row of `y`.

    Values come from differences, never from dot products, so an offset costs no digits. No array
    of all n x m x d differences is formed.

    Args:
        x: Rows `(n, d)` or values `(n,)`.
        y: Rows `(m, d)`; by default `x` itself.
        metric: "euclidean", "sqeuclidean", "manhattan", "chebyshev", `("minkowski", p)`, "lance",
            "oblique", "mahalanobis", "cosine" or "correlation". For categories, which may be
            strings: "matching", "mismatches" or "jaccard". Or a JAX function of two rows that
            returns a number. "precomputed" checks a square or condensed matrix `x`.
        batched: The first axis of `x` and `y` counts problems.

    Returns:
        A matrix `(n, m)`. In a batch or under tracing, a bad problem is all NaN.

    Examples:
        >>> from jaxclust import distances
        >>> distances([[0, 0], [3, 4]]).tolist()
        [[0.0, 5.0], [5.0, 0.0]]
        >>> distances([["red", "S"]], [["red", "M"], ["blue", "M"]], metric="matching").tolist()
        [[0.5, 1.0]]
    """
    resolved = resolve_metric(metric)
    if resolved.precomputed and y is not None:
        raise ValueError("metric='precomputed' takes the matrix as x, and no y.")
    problems, shape, params = load_pair(resolved, x, y, batched)
    return resolved.solve(Distances(shape, resolved), problems, params).values
