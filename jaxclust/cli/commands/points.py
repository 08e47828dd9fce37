"""A table's rows as points, for the commands that do not heed their order."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from jaxclust.cli.report import describe_input, figures, tabulate
from jaxclust.tables.reading.cells import Kind
from jaxclust.tables.reading.roles import Selection, select
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.wording import counted, quoted

_SHOWN_COLUMNS = 10
_UNIT_FREE = ("precomputed", "mahalanobis", "oblique", "lance", "matching", "jaccard", "mismatches")


@dataclasses.dataclass
class Points:
    """The rows that have no missing value.

    Attributes:
        rows: Their places in the table.
        x: Their numbers after --scale, under the columns' names.
    """

    table: Table
    chosen: Selection
    rows: np.ndarray
    x: pd.DataFrame
    weights: np.ndarray | None
    args: argparse.Namespace

    @property
    def values(self) -> np.ndarray:
        """The numbers in their own units."""
        return self.chosen.values[self.rows]

    @property
    def is_matrix(self) -> bool:
        """Whether the table holds the distances themselves."""
        return getattr(self.args, "metric", None) == "precomputed"

    def describe(self) -> tuple[list[str], dict[str, Any]]:
        """The first lines of a summary, and the first fields of its JSON."""
        more = f", {len(self.rows):,} of them complete" if len(self.rows) < len(self.table) else ""
        lines, fields = describe_input(self.table, self.chosen, more)
        if self.args.scale:
            lines.append(f"Scaled: {self.args.scale}")
        return lines, fields | {"scale": self.args.scale}

    def names(self) -> list[str]:
        """A name for each point: the first column that tells the rows apart, or its line."""
        for column in self.table.columns:
            if self.chosen.unused.get(column.name) is None:
                continue
            if column is self.table.columns[0] or self.table.kind(column) is not Kind.NUMBER:
                words = self.table.words(column)[self.rows].tolist()
                if len(set(words)) == len(words):
                    return words
        return [f"{self.table.unit} {line}" for line in self.table.lines[self.rows]]

    def spread_out(self, labels: np.ndarray) -> np.ndarray:
        """A label for every row of the table, with -1 for those left out."""
        every = np.full(len(self.table), -1)
        every[self.rows] = labels
        return every

    def means(self, labels: np.ndarray) -> np.ndarray:
        """Each group's weighted mean, in the columns' own units."""
        w = np.ones(len(labels)) if self.weights is None else self.weights
        sums = np.stack([np.bincount(labels, w * column) for column in self.values.T], axis=1)
        with np.errstate(invalid="ignore"):
            return sums / np.bincount(labels, w)[:, None]

    def by_group(
        self, title: str, labels: np.ndarray, more: Sequence[Any], centers: np.ndarray
    ) -> list[str]:
        """A table with a row for each group: its size, `more` columns, and its centre."""
        sizes = np.bincount(labels)
        columns = [(title, range(len(sizes))), ("size", figures(sizes)), *more]
        return tabulate([*columns, *self.by_column(centers)]) + self.unshown()

    def by_column(self, numbers: np.ndarray) -> list[tuple[str, list[str]]]:
        """The table columns for an array that has a column for each of the data's."""
        shown = range(0 if self.is_matrix else min(numbers.shape[1], _SHOWN_COLUMNS))
        spreads = self.values.std(axis=0)
        return [(self.chosen.names[j], figures(numbers[:, j], spread=spreads[j])) for j in shown]

    def unshown(self) -> list[str]:
        """A line about the columns that a table has no room for."""
        hidden = 0 if self.is_matrix else len(self.chosen.columns) - _SHOWN_COLUMNS
        return [f"  ({counted(hidden, 'more column')} in --json)"] if hidden > 0 else []


def read_points(table: Table, args: argparse.Namespace, taken: Sequence[Column] = ()) -> Points:
    """The points that the arguments pick. Rows with a missing value are left out, and reported."""
    weighing, weights = read_weights(table, getattr(args, "weights", None))
    chosen = select(table, args.columns, [*taken, *weighing])
    gaps = np.isnan(chosen.values)
    metric = getattr(args, "metric", "euclidean")
    if metric == "precomputed":
        _check_matrix(table, chosen, args.scale)
    rows = np.flatnonzero(~gaps.any(axis=1))
    if len(rows) < len(table):
        worst = quoted(chosen.names[gaps.sum(axis=0).argmax()])
        if not len(rows):
            raise ValueError(
                f"Every row has a missing value, most in {worst}. Pick other --columns."
            )
        left = np.flatnonzero(gaps.any(axis=1))
        table.notes.append(
            f"Left out {counted(len(left), 'row')} with a missing value, most in column {worst}: "
            f"{table.places(left)}."
        )
    if (args.k or 1) > len(rows):
        raise ValueError(f"-k {args.k} is more than the {counted(len(rows), 'complete row')}.")
    x = scaled(table, chosen, args.scale)[rows] if args.scale else chosen.values[rows]
    if args.scale is None and metric not in _UNIT_FREE:
        note_dominance(table, chosen.names, x)
    frame = pd.DataFrame(
        x, columns=[name + " (scaled)" * bool(args.scale) for name in chosen.names]
    )
    return Points(table, chosen, rows, frame, None if weights is None else weights[rows], args)


def read_weights(table: Table, name: str | None) -> tuple[list[Column], np.ndarray | None]:
    """The column that --weights names, if any, and its numbers."""
    if name is None:
        return [], None
    column = table.find_one("--weights", name)
    weights = table.numbers(column)
    if (bad := ~(weights >= 0)).any():
        row = int(np.argmax(bad))
        raise ValueError(
            f"{table.place(column, row)} has {quoted(column.cells[row])}, "
            "but a weight must be a number >= 0."
        )
    return [column], weights


def check_cells(table: Table, chosen: Selection, allowed: np.ndarray, rule: str) -> None:
    """Raise for the first cell that is neither allowed nor missing."""
    if (bad := ~allowed & ~np.isnan(chosen.values)).any():
        row, j = np.argwhere(bad)[0]
        column = chosen.columns[j]
        raise ValueError(f"{table.place(column, row)} has {quoted(column.cells[row])}, but {rule}.")


def check_scalable(table: Table, chosen: Selection, method: str) -> None:
    """Raise for the first cell that --scale cannot take."""
    if method == "log":
        check_cells(table, chosen, chosen.values > 0, "--scale log needs values above 0")


def scaled(table: Table, chosen: Selection, method: str) -> np.ndarray:
    """The numbers after --scale, judged by the complete rows. The others become NaN."""
    check_scalable(table, chosen, method)
    complete = ~np.isnan(chosen.values).any(axis=1)
    x = np.full(chosen.values.shape, np.nan)
    x[complete] = jaxclust.scale(chosen.values[complete], method)
    return x


def note_dominance(table: Table, names: list[str], x: np.ndarray) -> None:
    """Say so if one column's units decide the answer."""
    with np.errstate(all="ignore"):
        variances = x.var(axis=0)
        share = variances.max() / variances.sum()
    if np.count_nonzero(variances) > 1 and share > 0.9:
        table.notes.append(
            f"Column {quoted(names[variances.argmax()])} has {min(share, 0.99):.0%}"
            f"{' or more' * bool(share > 0.99)} of the variance, so it all but decides the answer. "
            "--scale standard lets the columns count alike."
        )


def _check_matrix(table: Table, chosen: Selection, scale: str | None) -> None:
    n, d = chosen.values.shape
    if scale:
        raise ValueError("--scale is for coordinates, not for --metric precomputed.")
    if n != d:
        raise ValueError(
            f"--metric precomputed needs a square matrix, but there are {counted(n, 'row')} and "
            f"{counted(d, 'data column')}."
        )
    if np.isnan(chosen.values).any():
        row, j = np.argwhere(np.isnan(chosen.values))[0]
        raise ValueError(f"{table.place(chosen.columns[j], row)} is missing from the matrix.")
