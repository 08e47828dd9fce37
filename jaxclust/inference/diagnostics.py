"""Checks of the residuals, for methods that assume independent or normal noise."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.arrays import to_host
from jaxclust.core.status import warn
from jaxclust.costs.base import ratio, starts_of
from jaxclust.costs.factors import Normal
from jaxclust.costs.rates import Rate
from jaxclust.ordered.noise import Noise, fitted_count, standardised
from jaxclust.ordered.search import Series

DEPENDENT, HEAVY, UNEVEN, DISPERSED = range(4)

_FEWEST_ROWS = 30
_FALSE_ALARMS = 0.01  # more than the share of normal series that any one check flags


def without_spikes(series: Series, ends: Array) -> Array:
    """The partition with each segment of one or two rows joined to a neighbour.

    A search gives outliers segments of their own, which would hide them from the residuals.
    """
    sizes = ends - starts_of(ends)
    short = (sizes > 0) & (sizes <= 2)
    dropped = jnp.append(short[1:], False) | (short & (ends == sizes))
    return jnp.sort(jnp.where(dropped, series.rows.n, ends))


def autocorrelation(series: Series, ends: Array) -> Array:
    """The AR(1) coefficient of a partition's residuals."""
    k = (ends < series.rows.n).sum() + 1
    return Noise.of(series, ends).autocorrelation(fitted_count(series, k))


def misfits(series: Series, ends: Array) -> Array:
    """Whether the residuals are dependent, heavy-tailed, uneven over columns, or overdispersed."""
    ends = without_spikes(series, ends)
    scores, rate = standardised(series, ends), isinstance(series.cost, Rate)
    noise, d = Noise.of(series, ends), scores.shape[1]
    n, k = noise.seen, (ends < series.rows.n).sum().astype(scores.dtype) + 1
    shares = ratio(scores * scores, (scores * scores).sum(axis=0, keepdims=True))
    kurtosis = n * (shares * shares).sum(axis=0).max() - 3
    dispersion = noise.squares / (d * jnp.maximum(n - k, 1))
    balanced = rate or isinstance(series.cost, Normal)
    found = [
        (noise.lag + k / n) * jnp.sqrt(n) > 3,
        (kurtosis > (5 + math.log(d)) * jnp.sqrt(24 / n)) & (not rate),
        (noise.imbalance > 1.1 + (d + 12) / n) & (not balanced),
        (dispersion > 1.1 + 4 * jnp.sqrt(4 / (n * d))) & rate,
    ]
    return jnp.stack(found) & (n >= _FEWEST_ROWS) & (noise.squares > 0)


_FINDINGS = {
    DEPENDENT: "are autocorrelated",
    HEAVY: "are heavy-tailed",
    UNEVEN: "have correlated or unequally variable columns",
    DISPERSED: "vary more than the cost's model allows",
}


def raised(flags: np.ndarray) -> dict[int, str]:
    """The checks that more series of a batch fail than chance explains, each with its finding."""
    expected, found = _FALSE_ALARMS * len(flags), {}
    for check, count in enumerate(to_host(flags).sum(axis=0)):
        if count > expected + 4 * math.sqrt(expected):
            whose = "" if len(flags) == 1 else f" of {count} of the {len(flags)} series"
            found[check] = f"the residuals{whose} {_FINDINGS[check]}"
    return found


def warn_of_null(flags: np.ndarray, null: str, rate: bool) -> None:
    """Warn once if the residuals contradict the null, and name the null to use."""
    if found := raised(flags):
        better = "permutation"
        if DEPENDENT in found:
            better = "robust" if rate or HEAVY in found else "ar1"
        findings = ", and ".join(found.values())
        warn(
            f"{findings[0].upper()}{findings[1:]}, so the p-values of null={null!r} are too small. "
            f"Use null={better!r}, or jaxclust.detect, which chooses a model and a test for you."
        )
