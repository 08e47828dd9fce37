"""What users pass as `sizes` and `categories`, and the ids that name categories and links."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import library_of
from jaxclust.core.checks import check_choice, is_traced
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params

TABLES = ("pandas", "polars")
_SIZE_FORMS = "'equal', 'free', a list of k sizes, or bounds such as {'min': 4, 'max': [5, 6]}"


def read_sizes(sizes: Any, k: int, problems: Problems) -> tuple[str, Params]:
    """The kind of `sizes`, and its limits as params."""
    if isinstance(sizes, str):
        if sizes not in ("equal", "free"):
            raise ValueError(f"sizes={sizes!r} is not known. Pass {_SIZE_FORMS}.")
        return sizes, {}
    if isinstance(sizes, Mapping):
        for name in sizes:
            check_choice("A key of sizes", name, ("min", "max"))
        lower = _per_group("sizes['min']", sizes.get("min", 1), k, problems.n, shared=True)
        upper = _per_group("sizes['max']", sizes.get("max", problems.n), k, problems.n, shared=True)
    else:
        lower = upper = _per_group("sizes", sizes, k, problems.n, shared=False)
    if not (is_traced(lower, upper) or problems.ragged):
        _check_sizes(lower, upper, problems.n, exact=lower is upper)
    return "given" if lower is upper else "bounded", {"lower": lower, "upper": upper}


def _per_group(name: str, value: Any, k: int, n: int, shared: bool) -> Any:
    xp = jnp if is_traced(value) else np
    wrong = f"{name}={value!r} does not fit k={k} groups. Pass {_SIZE_FORMS}."
    try:
        array = xp.asarray(value)
    except ValueError:
        raise ValueError(wrong) from None
    if array.shape != (k,) and not (shared and array.ndim == 0):
        raise ValueError(wrong)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name}={value!r} must hold integers: counts of rows.")
    if xp is np and (array < 1).any():
        raise ValueError(f"{name}={value!r} must be at least 1: no group may be empty.")
    return xp.broadcast_to(xp.minimum(array.astype(int), 2**30), (k,)).astype(np.int32)


def _check_sizes(lower: np.ndarray, upper: np.ndarray, n: int, exact: bool) -> None:
    least, most = int(lower.sum(dtype=np.int64)), int(upper.sum(dtype=np.int64))
    if exact and least != n:
        raise ValueError(f"sizes add up to {least}, but x has {n} rows.")
    if least > n:
        raise ValueError(f"sizes['min'] adds up to {least}, but x has only {n} rows.")
    if (lower > upper).any():
        g = int(np.argmax(lower > upper))
        raise ValueError(f"sizes gives group {g} a min of {lower[g]}, above its max of {upper[g]}.")
    if most < n:
        raise ValueError(f"sizes['max'] adds up to only {most}, but x has {n} rows.")


def read_categories(categories: Any, problems: Problems) -> tuple[Each, int]:
    """Category codes from 0 in each problem, and a static number above them all."""

    def convert(name: str, value: Any) -> Any:
        if library_of(value) in TABLES and hasattr(value, "columns") and value.shape[1]:
            # One column at a time, since the values of two may not be comparable.
            table = value.iloc if library_of(value) == "pandas" else value
            return _dense(*(numbered(name, table[:, j]) for j in range(value.shape[1])))
        ids = numbered(name, value)
        several = not problems.batched or problems.ragged
        if ids.ndim == 2 and several and ids.shape[1]:
            joint = _dense(ids[:, 0])
            for column in ids.T[1:]:
                joint = _dense(joint, column)
            return joint
        return _dense(ids) if ids.ndim and ids.size else ids

    codes = problems.per_row("categories", categories, convert=convert)
    if is_traced(codes.value):
        return codes, problems.n
    top = max(int(part.max(initial=0)) for part in jax.tree.leaves(codes.value))
    return codes, 1 << top.bit_length()


def numbered(name: str, value: Any) -> Any:
    """Ids of any type as numbers in the same order. A missing one becomes -1."""
    if is_traced(value):
        ids = jnp.asarray(value)
        return ids if ids.dtype.kind != "f" else jnp.where(jnp.isnan(ids), -1, ids)
    try:
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Give one id a row.") from None
    if array.dtype.kind in "biu":
        return array
    import pandas as pd

    if array.dtype.kind == "f" and array.ndim == 1 and library_of(value) in TABLES:
        array = np.array(value.to_list(), object)  # a null turns integers to floats, which round
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # or NaN among strings would be a string
    codes, names = pd.factorize(array.ravel(), sort=True)
    negative = np.array([isinstance(v, int | float | np.number) and v < 0 for v in names] + [False])
    return np.where(negative[codes], codes - len(names) - 1, codes).reshape(array.shape)


def _by_runs(keys: tuple[Any, ...], value: Callable[[Any, Any, Any], Any]) -> Any:
    """Sort along the last axis, ask for values given the starts of runs, and undo the sort."""
    xp: Any = jnp if is_traced(keys) else np
    order = xp.lexsort(keys[::-1], axis=-1)
    starts = xp.zeros(order.shape, bool)
    for key in keys:
        ordered = xp.take_along_axis(key, order, axis=-1)
        starts |= ordered != xp.concatenate([ordered[..., :1], ordered[..., :-1]], axis=-1)
    values = value(xp, order, starts).astype(np.int32)
    return xp.take_along_axis(values, xp.argsort(order, axis=-1), axis=-1)


def _dense(*keys: Any) -> Any:
    """The rank of each entry among the distinct ones."""
    return _by_runs(keys, lambda xp, order, starts: xp.cumsum(starts, axis=-1))


def leaders(ids: Any) -> Any:
    """For each entry, the first that has its id. A negative id is shared with none."""

    def first(xp: Any, order: Any, starts: Any) -> Any:
        place = xp.broadcast_to(xp.arange(ids.shape[-1], dtype=np.int32), ids.shape)
        alone = xp.take_along_axis(ids, order, axis=-1) < 0
        start = xp.maximum.accumulate(xp.where(starts | alone, place, 0), axis=ids.ndim - 1)
        return xp.take_along_axis(order, start, axis=-1)

    return _by_runs((ids,), first)
