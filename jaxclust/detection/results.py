"""What `detect` returns."""

import enum
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxclust.core.arrays import to_host
from jaxclust.core.checks import check_fraction, is_traced
from jaxclust.core.results import Result, fields, remember, source_of
from jaxclust.core.status import MEANINGS, Status

if TYPE_CHECKING:
    import pandas as pd

PER_ROW = ("labels", "outliers", "fitted")
PER_SEGMENT = ("ends", "slopes", "spreads")
PER_CHANGE = ("low", "high", "sizes", "before", "after")
PER_COLUMN = ("fitted", "slopes", "spreads", "sizes", "before", "after")


class Model(enum.IntEnum):
    """What may differ between the segments of a series.

    `LEVEL` gives each segment a mean, `TREND` a line, and `SPREAD` a mean and a variance.
    """

    LEVEL = 0
    TREND = 1
    SPREAD = 2


class Changes(Result):
    """The changes in a series, and whether noise could explain them.

    Rows are counted in time order, skipped ones included. Change j lies between segments j and
    j + 1, and `ends[j]` is its first row, which is always an observed one.

    A batch adds a first axis to every field, and `changes[i]` is the result of series i alone.
    With K the largest k of the batch, or `max_k` under tracing, fields for each segment have K
    entries and those for each change K - 1. Unused entries, and rows beyond a short series of a
    ragged batch, hold -1, NaN or False, except that `ends` repeats the series' length. If `x` has
    a column axis, it is also the last axis of the fields marked (d).

    Attributes:
        ends: For each segment, its exclusive end.
        k: The number of segments, which is one more than the number of changes.
        labels: For each row, its segment.
        p_value: The chance that noise like this series' own, around a steady level or trend and
            a stable season, would show as much evidence of change.
        low: For each change, the first row of the interval for its place.
        high: For each change, the last row of that interval: `low <= ends[j] <= high`.
        sizes: For each change (d), `after - before`. Under `Model.SPREAD` it is the change of the
            standard deviation instead. A pure turn has a size near zero: see `slopes`.
        before: For each change (d), the old segment's level or line at the change, without season.
        after: For each change (d), the new segment's level or line at the same time.
        slopes: For each segment (d), the rise in one unit of time. Zero unless `Model.TREND`.
        spreads: For each segment (d), the standard deviation about the fit, without outliers.
        model: A `Model`.
        period: The length of the season in units of time, or 0. The unit of time is a day for
            dates, and a row if there are no times.
        outliers: For each row, whether it was set aside as an outlier.
        fitted: For each row (d), skipped ones too, the level or line plus the season.
        alpha: The level of the test. The intervals have confidence `1 - alpha`.
        status: A `Status`. Unless it is `OK`, all other fields hold -1, NaN or False, and `reason`
            says why.
    """

    ends: Array
    k: Array
    labels: Array
    p_value: Array
    low: Array
    high: Array
    sizes: Array
    before: Array
    after: Array
    slopes: Array
    spreads: Array
    model: Array
    period: Array
    outliers: Array
    fitted: Array
    alpha: Array
    status: Array

    @property
    def reason(self) -> Any:
        """Why a series has no answer, or "". For a batch, an array of strings."""
        reasons = [MEANINGS.get(Status(code), "") for code in range(max(Status) + 1)]
        return np.array(reasons, object)[np.asarray(self.status)]

    @property
    def values(self) -> Any:
        """The data of a lone series in time order, or None after `jit` or `vmap`."""
        source = self._lone_source()
        return None if source is None else source.x[0, :, 0] if source.flat else source.x[0]

    @property
    def time(self) -> Any:
        """The sorted times of a lone series, or None if it has none. Dates with a zone are UTC."""
        source = self._lone_source()
        return None if source is None or source.time is None else source.time[0]

    @property
    def order(self) -> np.ndarray:
        """For each row of a lone series, its place in the input: `values` is `x[order]`."""
        source = self._lone_source()
        unmoved = source is None or source.order is None
        return np.arange(len(self.labels)) if unmoved else source.order[0]

    def _lone_source(self) -> Any:
        if np.ndim(self.status):
            raise ValueError("This result holds a batch. Pick one series first, as in changes[0].")
        return source_of(self)

    def __getitem__(self, i: int) -> "Changes":
        """The result of series `i` of a batch, without padding."""
        if not np.ndim(self.status):
            raise TypeError("This result holds one series, so it cannot be indexed.")
        i = range(len(self.status))[i]
        one, source = jax.tree.map(lambda a: a[i], self), source_of(self)
        if is_traced(one) or np.ndim(one.status):
            return one
        k = max(int(one.k), 1)
        n = int(one.ends[-1]) if source is None else int(source.lengths[i])
        widths: dict[str, Any] = dict.fromkeys(PER_SEGMENT, k)
        widths |= dict.fromkeys(PER_CHANGE, k - 1)
        widths |= dict.fromkeys(PER_ROW, n if n >= 0 else None)
        cut = {name: getattr(one, name)[:width] for name, width in widths.items()}
        return remember(Changes(**fields(one) | cut), source and source.single(i))

    def discoveries(self, fdr: float = 0.05) -> np.ndarray:
        """For each series, whether it changed, at this false discovery rate.

        The rule is Benjamini and Hochberg's: of the series marked True, the expected share that
        did not change is at most `fdr`. Series without an answer are False, and do not count.
        """
        fdr, p = check_fraction("fdr", fdr), to_host(self.p_value)
        return (p <= fdr_cutoff(p, fdr)) & (to_host(self.k) > 1)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each change. A batch's rows are indexed by `problem` and `change`.

        The columns are `row`, the first row of the new segment; its `time`, and the interval from
        `low` to `high`, as times, row labels or rows; `kind`, one of "level", "slope", "level and
        slope" and "spread"; `size`, `before`, `after`, `slope_before`, `slope_after`,
        `spread_before` and `spread_after`, each ending in `_<name>` if there are several columns;
        and the series' `model`, `period` and `p_value`.
        """
        from jaxclust.detection.report import change_table

        return change_table(self)

    def __str__(self) -> str:
        from jaxclust.detection.report import describe

        unread = is_traced(self) or not getattr(self.k, "is_fully_addressable", True)
        return Result.__repr__(self) if unread else describe(self)

    __repr__ = __str__


def fdr_cutoff(p: np.ndarray, fdr: float) -> np.ndarray:
    """The largest p-value that Benjamini and Hochberg's rule accepts, or -1. NaN does not count."""
    tested = np.sort(p[~np.isnan(p)].astype(float))
    passed = tested[tested <= fdr * np.arange(1, len(tested) + 1) / max(len(tested), 1)]
    return np.asarray(passed.max(initial=-1))
