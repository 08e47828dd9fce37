"""Monte Carlo tests of whether a series changes: the public function."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxclust.core.checks import check_choice, check_count, check_fraction, is_traced
from jaxclust.core.keys import as_key
from jaxclust.core.results import replace
from jaxclust.costs.base import Adapted, BaseCost
from jaxclust.costs.factors import Linear, Normal
from jaxclust.costs.huber import Huber
from jaxclust.costs.named import cost_of_data, load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.costs.rates import Exponential, Rate
from jaxclust.costs.rbf import RBF
from jaxclust.inference.diagnostics import warn_of_null
from jaxclust.inference.kernels import DrawingKernel, TableKernel, TestKernel
from jaxclust.inference.results import Significance
from jaxclust.inference.robust import RobustKernel, robust_tables
from jaxclust.inference.shared_tables import shared_tables
from jaxclust.inference.tables import Draw
from jaxclust.ordered.options import check_lengths, check_size, spec_for
from jaxclust.ordered.segment import trimmed
from jaxclust.runtime.solve import compute, deliver

NULLS = ("normal", "permutation", "ar1", "block", "fitted", "robust")


def significance(
    x: Any,
    max_k: int,
    *,
    key: Any,
    null: str | Callable[[Array], Any] = "normal",
    draws: int = 9999,
    alpha: float = 0.05,
    cost: str | Cost = "l2",
    min_size: int | None = None,
    missing: str = "raise",
    block_size: int | None = None,
    batched: bool = False,
) -> Significance:
    """Test whether a series changes, and choose the number of segments.

    The statistic is the largest root ratio over k = 2 to `max_k` (Hartigan, 1975, section 6.4).
    Its null distribution is simulated, and `p_value` is `(1 + count) / (1 + draws)`. A null that
    draws for each series stops early where the series is clearly not significant.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series.
        max_k: The most segments, at least 2. Keep it well below n.
        key: An integer or a JAX key.
        null: What a series without a change looks like.
            `"normal"`: independent normal noise, one table for all series of a length. It warns
            if the residuals disagree. Under a count or rate cost it means `"fitted"`.
            `"robust"`: noise of any shape, with outliers or autocorrelation. The test and the
            cuts are those of the normal scores, which are a smooth function of the ranks.
            `"permutation"`: independent noise of any shape.
            `"ar1"`: normal noise with a fitted lag-one autocorrelation.
            `"block"`: dependent noise of any shape, shuffled in blocks. It rejects too often:
            about 7.5% of autocorrelated series at a level of 5%. Prefer `"robust"`.
            `"fitted"`: the model of a cost for counts, waiting times or proportions.
            Or a JAX function from a key to one series of the shape of `x`.
        draws: The simulated series. The least p-value is `1 / (1 + draws)`.
        alpha: The level at which `k` is chosen.
        cost: The cost of a segment, by name or as an object, as in `segment`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.
        missing: `"skip"` gives rows with NaN weight zero, and keeps their positions.
        block_size: The rows in a block. By default from the residuals' autocorrelation.
        batched: Whether the first axis of `x` counts series.

    Returns:
        A `Significance`, with the `p_value` for any change, the chosen `k` and its `segmentation`.

    Examples:
        >>> import jaxclust
        >>> result = jaxclust.significance(jaxclust.datasets.olympic_100m(), 5, key=0)
        >>> int(result.k), bool(result.p_value < 0.01)
        (4, True)
    """
    costed = load_costed(x, cost_of_data(cost), batched=batched, weights=None, missing=missing)
    problems, spec, key = costed.problems, spec_for(costed, min_size, None), as_key(key)
    max_k, draws = check_count("max_k", max_k, 2), check_count("draws", draws)
    check_lengths(spec, problems, "max_k", max_k)
    params = {"cost": costed.param, "alpha": check_fraction("alpha", alpha)}
    if not is_traced(alpha) and alpha * (1 + draws) < 1 - 1e-9:
        raise ValueError(
            f"With draws={draws} no p-value can be below 1/{draws + 1}, so nothing can be "
            f"significant at alpha={alpha}. Raise draws or alpha."
        )
    name = "function" if callable(null) else _null_name(null, costed.cost)
    if block_size is not None:
        block_size = check_count("block_size", block_size)
        if name != "block" or 2 * block_size > problems.n:
            raise ValueError(f"block_size={block_size} needs null='block' and at least two blocks.")
    traced = problems.traced or is_traced(key, params)
    checks = name in ("normal", "fitted") and not traced
    kernel: TestKernel = (RobustKernel if name == "robust" else TableKernel)(spec, max_k, checks)
    check_size(kernel, problems)
    if isinstance(kernel, RobustKernel):
        params["key"] = key
        params |= robust_tables(kernel, problems, params, draws)
    elif callable(null) or (name in ("normal", "fitted") and _is_pivotal(costed.cost)):
        task = Draw(spec, max_k, null if callable(null) else None, largest=True)
        params |= shared_tables(costed, task, draws, key, traced)
    else:
        kernel, params["key"] = DrawingKernel(spec, max_k, checks, name, draws, block_size), key
    result = compute(kernel, problems, params)
    flags = result._misfits
    result = replace(result, segmentation=trimmed(result.segmentation), _misfits=None)
    result = deliver(result, costed.given, kernel)
    if flags is not None:
        warn_of_null(flags, name, isinstance(costed.cost, Rate))
    return result


def _null_name(null: Any, cost: BaseCost) -> str:
    name, rate = check_choice("null", null, NULLS), isinstance(cost, Rate)
    if name == "fitted" and not rate:
        raise ValueError(
            "null='fitted' needs the cost 'poisson', 'exponential', 'bernoulli' or "
            "'negative-binomial'."
        )
    if name == "robust" and isinstance(cost, Linear | Normal | RBF | Adapted):
        raise ValueError(
            "null='robust' tests for changes of level, and this cost looks for others too. "
            "Use jaxclust.detect, which tests trend and spread as well."
        )
    if name == "ar1" and rate:
        raise ValueError("null='ar1' draws normal noise, not counts or rates. Use null='block'.")
    return "fitted" if rate and name == "normal" else name


def _is_pivotal(cost: BaseCost) -> bool:
    """Whether the ratios have one null distribution whatever the data's level and scale."""
    if isinstance(cost, RBF | Normal | Huber):
        return not jax.tree.leaves(cost)
    return isinstance(cost, Exponential) or not isinstance(cost, Rate | Adapted)
