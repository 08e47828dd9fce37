"""Sorting the rows of a long table by series and time, with little work if they are in order."""

import dataclasses

import numpy as np
import pandas as pd

_SAMPLE = 4096  # rows, to tell whether the rows of a series lie together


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
        firsts = np.flatnonzero(_run_starts(keys, n))
        keys = [key.iloc[firsts] for key in keys]
    series, count = np.zeros(1, np.int64), 1
    for j, key in enumerate(keys):
        codes, distinct = pd.factorize(key, sort=True, use_na_sentinel=False)
        if j:
            codes, distinct = pd.factorize(series * len(distinct) + codes, sort=True)
        series, count = codes, len(distinct)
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
    lengths, places, span = np.bincount(series, minlength=count), series.astype(np.int64), 1
    if ticks is not None:
        ranks, distinct = pd.factorize(ticks, sort=True)
        places *= (span := len(distinct))
        places += ranks
    bits = len(places).bit_length()
    if count * span < 2 ** (63 - bits):  # with its row in the low bits, a plain sort will do
        places <<= bits
        places |= np.arange(len(places))
        places.sort()
        order = places & (2**bits - 1)
        places >>= bits
    else:
        order = np.argsort(places, kind="stable")
        places = places[order]
    again = none if ticks is None else np.flatnonzero(places[1:] == places[:-1]) + 1
    return (order if kept is None else kept[order]), lengths, again
