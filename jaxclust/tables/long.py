"""A long table as a batch: its rows sorted into series, and each series by time."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.core.arrays import Packed, as_numbers
from jaxclust.core.checks import check_choice
from jaxclust.core.status import MEANINGS, Status, warn
from jaxclust.tables.frames import Columns, Frame, Picked, nullable
from jaxclust.tables.sorting import gather, merge_runs, number_series, sort_rows
from jaxclust.tables.times import as_time, combine, find_time
from jaxclust.tables.wording import counted


class RepeatedTime(ValueError):
    """A series has a time twice. `rows` are the first such pair, and `count` all repeats."""

    rows: np.ndarray
    count: int


class LongTable:
    """The series of a long table, one after another in the order of their keys.

    A position counts the rows in that order, after rows without a time have been left out and
    repeated times merged.

    Attributes:
        lengths: The rows of each series.
        starts: The position of each series' first row.
        values: `(positions, d)`.
        key_columns: The table's columns that name a series in the results.
        labels: The table's column that gives a row's time in the results, or None.
    """

    def __init__(self, table: Any, value: Any, time: Any, by: Any, repeats: str = "raise") -> None:
        check_choice("repeats", repeats, ("raise", "sum", "mean"))
        self.frame = frame = Frame(table)
        self.by, self.names = frame.names("by", by), frame.names("value", value)
        if not self.names:
            raise ValueError(f"value={value!r} must name at least one column.")
        if not len(frame):
            raise ValueError("The table has no rows.")
        if time is None:
            self.time_names = find_time(frame, self.names, self.by)
        else:
            self.time_names = [] if time is False else frame.names("time", time)
        if both := [name for name in self.by if name in (*self.time_names, *self.names)]:
            raise ValueError(f"{both[0]!r} is in by, so it cannot be the time or a value too.")
        alone = len(self.time_names) == 1
        parts = {name: as_time(name, frame.series(name), alone) for name in self.time_names}
        self._time = combine(parts) if parts else None
        self.zone = getattr(self._time, "tz", None)
        self.key_columns = {name: frame.columns[name] for name in self.by}
        self.labels = frame.columns[self.time_names[0]] if alone else self._time

        series = number_series([frame.series(name) for name in self.by], len(frame))
        self._key_rows = series.rows
        self._order, self.lengths, again = sort_rows(series, *self._ticks())
        self.starts = np.cumsum(self.lengths) - self.lengths
        self._merged: np.ndarray | None = None  # for each position, its first entry of `_order`
        if len(again) and repeats == "raise":
            raise self._repeat(again)
        if len(again):
            self._merged = np.delete(np.arange(self.lengths.sum()), again)
            self.starts = np.searchsorted(self._merged, self.starts)
            self.lengths = np.diff(self.starts, append=len(self._merged))
        self._repeats = repeats
        self.values = self.numbers(self.names)

    def _ticks(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Numbers that sort the rows by time, and the rows that have a time if some lack one."""
        if (time := self._time) is None:
            return None, None
        ticks = time.asi8 if time.dtype.kind in "Mm" else _plain(time)
        known = np.isfinite(ticks) if ticks.dtype.kind == "f" else ~time.isna()
        if known.all():
            return ticks, None
        if not known.any():
            raise ValueError(f"No row has a time in {self.time_names[0]!r}. Name another time=.")
        warn(
            f"Left out {counted(int((~known).sum()), 'row')} with no time in "
            f"{self.time_names[0]!r}, the first at row {known.argmin()}."
        )
        return ticks, np.flatnonzero(known)

    def _repeat(self, again: np.ndarray) -> RepeatedTime:
        first, second = self.rows(again[0] + np.array([-1, 0]))
        series = int(np.searchsorted(self.starts, again[0], "right")) - 1
        when = ", ".join(self._cell(name, second) for name in self.time_names)
        error = RepeatedTime(
            f"The time {when} comes more than once in {self.name(series)}, in rows {first} and "
            f"{second} ({counted(len(again), 'repeat')} in the table). If these are different "
            "series, put the column that tells them apart in by=. To merge them, pass "
            "repeats='sum' or repeats='mean'."
        )
        error.rows, error.count = np.array([first, second]), len(again)
        return error

    def _cell(self, name: Hashable, row: int) -> str:
        column = self.frame.columns[name]
        cell = column.iloc[row] if self.frame.is_pandas else column.item(int(row))
        cell = cell.as_py() if hasattr(cell, "as_py") else cell
        shown = repr(str(cell)) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")
        return f"{name}={shown}"

    def name(self, series: int) -> str:
        """A series' keys, for a message."""
        return ", ".join(self._cell(key, self._key_rows[series]) for key in self.by) or "the table"

    def numbers(self, names: list[Hashable]) -> np.ndarray:
        """Columns of numbers as `(positions, d)`."""
        columns = [_as_numbers(name, self.frame.series(name)) for name in names]
        x = columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)
        x = x if self._order is None else gather(x, self._order)
        return x if self._merged is None else merge_runs(x, self._merged, self._repeats == "mean")

    @functools.cached_property
    def times(self) -> np.ndarray | None:
        """The time of each position, in UTC if it has a zone."""
        if self._time is None:
            return None
        times = _plain(self._time.tz_convert(None) if self.zone else self._time)
        times = times if self._order is None else gather(times, self._order)
        return times if self._merged is None else times[self._merged]

    def batch(self, rows: np.ndarray) -> Any:
        """Something that has an entry for each position, as the library takes a batch."""
        if (self.lengths == self.lengths[0]).all():
            return rows.reshape(len(self.lengths), -1, *rows.shape[1:])
        return Packed(rows, self.lengths)

    def rows(self, positions: np.ndarray) -> np.ndarray:
        """The table's rows at these positions."""
        rows = positions if self._merged is None else self._merged[positions]
        return rows if self._order is None else self._order[rows]

    def keys(self, series: np.ndarray) -> Columns:
        """The columns `by` of these series."""
        return {name: Picked(own, self._key_rows[series]) for name, own in self.key_columns.items()}

    def when(self, series: np.ndarray, rows: Any) -> Picked:
        """The times of rows that are counted within their series. Without times, the counts."""
        if self.labels is None:
            return nullable(rows)
        found = self.rows(np.where(rows < 0, 0, self.starts[series] + rows))
        return Picked(self.labels, np.where(rows < 0, -1, found))

    def by_row(self, field: Any, solved: Any) -> Picked:
        """A result's field `(series, n)` in the table's own order, null where not `solved`."""
        inside = np.arange(field.shape[1]) < self.lengths[:, None]
        positions = np.where(np.repeat(solved, self.lengths), np.arange(len(self.values)), -1)
        if self._merged is not None:
            total = len(self.frame) if self._order is None else len(self._order)
            positions = np.repeat(positions, np.diff(self._merged, append=total))
        rows = np.full(len(self.frame), -1)
        rows[slice(None) if self._order is None else self._order] = positions
        return Picked(field[inside], rows)

    def per_value(self, name: str, numbers: Any) -> Columns:
        """Numbers `(m, d)` as a column `name`, or as `name_<column>` for each of several values."""
        suffixes = [f"_{column}" for column in self.names] if len(self.names) > 1 else [""]
        return {name + end: numbers[:, j] for j, end in enumerate(suffixes)}

    def summary(self, results: Columns, status: Any) -> Any:
        """A table with a row for each series."""
        codes = [Status(code) for code in range(max(Status) + 1)]
        results = {"n": self.lengths.astype(np.int64), **results}
        results["status"] = Picked(np.array([code.name for code in codes]), status)
        results["reason"] = Picked(np.array([MEANINGS.get(code, "") for code in codes]), status)
        return self.frame.build(self.keys(np.arange(len(status))), results)


def _plain(time: pd.Index) -> np.ndarray:
    """The times in NumPy. What stands for a null does not matter."""
    numpy_dtype = getattr(time.dtype, "numpy_dtype", None)
    if numpy_dtype is None:
        return time.to_numpy()
    return time.to_numpy(numpy_dtype, na_value=np.nan if numpy_dtype.kind == "f" else 0)


def _as_numbers(name: Hashable, column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy()
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(column.dtype.numpy_dtype)
    if "decimal" in str(column.dtype):
        column = column.astype(object)
    return as_numbers(f"Column {name!r}", column)


def tabulate(per: Any, tables: dict[str, Callable[[], Any]]) -> Any:
    """The table that `per` names, or a tuple of them."""
    return tables[per]() if isinstance(per, str) else tuple(tables[one]() for one in per)


def check_per(per: Any, names: tuple[str, ...]) -> None:
    """Refuse an unknown table before any work is done."""
    for one in per if isinstance(per, list | tuple) else [per]:
        check_choice("per", one, names)


@contextlib.contextmanager
def naming_series(name: Callable[[int], str], see: str = "") -> Iterator[None]:
    """Repeat a batch's warnings, with names where they count problems and `see` for its fields."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in caught:
        message = re.sub(r"; see \.\w+", see, str(warning.message)).replace("problems", "series")
        message = re.sub(r"problem (\d+)", lambda at: name(int(at[1])), message)
        if issubclass(warning.category, UserWarning):
            warn(message)
        else:
            warnings.warn(message, warning.category, stacklevel=1)
