"""Results as pandas tables, in the labels of the user's input."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxclust.core.arrays import to_host
from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import Problems, load
from jaxclust.core.results import Result, remember, source_of
from jaxclust.core.status import is_fatal

if TYPE_CHECKING:
    import pandas as pd

R = TypeVar("R", bound=Result)


def is_batch(result: Any) -> bool:
    """Whether a result holds many problems."""
    return np.ndim(result.status) > 0


def problem_of(result: R, i: int) -> R:
    """Problem `i` of a batched result, which remembers its own part of the input."""
    one = jax.tree.map(lambda a: a[i], result)
    if (source := source_of(result)) is None:
        return one
    own = dataclasses.replace(
        source,
        x=source.x[i][None],
        weights=None if source.weights is None else source.weights[i][None],
        batched=False,
        index=source.index[i] if isinstance(source.index, list) else source.index,
    )
    return remember(one, own)


def with_data(result: R, x: Any = None) -> R:
    """The result in NumPy, remembering `x` if it is given and else the input that it came from."""
    if is_traced(result):
        raise TypeError("A traced result has no values yet. Return it from jit, and ask then.")
    source = source_of(result) if x is None else load(x, batched=is_batch(result), missing="skip")
    source = source.on_host() if getattr(source, "on_device", False) else source
    return remember(jax.tree.map(to_host, result), source)


def data_of(result: Result) -> Problems:
    """The input that a result remembers."""
    if (source := source_of(result)) is None:
        raise ValueError("This result has lost its data to jit, vmap or tree.map. Pass it as x=.")
    return source


def tabulate(result: R, table: Callable[[R], "pd.DataFrame"], x: Any = None) -> "pd.DataFrame":
    """`table` of a lone result. A batch's tables are stacked under an index level "problem".

    A spoiled problem has no rows.
    """
    import pandas as pd

    result = with_data(result, x)
    status = result.status  # type: ignore[attr-defined]
    if np.ndim(status) > 1:
        raise ValueError(f"A table takes one batch axis, and this result has {np.ndim(status)}.")
    if not is_batch(result):
        return pd.DataFrame() if is_fatal(status) else table(result)
    tables = {i: table(problem_of(result, i)) for i in np.flatnonzero(~is_fatal(status)).tolist()}
    return pd.concat(tables, names=["problem"]) if tables else pd.DataFrame()


def row_labels(result: Result, n: int) -> "pd.Index":
    """The labels of a lone result's `n` rows: its input's index, or their positions."""
    import pandas as pd

    index = getattr(source_of(result), "index", None)
    return pd.RangeIndex(n) if index is None else index[:n]


def column_names(result: Result, d: int) -> list[Any]:
    """The names of the input's `d` columns, or their positions."""
    names = getattr(source_of(result), "columns", None)
    return list(range(d)) if names is None or None in names or len(names) != d else names


def label_frame(result: Any) -> "pd.DataFrame":
    """A lone result's `labels`, one row for each row of the input."""
    import pandas as pd

    source = source_of(result)
    n = len(result.labels) if source is None else source.n
    return pd.DataFrame({"label": result.labels[:n]}, index=row_labels(result, n))
