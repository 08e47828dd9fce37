"""What each further cut gains, as a statistic that does not depend on the data's units."""

import jax.numpy as jnp
from jax import Array

from jaxclust.costs.base import is_likelihood
from jaxclust.costs.factors import Linear
from jaxclust.ordered.search import Series


def observed_count(series: Series) -> Array:
    """The rows of positive weight."""
    rows = series.rows
    return jnp.asarray(rows.n if rows.w is None else (rows.w > 0).sum(), rows.x.dtype)


def msq_ratios(series: Series, losses: Array) -> Array:
    """For k = 2, 3, ...: `(n - k p)(e[k-1] / e[k] - 1)`, or `e[k-1] - e[k]` for a likelihood.

    p counts a segment's parameters for one column. A cut that gains nothing beyond rounding has
    ratio 0, and so has one that leaves no degrees of freedom.
    """
    cost, before, after = series.cost, losses[:-1], losses[1:]
    eps = float(jnp.finfo(losses.dtype).eps)
    noise = 8 * eps * jnp.abs(before)
    if isinstance(cost, Linear):  # an exact fit leaves residuals of the size of the data's last bit
        x = series.rows.x[:, -cost.responses(series.rows.x.shape[1]) :]
        noise += (series.rows.weights[:, None] * (4 * eps * x) ** 2).sum()
    gain = jnp.where(before - after > noise, before - after, 0)
    if not is_likelihood(cost):
        each = cost.regressors() + 1 if isinstance(cost, Linear) else 1
        freedom = observed_count(series) - each * jnp.arange(2, len(losses) + 1, dtype=gain.dtype)
        counts = (gain > 0) & (freedom > 0)
        gain = jnp.where(counts, freedom * gain / jnp.where(counts, jnp.abs(after), 1), 0)
    return jnp.where(jnp.isfinite(before) & jnp.isfinite(after), gain, jnp.nan)
