"""The share of the scatter that each level of a tree explains."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.hierarchy.trees import INVALID, Tree, padded_tree
from jaxclust.core import frames
from jaxclust.core.checks import is_traced
from jaxclust.core.indexing import repeat
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result
from jaxclust.core.status import MEANINGS, Status, first_status
from jaxclust.geometry import moments, pairwise
from jaxclust.runtime.solve import solve

if TYPE_CHECKING:
    import pandas as pd


class TreeRSquared(Result):
    """How well each level of a tree fits. Entry k - 1 is about k clusters; padding is NaN.

    Attributes:
        r_squared: The scatter between clusters over the total, `(n,)`: from 0 up to 1.
        increments: What one cluster more would add to it, `(n - 1,)`. This is the loss at the
            merge that leaves k clusters, also called its semipartial R^2.
        status: A `Status`.
    """

    r_squared: Array
    increments: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """One row for each k, with its `r_squared` and `increment`."""
        import pandas as pd

        def table(one: TreeRSquared) -> pd.DataFrame:
            columns = {"r_squared": one.r_squared, "increment": np.append(one.increments, np.nan)}
            index = pd.RangeIndex(1, len(one.r_squared) + 1, name="k")
            return pd.DataFrame(columns, index).dropna(subset="r_squared")

        return frames.tabulate(self, table)


class _RSquared(Kernel):
    def __call__(self, rows: Rows, params: Params) -> TreeRSquared:
        tree, places = Tree.of(params["z"], rows), jnp.arange(rows.size, dtype=jnp.int32)
        weights = rows.weights / moments.safe_unit(rows.weights.max())
        x = moments.deviations(rows.x / moments.safe_unit(jnp.abs(rows.x).max()), weights)
        x = x / moments.safe_unit(jnp.abs(x).max())
        losses = _merge_losses(x, weights, tree)
        losses = jnp.where(places < tree.n - 1, losses[jnp.maximum(tree.n - 2 - places, 0)], 0)
        between = jnp.concatenate([jnp.zeros(1, x.dtype), jnp.cumsum(losses)[:-1]])
        scatter = between[tree.n - 1]
        r_squared = jnp.where(between == scatter, scatter > 0, pairwise.ratio(between, scatter))
        status = first_status(
            (~jnp.isfinite(params["z"]).all(), Status.NONFINITE),
            (tree.status != 0, tree.status),
            (tree.n != rows.n, Status.INFEASIBLE),
        )
        return TreeRSquared(
            jnp.where(places < tree.n, r_squared, jnp.nan),
            jnp.where(places < tree.n - 1, pairwise.ratio(losses, scatter), jnp.nan)[:-1],
            status,
        )

    def units(self) -> Units:
        return {}

    def explain(self, status: Status) -> str:
        causes = {
            Status.OUT_OF_DOMAIN: INVALID,
            Status.INFEASIBLE: "the tree must have one leaf for each row of x",
        }
        return (MEANINGS | causes)[status]


def _merge_losses(x: Array, weights: Array, tree: Tree) -> Array:
    """By how much each merge raises the sum of squares within clusters."""

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, up = state  # over the nodes fewer than m levels below, and the node m levels above
        return sums.at[up].add(sums, mode="drop"), up.at[up].get(mode="fill", fill_value=len(up))

    parents = tree.parents()
    up = jnp.where(parents == jnp.arange(len(parents), dtype=jnp.int32), len(parents), parents)
    leaves = jnp.concatenate([x * weights[:, None], weights[:, None]], axis=1)
    sums = repeat(len(x).bit_length(), double, (jnp.pad(leaves, ((0, len(x)), (0, 0))), up))[0]
    pairs = sums[tree.children]
    mass, means = pairs[..., -1], pairwise.ratio(pairs[..., :-1], pairs[..., -1:])
    share = pairwise.ratio(mass[:, 1], mass.sum(axis=1))
    return mass[:, 0] * share * jnp.square(means[:, 0] - means[:, 1]).sum(axis=1)


def tree_r_squared(x: Any, z: Any, *, weights: Any = None, batched: bool = False) -> TreeRSquared:
    """R^2 for every number of clusters in a tree, and what each further cluster adds.

    R^2 is the sum of squares between the clusters' means over the total sum of squares, whichever
    method and metric built the tree. A good k is one after which the increments are small. If all
    rows are equal there is nothing to explain, and it is 0 throughout.

    Args:
        x: The rows `(n,)` or `(n, d)`.
        z: Their linkage matrix `(n - 1, 4)`.
        weights: A weight of at least 0 for each row.
        batched: The first axis of `x` and `z` counts problems. `weights` may have it too.

    Returns:
        A `TreeRSquared`, whose `r_squared` and `increments` have the entry for k clusters at k - 1.

    Examples:
        >>> from jaxclust import linkage, tree_r_squared
        >>> x = [0, 2, 10, 12]
        >>> tree_r_squared(x, linkage(x)).r_squared.round(3).tolist()
        [0.0, 0.962, 0.981, 1.0]
    """
    problems = load(x, batched=batched, weights=weights)
    return solve(_RSquared(), problems, {"z": _trees_for(problems, z)})


def _trees_for(problems: Problems, z: Any) -> Each:
    trees = padded_tree(z, problems.batched)
    if problems.ragged and len(trees) == problems.count:
        # `linkage` pads the trees of a ragged batch to one length.
        trees = [
            tree[:n] if is_traced(tree) or (tree[max(n - 1, 0) :] == -1).all() else tree
            for tree, n in zip(trees, problems.lengths, strict=False)
        ]
    listed = isinstance(trees, list)
    leaves = list(map(len, trees)) if listed else [trees.shape[-2]] * math.prod(trees.shape[:-2])
    if leaves != problems.lengths.tolist():
        raise ValueError(
            f"z must hold one tree for each problem, with a leaf for each row, but x has "
            f"{problems.count} of up to {problems.n} rows and z {len(leaves)} of up to "
            f"{max(leaves)} leaves. Pass the x that the tree was built from."
        )
    return problems.per_row("z", trees, ndim=2, fill=-1)
