"""The kernel behind `linkage`: from one problem's rows to its tree in SciPy's format."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.cpu.dense import DENSE_ROWS, Dense
from jaxclust.clustering.hierarchy.cpu.means import Means
from jaxclust.clustering.hierarchy.cpu.pool import Pool
from jaxclust.clustering.hierarchy.methods import METHODS
from jaxclust.clustering.hierarchy.searches import Chain, Closest, Forest, Search
from jaxclust.clustering.hierarchy.table import Span, Table
from jaxclust.core.indexing import get, repeat
from jaxclust.core.kernel import Params, Rows, StagedKernel
from jaxclust.core.precision import Units
from jaxclust.core.results import Values
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments, pairwise
from jaxclust.geometry.metrics import Metric

EUCLIDEAN = ("euclidean", "mahalanobis", "oblique")

_FEW_COLUMNS = 32  # up to here the points stay in cache, and a row of distances is cheap
_STAGE_MERGES = 256


class Leaves(NamedTuple):
    """One problem, scaled so that nothing overflows.

    Attributes:
        data: Points as columns `(d, size)`, or their dissimilarity matrix.
        shrink: The factor for the entries of a matrix; None for points.
        unit: The factor that takes heights back to the data's units.
    """

    data: Array
    shrink: Array | None
    mass: Array
    n: Array
    beta: Array
    unit: Array
    status: Array


class LinkageKernel(StagedKernel):
    """Agglomerative clustering by `method`. Its one param is "beta"."""

    method: str
    metric: Metric
    tuned: bool = False

    def is_large(self, n: int) -> bool:
        """Whether `n` rows get a `Pool` or `Means`, and not a whole matrix."""
        return self.tuned and n > DENSE_ROWS

    def from_points(self, d: int) -> bool:
        """Whether distances are computed inside the search, with no matrix beforehand."""
        # A user's function, and Jaccard's sums, may need operations that `native` cannot hold.
        return d <= _FEW_COLUMNS and self.metric.name not in ("precomputed", "function", "jaccard")

    def numbers(self, n: int, d: int) -> float:
        """The numbers that one problem needs room for, a precomputed input included."""
        if self.method == "ward" and self.is_large(n) and self.from_points(d):
            return 8.0 * n * (d + 2)
        before = 2 if self.metric.precomputed else 0 if self.from_points(d) else 1
        return (before + (0.5 if self.is_large(n) else 1)) * n * n

    def work(self, n: int, d: int) -> float:
        return (8.0 + (0 if self.metric.precomputed else d)) * n * n

    def footprint(self, n: int, d: int) -> float:
        return float(n * n)

    def units(self) -> Units | None:
        # Only one column of the tree is a height, so the data may be shifted but not rescaled.
        return None if self.metric.units() is None else {"values": None}

    def explain(self, status: Status) -> str:
        if status == Status.BAD_WEIGHTS:
            return (
                "a tree has a leaf for every row, so weights must be finite and above zero; "
                "drop the rows of weight zero"
            )
        if status == Status.INFEASIBLE:
            return "a problem has no rows, or its beta lies outside the method's range"
        return self.metric.explain(status)

    def stages(self, n: int, d: int) -> int:
        return -(-(n - 1) // _STAGE_MERGES)

    def __call__(self, rows: Rows, params: Params) -> Values:
        leaves, weighted = self._leaves(rows, params), rows.w is not None
        if rows.size == 1:
            return Values(jnp.zeros((0, 4), rows.x.dtype), leaves.status)

        def grow(leaves: Leaves) -> Array:
            # Under `vmap` a count that differs between problems would copy the matrix at each step.
            count = leaves.n - 1 if self.tuned else rows.size - 1
            search = self._search(leaves, weighted)
            forest = repeat(count, search.step, self._plant(leaves, weighted))
            return search.tree(forest.merges, leaves.unit, leaves.n)

        return self._result(leaves, self._dense.compiled(grow)(leaves))

    def start(self, rows: Rows, params: Params) -> tuple[Leaves, Forest]:
        leaves = self._leaves(rows, params)
        return leaves, self._plant(leaves, rows.w is not None)

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        def grow(leaves: Leaves, forest: Forest, done: Array) -> Forest:
            search = self._search(leaves, rows.w is not None)
            count = jnp.minimum(leaves.n - 1 - done, _STAGE_MERGES)
            return repeat(count, lambda i, forest: search.step(done + i, forest), forest)

        return state[0], self._dense.compiled(grow)(*state, stage * _STAGE_MERGES)

    def finish(self, rows: Rows, params: Params, state: Any) -> Values:
        leaves, forest = state
        tree = self._search(leaves, False).tree
        return self._result(
            leaves, self._dense.compiled(tree)(forest.merges, leaves.unit, leaves.n)
        )

    @property
    def _dense(self) -> Table:
        return Dense() if self.tuned else Table()

    def _leaves(self, rows: Rows, params: Params) -> Leaves:
        beta = params["beta"]
        if self.from_points(rows.x.shape[1]):
            space = self.metric.prepare(rows)
            data, unit, status, shrink = space.points, space.unit, space.status, None
        else:
            data, status = self.metric.matrix(rows)
            unit = moments.safe_unit(data.max())
            shrink = 1 / unit
        mass = jnp.where(rows.mask, rows.weights, 1)
        status = first_status(
            (status != 0, status),
            (~(mass > 0).all(), Status.BAD_WEIGHTS),
            (~beta_fits(self.method, beta), Status.INFEASIBLE),
        )
        if rows.w is not None:
            heavy = moments.safe_unit(rows.w.max())
            mass = jnp.where(rows.w > 0, rows.w / heavy, 1)
            unit = unit * jnp.sqrt(heavy) if self.method == "ward" else unit
        n = jnp.where(status == 0, rows.n, 1).astype(jnp.int32)
        return Leaves(data, shrink, mass, n, beta, unit, status)

    def _distances(self, leaves: Leaves, weighted: bool, slot: Array | None, span: Span) -> Array:
        """What the method starts from: for one row and a stretch of others, or for all pairs."""
        data, squared = leaves.data, METHODS[self.method].squared

        def own(array: Array) -> Array:
            if slot is None:
                return array
            axis = array.ndim - 1
            return lax.dynamic_slice_in_dim(array, slot, 1, axis, allow_negative_indices=False)

        if leaves.shrink is not None:
            values = (data if slot is None else span(get(data, slot))[None]) * leaves.shrink
            values = values**2 if squared else values
        elif squared and self.metric.name in EUCLIDEAN:
            values = pairwise.squared(own(data), span(data))
        else:
            values = self.metric.between(own(data), span(data))
            values = values**2 if squared else values
        if weighted and self.method == "ward":
            p, q = own(leaves.mass)[:, None], span(leaves.mass)[None]
            values = values * (2 * (p * q) / (p + q))
        return values if slot is None else values[0]

    def _search(self, leaves: Leaves, weighted: bool) -> Search:
        method, size = METHODS[self.method], len(leaves.mass)
        source = functools.partial(self._distances, leaves, weighted)
        table = self._dense
        if self.is_large(size):
            by_means = self.method == "ward" and leaves.shrink is None
            table = Means(leaves.n) if by_means else Pool(source, size, leaves.n)
        return (Chain if method.chained else Closest)(method, table, leaves.beta)

    def _plant(self, leaves: Leaves, weighted: bool) -> Forest:
        search = self._search(leaves, weighted)
        matrix = functools.partial(self._distances, leaves, weighted, None, lambda a: a)
        table = search.table.start(matrix, leaves.data, leaves.mass)
        return search.start(table, leaves.mass, leaves.n)

    def _result(self, leaves: Leaves, tree: Array) -> Values:
        padding = jnp.arange(len(tree), dtype=jnp.int32) >= leaves.n - 1
        overflow = ~(jnp.isfinite(tree[:, 2]) | padding).all()
        status = first_status((leaves.status != 0, leaves.status), (overflow, Status.OVERFLOW))
        return Values(tree, status)


def beta_fits(method: str, beta: Any) -> Any:
    """Whether beta lies in the method's range. Takes NumPy and JAX arrays."""
    if method == "flexible":
        return (beta >= -1) & (beta < 1)
    return (beta >= -0.25) & (beta <= 0)
