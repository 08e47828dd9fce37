"""Sorting the rows of a long table by series and time, with little work if they are in order."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.runtime.batching import in_threads
from jaxclust.runtime.devices import core_count

BLOCK = 2**16  # rows, that stay in cache through several steps
_SAMPLE = 4096  # rows, to tell whether the rows of a series lie together
_LEAST_SHARE = 2**18  # rows, that are worth a thread


def on_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map` on all cores, for work that NumPy, pandas and Arrow do outside Python's lock."""
    return list(in_threads(function, items, core_count() if len(items) > 1 else 1))


def shares(n: int) -> list[slice]:
    """`n` rows as a slice for each core."""
    size = max(-(-n // core_count()), _LEAST_SHARE)
    return [slice(start, start + size) for start in range(0, n, size)]


def gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, on all cores."""
    found = np.empty((len(rows), *values.shape[1:]), values.dtype)
    on_threads(lambda own: values.take(rows[own], 0, found[own], "clip"), shares(len(rows)))
    return found


def merge_runs(x: np.ndarray, firsts: np.ndarray, mean: bool, axis: int = 0) -> np.ndarray:
    """The sum or the mean of the observed values in each run that starts at `firsts`, or NaN."""
    dtype, seen = x.dtype if x.dtype.kind == "f" else np.dtype(float), ~np.isnan(x)
    counts = np.add.reduceat(seen, firsts, axis, dtype)
    totals = np.add.reduceat(np.where(seen, x, 0), firsts, axis, dtype)
    return totals / np.where(counts > 0, counts if mean else 1, dtype.type(np.nan))


def _rank(column: pd.Series) -> tuple[np.ndarray, int]:
    """The rank of each entry among the distinct ones, and their count. Nulls come last."""
    spans = shares(len(column))
    parts = on_threads(lambda own: column.iloc[own].factorize(use_na_sentinel=False), spans)
    seen = parts[0][1].append([distinct for _, distinct in parts[1:]])
    ranks, distinct = seen.factorize(sort=True, use_na_sentinel=False)
    tables = np.split(ranks, np.cumsum([len(own) for _, own in parts[:-1]], dtype=int))
    found = np.empty(len(column), np.int64)
    on_threads(lambda i: tables[i].take(parts[i][0], 0, found[spans[i]], "clip"), range(len(spans)))
    return found, len(distinct)


@dataclasses.dataclass(frozen=True)
class Runs:
    """A table as runs of neighbouring rows that belong to one series.

    Attributes:
        series: For each run, the rank of its keys.
        sizes: For each run, its rows. None if every row is a run.
        rows: For each series, one of its rows.
    """

    series: np.ndarray
    sizes: np.ndarray | None
    rows: np.ndarray


def number_series(keys: list[pd.Series], n: int) -> Runs:
    """Rank the series by their keys. A null is a key like any other, and comes last."""
    firsts = None
    if not keys or _run_starts([key.iloc[:_SAMPLE] for key in keys], min(n, _SAMPLE)).mean() < 0.2:

        def starts(own: slice) -> np.ndarray:
            above = min(own.start, 1)  # a share's first row is compared with the row above it
            rows = slice(own.start - above, min(own.stop, n))
            found = _run_starts([key.iloc[rows] for key in keys], rows.stop - rows.start)
            return np.flatnonzero(found[above:]) + own.start

        firsts = np.concatenate(on_threads(starts, shares(n)))
        keys = [key.iloc[firsts] for key in keys]
    series, count = np.zeros(1, np.int64), 1
    for j, key in enumerate(keys):
        ranks, count = _rank(key)
        series, count = _rank(pd.Series(series * count + ranks)) if j else (ranks, count)
    rows = np.empty(count, np.int64)
    rows[series] = np.arange(n) if firsts is None else firsts
    return Runs(series, None if firsts is None else np.diff(firsts, append=n), rows)


def _run_starts(keys: list[pd.Series], n: int) -> np.ndarray:
    """Where a key differs from the one above it, or may."""
    starts = np.zeros(n, bool)
    starts[0] = True
    for key in keys:
        cells = key.to_numpy() if isinstance(key.dtype, np.dtype) else key.array
        cells = getattr(cells, "codes", cells)
        try:
            differ = cells[1:] != cells[:-1]
        except TypeError:  # objects with pandas.NA among them
            differ = np.True_
        starts[1:] |= differ.to_numpy(bool, na_value=True) if hasattr(differ, "isna") else differ
    return starts


def sort_rows(
    runs: Runs, ticks: np.ndarray | None, kept: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Sort by series and then by `ticks`, keeping the table's order among equals.

    Args:
        kept: The rows to sort, or None for all.

    Returns:
        The rows in order, or None if nothing moves. The length of each series. The places in that
        order whose time repeats the one before.
    """
    none, count = np.zeros(0, int), len(runs.rows)
    if runs.sizes is not None and len(runs.series) == count and kept is None:
        ends = np.cumsum(runs.sizes)
        rising = np.ones(1, bool) if ticks is None else ticks[1:] > ticks[:-1]
        if ticks is not None:
            rising[ends[:-1] - 1] = True
        if rising.all():
            ranked = np.argsort(runs.series)
            lengths = runs.sizes[ranked]
            if (ranked[1:] > ranked[:-1]).all():
                return None, lengths, none
            order = np.repeat(ends[ranked] - np.cumsum(lengths), lengths)
            order += np.arange(len(order))
            return order, lengths, none

    series = runs.series if runs.sizes is None else np.repeat(runs.series, runs.sizes)
    if kept is not None and ticks is not None:
        series, ticks = series[kept], ticks[kept]
    lengths = np.bincount(series, minlength=count)
    places, span = (
        (np.zeros(len(series), np.int64), 1)
        if ticks is None
        else _rank(pd.Series(ticks, copy=False))
    )
    bits = len(places).bit_length()
    if count * span < 2 ** (63 - bits):  # with its row in the low bits, a plain sort will do

        def pack(own: slice) -> None:
            rows = np.arange(*own.indices(len(places)))
            places[own] = (series[own] * span + places[own]) << bits | rows

        on_threads(pack, [slice(i, i + BLOCK) for i in range(0, len(places), BLOCK)])
        places.sort()
        order = places & (2**bits - 1)
        places >>= bits
    else:
        places += series * span
        order = np.argsort(places, kind="stable")
        places = places[order]
    again = none if ticks is None else np.flatnonzero(places[1:] == places[:-1]) + 1
    return (order if kept is None else kept[order]), lengths, again
