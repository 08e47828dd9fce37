"""Monte Carlo tests of whether a series changes: the public function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.arrays import namespace, pad_to
from jaxclust.core.checks import check_choice, check_count, check_fraction, is_traced
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params
from jaxclust.core.keys import as_key
from jaxclust.core.results import replace
from jaxclust.costs.base import Adapted, BaseCost
from jaxclust.costs.factors import Normal, Regression
from jaxclust.costs.named import Costed, cost_of_data, load_costed
from jaxclust.costs.protocol import Cost
from jaxclust.costs.rates import Exponential, Rate
from jaxclust.costs.rbf import RBF
from jaxclust.inference.diagnostics import warn_of_null
from jaxclust.inference.kernels import DrawingKernel, TableKernel, TestKernel
from jaxclust.inference.results import Significance
from jaxclust.inference.tables import Draw, check_table, draw_table
from jaxclust.ordered.options import check_lengths, check_size, spec_for
from jaxclust.ordered.segment import trimmed
from jaxclust.runtime import ragged
from jaxclust.runtime.devices import working_dtype
from jaxclust.runtime.progress import progress_bar
from jaxclust.runtime.solve import compute, deliver

NULLS = ("normal", "permutation", "ar1", "block", "fitted")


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
            `"permutation"`: independent noise of any shape.
            `"ar1"`: normal noise with a fitted lag-one autocorrelation.
            `"block"`: dependent noise of any shape, shuffled in blocks.
            `"fitted"`: the model of the cost `"poisson"`, `"exponential"` or `"bernoulli"`.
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
    kernel: TestKernel = TableKernel(spec, max_k, checks)
    check_size(kernel, problems)
    if callable(null) or (name in ("normal", "fitted") and _is_pivotal(costed.cost)):
        task = Draw(spec, max_k, null if callable(null) else None, largest=True)
        params |= _tables(costed, task, draws, key, traced)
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
        raise ValueError("null='fitted' needs the cost 'poisson', 'exponential' or 'bernoulli'.")
    if name == "ar1" and rate:
        raise ValueError("null='ar1' draws normal noise, not counts or rates. Use null='block'.")
    return "fitted" if rate and name == "normal" else name


def _is_pivotal(cost: BaseCost) -> bool:
    """Whether the ratios have one null distribution whatever the data's level and scale."""
    if isinstance(cost, RBF | Normal):
        return not jax.tree.leaves(cost)
    return isinstance(cost, Exponential) or not isinstance(cost, Rate | Adapted)


def _tables(costed: Costed, task: Draw, draws: int, key: Array, traced: bool) -> Params:
    """The sorted null maxima for each distinct template, and which of them each series uses.

    A template is all that a null series keeps: the length, the gaps and the covariates.
    """
    problems, shared = costed.problems, {"key": key, "cost": costed.cost}
    if problems.on_device and (problems.skip or problems.x.dtype != problems.dtype):
        problems = problems.on_host()
    if not (problems.batched or problems.traced):
        check_values(problems)
    if task.sampler is not None:
        _check_sampler(task.sampler, key, costed.given)
    dtype = working_dtype(problems.dtype, traced)
    kept = costed.cost.count if isinstance(costed.cost, Regression) else 0
    sizes = np.full(problems.count if problems.ragged else 1, problems.n)
    if problems.ragged:
        for size, members in ragged.buckets(problems.lengths, task.max_k, problems.n):
            sizes[members] = size

    def table(x: Any, size: int, advance: Any = None) -> Any:
        template = _template(x, size, kept, problems, dtype)
        maxima = draw_table(task, draws, shared | template, advance, problems)
        return namespace(maxima).sort(maxima)

    if not (problems.ragged or problems.skip or kept):
        tables, which = [table(np.zeros(problems.x.shape[1:]), problems.n)], np.int32(0)
    elif problems.traced and not problems.ragged:
        maxima = jax.lax.map(lambda x: table(x, problems.n), jax.lax.stop_gradient(problems.x))
        return {"maxima": maxima, "table": Each(np.arange(problems.count))}
    else:
        firsts, which = _distinct(problems, kept)
        with progress_bar(len(firsts) * draws, "draws") as bar:
            tables = [table(problems.x[i], int(sizes[i % len(sizes)]), bar.update) for i in firsts]
    if not is_traced(tables) and task.sampler is not None:
        check_table(np.array([maxima[-1] for maxima in tables]))
    maxima = namespace(tables).stack(tables)
    return {"maxima": maxima, "table": Each(which) if np.ndim(which) else which}


def _template(x: Any, size: int, kept: int, problems: Problems, dtype: np.dtype) -> Params:
    xp: Any = jnp if is_traced(x) else np
    seen = xp.isfinite(x).all(axis=1)
    gaps = problems.skip and (is_traced(x) or not seen.all())
    covariates = xp.where(seen[:, None], x[:, :kept], 0).astype(dtype)
    return {
        "x": pad_to(covariates, (size, x.shape[1])),
        "w": pad_to(seen.astype(dtype), (size,)) if gaps else None,
        "n": np.int32(len(x)) if problems.ragged else None,
    }


def _distinct(problems: Problems, kept: int) -> tuple[list[int], Any]:
    """The first series of each template, and the number of each series' template."""
    numbers: dict[Any, int] = {}
    which = np.empty(problems.count, np.int32)
    for i, x in enumerate(problems.x):
        if is_traced(x):
            name: Any = (len(x), i if problems.skip or kept else None)
        else:
            gaps = np.flatnonzero(np.isnan(x).any(axis=1)) if problems.skip else np.empty(0)
            name = (len(x), gaps.tobytes(), x[:, :kept].tobytes())
        which[i] = numbers.setdefault(name, len(numbers))
    return np.unique(which, return_index=True)[1].tolist(), which


def _check_sampler(sampler: Callable[[Array], Any], key: Array, given: Problems) -> None:
    shape = getattr(jax.eval_shape(lambda key: sampler(key), key), "shape", None)
    wanted = (given.n,) if given.flat else (given.n, given.d)
    if given.ragged:
        raise ValueError("A function as null draws one length. Test each length in its own call.")
    if shape not in (wanted, (given.n, given.d)):
        raise ValueError(f"null(key) returned shape {shape}, but one series has shape {wanted}.")
