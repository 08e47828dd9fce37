"""The cost of every segment, as a matrix."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxclust.core.checks import check_memory
from jaxclust.core.kernel import Params, Rows
from jaxclust.core.results import Values
from jaxclust.costs.named import load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.ordered.fisher import diameter_matrix
from jaxclust.ordered.kernels import CostKernel
from jaxclust.ordered.search import Series, Spec
from jaxclust.runtime.solve import solve


class DiametersKernel(CostKernel):
    """All segment costs."""

    def for_cpu(self) -> Self:
        return self

    def __call__(self, rows: Rows, params: Params) -> Values:
        cost = params["cost"]
        matrix = jnp.pad(diameter_matrix(Series(rows, cost, self.spec)).T, ((0, 1), (1, 0)))
        places = jnp.arange(rows.size + 1, dtype=jnp.int32)
        matrix = jnp.where(places[:, None] < places[None, :], matrix, jnp.inf)
        real = jnp.maximum(places[:, None], places[None, :]) <= rows.n
        return Values(jnp.where(real, matrix, jnp.nan), cost.check(rows))

    def rescore(self, rows: Rows, params: Params, result: Values) -> dict[str, Array]:
        return {"values": self(rows, params).values}

    def work(self, n: int, d: int) -> float:
        return n * n * d * self.spec.kind.effort

    def footprint(self, n: int, d: int) -> float:
        return n * (
            self.spec.kind.table_size(n, d) + 2 * n + min(n, 512) * self.spec.kind.score_size(n, d)
        )


def diameters(
    x: Any,
    *,
    cost: str | Cost = "l2",
    weights: Any = None,
    missing: str = "raise",
    batched: bool = False,
) -> Any:
    """The cost of every segment: entry `[i, j]` is that of `x[i:j]`, and infinite for `j <= i`.

    The matrix is `(n + 1, n + 1)`. The searches never build it, so call this only to look at it or
    to alter it for `cost="precomputed"`. A bad problem in a batch gives a matrix of NaN.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        cost: The cost of a segment, by name or as an object, as in `segment`.
        weights: A weight >= 0 for each row.
        missing: `"skip"` gives rows with NaN weight zero, and keeps their positions.
        batched: Whether the first axis of `x` counts series.

    Returns:
        The matrix of costs, or one for each series of a batch.

    Examples:
        >>> import jaxclust
        >>> jaxclust.diameters([1, 3, 8])[0].tolist()
        [inf, 0.0, 2.0, 26.0]
    """
    costed = load_costed(x, cost, batched=batched, weights=weights, missing=missing)
    problems = costed.problems
    needed = (problems.count + 3) * (problems.n + 1) ** 2 * problems.dtype.itemsize
    remedy = "segment and segment_path need no such matrix."
    check_memory(f"The diameters of {problems.n:,} rows", needed, remedy)
    return solve(DiametersKernel(Spec(type(costed.cost))), problems, {"cost": costed.param}).values
