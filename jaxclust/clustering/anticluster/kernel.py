"""Anticlustering of one problem: the best of several local searches."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.constraints import Limits, Packing, Rules, Strata
from jaxclust.clustering.anticluster.dispersion import Dispersion
from jaxclust.clustering.anticluster.layout import WIDTH, Layout
from jaxclust.clustering.anticluster.objectives import Diversity, Objective, Variance
from jaxclust.clustering.anticluster.search import THOROUGH_ROWS, Outcome, Search, choose
from jaxclust.clustering.anticluster.shuffle import scramble, seed_of
from jaxclust.core.frames import label_frame, tabulate
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric
from jaxclust.runtime.cpu.compiler import materialize

if TYPE_CHECKING:
    import pandas as pd

MOMENT_OBJECTIVES = ("variance", "kplus")
OBJECTIVES = (*MOMENT_OBJECTIVES, "diversity", "dispersion")

_SPAETH_RESTARTS = 20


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
    """Params: "key", and where they apply "lower", "upper", "category" and "leader".

    Attributes:
        sizes: "equal", "free", "given" or "bounded".
        kinds: All category codes are below it; 0 if there are no categories.
    """

    k: int
    objective: str
    metric: Metric
    sizes: str
    kinds: int
    linked: bool
    restarts: int | None

    @property
    def _spaeth(self) -> bool:
        plain = not (self.kinds or self.linked)
        return plain and self.sizes == "free" and self.objective in MOMENT_OBJECTIVES

    def _restarts(self, size: int) -> int:
        """The thresholds are powers of two, so that padding does not change the answer."""
        if self.restarts is not None:
            return self.restarts
        if self._spaeth:
            return _SPAETH_RESTARTS
        return 8 if size <= WIDTH else 2 if size <= THOROUGH_ROWS // 4 else 1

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
        resizing = self.linked or self.sizes in ("free", "bounded")
        searcher: Callable[[Objective], Search] = functools.partial(
            Search, rules=rules, layout=layout, k=self.k, resizing=resizing
        )
        goal: Objective | Dispersion
        if self.objective == "dispersion":
            goal = Dispersion.of(data, layout, self.k)
        else:
            kind = Diversity if self.objective == "diversity" else Variance
            goal = kind.of(data / _unit(data), layout, self.k)

        def attempt(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            best, number = carry
            seed = materialize(lambda: seed_of(jax.random.fold_in(key, number)))
            labels, seed = rules.start(scramble(seed, 0)), scramble(seed, 1)
            if isinstance(goal, Dispersion):
                found = goal.improve(searcher, labels, seed, best)
            elif self._spaeth:
                found = searcher(goal).transfer(labels)
            else:
                found = searcher(goal).improve(labels, seed)
            # Two starts may reach one partition, and rounding must not choose between them.
            slack = 64 * float(jnp.finfo(best.value.dtype).eps) * jnp.sign(best.value)
            bar = best._replace(value=best.value * (1 + slack))
            return choose(found.beats(bar), found, best), number + 1

        def going(carry: tuple[Outcome, Array]) -> Array:
            best, number = carry
            done = (best.excess == 0) & goal.unbeatable(best.value)
            return possible & ~done & (number < self._restarts(len(data)))

        never = jnp.int32(jnp.iinfo(jnp.int32).max)
        nothing = Outcome(
            jnp.zeros_like(layout.mass), jnp.zeros((), data.dtype), never, jnp.asarray(True)
        )
        return lax.while_loop(going, attempt, (nothing, jnp.int32(0)))[0]

    def __call__(self, rows: Rows, params: Params) -> Anticlustering:
        n, category = rows.n, params.get("category")
        data, status = self._prepare(rows)
        layout = Layout.of(seed_of(params["key"]), rows.mask, category, params.get("leader"))
        limits = self._limits(n, params)
        rules = (Packing if self.linked else Strata).of(layout, limits, category, self.kinds)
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
        return float(held + 8 * min(n, WIDTH) ** 2)

    def units(self) -> Units | None:
        if self.objective in MOMENT_OBJECTIVES:
            return {"objective": 2}
        return self.metric.units(objective=1)

    def explain(self, status: Status) -> str:
        if status != Status.INFEASIBLE:
            return self.metric.explain(status)
        if not self.linked:
            return f"the rows cannot fill {self.k} groups of the wanted sizes"
        spread = " and spreads the categories evenly" if self.kinds else ""
        return (
            f"no partition was found that keeps the must_link rows together and meets the sizes"
            f"{spread}; loosen sizes with {{'min': ..., 'max': ...}}, or raise restarts"
        )
