"""A table's rows as series in time, for the commands that heed their order."""

import argparse
import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.cli.report import describe_input
from jaxclust.tables.reading.cells import Kind, kind_of
from jaxclust.tables.reading.roles import Selection, role_of, select
from jaxclust.tables.reading.table import Column, Table, name_columns
from jaxclust.tables.reading.timeline import Timeline, find_timeline
from jaxclust.tables.wording import counted, listed

_FEWEST_DATES = 6


@dataclasses.dataclass
class Layout:
    """Which columns of a table name its series, order their rows, and hold their values.

    Attributes:
        keys: The cells of each of the columns `by`.
        groups: The rows that share their keys, by name, in order of first appearance.
    """

    table: Table
    by: list[Column]
    timeline: Timeline
    chosen: Selection
    keys: list[np.ndarray]
    groups: dict[str, np.ndarray]

    def column_sets(self, joint: bool) -> list[list[int]]:
        """The data columns of each series that a group has."""
        every = list(range(len(self.chosen.names)))
        return [every] if joint else [[j] for j in every]

    def titles(self, joint: bool) -> list[str]:
        """The names of the series, group by group."""
        sets = ["+".join(self.chosen.names[j] for j in js) for js in self.column_sets(joint)]
        if self.by and len(sets) == 1:
            return list(self.groups)
        return [f"{group}{': ' * bool(group)}{own}" for group in self.groups for own in sets]

    def note_gaps(self, x: np.ndarray, joint: bool) -> None:
        """Say where values are missing."""
        if (gaps := np.isnan(x)).any():
            holed = [self.chosen.names[j] for j in np.flatnonzero(gaps.any(axis=0))]
            self.table.notes.append(
                f"Skipped {counted(int(gaps.sum()), 'missing value')} in {listed(holed, 5)}: "
                f"{self.table.places(np.flatnonzero(gaps.any(axis=1)))}. The rows keep their "
                f"places{', but count in no column' * joint}."
            )

    def describe(self, count: int) -> tuple[list[str], dict[str, Any]]:
        """The first lines of a summary of `count` series, and the first fields of its JSON."""
        timeline, by = self.timeline, [column.name for column in self.by]
        more = f", {counted(count, 'series', 'series')} by {listed(by)}" * bool(by)
        if timeline.columns:
            ranks = np.arange(len(self.table)) if timeline.ranks is None else timeline.ranks
            first, last = timeline.label(int(ranks.argmin())), timeline.label(int(ranks.argmax()))
            more += f", {timeline.name} {first} to {last}"
        lines, fields = describe_input(self.table, self.chosen, more)
        return lines, fields | {"time": [column.name for column in timeline.columns], "by": by}


def unpivot(table: Table, args: argparse.Namespace) -> None:
    """If the column names are dates or years, make the table long, with a series for each row."""
    dated = [
        column
        for column in table.columns
        if kind_of(column.name) is Kind.DATE or re.fullmatch(r"(1[5-9]|20)\d\d", column.name)
    ]
    if args.time or args.columns or len(dated) < max(_FEWEST_DATES, len(table.columns) / 2):
        return
    others = [column for column in table.columns if column not in dated]
    keys = table.find("--by", args.by or []) or [
        column for column in others if role_of(table, column) and all(table.words(column))
    ]
    keys = keys or [Column(table.unit, table.lines)]
    rows = np.repeat(np.arange(len(table)), len(dated))
    names = np.array([column.name for column in dated], object)
    values = np.stack([table.numbers(column) for column in dated], axis=1)
    long = [Column(key.name, key.cells[rows]) for key in keys]
    long.append(Column("year" if names[0].isdecimal() else "date", np.tile(names, len(table))))
    long.append(Column("value", values.ravel()))
    unused = listed([column.name for column in others if column not in keys])
    table.notes.append(
        f"Each {table.unit} was read as a series, since the columns are named {names[0]} to "
        f"{names[-1]}{f' (not used: {unused})' * bool(unused)}. --time none reads the columns "
        "as the series."
    )
    table.columns, table.lines = name_columns(long, table.notes), table.lines[rows]
    *args.by, time, value = (column.name for column in table.columns)
    args.time, args.columns = [time], [value]


def read_layout(table: Table, args: argparse.Namespace) -> Layout:
    """The layout that --by, --time and --columns give, or that the table suggests."""
    by = table.find("--by", args.by or [])
    taken = [*by, *table.find("--columns", args.columns or [])]
    timeline = find_timeline(table, args.time, taken, spaced=args.command == "detect")
    chosen = select(table, args.columns, [*by, *timeline.columns])
    if not by:
        return Layout(table, by, timeline, chosen, [], {"": np.arange(len(table))})
    keys = [table.labels(column) for column in by]
    for column, words in zip(by, keys, strict=True):
        if (words == "").any():
            place = table.place(column, int(np.argmax(words == "")))
            raise ValueError(f"{place} is empty, so the row belongs to no series.")
    grouped = pd.Series(0, range(len(table))).groupby(keys if len(by) > 1 else keys[0], sort=False)
    members = sorted(grouped.indices.values(), key=lambda rows: rows[0])
    groups = {", ".join(words[rows[0]] for words in keys): rows for rows in members}
    if len(groups) < len(members):  # ("a, b", "c") beside ("a", "b, c")
        groups = {", ".join(repr(words[rows[0]]) for words in keys): rows for rows in members}
    if not timeline.columns:
        timeline = Timeline([], pd.Index(grouped.cumcount() + 1), None)
    return Layout(table, by, timeline, chosen, keys, groups)
