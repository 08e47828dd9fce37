"""Null tables: the root ratios of many simulated series, which a whole batch can share."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.checks import check_count, check_memory, is_traced
from jaxclust.core.inputs import Problems, load
from jaxclust.core.kernel import Params, Rows
from jaxclust.core.keys import as_key
from jaxclust.core.precision import cast_params
from jaxclust.core.status import Status
from jaxclust.costs.factors import Linear, Regression
from jaxclust.costs.named import cost_of_data, load_costed, with_checked_fields
from jaxclust.costs.protocol import Cost
from jaxclust.costs.rates import Exponential, Rate
from jaxclust.inference import programs
from jaxclust.inference.draws import map_draws
from jaxclust.inference.results import NullDistribution
from jaxclust.inference.statistic import simulated_ratios, with_responses
from jaxclust.ordered import dispatch
from jaxclust.ordered.options import check_fit, check_size, make_spec
from jaxclust.ordered.search import PathSearch, Series, Spec
from jaxclust.runtime.batching import lane_count, map_lanes
from jaxclust.runtime.devices import default_device, place_like, working_dtype
from jaxclust.runtime.selection import eagerly


@dataclasses.dataclass(frozen=True)
class Draw:
    """The task of one replicate. It shares `key`, `cost`, and the `x`, `w` and `n` of a template.

    Attributes:
        sampler: A user's function from a key to a series. By default standard normal noise, or
            standard exponential noise for that cost. As a `Program`, it shares `constants` too.
        largest: Return only the largest root ratio.
    """

    spec: Spec
    max_k: int
    sampler: Callable[..., Any] | None = None
    largest: bool = False

    def for_cpu(self) -> "Draw":
        """This task tuned for a CPU."""
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, tuned=True))

    def search(self, n: int, d: int) -> PathSearch:
        """The search of one replicate."""
        return dispatch.path_search(self.spec, n, d, self.max_k)

    def series(self, index: Array, shared: Params) -> Series:
        """The template with the responses of one replicate."""
        x, cost, key = shared["x"], shared["cost"], jax.random.fold_in(shared["key"], index)
        shape = (len(x), x.shape[1] - (cost.count if isinstance(cost, Regression) else 0))
        if self.sampler is not None:
            traced = isinstance(self.sampler, programs.Program)
            drawn = self.sampler(shared["constants"], key)[0] if traced else self.sampler(key)
            drawn = jnp.asarray(drawn, x.dtype).reshape(shape)
        else:  # float32 variates cost a third, and give the same table in either precision
            law = jax.random.exponential if isinstance(cost, Exponential) else jax.random.normal
            drawn = law(key, shape, jnp.float32)
        rows = Rows(x, shared["w"], len(x) if shared["n"] is None else shared["n"])
        return with_responses(Series(rows, cost, self.spec), drawn)

    def __call__(self, index: Array, shared: Params) -> Array:
        series = self.series(index, shared)
        ratios = simulated_ratios(series, self.max_k)
        if self.sampler is not None:
            ratios = jnp.where(jnp.isfinite(series.rows.x).all(), ratios, jnp.nan)
        return ratios.max() if self.largest else ratios


def draw_table(
    task: Draw,
    draws: int,
    shared: Params,
    advance: Callable[[int], Any] | None = None,
    beside: Problems | None = None,
) -> Any:
    """The task's result for replicates 0 to `draws - 1`, placed as `map_draws` says."""
    x = shared["x"]

    def effort(form: Draw) -> tuple[float, float]:
        search = form.search(*x.shape)
        return search.work(*x.shape), search.footprint(*x.shape) * x.dtype.itemsize

    shared, indices = cast_params(shared, x.dtype), np.arange(draws, dtype=np.uint32)
    x64 = x.dtype == np.float64
    if task.sampler is not None:
        key = jax.ShapeDtypeStruct((), shared["key"].dtype)
        if is_traced(programs.trace(task.sampler, key)[1]):
            lanes = lane_count(draws, effort(task)[1], task.spec.platform)
            return map_lanes(task, indices, shared, lanes)
        # Compiled code is kept by what the function does now, since its globals may have changed.
        with contextlib.nullcontext() if is_traced(shared) else eagerly(x64, default_device()):
            program, shared["constants"] = programs.trace(task.sampler, key)
        task = dataclasses.replace(task, sampler=program)
    return map_draws(task, draws, shared, effort, x64=x64, beside=beside, advance=advance)


def null_distribution(
    n: int,
    max_k: int,
    *,
    key: Any,
    draws: int = 9999,
    d: int = 1,
    cost: str | Cost = "l2",
    min_size: int | None = None,
) -> NullDistribution:
    """Simulate the root ratios of series without a change (Hartigan, 1975, Table 6.5).

    Replicate i is standard normal noise drawn from `fold_in(key, i)`, or standard exponential
    noise for that cost. The result is in NumPy for an integer key, and in JAX for a JAX key.

    Args:
        n: The length of a series.
        max_k: The most segments, at least 2.
        key: An integer or a JAX key.
        draws: The number of series.
        d: The number of columns.
        cost: As in `segment`. The null of `"poisson"` and `"bernoulli"` depends on the rate, so
            for them use `significance`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.

    Returns:
        A `NullDistribution`, whose `root_ratios` have a row for each draw and a column for each k
        from 2.

    Examples:
        >>> import numpy as np, jaxclust
        >>> null = jaxclust.null_distribution(50, 10, key=0)
        >>> float(np.quantile(null.root_ratios.max(axis=1), 0.95).round(1))
        3.6
    """
    n, d, draws = check_count("n", n), check_count("d", d), check_count("draws", draws)
    max_k, resolved, typed = check_count("max_k", max_k, 2), cost_of_data(cost), as_key(key)
    if isinstance(resolved, Rate) and not isinstance(resolved, Exponential):
        raise ValueError(
            f"The null of cost={cost!r} depends on the series' own rate. "
            "Call significance, which simulates the fitted model."
        )
    dtype = working_dtype(np.float64, is_traced(typed, resolved))
    x: Any = np.zeros((n, d), dtype)
    if isinstance(resolved, Linear) and resolved.covariates is not None:
        costed = load_costed(x, resolved, batched=False, weights=None, missing="raise")
        x, resolved = costed.problems.x[0], costed.cost
    resolved = with_checked_fields(resolved, d)
    spec = make_spec(resolved, x.shape[1], min_size, None)
    check_fit(spec, n, "max_k", max_k)
    check_size(Draw(spec, max_k), load(x, wide=True))
    check_memory(f"A table of {draws:,} draws", draws * max_k * dtype.itemsize, "Lower draws.")
    shared = {"key": typed, "cost": resolved, "x": x, "w": None, "n": None}
    table = draw_table(Draw(spec, max_k), draws, shared)
    if is_traced(table):
        status = jnp.where(jnp.isnan(table).any(), Status.OUT_OF_DOMAIN, 0).astype(jnp.int32)
        return NullDistribution(table, status)
    check_table(table)
    result = NullDistribution(table, np.int32(Status.OK))  # type: ignore[arg-type]
    return place_like(result, None, False) if isinstance(key, jax.Array) else result


def check_table(table: np.ndarray) -> None:
    """Raise if the cost could not score some simulated series."""
    if np.isnan(table.min()):
        raise ValueError(
            "The null drew a series that is not finite, or lies outside the cost's domain. "
            "Use significance with null='permutation', or with a function that draws valid data."
        )
