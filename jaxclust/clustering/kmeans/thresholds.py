"""MacQueen's (1967) pointwise method, which merges and opens clusters by two thresholds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.clustering.kmeans import groups as grouping
from jaxclust.clustering.kmeans import search
from jaxclust.clustering.kmeans.cpu import points as cpu
from jaxclust.clustering.kmeans.points import Points, first_least
from jaxclust.clustering.kmeans.result import UNITS, Clustering
from jaxclust.core.arrays import as_numbers, to_host
from jaxclust.core.checks import check_count, default_settings, is_traced
from jaxclust.core.indexing import either, get, put, when
from jaxclust.core.inputs import Problems, load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import replace
from jaxclust.core.status import Status, first_status
from jaxclust.runtime.solve import compute, deliver, solve

_MOST_PASSES = 1000
_MOST_MERGING_PASSES = 20  # only merges can make the passes cycle
_FIRST_SLOTS = 32

Limits = tuple[Array, Array]
"""`merge_below` and `split_above`."""


class State(NamedTuple):
    """Clusters in slots, of which those with no members are free.

    Attributes:
        labels: Each row's slot, or -1 before its first visit.
        moved: Marks the centres that may have come too close to another.
        changes: The rows that changed cluster in this pass.
        merged: Whether clusters merged in this pass.
        barred: Whether a row was barred from opening a cluster in this pass.
        crowded: Whether a row has lacked a free slot.
    """

    labels: Array
    centers: Array
    members: Array
    moved: Array
    changes: Array
    merged: Array
    barred: Array
    crowded: Array


def _nearest(points: Points, state: State, point: Array, skip: Any = -1) -> tuple[Array, Array]:
    """The slot of the nearest centre, and the squared distances to all."""
    slots = jnp.arange(len(state.members), dtype=jnp.int32)
    squares = points.to_centers(point, state.centers, None)
    squares = jnp.where((state.members > 0) & (slots != skip), squares, jnp.inf)
    return first_least(squares), squares


def _absorb(state: State, slot: Array, point: Array, count: Any) -> State:
    """`count` rows at `point` join a slot, or leave it if `count` is negative."""
    center, total = get(state.centers, slot), get(state.members, slot) + count
    share = (count * jnp.ones((), point.dtype)) / total.astype(point.dtype)
    center = jnp.where(total == count, point, center + (point - center) * share)
    return state._replace(
        centers=put(state.centers, center, slot),
        members=put(state.members, total, slot),
        moved=put(state.moved, 1, slot),
    )


def _merge(points: Points, state: State, below: Array) -> State:
    """Merge the closest two centres, again and again, while they are less than `below` apart."""
    count = len(state.members)
    slots = jnp.arange(count, dtype=jnp.int32)

    def closest(state: State) -> tuple[Array, Array, Array]:
        def next_moved(after: Any) -> Array:
            return jnp.where((state.moved > 0) & (slots > after), slots, count).min()

        def compare(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            j, best = carry
            other, squares = _nearest(points, state, get(state.centers, j), j)
            found = get(squares, other), jnp.minimum(j, other), jnp.maximum(j, other)
            return next_moved(j), either(found[0] < best[0], found, best)

        start = jnp.full_like(below, jnp.inf), jnp.int32(0), jnp.int32(0)
        return lax.while_loop(lambda c: c[0] < count, compare, (next_moved(-1), start))[1]

    def join(carry: Any) -> Any:
        state, (_, kept, gone) = carry
        state = _absorb(state, kept, get(state.centers, gone), get(state.members, gone))
        state = state._replace(
            labels=jnp.where(state.labels == gone, kept, state.labels),
            members=put(state.members, 0, gone),
            moved=put(state.moved, 0, gone),
            merged=jnp.asarray(True),
        )
        return state, closest(state)

    # Each step frees a slot, so the loop ends.
    state, _ = lax.while_loop(lambda c: jnp.sqrt(c[1][0]) < below, join, (state, closest(state)))
    return state._replace(moved=jnp.zeros_like(state.moved))


def _pass(points: Points, state: State, first: Array, limits: Limits, may_open: Array) -> State:
    """Visit the rows from `first` on. A step passes over those that would change nothing."""
    eps, (below, above) = jnp.finfo(points.data.dtype).eps, limits

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, after = carry
        room = state.members.min() == 0
        free = room & may_open
        known = jnp.where(room, state.barred, state.crowded)

        def look(i: Array) -> tuple[Array, Array]:
            """Whether the row matters, and its nearest slot; -1 minus that if it lies far out."""
            home, (nearest, squares) = get(state.labels, i), _nearest(points, state, points.row(i))
            least, own = get(squares, nearest), get(squares, jnp.maximum(home, 0))
            # A new centre that is within `below` of another would only merge with it.
            far = (jnp.sqrt(least) > above) & (jnp.sqrt(least) >= below)
            may_leave = get(state.members, jnp.maximum(home, 0)) > 1
            moves = (home < 0) | (may_leave & ((far & free) | (least < own * (1 - 64 * eps))))
            slot = jnp.where(moves, nearest, home)
            return moves | (far & ~free & ~known), jnp.where(far, ~slot, slot)

        i, matters, slot, _ = points.seek(look, after)
        far, home, row = matters & (slot < 0), get(state.labels, i), points.row(i)
        target = jnp.where(
            far & free, lax.argmin(state.members, 0, jnp.int32), jnp.maximum(slot, ~slot)
        )
        state = state._replace(
            barred=state.barred | (far & room & ~may_open), crowded=state.crowded | (far & ~room)
        )

        def move(state: State) -> State:
            state = _absorb(
                when(home >= 0, lambda s: _absorb(s, home, row, -1), state), target, row, 1
            )
            state = state._replace(labels=put(state.labels, target, i), changes=state.changes + 1)
            return _merge(points, state, below)

        return when(matters & (target != home), move, state), i

    no = jnp.asarray(False)
    start = state._replace(changes=jnp.int32(0), merged=no, barred=no), first - 1
    return lax.while_loop(lambda carry: carry[1] < points.n - 1, step, start)[0]


class MacQueen(Kernel):
    """With `capped`, `slots` is the user's max_k. Otherwise running out of them is `INFEASIBLE`."""

    k: int
    slots: int
    capped: bool
    tuned: bool = False

    def _search(self, points: Points, limits: Limits) -> tuple[State, Array]:
        """Passes until one changes nothing. If merges keep undoing them, openings are stopped."""
        k, no = self.k, jnp.asarray(False)
        index = jnp.arange(len(points.data), dtype=jnp.int32)
        seeds = (jnp.arange(self.slots, dtype=jnp.int32) < k).astype(jnp.int32)
        centers = jnp.pad(points.x[:k], ((0, self.slots - k), (0, 0)))
        start = State(
            jnp.where(index < k, index, -1), centers, seeds, seeds, jnp.int32(1), no, no, no
        )

        def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, done, merging = carry
            first = jnp.where(done == 0, jnp.int32(k), 0)
            state = _pass(points, state, first, limits, merging < _MOST_MERGING_PASSES)
            sums = points.tally(state.labels, state.centers)
            state = state._replace(centers=grouping.means(sums, state.centers).centers)
            return state, done + 1, merging + state.merged

        def going(carry: tuple[State, Array, Array]) -> Array:
            state, done, _ = carry
            unsettled = (done < 2) | (state.changes > 0)
            return unsettled & (done < _MOST_PASSES) & (self.capped | ~state.crowded)

        start = _merge(points, start, limits[0])
        return lax.while_loop(going, step, (start, jnp.int32(0), jnp.int32(0)))[:2]

    def __call__(self, rows: Rows, params: Params) -> Clustering:
        points, origin = (cpu.CpuPoints if self.tuned else Points).of(rows)
        below, above = params["merge_below"], params["split_above"]
        state, passes = points.run(self._search, (below / origin.unit, above / origin.unit))
        groups, squares = points.run(grouping.measure, state.labels, state.centers)
        slots = jnp.where(rows.mask, state.labels, self.slots)
        index = jnp.arange(rows.size, dtype=jnp.int32)
        first_rows = jnp.full(self.slots, rows.size, jnp.int32).at[slots].min(index, mode="drop")
        order = jnp.argsort(first_rows)
        labels = jnp.where(rows.mask, jnp.argsort(order).astype(jnp.int32)[state.labels], -1)
        sizes, withinss = groups.members[order], origin.squares(squares)[order]
        centers = jnp.where(sizes[:, None] > 0, origin.leave(groups.centers)[order], jnp.nan)
        status = first_status(
            (~((below >= 0) & (above >= 0)), Status.OUT_OF_DOMAIN),
            ((points.n < self.k) | (state.crowded & (not self.capped)), Status.INFEASIBLE),
            (~jnp.isfinite(withinss.sum()), Status.OVERFLOW),
            ((state.changes > 0) | state.barred, Status.NOT_CONVERGED),
        )
        return Clustering(labels, centers, sizes, withinss, withinss.sum(), passes, status)

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        return search.rescore(rows, result.labels, self.slots)

    def work(self, n: int, d: int) -> float:
        return 30.0 * n * self.slots * (d + 4)

    def footprint(self, n: int, d: int) -> float:
        return cpu.footprint(n, d) if self.tuned else n * (3.0 * d + 12 + self.slots)

    def least_rows(self) -> int:
        return self.k

    def units(self) -> Units:
        return UNITS | {"merge_below": 1, "split_above": 1}

    def explain(self, status: Status) -> str:
        return {
            Status.OUT_OF_DOMAIN: "merge_below and split_above must be numbers of at least 0",
            Status.INFEASIBLE: f"there are fewer than k={self.k} rows; lower k",
            Status.NOT_CONVERGED: "the two distances conflict: clusters kept opening and merging, "
            "and some rows are left beyond split_above; lower merge_below or raise split_above",
        }.get(status) or super().explain(status)


def _threshold(problems: Problems, name: str, value: Any) -> Any:
    number = 1.0 * as_numbers(name, value)
    if not is_traced(number) and np.ndim(number) == 0 and not number >= 0:
        raise ValueError(f"{name}={value!r} must be a distance of at least 0.")
    return problems.per_problem(name, number)


@default_settings()
def macqueen(
    x: Any,
    k: int,
    *,
    merge_below: Any,
    split_above: Any,
    max_k: int | None = None,
    batched: bool = False,
) -> Clustering:
    """Cluster the rows in their order, and let two distances decide how many clusters there are.

    This is MacQueen's (1967) method with coarsening and refinement. The first `k` rows are the
    first centres. Each further row opens a cluster if it is more than `split_above` from every
    centre, and otherwise joins the nearest, whose mean moves at once. Whenever two centres are
    less than `merge_below` apart, their clusters merge. The rows are then visited again in the same
    way until a pass changes nothing. Clusters are numbered in the order of their first rows.

    Args:
        x: Rows `(n, d)` or values `(n,)`. The result depends on their order.
        k: The number of clusters to begin with.
        merge_below: A Euclidean distance between centres; 0 never merges.
        split_above: A Euclidean distance from a row to a centre; infinity never opens.
        max_k: No cluster opens while there are this many. Tracing needs it, and pads `centers` with
            NaN and `sizes` and `withinss` with 0 up to it. The result's `k` counts the clusters.
        batched: The first axis of `x` counts problems. The distances may have it too.

    Returns:
        A `Clustering`, as from `kmeans`.

    Examples:
        >>> from jaxclust import macqueen
        >>> macqueen([1, 4, 5, 7, 11], 3, merge_below=2, split_above=3).labels.tolist()
        [0, 1, 1, 1, 2]
    """
    k, problems = check_count("k", k), load(x, batched=batched)
    if k > problems.n:
        raise ValueError(f"k={k} is more than the {problems.n} rows of x. Choose at most that.")
    params = {
        "merge_below": _threshold(problems, "merge_below", merge_below),
        "split_above": _threshold(problems, "split_above", split_above),
    }
    max_k = None if max_k is None else check_count("max_k", max_k, k)
    if problems.traced or is_traced(merge_below, split_above):
        if max_k is None:
            raise ValueError("The number of clusters depends on the data, so tracing needs max_k.")
        return solve(MacQueen(k, max_k, True), problems, params)
    slots = max_k or max(_FIRST_SLOTS, 2 * k)
    while True:
        kernel = MacQueen(k, min(slots, problems.n), max_k is not None or slots >= problems.n)
        fit = compute(kernel, problems, params)
        if (
            kernel.capped
            or not ((to_host(fit.status) == Status.INFEASIBLE) & (problems.lengths >= k)).any()
        ):
            break
        slots *= 8
    most = max(int(fit.k.max()), 1)
    kept = {name: getattr(fit, name)[:, :most] for name in ("centers", "sizes", "withinss")}
    return deliver(replace(fit, **kept), problems, kernel)
