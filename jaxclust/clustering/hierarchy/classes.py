"""Whether a group of rows is tight enough to be called a class."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.hierarchy.cpu.dense import Dense
from jaxclust.clustering.hierarchy.table import Table
from jaxclust.core.checks import check_choice, check_memory, is_traced
from jaxclust.core.indexing import get, repeat
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Values
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments
from jaxclust.geometry.metrics import Metric, resolve_metric

_RULES = ("diameter", "member-mean", "mean", "connected")


class _IsClass(Kernel):
    rule: str
    metric: Metric
    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Values:
        matrix, status = self.metric.matrix(rows)
        threshold, limit, diameter = params["threshold"], params["limit"], matrix.max()
        if self.rule == "diameter":
            spread = diameter
        elif self.rule == "connected":
            table = Dense() if self.tuned else Table()
            spread = table.compiled(functools.partial(_widest_gap, table))(matrix, rows.mask)
        else:
            n, unit = jnp.asarray(rows.n, matrix.dtype), moments.safe_unit(diameter)
            means = (matrix / unit).sum(axis=1) / jnp.maximum(n - 1, 1)
            spread = (means.sum() / n if self.rule == "mean" else means.max()) * unit
        # A spread that equals the threshold on paper passes, however it was rounded.
        margin = 1 + 8 * jnp.finfo(matrix.dtype).eps
        unknown = jnp.isnan(threshold) | jnp.isnan(limit)
        return Values(
            (spread <= threshold * margin) & (diameter <= limit * margin),
            first_status((status != 0, status), (unknown, Status.NONFINITE)),
        )

    def work(self, n: int, d: int) -> float:
        return (4.0 + (0 if self.metric.precomputed else d)) * n * n

    def footprint(self, n: int, d: int) -> float:
        return float(n * n)

    def units(self) -> Units | None:
        return self.metric.units(threshold=1, limit=1)

    def explain(self, status: Status) -> str:
        return self.metric.explain(status)


def _widest_gap(table: Table, matrix: Array, real: Array) -> Array:
    """The longest edge of the minimum spanning tree, by Prim's method."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def join(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reach, outside, widest = state
        gap, row = table.least(jnp.where(outside, reach, jnp.inf))
        widest = jnp.where(gap < jnp.inf, jnp.maximum(widest, gap), widest)
        return jnp.minimum(reach, get(matrix, row)), outside & (places != row), widest

    return repeat(len(matrix), join, (matrix[0], real, jnp.zeros((), matrix.dtype)))[2]


def is_class(
    x: Any,
    threshold: Any,
    *,
    rule: str = "diameter",
    limit: Any = None,
    metric: Any = "euclidean",
    batched: bool = False,
) -> Any:
    """Whether a group of rows is a class at a threshold. A single row always is.

    Args:
        x: The group's rows; with `metric="precomputed"`, a square or condensed matrix.
        threshold: What the rule's measure may not exceed.
        rule: "diameter": every distance. "member-mean": each row's mean distance to the others.
            "mean": the mean over all pairs. "connected": the least distance between the two
            parts, however the group is split.
        limit: A bound on every single distance as well, usually for "mean".
        metric: As for `distances`, or "precomputed".
        batched: `x` is an array or a list of groups. `threshold` and `limit` may differ between
            them. A bad group gives False.

    Returns:
        A boolean, or one for each group.

    Examples:
        >>> from jaxclust import is_class
        >>> x = [4.5, 6, 8]
        >>> bool(is_class(x, 2)), bool(is_class(x, 2, rule="connected"))
        (False, True)
    """
    check_choice("rule", rule, _RULES)
    measure = resolve_metric(metric)
    problems = measure.load(x, batched=batched)
    check_memory(
        f"is_class of {problems.n:,} rows",
        (3 if measure.precomputed else 1) * problems.n**2 * problems.dtype.itemsize,
        "Test a sample of the rows.",
    )
    params = {
        "threshold": _distance("threshold", threshold, problems),
        "limit": _distance("limit", np.inf if limit is None else limit, problems),
    }
    return measure.solve(_IsClass(rule, measure), problems, params).values


def _distance(name: str, value: Any, problems: Problems) -> Any:
    given = problems.per_problem(name, value)
    values = (given.value if isinstance(given, Each) else given) * 1.0
    if not is_traced(values) and not np.all(values >= 0):
        raise ValueError(f"{name}={value!r} is a distance, so it must be a number of at least 0.")
    return Each(values) if isinstance(given, Each) else values
