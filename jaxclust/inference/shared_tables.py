"""Which null tables a batch needs, and which of them each series uses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.arrays import namespace, pad_to
from jaxclust.core.checks import is_traced
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params, Rows
from jaxclust.costs.factors import Linear, Normal, Regression
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2
from jaxclust.costs.named import Costed
from jaxclust.costs.rates import Exponential
from jaxclust.inference.statistic import root_ratios
from jaxclust.inference.tables import Draw, check_table, draw_table
from jaxclust.ordered import dispatch
from jaxclust.ordered.search import PathSearch
from jaxclust.runtime import ragged
from jaxclust.runtime.batching import power_above
from jaxclust.runtime.devices import working_dtype
from jaxclust.runtime.progress import progress_bar


def shared_tables(costed: Costed, task: Draw, draws: int, key: Array, traced: bool) -> Params:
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
    if (counts := _observed_counts(problems, task)) is not None:
        template = {"x": np.zeros((problems.n, problems.d), dtype), "w": None}
        return _by_length(task, counts, draws, shared | template, problems)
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


@dataclasses.dataclass(frozen=True)
class _PrefixDraw(Draw):
    """The largest root ratio of each of the shared `lengths`, from one search of the longest."""

    def search(self, n: int, d: int) -> PathSearch:
        return dispatch.path_search(self.spec, n, d, self.max_k, prefixes=True)

    def __call__(self, index: Array, shared: Params) -> Array:
        series, lengths = self.series(index, shared), shared["lengths"]
        search = self.search(*series.rows.x.shape)

        def largest(length: Array, losses: Array) -> Array:
            prefix = dataclasses.replace(series, rows=Rows(series.rows.x, None, length))
            return root_ratios(prefix, losses).max()

        losses = search.prefix_losses(series, search.run(series))
        return jax.vmap(largest, (0, 1))(lengths, losses[:, lengths - 1])


def _observed_counts(problems: Problems, task: Draw) -> Any:
    """Each series' observed rows, if they differ and nothing else decides its null. Else None."""
    kind, least = task.spec.kind, task.spec.min_size
    normal = kind is Normal and problems.d == 1
    if task.sampler is not None or not (normal or kind in (L2, L1, Exponential, Linear)):
        return None
    if problems.skip:
        parts = problems.x if problems.ragged else [problems.x]
        xp = namespace(parts)
        counts = xp.hstack([(~xp.isnan(x).any(axis=-1)).sum(axis=-1) for x in parts])
        if is_traced(counts) or (counts < problems.lengths).any():
            # A line, or a least size, would tell where the gaps are.
            return counts if kind is not Linear and least == 1 + normal else None
    return problems.lengths if problems.ragged else None


def _by_length(task: Draw, counts: Any, draws: int, shared: Params, problems: Problems) -> Params:
    """Tables for series that differ only in length. A null series begins with all shorter ones."""
    lengths: Any
    which: Any
    if not is_traced(counts):
        lengths, which = np.unique(np.maximum(counts, 1), return_inverse=True)
        lengths = np.pad(lengths, (0, max(power_above(len(lengths)), 16) - len(lengths)), "edge")
    elif problems.count < problems.n:
        lengths, which = jnp.maximum(counts, 1), np.arange(problems.count)
    else:
        lengths, which = np.arange(problems.n) + 1, jnp.maximum(counts - 1, 0)
    shared = shared | {"lengths": lengths, "n": lengths.max()}
    maxima = draw_table(_PrefixDraw(task.spec, task.max_k), draws, shared, None, problems)
    return {"maxima": namespace(maxima).sort(maxima.T), "table": Each(which)}
