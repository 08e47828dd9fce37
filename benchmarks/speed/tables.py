"""A long table of 100,000 series beside the same data as an array."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxclust
from benchmarks.harness import Contest, Row

NAMES = {"value": "sales", "time": "day", "by": "shop"}


def shops(gappy: bool, shuffled: bool, count: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Daily sales with a step: as a long table with text keys, as an array, and the array's days.

    A gappy shop lacks about 5 of 105 days, which are NaN in the array and no rows in the table.
    """
    rng, n = np.random.default_rng(0), 105 if gappy else 100
    x = rng.normal(size=(count, n)) + 3 * (np.arange(n) >= rng.integers(20, 80, (count, 1)))
    x[rng.random(x.shape) < 0.05 * gappy] = np.nan
    days = pd.date_range("2024-01-01", periods=n).to_numpy()
    seen = np.flatnonzero(~np.isnan(x))
    shop, day = np.divmod(rng.permutation(seen) if shuffled else seen, n)
    names = pd.Series([f"shop {i:06}" for i in range(count)]).array
    frame = pd.DataFrame({"shop": names.take(shop), "day": days[day], "sales": x[shop, day]})
    return frame, x, days


def segment(k: int | None, gappy: bool, shuffled: bool, count: int = 100_000) -> Contest:
    """The table of segments, against the bare result for the array."""
    frame, x, _ = shops(gappy, shuffled, count)
    return Contest(
        lambda: jaxclust.tables.segment(frame, k, **NAMES),
        lambda: jaxclust.segment(x, k, missing="skip", batched=True),
        lambda ours, fit: np.testing.assert_allclose(len(ours), fit.k.sum(), rtol=0.01),
    )


def detect(gappy: bool, shuffled: bool, count: int = 100_000) -> Contest:
    """The table of changes, against the bare result for the array."""
    frame, x, days = shops(gappy, shuffled, count)
    return Contest(
        lambda: jaxclust.tables.detect(frame, **NAMES),
        lambda: jaxclust.detect(x, time=days, batched=True),
        lambda ours, found: np.testing.assert_allclose(len(ours), sum(found.k - 1), rtol=0.01),
    )


def _row(name: str, call: str, contest: Callable[..., Contest], gappy: bool, shuffled: bool) -> Row:
    rows = "about 100 rows with gaps" if gappy else "100 rows"
    work = f"{call}, 100,000 series of {rows}, {'shuffled' if shuffled else 'in order'}"
    prepare = functools.partial(contest, gappy, shuffled)
    return Row(name, work, "the same data as an array", floor=0.5, aim=None, prepare=prepare)


_CHOSEN, _FIXED = functools.partial(segment, None), functools.partial(segment, 3)
ROWS = [
    _row("detect", "`tables.detect`", detect, gappy=True, shuffled=True),
    _row("chosen", "`tables.segment`, k chosen", _CHOSEN, gappy=True, shuffled=True),
    _row("fixed-gappy", "`tables.segment`, k = 3", _FIXED, gappy=True, shuffled=True),
    _row("fixed-sorted", "`tables.segment`, k = 3", _FIXED, gappy=False, shuffled=False),
    _row("fixed-shuffled", "`tables.segment`, k = 3", _FIXED, gappy=False, shuffled=True),
]
