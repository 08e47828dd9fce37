"""`tables.segment`."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

import jaxclust
from jaxclust.core.status import is_fatal
from jaxclust.costs import Cost, Linear, Precomputed
from jaxclust.ordered.results import Segmentation
from jaxclust.tables.frames import Columns, nullable
from jaxclust.tables.long import LongTable, check_per, naming_series, tabulate
from jaxclust.tables.sorting import BLOCK


def segment(
    frame: Any,
    k: int | None = None,
    *,
    value: Any,
    time: Any = None,
    by: Any = None,
    per: str | Sequence[str] = "segment",
    repeats: str = "raise",
    weights: Hashable | None = None,
    cost: str | Cost = "l2",
    missing: str = "skip",
    **options: Any,
) -> Any:
    """Cut each series of a long table into the segments of least total cost.

    The rows may come in any order, and the series may have any lengths. Each gets the answer of
    `jaxclust.segment` on its values in time order. A series that has none gets a status in the
    table `per="series"`, and does not stop the others.

    Args:
        frame: A pandas, polars or Arrow table.
        k: The number of segments. Without it and `penalty`, k is chosen for each series.
        value: The column of values, or a list of columns to cut at the same places.
        time: The column that orders the rows, or a list of a date's parts. By default it is found
            as the command line finds it. False keeps the table's order.
        by: The column that names the series, or a list of them. By default the table is one series.
        per: What the result has a row for: `"segment"`, `"series"`, or `"row"` for a copy of
            `frame` with the column `segment`. A tuple of these gives a tuple of tables.
        repeats: `"sum"` or `"mean"` merges the rows of a series that share a time.
        weights: The column of the rows' weights.
        cost: As in `jaxclust.segment`, but with no covariates or precomputed matrix.
        missing: `"raise"` counts a series with a null value as bad, instead of skipping the row.
        **options: `penalty`, `max_k`, `min_size`, `max_size` and `method` of `jaxclust.segment`.

    Returns:
        A table of `frame`'s kind, sorted by the columns `by`, which come first. A segment has its
        number `segment`, the times `start` and `end` of its first and last rows, `size`, `mean`
        and `sd`. A series has `n`, `k`, `loss`, `status` and `reason`.

    Examples:
        >>> import jaxclust, pandas as pd
        >>> sales = pd.DataFrame({"shop": [*"abababab"], "week": [4, 4, 3, 3, 2, 2, 1, 1]})
        >>> sales["sold"] = [9, 2, 9, 7, 4, 7, 4, 7]
        >>> jaxclust.tables.segment(sales, 2, value="sold", time="week", by="shop")
          shop  segment  start  end  size  mean   sd
        0    a        0      1    2     2   4.0  0.0
        1    a        1      3    4     2   9.0  0.0
        2    b        0      1    3     3   7.0  0.0
        3    b        1      4    4     1   2.0  NaN
    """
    check_per(per, ("segment", "series", "row"))
    covariates = isinstance(cost, Linear) and cost.covariates is not None
    if covariates or isinstance(cost, Precomputed) or cost == "precomputed":
        raise ValueError(
            "A cost with covariates or a matrix has rows of its own, which cannot be sorted with "
            "the table's. Pass arrays to jaxclust.segment."
        )
    long = LongTable(frame, value, time, by, repeats)
    w = None if weights is None else long.numbers(long.frame.names("weights", weights))[:, 0]
    options |= {"cost": cost, "missing": missing}
    if long.by:
        with naming_series(long.name, "; see per='series'"):
            x, own = long.batch(long.values), None if w is None else long.batch(w)
            fit = jaxclust.segment(x, k, weights=own, batched=True, **options)
    else:
        fit = jax.tree.map(
            lambda a: a[None], jaxclust.segment(long.values, k, weights=w, **options)
        )
    solved = ~is_fatal(fit.status)
    tables = {
        "segment": lambda: _segments(long, fit, w),
        "series": lambda: long.summary({"k": nullable(fit.k), "loss": fit.loss}, fit.status),
        "row": lambda: long.frame.extend({"segment": long.by_row(fit.labels, solved)}),
    }
    return tabulate(per, tables)


def _segments(long: LongTable, fit: Segmentation, w: np.ndarray | None) -> Any:
    # A series without an answer counts as one segment at first, so that the segments tile the rows.
    counts = np.where(fit.k > 0, fit.k, long.lengths > 0)
    series, number = np.nonzero(np.arange(fit.ends.shape[1]) < counts[:, None])
    solved = fit.k[series] > 0
    ends = np.where(solved, fit.ends[series, number], long.lengths[series])
    sizes = np.diff(long.starts[series] + ends, prepend=0)
    means, sds = _moments(long.values, w, sizes)
    series, number, ends, sizes, means, sds = (
        column[solved] for column in (series, number, ends, sizes, means, sds)
    )
    table: Columns = {"segment": number, "start": long.when(series, ends - sizes)}
    table |= {"end": long.when(series, ends - 1), "size": sizes}
    for mean, sd in zip(
        long.per_value("mean", means).items(), long.per_value("sd", sds).items(), strict=True
    ):
        table |= dict([mean, sd])
    return long.frame.build(long.keys(series), table)


def _moments(x: np.ndarray, w: np.ndarray | None, sizes: np.ndarray) -> np.ndarray:
    """The means and SDs of the runs that tile `x`, as `Segmentation.to_frame` has them."""
    ends = np.cumsum(sizes)
    firsts = np.unique(np.searchsorted(ends, np.arange(0, len(x), BLOCK), "right"))

    def block(runs: slice) -> np.ndarray:
        rows = slice(ends[runs.start] - sizes[runs.start], ends[runs.stop - 1])
        with np.errstate(all="ignore"):
            return _block_moments(x[rows], None if w is None else w[rows], sizes[runs])

    blocks = list(map(slice, firsts, [*firsts[1:], len(sizes)]))
    return np.concatenate([block(runs) for runs in blocks], axis=1)


def _block_moments(x: np.ndarray, w: np.ndarray | None, sizes: np.ndarray) -> np.ndarray:
    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.cumsum(sizes) - sizes, dtype=float)

    origin: Any = 0
    if x.dtype.kind in "iu":  # large integers would lose their last digits as floats
        origin = np.minimum.reduceat(x, np.cumsum(sizes) - sizes)
        x = (x - np.repeat(origin, sizes, axis=0)).astype(f"u{x.itemsize}")
    weight = count = sizes[:, None]
    if w is not None or np.isnan(x.min()):
        w = np.where(np.isnan(x).any(axis=1), 0, 1.0 if w is None else w)[:, None]
        x, weight, count = np.where(w > 0, x, 0), total(w), total(w > 0)
    means = total(x if w is None else w * x) / weight
    squares = np.repeat(means, sizes, axis=0)
    squares -= x
    squares *= squares
    variances = total(squares if w is None else w * squares) / weight * count / (count - 1)
    return np.stack([origin + means, np.where(count > 1, np.sqrt(variances), np.nan)])
