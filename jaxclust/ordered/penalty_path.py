"""Every partition that is optimal for some penalty in a range."""

import itertools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core import frames
from jaxclust.core.checks import check_count, is_traced
from jaxclust.core.inputs import Each
from jaxclust.core.kernel import Params, Rows
from jaxclust.core.results import Result, replace
from jaxclust.core.status import is_fatal
from jaxclust.costs.named import Costed, load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.ordered.kernels import PathKernel, PenaltyKernel
from jaxclust.ordered.options import check_fit, check_size, spec_for
from jaxclust.runtime.solve import compute, deliver

if TYPE_CHECKING:
    import pandas as pd


class PenaltyPath(Result):
    """The optimal partitions of a series, from the highest penalty to the lowest.

    Where their number varies within a batch or under tracing, the entries after the first `count`
    hold -1 or NaN.

    Attributes:
        k, losses: The segments of each partition, and its loss without penalties.
        ends: A row for each partition: its ends, and then n repeated.
        low, high: The penalties between which each partition is optimal.
        count: The number of partitions.
        status: A `Status`.
    """

    k: Array
    losses: Array
    ends: Array
    low: Array
    high: Array
    count: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """A row for each partition: its k, its loss, its range of penalties and its ends."""
        return frames.tabulate(self, _table)


def _table(path: PenaltyPath) -> "pd.DataFrame":
    import pandas as pd

    columns: Any = {"loss": path.losses, "low": path.low, "high": path.high}
    columns["ends"] = [ends[:k].tolist() for ends, k in zip(path.ends, path.k, strict=True)]
    return pd.DataFrame(columns, index=pd.Index(path.k, name="k")).iloc[: int(path.count)]


def _lower_hull(k: Any, losses: Any, ends: Any, low: Any, high: Any, status: Any) -> PenaltyPath:
    """Of one series' partitions, in order of k, those that some penalty makes the best."""
    xp: Any = jnp if is_traced(losses) else np
    real, more = xp.isfinite(losses), (k[None] - k[:, None]).astype(losses.dtype)
    known = xp.where(real, losses, 0)
    ties = (known[:, None] - known[None]) / xp.where(more == 0, 1, more)
    least = xp.where(real[None] & (more > 0), ties, -np.inf).max(axis=1)
    most = xp.where(real[None] & (more < 0), ties, np.inf).min(axis=1)
    kept = real & (least < most * (1 - 64 * xp.finfo(losses.dtype).eps)) & (least <= high)
    kept &= most > low
    order = xp.argsort(~kept, stable=True)
    used = kept[order]
    fields = losses, xp.maximum(least, low), xp.minimum(most, high)
    losses, low, high = (xp.where(used, field[order], np.nan) for field in fields)
    k, ends = xp.where(used, k[order], -1), xp.where(used[:, None], ends[order], -1)
    return PenaltyPath(k, losses, ends, low, high, kept.sum(dtype=np.int32), status)


class _HullKernel(PathKernel):
    """The partitions of at most `max_k` segments, from the best one for each k."""

    def finish(self, rows: Rows, params: Params, state: Any) -> Any:
        path, k = super().finish(rows, params, state), jnp.arange(self.max_k, dtype=jnp.int32) + 1
        return _lower_hull(k, path.losses, path.ends, params["low"], params["high"], path.status)

    def units(self) -> dict[str, float | str | None] | None:
        units = super().units()
        return units and units | dict.fromkeys(("low", "high"), units["loss"])

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        ends = jnp.where(result.ends < 0, rows.n, result.ends)
        return {"losses": jax.vmap(lambda ends: params["cost"].total(rows, ends))(ends)}


def _crops(kernel: PenaltyKernel, costed: Costed, low: float, high: float) -> PenaltyPath:
    """Search at the penalty where two known partitions tie, until none lies between them."""
    count = costed.problems.count
    found: list[dict[int, tuple[Any, np.ndarray]]] = [{} for _ in range(count)]
    tried: list[set[tuple[int, int]]] = [set() for _ in range(count)]

    def search(penalties: Any) -> Any:
        params = {"cost": costed.param, "penalty": Each(np.array(penalties, float))}
        best = jax.device_get(compute(kernel, costed.problems, params))
        for own, k, loss, ends in zip(found, best.k.tolist(), best.loss, best.ends, strict=True):
            own.setdefault(k, (loss, ends[: max(k, 1)].copy()))
        return best.status

    def next_penalty(own: dict[int, Any], tried: set[tuple[int, int]]) -> float:
        for few, many in itertools.pairwise(sorted(own)):
            if many > few + 1 and few > 0 and (few, many) not in tried:
                tried.add((few, many))
                return max((own[few][0] - own[many][0]) / (many - few), 0)
        return np.inf

    status = np.maximum(search([high] * count), search([low] * count))
    while np.isfinite(penalties := list(map(next_penalty, found, tried))).any():
        search(penalties)

    rows, width = max(map(len, found)), max(max(map(max, found)), 1)

    def path(own: dict[int, Any], status: Any) -> PenaltyPath:
        k = np.pad(np.array(sorted(own), np.int32), (0, rows - len(own)), "edge")
        losses = np.array([own[i][0] for i in k])
        losses[0 if is_fatal(status) else len(own) :] = np.nan
        ends = np.stack([np.pad(own[i][1], (0, width - len(own[i][1])), "edge") for i in k])
        return _lower_hull(k, losses, ends, low, high, status)

    return jax.tree.map(lambda *fields: np.stack(fields), *map(path, found, status))


def penalty_path(
    x: Any,
    low: float,
    high: float,
    *,
    cost: str | Cost = "l2",
    max_k: int | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    weights: Any = None,
    missing: str = "raise",
    batched: bool = False,
) -> PenaltyPath:
    """Every partition that minimises `loss + penalty * (k - 1)` for a penalty in a range.

    This is CROPS (Haynes, Eckley and Fearnhead, 2017), which takes at most two penalised searches
    for each partition. One that is optimal over a wide range of penalties is a safe choice.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        low: The least penalty, at least 0.
        high: The greatest penalty, at least `low`. It may be infinite.
        max_k: Consider only partitions of at most so many segments. Needed under tracing.
        cost: A name or an instance from `jaxclust.costs`, as in `segment`.
        min_size: The fewest rows in a segment.
        max_size: The most rows in a segment.
        weights: A factor for each row's term of the cost.
        missing: "skip" gives rows with NaN a weight of zero.
        batched: Whether the first axis counts problems.

    Returns:
        A `PenaltyPath`, with the fewest segments first.

    Examples:
        >>> import jaxclust
        >>> path = jaxclust.penalty_path([1, 2, 1, 8, 9, 8, 4, 4], 1, 100)
        >>> path.k.tolist(), path.low.round(1).tolist()
        ([1, 2, 3], [52.0, 22.5, 1.0])
    """
    costed = load_costed(x, cost, batched=batched, weights=weights, missing=missing)
    problems, spec = costed.problems, spec_for(costed, min_size, max_size)
    check_fit(spec, problems.n, "k", 1)
    if np.ndim(low) or np.ndim(high) or not (is_traced(low, high) or 0 <= low <= high):
        raise ValueError(f"low={low!r} and high={high!r} must be numbers with 0 <= low <= high.")
    kernel: Any = PenaltyKernel(spec, None)
    if max_k is not None:
        kernel = _HullKernel(spec, min(check_count("max_k", max_k), problems.n // spec.min_size))
    elif problems.traced or is_traced(low, high, costed.cost):
        raise ValueError("Under jit or vmap, pass max_k=, the most segments to allow.")
    check_size(kernel, problems)
    if max_k is None:
        result = _crops(kernel, costed, float(low), float(high))
    else:
        params = {"cost": costed.param, "low": low * 1.0, "high": high * 1.0}
        result = compute(kernel, problems, params)
    if isinstance(result.count, np.ndarray):
        rows, width = max(result.count.max(), 1), max(result.k.max(), 1)
        kept = {name: getattr(result, name)[:, :rows] for name in ("k", "losses", "low", "high")}
        result = replace(result, ends=result.ends[:, :rows, :width], **kept)
    return deliver(result, costed.given, kernel)
