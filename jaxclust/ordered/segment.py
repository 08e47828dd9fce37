"""Exact segmentation of ordered series: the public functions."""

from typing import Any

from jaxclust.core.arrays import namespace
from jaxclust.core.checks import check_choice, check_count, default_settings, is_traced
from jaxclust.core.inputs import Each
from jaxclust.core.kernel import Params
from jaxclust.core.results import replace
from jaxclust.costs.input_warnings import warn_of_one_column
from jaxclust.costs.named import Costed, load_costed
from jaxclust.costs.precomputed import Precomputed
from jaxclust.costs.protocol import Cost
from jaxclust.ordered.choosing import NAMED, ChoosingKernel
from jaxclust.ordered.kernels import FixedKernel, OrderedKernel, PathKernel, PenaltyKernel
from jaxclust.ordered.options import check_fit, check_lengths, check_size, spec_for
from jaxclust.ordered.results import Segmentation, SegmentPath
from jaxclust.runtime.solve import compute, deliver


def segment(
    x: Any,
    k: int | None = None,
    *,
    cost: str | Cost = "l2",
    penalty: Any = None,
    max_k: int | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    weights: Any = None,
    missing: str = "raise",
    method: str = "exact",
    batched: bool = False,
) -> Segmentation:
    """Cut a series into the segments of least total cost (Fisher, 1958).

    Give `k` for that many segments, or `penalty` to minimise `loss + penalty * (k - 1)`. With
    neither, k is chosen by a rule that has no randomness, gives the same answer in any units and
    allows for autocorrelation. Exact ties go to the earliest start of the last segment.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        k: The number of segments. Static under `jit`.
        cost: `"l2"`, `"l1"`, `"huber"`, `"normal"`, `"linear"`, `"rbf"`, `"poisson"`,
            `"negative-binomial"`, `"exponential"`, `"bernoulli"`, a `jaxclust.costs.Cost`,
            or `"precomputed"` if `x` is a matrix of diameters.
        penalty: The price of a cut: a number, one for each problem, or `"bic"`, `"mbic"`, `"aic"`
            or `"hq"`.
        max_k: The most segments allowed when k is not given. Needed under tracing, where it is
            the length of `ends`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.
        max_size: The most rows in a segment.
        weights: A weight >= 0 for each row.
        missing: `"skip"` gives rows with NaN weight zero, and keeps their positions.
        method: `"split"` repeats the best single split, which is quick and not exact.
        batched: Whether the first axis of `x` counts series.

    Returns:
        A `Segmentation`, with the exclusive `ends` of the segments, their number `k`, their total
        cost `loss`, and the `labels` of the rows.

    Examples:
        >>> import jaxclust
        >>> jaxclust.segment([1, 2, 1, 8, 9, 8, 4, 4], 3)
        Segmentation(ends=[3, 6, 8], k=3, loss=1.33333, labels=[0, 0, 0, 1, 1, 1, 2, 2], status=OK)
    """
    costed = load_costed(x, cost, batched=batched, weights=weights, missing=missing)
    problems, spec = costed.problems, spec_for(costed, min_size, max_size, method)
    if k is not None:
        if penalty is not None or max_k is not None:
            other = "penalty" if penalty is not None else "max_k"
            raise ValueError(f"k={k!r} fixes the number of segments, so {other} cannot be given.")
        k = check_count("k", k)
        check_lengths(spec, problems, "k", k)
        return _solve(FixedKernel(spec, k), costed, {})

    check_fit(spec, problems.n, "k", 1)
    if max_k is not None:
        max_k = check_count("max_k", max_k)
        if max_k * spec.min_size <= problems.n:
            check_lengths(spec, problems, "max_k", max_k)
    elif problems.traced or is_traced(penalty, costed.cost):
        raise ValueError(
            "Under jit or vmap the length of ends cannot depend on the data. "
            "Pass max_k=, the most segments to allow, or k=."
        )
    if penalty is None or isinstance(penalty, str):
        if isinstance(costed.cost, Precomputed):
            raise ValueError("A precomputed cost has no residuals. Pass k, or a number as penalty.")
        rule = None if penalty is None else check_choice("penalty", penalty, NAMED)
        return _solve(ChoosingKernel(spec, max_k, rule), costed, {}, True)
    return _solve(PenaltyKernel(spec, max_k), costed, {"penalty": _penalty(costed, penalty)}, True)


def segment_path(
    x: Any,
    max_k: int,
    *,
    cost: str | Cost = "l2",
    min_size: int | None = None,
    max_size: int | None = None,
    weights: Any = None,
    missing: str = "raise",
    method: str = "exact",
    prefixes: bool = False,
    batched: bool = False,
) -> SegmentPath:
    """The best segmentation for every k from 1 to `max_k`, in one pass.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        max_k: The most segments. Static under `jit`.
        cost: The cost of a segment, by name or as an object, as in `segment`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.
        max_size: The most rows in a segment.
        weights: A weight >= 0 for each row.
        missing: `"skip"` gives rows with NaN weight zero, and keeps their positions.
        method: `"split"` repeats the best single split, which is quick and not exact.
        prefixes: Also return the least loss of every prefix of the series, for every k.
        batched: Whether the first axis of `x` counts series.

    Returns:
        A `SegmentPath`, with the `losses` and `ends` for each k. `.at(k)` gives one `Segmentation`.

    Examples:
        >>> import jaxclust
        >>> path = jaxclust.segment_path([1, 2, 1, 8, 9, 8, 4, 4], 3)
        >>> path.losses.round(3).tolist(), path.at(2).ends.tolist()
        ([75.875, 23.867, 1.333], [3, 8])
    """
    costed = load_costed(x, cost, batched=batched, weights=weights, missing=missing)
    spec, max_k = spec_for(costed, min_size, max_size, method), check_count("max_k", max_k)
    check_lengths(spec, costed.problems, "max_k", max_k)
    return _solve(PathKernel(spec, max_k, bool(prefixes)), costed, {})


def _penalty(costed: Costed, penalty: Any) -> Any:
    given = costed.problems.per_problem("penalty", penalty)
    value = given.value if isinstance(given, Each) else given
    if not is_traced(value) and not (value >= 0).all():
        raise ValueError(f"penalty={value[~(value >= 0)].flat[0]} must be a number >= 0.")
    return Each(value * 1.0) if isinstance(given, Each) else value * 1.0


def _solve(kernel: OrderedKernel, costed: Costed, params: Params, varies: bool = False) -> Any:
    warn_of_one_column(costed.given, costed.cost)
    problems = costed.problems
    check_size(kernel, problems)
    result = compute(kernel, problems, params | {"cost": costed.param})
    return deliver(trimmed(result) if varies else result, costed.given, kernel)


@default_settings()
def trimmed(result: Segmentation) -> Segmentation:
    """A concrete batch with `ends` as long as its largest k, and padded with each series' n."""
    xp = namespace(result)
    ends = result.ends if is_traced(result) else result.ends[:, : max(int(result.k.max()), 1)]
    return replace(result, ends=xp.where(ends < 0, ends.max(axis=1, keepdims=True), ends))
