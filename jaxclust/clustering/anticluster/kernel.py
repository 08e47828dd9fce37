"""Anticlustering of one problem: the best of several local searches."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster import cpu
from jaxclust.clustering.anticluster.constraints import Limits, Packing, Rules, Strata
from jaxclust.clustering.anticluster.dispersion import Dispersion
from jaxclust.clustering.anticluster.layout import WIDTH, Layout
from jaxclust.clustering.anticluster.objectives import Diversity, Objective, Variance
from jaxclust.clustering.anticluster.search import THOROUGH_ROWS, Outcome, Search
from jaxclust.clustering.anticluster.separation import Rivals, Separation, pairs_of
from jaxclust.clustering.anticluster.shuffle import scramble, seed_of
from jaxclust.core.frames import label_frame, tabulate
from jaxclust.core.indexing import either
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric

if TYPE_CHECKING:
    import pandas as pd

MOMENT_OBJECTIVES = ("variance", "kplus")
OBJECTIVES = (*MOMENT_OBJECTIVES, "diversity", "dispersion")

_SPAETH_RESTARTS = 20
_MOST_ABREAST = 32  # restarts that are vectorised
_ABREAST_NUMBERS = 2**27  # what they may hold in all


class Anticlustering(Result):
    """Groups that resemble one another.

    Attributes:
        labels: The group of each row.
        sizes: The rows in each group.
        objective: The value that was maximised, recomputed from `labels`.
        status: A `Status`.
    """

    labels: Array
    sizes: Array
    objective: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """The label of each row, under the input's index."""
        return tabulate(self, label_frame)


def _centred(x: Array, mask: Array) -> Array:
    """Columns less their means. The first row goes first, so that a constant gives zeros."""
    count = jnp.maximum(mask.sum(dtype=x.dtype), 1)
    x = jnp.where(mask[:, None], x - x[:1], 0)
    for _ in range(2):
        x = jnp.where(mask[:, None], x - x.sum(axis=0, keepdims=True) / count, 0)
    return x


def _unit(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude, or 1 if that is zero. Dividing by it makes squares safe."""
    top = lax.stop_gradient(jnp.abs(values).max(axis=axis, keepdims=True))
    return jnp.where(top > 0, top, 1)


def _with_spreads(centred: Array, mask: Array) -> Array:
    """The columns, and their squares centred and scaled to the same sums of squares."""
    unit = _unit(centred, axis=0)
    squares = (centred / unit) ** 2
    spreads = _centred(squares, mask)
    wanted, found = squares.sum(axis=0, keepdims=True), (spreads**2).sum(axis=0, keepdims=True)
    # Two values, equally often, have constant squares. Their rounding must not be blown up.
    varies = found > (64 * jnp.finfo(centred.dtype).eps) ** 2 * wanted
    factor = jnp.sqrt(jnp.where(varies, wanted, 1) / jnp.where(varies, found, 1))
    return jnp.concatenate([centred, spreads * jnp.where(varies, factor * unit, 0)], axis=1)


class AnticlusterKernel(Kernel):
    """Params: "key", and where they apply "lower", "upper", "category", "leader" and "apart".

    Attributes:
        sizes: "equal", "free", "given" or "bounded".
        kinds: All category codes are below it; 0 if there are no categories.
        reach: For `cannot_link`: 0 if "apart" holds pairs of rows. If it holds a leader for each
            row, the rows after each with which it is paired. None without `cannot_link`.
    """

    k: int
    objective: str
    metric: Metric
    sizes: str
    kinds: int
    linked: bool
    reach: int | None
    restarts: int | None
    tuned: bool = False

    @property
    def repairs(self) -> bool:
        """Whether a random start may break the constraints, so that the search must repair it."""
        return self.linked or self.reach is not None

    @property
    def _spaeth(self) -> bool:
        plain = not (self.kinds or self.repairs)
        return plain and self.sizes == "free" and self.objective in MOMENT_OBJECTIVES

    def _restarts(self, size: int) -> int:
        """The thresholds are powers of two, so that padding does not change the answer."""
        if self.restarts is not None:
            return self.restarts
        if self._spaeth:
            return _SPAETH_RESTARTS
        return 8 if size <= WIDTH else 2 if size <= THOROUGH_ROWS // 4 else 1

    def _abreast(self, size: int) -> int:
        """The restarts that run at once. A CPU takes them in turn, and so can stop early."""
        held = size * (size if self.objective == "dispersion" else self.k)
        most = 1 if self.tuned else min(_MOST_ABREAST, max(_ABREAST_NUMBERS // held, 1))
        return min(self._restarts(size), most)

    def _rules(self, rows: Rows, params: Params, layout: Layout, limits: Limits) -> Rules:
        if not self.repairs:
            return Strata.of(layout, limits, params.get("category"), self.kinds)
        packing = Packing.of(layout, limits, params.get("category"), self.kinds)
        if self.reach is None:
            return packing
        pairs = pairs_of(params["apart"], rows.mask, self.reach) if self.reach else params["apart"]
        return Separation(packing, Rivals.of(pairs, layout))

    def _limits(self, n: Any, params: Params) -> Limits:
        if self.sizes in ("given", "bounded"):
            return Limits.of(params["lower"], params["upper"], n)
        return Limits.around_even(self.k, n, free=self.sizes == "free")

    def _prepare(self, rows: Rows) -> tuple[Array, Array]:
        """Centred features or distances, and a status."""
        if self.objective not in MOMENT_OBJECTIVES:
            return self.metric.matrix(rows)
        features = _centred(rows.x, rows.mask)
        if self.objective == "kplus":
            features = _with_spreads(features, rows.mask)
        finite = jnp.isfinite(features).all()
        return jnp.where(finite, features, 0), first_status((~finite, Status.OVERFLOW))

    def _score(self, data: Array, labels: Array) -> tuple[Array, Array]:
        """The sizes and the objective."""
        real = labels >= 0
        sizes = jnp.zeros(self.k, jnp.int32).at[labels].add(real.astype(jnp.int32))
        if self.objective in MOMENT_OBJECTIVES:
            sums = jnp.zeros((self.k, data.shape[1]), data.dtype).at[labels].add(data)
            means = sums / jnp.maximum(sizes, 1).astype(data.dtype)[:, None]
            return sizes, (jnp.where(real[:, None], data - means[labels], 0) ** 2).sum()
        pairs = jnp.triu((labels[:, None] == labels[None, :]) & real[None, :], 1)
        if self.objective == "diversity":
            return sizes, jnp.where(pairs, data, 0).sum()
        return sizes, jnp.where(pairs, data, jnp.inf).min()

    def _best(
        self, key: Array, data: Array, rules: Rules, layout: Layout, possible: Array
    ) -> Outcome:
        """The best outcome of all starts."""
        resizing = self.repairs or self.sizes in ("free", "bounded")
        searcher: Callable[[Objective], Search] = functools.partial(
            Search, rules=rules, layout=layout, k=self.k, resizing=resizing
        )
        goal: Objective | Dispersion
        if self.objective == "dispersion":
            goal = Dispersion.of(data, layout, self.k)
        else:
            kind = Diversity if self.objective == "diversity" else Variance
            goal = kind.of(data / _unit(data), layout, self.k)

        restarts, abreast = self._restarts(len(data)), self._abreast(len(data))

        def attempt(number: Array, rival: Outcome) -> Outcome:
            seed = seed_of(jax.random.fold_in(key, number))
            labels, seed = rules.start(scramble(seed, 0)), scramble(seed, 1)
            if isinstance(goal, Dispersion):
                return goal.improve(searcher, labels, seed, rival)
            if self._spaeth:
                return searcher(goal).transfer(labels)
            return searcher(goal).improve(labels, seed)

        def keep(
            carry: tuple[Outcome, Array], found: Outcome
        ) -> tuple[tuple[Outcome, Array], None]:
            best, number = carry
            # Two starts may reach one partition, and rounding must not choose between them.
            slack = 64 * float(jnp.finfo(best.value.dtype).eps) * jnp.sign(best.value)
            wins = going(carry) & found.beats(best._replace(value=best.value * (1 + slack)))
            return (either(wins, found, best), number + 1), None

        def wave(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            best, number = carry
            if abreast == 1:
                return keep(carry, attempt(number, best))[0]
            numbers = number + jnp.arange(abreast, dtype=jnp.int32)
            return lax.scan(keep, carry, jax.vmap(attempt, (0, None))(numbers, best))[0]

        def going(carry: tuple[Outcome, Array]) -> Array:
            best, number = carry
            done = (best.excess == 0) & goal.unbeatable(best.value)
            return possible & ~done & (number < restarts)

        never = jnp.int32(jnp.iinfo(jnp.int32).max)
        nothing = Outcome(
            jnp.zeros_like(layout.mass), jnp.zeros((), data.dtype), never, jnp.asarray(True)
        )
        return lax.while_loop(going, wave, (nothing, jnp.int32(0)))[0]

    def __call__(self, rows: Rows, params: Params) -> Anticlustering:
        n, category = rows.n, params.get("category")
        data, status = self._prepare(rows)
        layout = Layout.of(seed_of(params["key"]), rows.mask, category, params.get("leader"))
        if self.tuned:
            layout = cpu.tuned(layout)
        limits = self._limits(n, params)
        rules = self._rules(rows, params, layout, limits)
        possible = limits.met_by(n) & (layout.count >= self.k) & (status == 0)
        best = self._best(params["key"], data, rules, layout, possible)
        labels = layout.to_rows(best.labels)
        sizes, objective = self._score(data, labels)
        status = first_status(
            (status != 0, status),
            (best.excess > 0, Status.INFEASIBLE),
            (~jnp.isfinite(objective) & (self.objective != "dispersion"), Status.OVERFLOW),
            (~best.converged, Status.NOT_CONVERGED),
        )
        return Anticlustering(labels, sizes, objective, status)

    def rescore(self, rows: Rows, params: Params, result: Anticlustering) -> dict[str, Array]:
        return {"objective": self._score(self._prepare(rows)[0], result.labels)[1]}

    def work(self, n: int, d: int) -> float:
        steps = 2 * min(n * n // 2, 600) + n // 8
        return float(self._restarts(n) * steps * (min(n, WIDTH) ** 2 * 10 + 5000))

    def footprint(self, n: int, d: int) -> float:
        held = 4 * n * d if self.objective in MOMENT_OBJECTIVES else 3 * n * n
        return float(held + 8 * min(n, WIDTH) ** 2) * self._abreast(n)

    def units(self) -> Units | None:
        if self.objective in MOMENT_OBJECTIVES:
            return {"objective": 2}
        return self.metric.units(objective=1)

    def explain(self, status: Status) -> str:
        if status != Status.INFEASIBLE:
            return self.metric.explain(status)
        if not self.repairs:
            return f"the rows cannot fill {self.k} groups of the wanted sizes"
        parted = self.reach is not None
        kept = ["the must_link rows together"] * self.linked + [
            "the cannot_link rows apart"
        ] * parted
        spread = " and spreads the categories evenly" if self.kinds else ""
        return (
            f"no partition was found that keeps {' and '.join(kept)} and meets the sizes{spread}; "
            f"loosen sizes with {{'min': ..., 'max': ...}}, {'raise k, ' * parted}or raise restarts"
        )
