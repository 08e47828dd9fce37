"""The observed rows of one series, and sums over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either


class Sample(NamedTuple):
    """Where a series was observed. Values lie along the last axis, the `n` observed rows first.

    Attributes:
        t: The time of each row, in steps.
    """

    t: Array
    n: Array

    @property
    def row(self) -> Array:
        """The number of each row."""
        return jnp.arange(len(self.t), dtype=jnp.int32)

    @property
    def real(self) -> Array:
        """True on observed rows."""
        return self.row < self.n

    @property
    def count(self) -> Array:  # type: ignore[override]
        """`n` as a float."""
        return self.n.astype(self.t.dtype)

    def only(self, values: Array) -> Array:
        """The values, with zeros after the observed rows."""
        return jnp.where(jnp.broadcast_to(self.real, values.shape), values, 0)

    def mean(self, values: Array) -> Array:
        """The mean over the observed rows."""
        return self.only(values).sum(axis=-1) / self.count

    def slope(self, y: Array) -> Array:
        """That of one column's least-squares line."""
        t = self.only(self.t - self.mean(self.t))
        return ratio((t * (y - self.mean(y))).sum(), (t * t).sum())

    def detrended(self, y: Array) -> Array:
        """One column less its least-squares line."""
        return self.only(y - self.mean(y) - self.slope(y) * (self.t - self.mean(self.t)))


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient that is zero where the divisor is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def shifted(values: Array, lag: int) -> Array:
    """The values `lag` rows earlier, or later if it is negative. Zero where there are none."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(lag, -lag, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), edges)


def autocorrelation(left: Array) -> Array:
    """That of residuals at lag one, pooled over any columns. They are zero on unobserved rows."""
    return ratio((left * shifted(left, 1)).sum(), (left * left).sum())


def long_run_ratio(left: Array, sample: Sample, fitted: Array | int) -> Array:
    """The long-run variance of AR(1) residuals over their variance, and at least one.

    The autocorrelation is freed of the bias that `fitted` parameters cause, and then lowered by a
    standard error, so that independent noise is seldom charged.
    """
    count = sample.count
    rho = (count * autocorrelation(left) + fitted) / jnp.maximum(count - fitted, 1)
    rho = jnp.clip(rho - lax.rsqrt(count), 0, 0.9)
    return (1 + rho) / (1 - rho)


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether a condition holds here or, under `vmap`, for any series that is solved alongside."""
    return condition


@anywhere.def_vmap
def _(size: int, mapped: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(condition.any()), False


def stacked(*trees: Any) -> Any:
    """Pytrees of one structure as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstacked(tree: Any) -> tuple[Any, Any]:
    """The two pytrees that `stacked` joined."""
    return jax.tree.map(lambda a: a[0], tree), jax.tree.map(lambda a: a[1], tree)


def when(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A conditional that `vmap` skips too, unless some series needs it."""
    return lax.cond(
        anywhere(condition), lambda: either(condition, compute(), otherwise), lambda: otherwise
    )
