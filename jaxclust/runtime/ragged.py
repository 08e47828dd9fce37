"""Problems of different lengths, as a few groups of equal padded length."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxclust.core.arrays import Packed, namespace, pad_to
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Kernel, Params
from jaxclust.core.results import blank, replace
from jaxclust.runtime.batching import power_above

_SMALLEST = 64
_LONGEST_LONE = 2**17  # beyond it, solving outweighs compiling
_NEGLIGIBLE_WORK = 2e6  # operations that take less time than the call around them
_pads_lone = contextvars.ContextVar("pads_lone", default=False)


@contextlib.contextmanager
def padding_lone_problems() -> Iterator[None]:
    """Pad lone problems coarsely, even without `row_axes`: for estimators, which trim results."""
    token = _pads_lone.set(True)
    try:
        yield
    finally:
        _pads_lone.reset(token)


def lone_size(kernel: Kernel, problems: Problems, params: Params) -> int | None:
    """The length at which a lone problem shares a program with similar ones, if it can.

    It is a power of two where the work is negligible. Otherwise padding adds at most a quarter,
    and beyond 1,024 rows a sixteenth.
    """
    n, forced = problems.n, _pads_lone.get()
    if problems.batched or not (forced or (kernel.row_axes() is not None and n <= _LONGEST_LONE)):
        return None
    values = [p.value if isinstance(p, Each) else p for p in params.values()]
    fixed = jax.tree.leaves([value for value in values if not isinstance(value, list)])
    if n > 1 and any({n, n + 1} & set(np.shape(array)) for array in fixed):
        return None  # a param may have an entry for each row, and only lists are padded
    top = power_above(max(n, _SMALLEST))
    for size in (max(top, 256), top):
        if size <= 1024 and (forced or kernel.work(size, problems.d) <= _NEGLIGIBLE_WORK):
            return max(size, kernel.least_rows())
    step = max(top // (8 if top <= 1024 else 32), _SMALLEST // 4)
    return max(n + -n % step, kernel.least_rows())


def unpad(result: Any, kernel: Kernel, extra: int) -> Any:
    """A batched result without the last `extra` entries along the kernel's `row_axes`."""
    cut = {}
    for name, axis in (kernel.row_axes() or {}).items():
        if (value := getattr(result, name, None)) is not None:
            cut[name] = value[(slice(None),) * (axis + 1) + (slice(-extra or None),)]
    return replace(result, **cut)


def buckets(lengths: np.ndarray, least: int, longest: int) -> list[tuple[int, np.ndarray]]:
    """Pairs of a padded length and the problems that get it.

    Lengths round up to a power of two of at least `least`, and never beyond the longest, so a
    thousand lengths need a handful of compilations and padding at most doubles a long problem.
    """
    powers = 2 ** np.ceil(np.log2(np.maximum(lengths, max(least, _SMALLEST)))).astype(np.int64)
    sizes = np.minimum(powers, longest)
    return [(int(size), np.flatnonzero(sizes == size)) for size in np.unique(sizes)]


def take(value: Any, chosen: np.ndarray, size: int, fill: Any = 0, axes: int = 1) -> Any:
    """The chosen problems of a batch. Those of a list get `size` entries on `axes` axes."""
    if isinstance(value, Packed):
        return value.padded(chosen, size, fill)
    if isinstance(value, list):
        arrays = [pad_to(value[i], (*[size] * axes, *value[i].shape[axes:]), fill) for i in chosen]
        return namespace(arrays).stack(arrays)
    if len(chosen) > 1 and (np.diff(chosen) != 1).any():
        return jax.tree.map(lambda a: a[chosen], value)
    span = slice(chosen[0], chosen[-1] + 1)  # which copies nothing
    return jax.tree.map(lambda a: a if len(a) == len(chosen) else a[span], value)


def merge(results: list[Any], members: list[np.ndarray]) -> Any:
    """One batched result in input order. Shorter fields are padded with -1 or NaN."""
    order = np.argsort(np.concatenate(members), kind="stable")
    places = np.split(np.argsort(order), np.cumsum([len(own) for own in members[:-1]], dtype=int))

    def join(*parts: Any) -> Any:
        shape = tuple(max(sizes) for sizes in zip(*(p.shape[1:] for p in parts), strict=True))
        if (xp := namespace(parts)) is not np:
            padded = [pad_to(p, (len(p), *shape), blank(p.dtype)) for p in parts]
            return xp.concatenate(padded)[order]
        whole = np.full((len(order), *shape), blank(parts[0].dtype), np.result_type(*parts))
        for part, rows in zip(parts, places, strict=True):
            corner: list[Any] = [slice(size) for size in part.shape[1:]]
            whole[rows, *corner] = part
        return whole

    in_order = len(results) == 1 and (np.diff(order) == 1).all()
    return results[0] if in_order else jax.tree.map(join, *results)
