"""The test statistic of a series, and the series that stand in for it under a null."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxclust.core.kernel import Rows
from jaxclust.ordered import dispatch
from jaxclust.ordered.ratios import msq_ratios
from jaxclust.ordered.search import Series


def root_ratios(series: Series, losses: Array) -> Array:
    """The root ratios for k = 2, 3, ..., or 0 where no partition is admissible."""
    ratios = msq_ratios(series, losses)
    return jnp.sqrt(jnp.where(jnp.isposinf(losses[1:]), 0, ratios))


def simulated_ratios(series: Series, max_k: int) -> Array:
    """The root ratios of a drawn series, without its cuts. NaN if the cost rejects it."""
    search = dispatch.path_search(series.spec, series.rows.size, series.rows.x.shape[1], max_k)
    ratios = root_ratios(series, search.losses(series, search.run(series)))
    return jnp.where(series.cost.check(series.rows) == 0, ratios, jnp.nan)


def with_responses(series: Series, responses: Array) -> Series:
    """The series with its last columns replaced. Covariates, gaps and padding stay."""
    rows = series.rows
    x = jnp.hstack([rows.x[:, : -responses.shape[1]], responses.astype(rows.x.dtype)])
    if rows.w is not None or rows.padded:
        x = jnp.where(rows.weights[:, None] > 0, x, 0)
    return dataclasses.replace(series, rows=Rows(x, rows.w, rows.n))


def bar_of(ratios: Array) -> Array:
    """What a null statistic must reach to count against these. Ties up to rounding count."""
    margin = float(jnp.finfo(ratios.dtype).eps) ** 0.6
    return jnp.minimum(ratios, 1 / margin) * (1 - margin)
