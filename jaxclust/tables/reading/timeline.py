"""The columns that put rows in time order, and the labels that they give them."""

import dataclasses
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.tables.reading.cells import Kind
from jaxclust.tables.reading.dates import dates_from_numbers, month_numbers, read_dates
from jaxclust.tables.reading.roles import CALENDAR, DATE, TIME, is_shuffled_time, role_of
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.wording import counted, listed, quoted


@dataclasses.dataclass
class Timeline:
    """A label for each row of a table.

    Attributes:
        columns: Where the labels come from. With none, the rows are numbered from 1.
        parts: Each of those columns as numbers or dates, unless the labels tell no order.
        ranks: Numbers that sort the rows by time, or None if the labels tell no order.
    """

    columns: list[Column]
    labels: pd.Index
    ranks: np.ndarray | None
    parts: list[pd.Index] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        """What the labels are called."""
        return ", ".join(column.name for column in self.columns) or "row"

    @functools.cached_property
    def _whole_days(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex) and self.labels.is_normalized

    def label(self, row: int) -> Any:
        """A row's label, made plain."""
        return self.plain(self.labels[row])

    def plain(self, label: Any) -> Any:
        """A label as a plain number, or as text with dates in ISO 8601."""
        if isinstance(label, pd.Timestamp):
            return label.date().isoformat() if self._whole_days else label.isoformat(" ")
        label = label.item() if isinstance(label, np.number) else label
        return label if isinstance(label, int | float) else str(label)

    def in_order(self, table: Table, series: list[np.ndarray], advice: str) -> list[np.ndarray]:
        """The rows of each series sorted by time. Disorder and repeats get one note each.

        Raises:
            ValueError: If times both repeat and go back, as when several series are stacked.
        """
        if self.ranks is None:
            return series
        every, repeats, jumps = [], [], []
        for rows in series:
            ranks = self.ranks[rows]
            back = np.flatnonzero(ranks[1:] < ranks[:-1]) + 1
            ordered = rows[np.argsort(ranks, kind="stable")]
            again = ordered[1:][np.diff(self.ranks[ordered]) == 0]
            if len(again) and len(back):
                raise ValueError(
                    f"{self._repeat(table, again.min())}, and the rows are out of time order. "
                    f"{advice}, or pass --time none to keep the rows as they stand."
                )
            every.append(ordered)
            repeats += again.tolist()
            if len(back):
                jumps.append((rows[back[0]], rows[back[0] - 1]))
        if repeats:
            table.notes.append(
                f"{self._repeat(table, min(repeats))} ({counted(len(repeats), 'repeat')} in all). "
                f"{advice}."
            )
        if jumps:
            row, before = min(jumps)
            where = f" in {len(jumps):,} of {len(series):,} series" * (len(series) > 1)
            table.notes.append(
                f"The rows are out of time order{where}: {table.unit} {table.lines[row]} has "
                f"{self.label(row)} after {self.label(before)}. They were sorted by {self.name}; "
                "--time none keeps them as they stand."
            )
        return every

    def _repeat(self, table: Table, row: int) -> str:
        return f"{table.place(self.columns[0], row)} repeats {quoted(self.label(row))}"


def find_timeline(
    table: Table, named: list[str] | None, taken: list[Column], spaced: bool = False
) -> Timeline:
    """The timeline of the columns that --time names, or else of those that look like time.

    Args:
        spaced: Whether the distances between the times matter, and not only their order.
    """
    if named == ["none"]:
        columns = []
    else:
        columns = table.find("--time", named) if named else time_columns(table, taken)
    if not columns:
        return Timeline([], pd.RangeIndex(1, len(table) + 1), None)
    parts = [_read(table, column, len(columns) == 1, spaced) for column in columns]
    if any(part is None for part in parts):
        names = listed([quoted(column.name) for column in columns])
        table.notes.append(f"{names} is not read as dates, so the order of the rows is unchecked.")
        return Timeline(columns, _joined([table.words(column) for column in columns], " "), None)
    return _combine(table, columns, [part for part in parts if part is not None])


def time_columns(table: Table, taken: list[Column]) -> list[Column]:
    """The first date with its time of day, or the parts of a date, or a running time."""
    found: dict[str | None, list[Column]] = {}
    for column in table.columns:
        if column not in taken:
            found.setdefault(role_of(table, column), []).append(column)
    clocks = [c for c in found.get(DATE, []) if re.match(r"\s*\d+:\d\d", str(c.cells[0]))]
    dates = [column for column in found.get(DATE, []) if column not in clocks]
    if dates:
        dates.sort(key=lambda column: table.kind(column) is not Kind.DATE)
        timed = ":" in str(dates[0].cells[0])
        return [dates[0], *([] if timed else clocks[:1] or found.get("hour", [])[:1])]
    parts = [found[part][0] for part in CALENDAR if part in found]
    # A weekday or a month's name adds nothing to the order where the other parts are numbers.
    readable = [
        c
        for c in parts
        if table.kind(c) is Kind.NUMBER or month_numbers(table.words(c)) is not None
    ]
    others = [c for c in found.get(None, []) if is_shuffled_time(table, c)]
    return readable or parts[:1] or clocks[:1] or found.get(TIME, [])[:1] or others


def _read(table: Table, column: Column, alone: bool, spaced: bool) -> pd.Index | None:
    """A column as numbers or dates, or None if it is neither."""
    kind = table.kind(column)
    place = functools.partial(table.place, column)
    if kind is Kind.WORD:
        months = month_numbers(table.words(column))
        return None if alone else months  # months without their years tell no order
    if kind is Kind.NUMBER:
        values = table.numbers(column)
        absent = np.isnan(values)
    else:
        absent = table.missing(column)
    if absent.any():
        raise ValueError(
            f"{place(int(np.argmax(absent)))} is missing, so the row has no place in time. "
            "Fill it in, or pass --time none to keep the rows as they stand."
        )
    if kind is not Kind.NUMBER:
        return read_dates(column.cells, table.options.date_order, place, table.notes)
    if (dates := numbers_as_dates(table, column, values, spaced)) is not None:
        return dates
    if column.cells.dtype.kind in "iu":
        return pd.Index(column.cells)
    whole = (values % 1 == 0).all() and np.abs(values).max() < 2**63
    return pd.Index(values.astype(np.int64) if whole else values)


def numbers_as_dates(
    table: Table, column: Column, values: np.ndarray, spaced: bool = True
) -> pd.Index | None:
    """The dates that a column's numbers stand for, if its name says that they are dates."""
    role = role_of(table, column)
    dated = role in (DATE, "month") or (role == TIME and values.min() > 3e8)
    # Under a vaguer name they must look like dates of our age: 45322, 20240131 or Unix times.
    dated |= spaced and role in ("day", "week", TIME) and _are_recent(values, role)
    if not (dated and (found := dates_from_numbers(values))):
        return None
    if found[1]:
        table.notes.append(f"Column {quoted(column.name)} was read as {found[1]}.")
    return found[0]


def _are_recent(values: np.ndarray, role: str | None) -> bool:
    low, high = values.min(), values.max()
    return bool(low > 19e6 or (role != TIME and low > 30_000 and high < 55_000))


def _combine(table: Table, columns: list[Column], parts: list[pd.Index]) -> Timeline:
    """One timeline from columns that run from the largest unit to the smallest."""
    ranks = pd.Series(0, range(len(table))).groupby(parts).ngroup().to_numpy()
    first, last = parts[0], parts[-1]
    if len(parts) == 1 and not isinstance(first, pd.TimedeltaIndex):
        labels = first
    elif isinstance(first, pd.DatetimeIndex) and isinstance(last, pd.TimedeltaIndex):
        labels = first + last
    elif all(part.dtype.kind == "i" for part in parts):
        digits = [first.astype(str), *(part.astype(str).str.zfill(2) for part in parts[1:])]
        labels = _joined(digits, "-")
    else:
        labels = _joined([table.words(column) for column in columns], " ")
    return Timeline(columns, labels, ranks, parts)


def _joined(parts: list[Any], between: str) -> pd.Index:
    return pd.Index([between.join(words) for words in zip(*parts, strict=True)], dtype=object)
