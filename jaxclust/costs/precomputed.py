"""Costs looked up in a matrix."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxclust.costs.base import BaseCost


class Precomputed(BaseCost):
    """Costs from a matrix such as `jaxclust.diameters` returns. The values of `x` are not read.

    `segment(matrix, k, cost="precomputed")` needs no `x` at all.

    Attributes:
        diameters: `(n + 1, n + 1)`, or one such matrix for each problem. Entry `[i, j]` is the
            cost of `x[i:j]`, and infinity forbids that segment. Entries with `j <= i` are ignored.
    """

    diameters: Any

    likelihood: ClassVar[bool] = False
    effort: ClassVar[float] = 10.0
    superadditive: ClassVar[bool] = False
    domain: ClassVar[str] = "a matrix without NaN or -inf above its diagonal"

    @classmethod
    def table_size(cls, n: int, d: int) -> float:
        return n

    def prepare(self, x: Array, weights: Array) -> Array:
        return jnp.asarray(self.diameters, x.dtype)

    def score(self, tables: Array, start: Array, end: Array) -> Array:
        return tables.at[start, end].get(mode="clip")
