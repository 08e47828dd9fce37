"""Problems of different lengths, as a few groups of equal padded length."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import pad_to
from jaxclust.core.checks import is_traced
from jaxclust.core.results import blank

_SMALLEST = 64
_pads_lone = contextvars.ContextVar("pads_lone", default=False)


@contextlib.contextmanager
def padding_lone_problems() -> Iterator[None]:
    """Pad a lone concrete problem too, so that similar row counts share one compilation.

    The caller must cut the padding off the per-row fields of the result.
    """
    token = _pads_lone.set(True)
    try:
        yield
    finally:
        _pads_lone.reset(token)


def lone_size(n: int) -> int | None:
    """The padded length of a lone problem, or None outside `padding_lone_problems`.

    Small problems round up to 256, 512 or 1,024 rows, and large ones by at most a sixteenth.
    """
    if not _pads_lone.get():
        return None
    if n <= 1024:
        return max(256, 1 << (n - 1).bit_length())
    return n + -n % (1 << (n.bit_length() - 5))


def buckets(lengths: np.ndarray, least: int, longest: int) -> list[tuple[int, np.ndarray]]:
    """Pairs of a padded length and the problems that get it.

    Lengths round up to a power of two of at least `least`, and never beyond the longest, so a
    thousand lengths need a handful of compilations and padding at most doubles a long problem.
    """
    powers = 2 ** np.ceil(np.log2(np.maximum(lengths, max(least, _SMALLEST)))).astype(np.int64)
    sizes = np.minimum(powers, longest)
    return [(int(size), np.flatnonzero(sizes == size)) for size in np.unique(sizes)]


def stack(arrays: list[Any], size: int, fill: Any = 0, axes: int = 1) -> Any:
    """Stack arrays after padding their first `axes` axes to `size`."""
    padded = [pad_to(a, (*[size] * axes, *a.shape[axes:]), fill) for a in arrays]
    return (jnp if is_traced(arrays) else np).stack(padded)


def merge(results: list[Any], members: list[np.ndarray]) -> Any:
    """One batched result in input order. Shorter fields are padded with -1 or NaN."""
    order = np.argsort(np.concatenate(members))

    def join(*parts: Any) -> Any:
        shape = tuple(max(sizes) for sizes in zip(*(p.shape[1:] for p in parts), strict=True))
        padded = [pad_to(p, (len(p), *shape), blank(p.dtype)) for p in parts]
        return (jnp if is_traced(parts) else np).concatenate(padded)[order]

    return jax.tree.map(join, *results)
