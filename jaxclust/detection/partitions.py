"""The exact cuts of a series under a model, at a penalty that suits its residuals.

A *fine* partition has every cut that stands out from the noise. A *coarse* one has only those that
are large beside the whole series, which is how people mark a series that wanders.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.indexing import either
from jaxclust.core.kernel import Rows
from jaxclust.costs import L2, Normal
from jaxclust.costs.factors import Regression
from jaxclust.detection.results import Model
from jaxclust.detection.sample import (
    Sample,
    anywhere,
    long_run_ratio,
    ratio,
    stacked,
    unstacked,
    when,
)
from jaxclust.detection.segments import fit_lines, labels_of, totals
from jaxclust.ordered import dispatch
from jaxclust.ordered.search import Series, Spec

LONG = 4096
"""Beyond this many rows, only the fine partition of levels is searched row by row."""

_VISIBLE = 0.02  # misfit below this share of the variance is not seen
_RESOLVED = 100  # more points than this do not sharpen a plot
_MANY = 256  # rows, beyond which searches that can find little are left out
_LEAST_CORRELATION = 0.14  # a coarse cut explains a sixth of the variance, or more
_ROUNDS = 4
_BISECTIONS = 24
_RESOLUTION = 0.35  # of the noise: a calmer segment gains nothing more under `Model.SPREAD`


class Partition(NamedTuple):
    """Segments under a model. `ends` is padded with n."""

    ends: Array
    k: Array
    model: Array
    penalty: Array
    loss: Array

    @property
    def parameters(self) -> Array:
        """The numbers fitted to one column, the cuts included."""
        return (self.k * (2 + (self.model != Model.LEVEL)) - 1).astype(self.loss.dtype)


Search = Callable[[Model, Array], Partition]
"""From a model and a penalty to the best partition."""


class View(NamedTuple):
    """A series as a search sees it, and what decides the price of a cut.

    Attributes:
        y: The columns `(d, size)`.
        w: The weight of each row.
        points: How many observations the misfit counts for.
        unseen: The mean squared misfit that does not matter.
        prices: That of a cut between levels, of one between lines, and of having slopes at all.
        fine: Whether the price rises with the autocorrelation of the residuals.
    """

    y: Array
    w: Array
    points: Array
    unseen: Array
    prices: Array
    fine: Array

    @classmethod
    def finely(
        cls, y: Array, w: Array, sample: Sample, rank: Array, floor: Array, tails: Array
    ) -> "View":
        """For `rank` independent columns with noise of variance one.

        The prices are BIC's, with a place counting as two numbers, times `tails`.
        """
        log_n = jnp.log(sample.count)
        each = log_n + 2.5 * (rank - 1)
        prices = tails * jnp.stack([2 * log_n + 2 + each, 2 * log_n + 2 + 2 * each, each])
        return cls(y, w, sample.count * rank, floor, prices, jnp.bool_(True))

    @classmethod
    def coarsely(cls, y: Array, sample: Sample) -> "View":
        """For columns in any units. Every level and every slope costs the same."""
        y = sample.only(y - sample.mean(y)[:, None])
        y = ratio(y, jnp.sqrt(sample.mean(y * y))[:, None])
        points = jnp.minimum(sample.count, _RESOLVED)
        prices = 4 * jnp.log(points) * jnp.array([1, 2, 1], y.dtype)
        unseen = _VISIBLE * jnp.maximum(sample.mean(y * y).sum(), 1)
        return cls(y, sample.real.astype(y.dtype), points, unseen, prices, jnp.bool_(False))

    def criterion(self, partition: Partition, count: Array, variance: Array | None = None) -> Array:
        """The lower, the better. The fine view needs the long-run `variance` of the noise."""
        price = (partition.k - 1) * self.prices[partition.model] + partition.model * self.prices[2]
        misfit = jnp.log(partition.loss / count + self.unseen)
        if variance is not None:
            misfit = jnp.where(self.fine, partition.loss / count / variance, misfit)
        return self.points * misfit + price


@dataclasses.dataclass(frozen=True)
class Segmenter:
    """Runs the searches for one series.

    Attributes:
        in_lanes: Whether a CPU solves many series in step, which is far quicker without weights.
    """

    sample: Sample
    min_size: int
    tuned: bool
    in_lanes: bool = False

    @property
    def long(self) -> bool:
        """Whether most searches consider only some rows as cuts."""
        return len(self.sample.t) > LONG

    @property
    def width(self) -> int:
        """The most segments that a partition can have."""
        size = len(self.sample.t)
        return max(min(size // self.min_size, max(size // 16, LONG)), 2)

    def least(self, model: Any, d: int) -> Any:
        """The least rows in a segment. A variance needs several."""
        return self.min_size + (model == Model.SPREAD) * max(d + 4 - self.min_size, 0)

    def uncut(self, model: Any, loss: Any = jnp.inf) -> Partition:
        """The partition with one segment."""
        zero = jnp.zeros((), self.sample.t.dtype)
        ends = jnp.full(self.width, self.sample.n, jnp.int32)
        return Partition(ends, jnp.int32(1), jnp.asarray(model, jnp.int32), zero, zero + loss)

    def residuals(self, y: Array, w: Array, partition: Partition) -> Array:
        """The columns less the partition's levels or lines."""
        sample, labels = self.sample, labels_of(partition.ends, y.shape[1])
        lines = fit_lines(y, w, sample, labels, self.width, partition.model == Model.TREND)
        return sample.only(y - lines.at(sample.t, labels))

    def search(self, y: Array, w: Array | None, model: Model, penalty: Array) -> Partition:
        """The exact optimum of one model under a penalty."""
        least = self.least(model, len(y))
        ends, loss = self._optimum(self.sample, y, w, model, least, penalty)
        return self._partition(ends, model, penalty, loss)

    def _search_means(self, view: View, model: Model, penalty: Array) -> Partition:
        """`search`, without weights if no series that is solved alongside has any."""
        search = functools.partial(self.search, view.y, model=model, penalty=penalty)
        if not self.in_lanes:
            return search(view.w)
        uneven = anywhere((view.w != self.sample.real).any())
        return lax.cond(uneven, lambda: search(view.w), lambda: search(None))

    def _optimum(
        self, sample: Sample, y: Array, w: Array | None, model: Model, least: int, penalty: Array
    ) -> tuple[Array, Array]:
        cost: Any = L2()
        if model == Model.TREND:
            y, cost = jnp.concatenate([sample.t[None], y]), Regression(None, 1)
        elif model == Model.SPREAD:
            cost = Normal(jnp.full(len(y), _RESOLUTION, y.dtype))
        spec = Spec(type(cost), least, tuned=self.tuned)
        series = Series(Rows(sample.only(y).T, w, sample.n), cost, spec)
        search = dispatch.penalty_search(spec, *series.rows.x.shape)
        return search.partition(series, search.run(series, penalty))

    def _partition(self, ends: Array, model: Model, penalty: Array, loss: Array) -> Partition:
        n, ends = self.sample.n, pad_to(ends[: self.width], (self.width,), 0)
        ends = jnp.where((ends > 0) & jnp.isfinite(loss), ends, n)
        loss = jnp.where(ends[-1] < n, jnp.inf, loss)
        k = (ends[:-1] < n).sum(dtype=jnp.int32) + 1
        return Partition(ends.at[-1].set(n), k, jnp.int32(model), penalty, loss)

    def searcher(self, y: Array, w: Array, guide: Partition, spread: bool = False) -> Search:
        """`search`, but on a long series only among the cuts of `guide` and of an even grid.

        Each block between those rows becomes two points with the same weight, mean and line, or
        with `spread` the same variance. They cost a search what the block's rows would.
        """
        if not self.long:
            return functools.partial(self.search, y, w)
        sample, count = self.sample, max(len(w) // 512, 512)
        n, steps = sample.n, jnp.arange(1, count + 1, dtype=jnp.int32)
        grid = jnp.minimum(steps * (n // count + 1), n)
        taken = guide.ends[jnp.minimum((steps - 1) * (guide.k // count + 1), self.width - 1)]
        edges = jnp.sort(jnp.concatenate([grid, taken]))
        labels = labels_of(edges, len(w))
        lines = fit_lines(y, w, sample, labels, len(edges), jnp.bool_(not spread))
        t = sample.t - lines.centre[jnp.minimum(labels, len(edges) - 1)]
        terms = jnp.concatenate([jnp.stack([jnp.ones_like(t), t]), y - lines.at(sample.t, labels)])
        sums = totals(sample.only(w[None] * terms * terms), labels, len(edges))
        reach = jnp.sqrt(ratio(sums[1:], sums[:1]))
        offsets = reach[1:] if spread else lines.slope * reach[:1]

        def twice(centre: Array, offset: Array) -> Array:
            return jnp.stack([centre - offset, centre + offset], -1).reshape(*centre.shape[:-1], -1)

        points = Sample(twice(lines.centre, reach[0]), jnp.int32(2 * len(edges)))
        values, weights = twice(lines.level, offsets), jnp.repeat(sums[0] / 2, 2)

        def search(model: Model, penalty: Array) -> Partition:
            ends, loss = self._optimum(points, values, weights, model, 2, penalty)
            ends = edges[jnp.maximum(ends - 1, 0) // 2]
            roomy = (jnp.diff(ends, prepend=0) >= self.min_size) & (n - ends >= self.min_size)
            ends = jnp.sort(jnp.where(roomy, ends, n))
            return self._partition(ends, model, penalty, loss + sums[2:].sum())

        return search

    def partitions(
        self, fine: View, coarse: View, uncut: Partition, rho: Array, allowed: Array
    ) -> tuple[Partition, Partition]:
        """The fine and the coarse partition.

        Args:
            uncut: The better of one level and one line, in the coarse view.
            rho: The autocorrelation of its residuals.
            allowed: Whether levels, and whether lines, may be used.
        """
        # A cut that is large beside the whole series would leave the residuals correlated.
        rough = (self.sample.n <= _MANY) | (rho > _LEAST_CORRELATION)
        starts = (
            (fine, fine.points / self.sample.count, allowed),
            (coarse, coarse.unseen, allowed & rough),
        )

        def by_rows(start: tuple[View, Array, Array]) -> Partition:
            view, variance, allowed = start
            search = functools.partial(self._search_means, view)
            return self._settle(view, search, variance, uncut, allowed)

        if not self.long:  # one loop serves both views, to compile each search once
            return unstacked(lax.map(by_rows, stacked(*starts)))

        def levels_only(model: Model, penalty: Array) -> Partition:
            return self.uncut(model) if model else self.search(fine.y, fine.w, model, penalty)

        levels = self._settle(fine, levels_only, starts[0][1], uncut, jnp.array([True, False]))
        variance = levels.penalty / fine.prices[0] * fine.points / self.sample.count

        def by_blocks(start: tuple[View, Array, Array]) -> Partition:
            view, variance, allowed = start
            search = self.searcher(view.y, view.w, levels)
            return self._settle(view, search, variance, uncut, allowed, follow=False)

        starts_long = (fine, variance, allowed.at[0].set(False)), starts[1]
        lines, broad = unstacked(lax.map(by_blocks, stacked(*starts_long)))
        first, second = (fine.criterion(p, self.sample.count, variance) for p in (levels, lines))
        return either(allowed[0] & (~allowed[1] | (first <= second)), levels, lines), broad

    def _settle(
        self,
        view: View,
        search: Search,
        variance: Array,
        uncut: Partition,
        allowed: Array,
        follow: bool = True,
    ) -> Partition:
        """The best partition by the view's criterion.

        The penalty for that criterion depends on the residual variance. It starts from `variance`,
        and follows the residuals of each partition until it settles. Without `follow`, a fine view
        keeps its first penalty.
        """
        count = self.sample.count

        def solve(model: Model, variance: Array, wanted: Array) -> Partition:
            penalty = view.prices[model] * variance * count / view.points
            return when(wanted, lambda: search(model, penalty), self.uncut(model))

        def long_run(partition: Partition) -> Array:
            fitted = jnp.minimum(partition.parameters, count / 2)
            left = self.residuals(view.y, view.w, partition) * jnp.sqrt(view.w)[None]
            variance = partition.loss / (count - fitted) + view.unseen
            return jnp.full(2, variance * long_run_ratio(left, self.sample, fitted))

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            rounds, active, variances, kept = state
            levels = solve(Model.LEVEL, variances[0], active[0])
            # Where no step shows in many rows, a turn is faint, and is left to the scan.
            steady = view.fine & active[0] & (levels.k == 1) & (self.sample.n > _MANY)
            both = stacked(levels, solve(Model.TREND, variances[1], active[1] & ~steady))
            scores = jax.vmap(view.criterion, (0, None, None))(both, count, variances[0])
            partition = either(scores[0] <= scores[1], *unstacked(both))
            better = view.fine | (scores.min() < view.criterion(kept, count))
            kept = either(active.any() & better, partition, kept)
            revised = both.loss / count + view.unseen
            if follow:
                revised = when(view.fine & (partition.k > 1), lambda: long_run(partition), revised)
            moves = (jnp.abs(jnp.log(revised / variances)) > 0.15) & (both.k > 1)
            moves = jnp.where(view.fine, moves[partition.model] & follow, moves)
            return rounds + 1, active & moves & (rounds + 1 < _ROUNDS), revised, kept

        state = jnp.int32(0), allowed, jnp.full(2, variance + view.unseen), uncut
        return lax.while_loop(lambda state: anywhere(state[1].any()), step, state)[3]

    def limited(
        self, partition: Partition, search: Callable[[Array], Partition], max_k: Array
    ) -> Partition:
        """The partition at the least penalty that leaves at most `max_k` segments, by bisection."""

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            rounds, low, high, best = state
            penalty = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), low * 16)
            tried = search(penalty)
            fits = tried.k <= max_k
            best = either(fits & (best.k != max_k), tried, best)
            return rounds + 1, *either(fits, (low, penalty), (penalty, high)), best

        def unfinished(state: tuple[Any, ...]) -> Array:
            return anywhere((state[3].k != max_k) & (partition.k > max_k)) & (
                state[0] < _BISECTIONS
            )

        uncut = self.uncut(partition.model)
        best = lax.while_loop(
            unfinished, step, (jnp.int32(0), partition.penalty, uncut.loss, uncut)
        )
        return either(partition.k > max_k, best[3], partition)
