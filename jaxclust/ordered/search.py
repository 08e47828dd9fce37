"""The contract between the kernels of ordered data and the searches that they run."""

import dataclasses
from typing import Any, NamedTuple, dataclass_transform

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import BaseCost, Score, segment_of
from jaxclust.costs.summaries import SummaryCost


def span(first: Any, count: int) -> Array:
    """`count` positions from `first` on."""
    return first + jnp.arange(count, dtype=jnp.int32)


def tie_margin(loss: Array) -> Array:
    """By how much rounding alone may set another loss apart from this one."""
    share = float(jnp.finfo(loss.dtype).eps) * (2 if loss.dtype == jnp.float32 else 32)
    return share * jnp.where(loss < jnp.inf, jnp.abs(loss), 0)


@dataclasses.dataclass(frozen=True)
class Spec:
    """What is known of a segmentation before its data: enough to choose a search."""

    kind: type[BaseCost]
    min_size: int = 1
    max_size: int | None = None
    method: str = "exact"
    tuned: bool = False  # whether the searches of `ordered.cpu` may serve

    @property
    def platform(self) -> str:
        """Whose cache or memory limits the problems that run side by side."""
        return "cpu" if self.tuned else "gpu"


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

    def costs(self, score: Score, start: Any, end: Any) -> Array:
        """The cost of `x[start:end]`, for indices that broadcast. Arbitrary if there is none."""
        end = jnp.clip(end, 1, self.rows.size)
        return score(*jnp.broadcast_arrays(jnp.minimum(start, end - 1), end))

    def diameters(self, score: Score, start: Array, end: Array) -> Array:
        """`costs`, but infinite where the size limits forbid the segment."""
        latest = self.latest_start()[end] if self.counts_observed else end - self.spec.min_size
        fits = (start <= latest) & (end - start <= (self.spec.max_size or self.rows.size))
        return jnp.where(fits, self.marked(self.costs(score, start, end)), jnp.inf)

    @property
    def _failure(self) -> float:
        return -float(jnp.finfo(self.rows.x.dtype).max) / 2**20

    def marked(self, costs: Array) -> Array:
        """The costs with NaN as a number that wins every comparison, so that none is dropped."""
        if isinstance(self.cost, SummaryCost):
            return costs
        return jnp.where(costs > -jnp.inf, costs, self._failure)

    def checked(self, loss: Array) -> Array:
        """A loss, or NaN if it includes a cost that was `marked`."""
        return jnp.where(loss < self._failure / 2, jnp.nan, loss)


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

    def labels(self, ends: Array, size: int) -> Array:
        """The segment of each row, for ends that this search has found."""
        return segment_of(ends, size)

    def run(self, series: Series, penalty: Array | None = None) -> Any:
        """The loop's last state."""
        stages = span(0, self.stages(*series.rows.x.shape))
        first = self.start(series, penalty)
        return lax.scan(lambda state, i: (self.advance(series, state, i), None), first, stages)[0]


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
