"""The contract between the kernels of ordered data and the searches that they run."""

import dataclasses
from typing import Any, NamedTuple, dataclass_transform

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import BaseCost


@dataclasses.dataclass(frozen=True)
class Spec:
    """What is known of a segmentation before its data: enough to choose a search."""

    kind: type[BaseCost]
    min_size: int = 1
    max_size: int | None = None
    method: str = "exact"
    tuned: bool = False  # whether the searches of `ordered.cpu` may serve


@dataclasses.dataclass(frozen=True)
class Series:
    """One problem under its cost and its size limits."""

    rows: Rows
    cost: BaseCost
    spec: Spec

    @property
    def counts_observed(self) -> bool:
        """Whether zero weights can make a segment too short, though it spans `min_size` rows."""
        return self.cost.needs_observed and self.rows.w is not None and self.spec.min_size > 1

    def latest_start(self) -> Array:
        """For each end from 0 to `size`, the last admissible start, or less than 0. Never falls."""
        latest = jnp.arange(self.rows.size + 1, dtype=jnp.int32) - self.spec.min_size
        if not self.counts_observed:
            return latest
        seen = self.rows.weights > 0
        counts = jnp.pad(jnp.cumsum(seen, dtype=jnp.int32), (1, 0))
        nth = counts - min(self.spec.min_size, self.cost.min_size(self.rows.x.shape[1]))
        places = jnp.nonzero(seen, size=self.rows.size)[0].astype(jnp.int32)
        return jnp.minimum(latest, jnp.where(nth < 0, -1, places[nth]))


class Partitions(NamedTuple):
    """Exclusive `ends`, padded with n along the last axis, and the `loss` recomputed from them.

    The loss is infinite if no partition is admissible, and NaN if the cost failed.
    """

    ends: Array
    loss: Array


@dataclass_transform(frozen_default=True)
class Search:
    """A search as a staged loop. Subclasses become frozen dataclasses of static options."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    def work(self, n: int, d: int) -> float:
        """As `Kernel.work`."""
        raise NotImplementedError

    def footprint(self, n: int, d: int) -> float:
        """As `Kernel.footprint`."""
        raise NotImplementedError

    def memory(self, n: int, d: int) -> float:
        """Roughly the most numbers that one problem holds at once. Decides what is refused."""
        return self.footprint(n, d)

    def stages(self, n: int, d: int) -> int:
        """The passes of the outer loop for `n` rows, padding included."""
        raise NotImplementedError

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        """The loop's first state. Only a `PenaltySearch` gets a penalty."""
        raise NotImplementedError

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        """The state after pass number `stage`."""
        raise NotImplementedError

    def run(self, series: Series, penalty: Array | None = None) -> Any:
        """The loop's last state."""
        return lax.fori_loop(
            jnp.int32(0),
            jnp.int32(self.stages(*series.rows.x.shape)),
            lambda stage, state: self.advance(series, state, stage),
            self.start(series, penalty),
        )


class PathSearch(Search):
    """Finds the best partition into k segments for every k up to `max_k`."""

    max_k: int

    def losses(self, series: Series, state: Any) -> Array:
        """The least loss for each k, `(max_k,)`, without finding the cuts."""
        raise NotImplementedError

    def partitions(self, series: Series, state: Any, ks: Array) -> Partitions:
        """The partitions for the given values of k: ends `(len(ks), max_k)`."""
        raise NotImplementedError

    def prefix_losses(self, series: Series, state: Any) -> Array:
        """`[k - 1, t - 1]`: the least loss of the first t rows in k segments."""
        raise NotImplementedError


class PenaltySearch(Search):
    """Finds the partition of least loss plus a penalty for each cut."""

    def partition(self, series: Series, state: Any) -> Partitions:
        """The partition, with ends `(size,)` and its loss without the penalties."""
        raise NotImplementedError
