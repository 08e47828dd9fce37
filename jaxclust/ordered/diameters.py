"""The cost of every segment, as a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.checks import check_memory
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.results import Values
from jaxclust.core.status import Status
from jaxclust.costs.named import load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.ordered.dense import Grid
from jaxclust.ordered.kernels import cost_units, explain_cost
from jaxclust.ordered.search import Series, Spec
from jaxclust.runtime.solve import solve


class DiametersKernel(Kernel):
    """All segment costs, a column at a time."""

    spec: Spec

    def __call__(self, rows: Rows, params: Params) -> Values:
        cost, grid = params["cost"], Grid(Series(rows, params["cost"], self.spec))
        ends = jnp.arange(1, rows.size + 1, dtype=jnp.int32)
        columns = lax.map(
            lambda end: cost.column(grid.tiles.tables, end, grid.block, grid.size), ends
        )
        matrix = jnp.pad(columns.T[: rows.size], ((0, 1), (1, 0)))
        places = jnp.arange(rows.size + 1, dtype=jnp.int32)
        matrix = jnp.where(places[:, None] < places[None, :], matrix, jnp.inf)
        real = jnp.maximum(places[:, None], places[None, :]) <= rows.n
        return Values(jnp.where(real, matrix, jnp.nan), cost.check(rows))

    def rescore(self, rows: Rows, params: Params, result: Values) -> dict[str, Array]:
        return {"values": self(rows, params).values}

    def work(self, n: int, d: int) -> float:
        return n * n * d * self.spec.kind.effort

    def footprint(self, n: int, d: int) -> float:
        return 2.0 * n * n

    def units(self) -> dict[str, float | str | None] | None:
        return cost_units(self.spec)

    def explain(self, status: Status) -> str:
        return explain_cost(self.spec, status)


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

    Example:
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
