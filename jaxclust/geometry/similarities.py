"""Coefficients of similarity between rows, and the distances that they give."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.checks import check_choice
from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Params, Rows
from jaxclust.core.precision import matmul
from jaxclust.core.results import Values
from jaxclust.core.status import Status
from jaxclust.geometry import pairwise
from jaxclust.geometry.metrics import Metric
from jaxclust.geometry.pairs import PairKernel, load_pair
from jaxclust.geometry.strips import NUMBERS

_METRICS = {"cosine": "cosine", "correlation": "correlation", "contingency": "matching"}
_CONVERSIONS = ("signed", "absolute", "sine")
_FEW_LEVELS = 64


class Similarities(PairKernel):
    """One measure, perhaps as a distance. `few` says that no row has over 64 distinct values."""

    plain: ClassVar[bool] = True
    measure: str
    conversion: str | None
    few: bool

    def __call__(self, rows: Rows, params: Params) -> Values:
        space = Metric(_METRICS[self.measure]).prepare(rows)
        a, b = self.sides(space.points, params)
        if self.measure == "contingency":
            values = _contingency(a, b, self.few)
            below, above = 1 - values, 1 + values
        elif self.conversion is None:
            values = jnp.clip(matmul(a.T, b), -1, 1)
        else:  # from differences, which keep their digits where the coefficient is near 1 or -1
            below, above = (pairwise.tiled(pairwise.angular, a, side) for side in (b, -b))
        if self.conversion == "signed":
            values = below
        elif self.conversion == "absolute":
            values = jnp.minimum(below, above)
        elif self.conversion == "sine":
            values = pairwise.root(jnp.minimum(below * above, 1))
        if self.shape is None and (self.conversion or self.measure != "contingency"):
            values = jnp.where(jnp.eye(rows.size, dtype=bool), self.conversion is None, values)
        return self.padded(rows, params, values, space.status)

    def explain(self, status: Status) -> str:
        return Metric(_METRICS[self.measure]).explain(status)


def _levels(row: Array) -> tuple[Array, Array]:
    """For each entry, the rank of its value among the distinct ones, and how often it occurs."""
    ordered = jnp.sort(row)
    ranks = jnp.cumsum(ordered != jnp.roll(ordered, 1).at[0].set(ordered[0]), dtype=jnp.int32)
    codes = ranks[jnp.searchsorted(ordered, row)]
    return codes, _occurrences(codes, len(row))


def _occurrences(codes: Array, count: int) -> Array:
    return jnp.zeros(count, jnp.int32).at[codes].add(1)[codes]


def _contingency(a: Array, b: Array, few: bool) -> Array:
    """Pearson's sqrt(chi^2 / (chi^2 + d)) between the columns of `a` and those of `b`.

    chi^2 / d is the mean, over the d observations, of observed / expected - 1 for the cell that
    the observation falls in. That needs no table of unknown size.
    """
    d = len(a)

    def pair(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        (u, u_count), (v, v_count) = first, second
        if few:
            observed = _occurrences(u * _FEW_LEVELS + v, _FEW_LEVELS**2)
        else:
            u, v, u_count, v_count = lax.sort((u, v, u_count, v_count), num_keys=2)
            cells = jnp.cumsum((u != jnp.roll(u, 1)) | (v != jnp.roll(v, 1)), dtype=jnp.int32)
            observed = _occurrences(cells, d + 1)
        expected = u_count.astype(a.dtype) * v_count.astype(a.dtype)
        phi = jnp.maximum(((d * observed.astype(a.dtype) - expected) / expected).mean(), 0)
        return pairwise.root(phi / (1 + phi))

    left, right = (jax.vmap(_levels, 1)(side) for side in (a, b))

    def by(rows: int | None = None, columns: int | None = None) -> Array:
        def to_all(first: tuple[Array, Array]) -> Array:
            return lax.map(functools.partial(pair, first), right, batch_size=columns)

        return lax.map(to_all, left, batch_size=rows)

    pairs = max(NUMBERS // (4 * d + few * _FEW_LEVELS**2), 1)  # a CPU counts one table in cache
    return lax.platform_dependent(cpu=by, default=lambda: by(max(pairs // b.shape[1], 1), pairs))


def _has_few_levels(problems: Problems) -> bool:
    if problems.traced or problems.on_device:
        return False
    tables = problems.x if problems.ragged else [problems.x]
    ordered = (np.sort(table, axis=-1) for table in tables)
    return all(((t[..., 1:] != t[..., :-1]).sum(axis=-1) < _FEW_LEVELS).all() for t in ordered)


def similarities(
    x: Any,
    y: Any = None,
    *,
    measure: str = "cosine",
    to_distance: str | None = None,
    batched: bool = False,
) -> Any:
    """A coefficient of similarity C between every row of `x` and every row of `y`.

    To compare variables rather than observations, pass `x.T`.

    Args:
        x: Rows `(n, d)`.
        y: Rows `(m, d)`; by default `x` itself.
        measure: "cosine", "correlation" (Pearson's), or "contingency": Pearson's coefficient
            sqrt(chi^2 / (chi^2 + d)) between rows of categories, which may be strings.
        to_distance: Return a distance instead: "signed" is 1 - C, "absolute" is 1 - |C|, and
            "sine" is sqrt(1 - C^2). Without `y` its diagonal is zero, as "precomputed" needs.
        batched: The first axis of `x` and `y` counts problems.

    Returns:
        A matrix `(n, m)`. In a batch or under tracing, a bad problem is all NaN.

    Examples:
        >>> from jaxclust import similarities
        >>> similarities([[1, 2, 3], [6, 4, 2]], measure="correlation").round(6).tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
    """
    metric = Metric(_METRICS[check_choice("measure", measure, _METRICS)])
    if to_distance is not None:
        check_choice("to_distance", to_distance, _CONVERSIONS)
    problems, shape, params = load_pair(metric, x, y, batched, wide=True)
    few = measure == "contingency" and _has_few_levels(problems)
    return metric.solve(Similarities(shape, measure, to_distance, few), problems, params).values
