"""Reading linkage matrices: cutting them, and checking their heights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.arrays import as_numbers, is_on_device, namespace
from jaxclust.core.checks import check_count, default_settings, is_traced
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.results import Values
from jaxclust.core.status import MEANINGS, Status, first_status
from jaxclust.runtime.solve import solve

INVALID = (
    "z is not a linkage matrix: row i must name two clusters below n + i that no other row names"
)


class Tree(NamedTuple):
    """A linkage matrix of `size` rows, of which those marked `real` are merges of `n` leaves."""

    children: Array
    heights: Array
    real: Array
    n: Array
    status: Array

    @classmethod
    def of(cls, z: Array, rows: Rows) -> "Tree":
        """Read and check a matrix from `padded_tree`. An invalid one keeps no merges."""
        places = jnp.arange(len(z), dtype=jnp.int32)
        real = rows.mask & (z != -1).any(axis=1)
        n = real.sum(dtype=jnp.int32) + 1
        children = z[:, :2].astype(jnp.int32)
        known = (children == z[:, :2]) & (children >= 0) & (children < (n + places)[:, None])
        uses = jnp.zeros(2 * len(z), jnp.int32).at[children].add(real[:, None].astype(jnp.int32))
        valid = jnp.where(real, known.all(axis=1), places >= n - 1).all() & (uses <= 1).all()
        # What `linkage` returns for a bad problem is all NaN.
        status = first_status(
            ((n == 1) & (rows.n > 1), Status.NONFINITE), (~valid, Status.OUT_OF_DOMAIN)
        )
        return cls(children, z[:, 2], real & valid, n, status)

    def parents(self) -> Array:
        """The parent of each of the `2 * size` nodes. One that has none is its own."""
        nodes = jnp.arange(2 * len(self.real), dtype=jnp.int32)
        named = jnp.where(self.real[:, None], self.children, len(nodes))
        return nodes.at[named].set(self.n + nodes[: len(named), None], mode="drop")


@default_settings()
def padded_tree(z: Any, batched: bool) -> Any:
    """The matrix, or a list of them, with a row for each leaf. Rows that are no merge hold -1."""
    if isinstance(z, list | tuple) and z and (batched or np.ndim(z[0]) == 2):
        if not batched and len({len(one) for one in z}) == 1:
            raise ValueError("z is a list of trees of one size. Pass batched=True.")
        return [padded_tree(one, False) for one in z]
    array = z if batched and is_on_device(z) else as_numbers("z", z)
    if array.ndim != 2 + batched or array.shape[-1] != 4:
        wanted = "(B, n - 1, 4) with batched=True" if batched else "(n - 1, 4)"
        hint = " For many trees pass batched=True." if array.ndim == 3 and not batched else ""
        raise ValueError(f"z has shape {array.shape}, but must be {wanted}, as from linkage.{hint}")
    xp = namespace(array)
    array = xp.where(xp.isnan(array).all(axis=-1, keepdims=True), -1.0, array)
    return xp.pad(array, [(0, 0)] * batched + [(0, 1), (0, 0)], constant_values=-1)


def _load_tree(z: Any, batched: bool) -> Problems:
    problems = load(padded_tree(z, batched), batched=batched)
    if not (problems.batched or problems.traced):
        check_values(problems, "z")
    first = z[0] if isinstance(z, list | tuple) else z
    if isinstance(first, jax.Array) and not is_traced(first):
        return dataclasses.replace(problems, sharding=first.sharding)
    return problems


class _TreeKernel(Kernel):
    def explain(self, status: Status) -> str:
        causes = {
            Status.OUT_OF_DOMAIN: INVALID,
            Status.INFEASIBLE: "k must lie between 1 and the number of leaves of the tree",
            Status.NONFINITE: "the tree or the height holds NaN, or the tree is not finite",
        }
        return (MEANINGS | causes)[status]


class _Cut(_TreeKernel):
    def __call__(self, rows: Rows, params: Params) -> Values:
        tree, size = Tree.of(rows.x, rows), rows.size
        leaves, nodes = (jnp.arange(count, dtype=jnp.int32) for count in (size, 2 * size))
        parent = tree.parents()
        if "k" in params:
            refused = (params["k"] < 1) | (params["k"] > tree.n), Status.INFEASIBLE
            undone = nodes >= 2 * tree.n - params["k"]
        else:
            refused = jnp.isnan(params["height"]), Status.NONFINITE
            high = tree.real & (tree.heights >= params["height"])
            # Under an inversion, a low merge falls with the high one inside it.
            undone = lax.fori_loop(
                0,
                size.bit_length(),
                lambda _, state: (state[0].at[state[1]].max(state[0]), state[1][state[1]]),
                (jnp.zeros(len(nodes), bool).at[tree.n + leaves].set(high), parent),
            )[0]
        above = jnp.where(undone[parent], nodes, parent)
        top = lax.fori_loop(0, size.bit_length(), lambda _, up: up[up], above)[:size]
        real = leaves < tree.n
        first = jnp.full_like(nodes, size).at[top].min(leaves)[top]
        labels = (jnp.cumsum(first == leaves, dtype=jnp.int32) - 1)[first]
        status = first_status((tree.status != 0, tree.status), refused)
        return Values(jnp.where(real, labels, -1), status)


class _Monotone(_TreeKernel):
    def __call__(self, rows: Rows, params: Params) -> Values:
        tree = Tree.of(rows.x, rows)
        return Values(~(tree.real[1:] & (tree.heights[1:] < tree.heights[:-1])).any(), tree.status)


def cut_tree(z: Any, k: Any = None, *, height: Any = None, batched: bool = False) -> Any:
    """The clusters that a tree holds at one level.

    Args:
        z: A linkage matrix `(n - 1, 4)`, from `linkage` or SciPy.
        k: Undo the last k - 1 merges. That leaves exactly k clusters, whatever ties or inversions
            the heights have.
        height: Or keep the merges strictly below this height, unless one inside them is not.
        batched: The first axis of `z` counts trees. `k` or `height` may have it too, and either
            may be traced.

    Returns:
        A label for each leaf, numbered in order of first appearance. Padding and the leaves of a
        bad tree in a batch get -1.

    Examples:
        >>> from jaxclust import cut_tree, linkage
        >>> z = linkage([1, 2, 4.5, 6, 8], "single")
        >>> cut_tree(z, 2).tolist(), cut_tree(z, height=2).tolist()
        ([0, 0, 1, 1, 1], [0, 0, 1, 1, 2])
    """
    if (k is None) == (height is None):
        raise TypeError("Pass either k= or height=, to say where the tree is cut.")
    problems = _load_tree(z, batched)
    if k is None:
        level = problems.per_problem("height", height)
        level = Each(level.value * 1.0) if isinstance(level, Each) else level * 1.0
        return solve(_Cut(), problems, {"height": level}).values
    if not is_traced(k) and np.ndim(k) == 0 and check_count("k", k) > problems.n:
        raise ValueError(f"k={k} is more than the {problems.n} leaves of the tree. Lower k.")
    count = problems.per_problem("k", k)
    if (count.value if isinstance(count, Each) else count).dtype.kind not in "iu":
        raise TypeError(f"k={k!r} must hold integers.")
    return solve(_Cut(), problems, {"k": count}).values


def is_monotone(z: Any, *, batched: bool = False) -> Any:
    """Whether no merge of a tree is lower than the one before it.

    Centroid, median and beta linkage can break this, and their dendrograms then cross themselves.

    Args:
        z: A linkage matrix `(n - 1, 4)`.
        batched: The first axis of `z` counts trees. A bad one among them gives False.

    Returns:
        A boolean, or one for each tree.

    Examples:
        >>> from jaxclust import is_monotone, linkage
        >>> x = [[0, 0], [2, 0], [1, 1.8]]
        >>> bool(is_monotone(linkage(x, "ward"))), bool(is_monotone(linkage(x, "centroid")))
        (True, False)
    """
    return solve(_Monotone(), _load_tree(z, batched)).values
