"""A table as it was saved, whose columns are read as numbers or labels when they are asked for."""

import dataclasses
import difflib
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.tables.reading.cells import MISSING_WORDS, Kind, as_name, kind_of, tidy
from jaxclust.tables.reading.numbers import Numerals
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.wording import listed, quoted

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a table.

    Attributes:
        cells: Strings, or numbers where the file's format has types.
        named: False if the file gave no name, so that `name` was made up.
        stored: The column with the type that a Parquet file gave it.
    """

    name: str
    cells: np.ndarray
    named: bool = True
    stored: Any = None

    @property
    def typed(self) -> bool:
        """Whether the cells are numbers already."""
        return self.cells.dtype != object


@dataclasses.dataclass
class Table:
    """The columns of a file, and what was noticed in reading them.

    Attributes:
        lines: Where each row stands in the file, counted from 1.
        unit: The file's word for such a place: "line" or "row".
        sep: The separator of a text file.
    """

    name: str
    columns: list[Column]
    lines: np.ndarray
    options: ReadOptions
    notes: list[str]
    unit: str = "row"
    sep: str | None = None

    def __post_init__(self) -> None:
        self.na = MISSING_WORDS | {tidy(word).lower() for word in self.options.na}
        # Each of these reads a whole column, so it does that once.
        self.kind = functools.cache(self._kind)
        self.numerals = functools.cache(self._numerals)
        self.numbers = functools.cache(self._numbers)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, column: Column, row: int) -> str:
        """A cell's place, to begin a message with."""
        return f"{self.unit.capitalize()} {self.lines[row]}, column {quoted(column.name)}"

    def places(self, rows: np.ndarray) -> str:
        """The places of some rows."""
        lines = np.unique(self.lines[rows]).tolist()
        return f"{self.unit}{'s' * (len(lines) > 1)} {listed(lines, 5)}"

    def lookup(self, name: str) -> Column | None:
        """The column of this name, whatever its letter case and spaces, or of this number."""
        for fold in (as_name, _folded):
            found = [column for column in self.columns if fold(column.name) == fold(name)]
            if len(found) > 1:
                names = listed([quoted(column.name) for column in found])
                raise ValueError(f"{quoted(name)} fits several columns: {names}. Spell it exactly.")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        return None

    def find(self, flag: str, words: list[str]) -> list[Column]:
        """The columns that a flag's values name. A value may list several, with commas."""
        found = []
        for word in words:
            for name in [word] if self.lookup(word) else word.split(","):
                if (column := self.lookup(name)) is None:
                    names = [column.name for column in self.columns]
                    close = difflib.get_close_matches(name, names, 1)
                    hint = (
                        f"Did you mean {quoted(close[0])}?"
                        if close
                        else f"It has {listed(names, 12)}."
                    )
                    raise ValueError(f"{flag}: {self.name} has no column {quoted(name)}. {hint}")
                found.append(column)
        return list(dict.fromkeys(found))

    def find_one(self, flag: str, name: str) -> Column:
        """The one column that a flag names."""
        found = self.find(flag, [name])
        if len(found) > 1:
            raise ValueError(f"{flag} takes one column, not {len(found)}.")
        return found[0]

    def labels(self, column: Column) -> np.ndarray:
        """The cells as the names of groups. Names that differ only in letter case are reported."""
        words = self.words(column)
        spellings: dict[str, str] = {}
        for word in pd.unique(words):
            if (other := spellings.setdefault(word.casefold(), word)) != word:
                self.notes.append(
                    f"{self.place(column, int(np.argmax(words == word)))} has {quoted(word)}, "
                    f"which is kept apart from {quoted(other)}."
                )
                break
        return words

    def words(self, column: Column) -> np.ndarray:
        """The cells as names, with "" for an empty one."""
        codes, distinct = pd.factorize(column.cells, use_na_sentinel=False)
        if column.typed:
            names = ["" if np.isnan(cell) else str(cell).removesuffix(".0") for cell in distinct]
        else:
            names = [as_name(cell) for cell in distinct]
        return np.array(names, object)[codes]

    def missing(self, column: Column) -> np.ndarray:
        """Which cells spell a missing value."""
        codes, distinct = pd.factorize(column.cells, use_na_sentinel=False)
        return np.array([str(cell).strip().lower() in self.na for cell in distinct])[codes]

    def _kind(self, column: Column) -> Kind:
        """What at least half of the cells that are not missing hold."""
        if column.typed:
            return Kind.MISSING if np.isnan(column.cells).all() else Kind.NUMBER
        for cells in (column.cells[:: max(len(self) // 15, 1)], pd.unique(column.cells)[:500]):
            kinds = [kind_of(cell, self.na) for cell in cells]
            if len(found := set(kinds) - {Kind.MISSING}) == 1:
                return found.pop()
            if found:
                break
        else:
            return Kind.MISSING
        step = max(len(self) // 2000, 1)
        kinds += [kind_of(cell, self.na) for cell in column.cells[::step]]
        return max((Kind.NUMBER, Kind.DATE, Kind.WORD), key=kinds.count)

    def _numerals(self, column: Column) -> Numerals:
        return Numerals(column.cells, self.na, functools.partial(self.place, column))

    def _numbers(self, column: Column) -> np.ndarray:
        """The column in float64, with NaN for missing cells. True and yes are 1."""
        if column.typed:
            values = column.cells.astype(float)
        elif self.kind(column) is Kind.WORD and (truths := self._truths(column)) is not None:
            values = truths
        else:
            numerals = self.numerals(column)
            if numerals.strays == [0] and not column.named and self.options.header is None:
                raise ValueError(
                    f"{self.place(column, 0)} has {quoted(column.cells[0])}, which is not a "
                    f"number. If that is the header, pass --header {self.lines[0]}."
                )
            values = numerals.values(self.options.decimal or self._mark(numerals))
        if np.isinf(values).any():
            row = int(np.argmax(np.isinf(values)))
            if str(column.cells[row]).strip().lower() not in self.na:
                raise ValueError(
                    f"{self.place(column, row)} has {quoted(column.cells[row])}, which is not "
                    f"finite. Correct it, or pass --na={column.cells[row]} if it means missing."
                )
        for word in self.options.na:
            if re.fullmatch(r"[-+]?(\d+(\.\d*)?(e[-+]?\d+)?|inf)", word, re.IGNORECASE):
                values[values == float(word)] = np.nan
        return values

    def _mark(self, numerals: Numerals) -> str:
        return numerals.find_mark(self._all_numerals, self.sep)

    @property
    def _all_numerals(self) -> Any:
        text = (c for c in self.columns[:200] if not c.typed and self.kind(c) is Kind.NUMBER)
        return map(self.numerals, text)

    @property
    def decimal(self) -> str:
        """The decimal mark of the file's numbers, or else the one that goes with its separator."""
        marks = set().union(*(numerals.marks for numerals in self._all_numerals))
        return self.options.decimal or (marks.pop() if len(marks) == 1 else ",."[self.sep != ";"])

    def _truths(self, column: Column) -> np.ndarray | None:
        words = [word.lower() for word in self.words(column)]
        if set(words) - self.na <= set(_TRUTH):
            return np.array([_TRUTH.get(word, np.nan) for word in words])
        return None


def _folded(name: str) -> str:
    return re.sub(r"[ _]", "", as_name(name).casefold())


def name_columns(given: list[Column], notes: list[str]) -> list[Column]:
    """Columns with distinct names. One with neither a name nor a cell is no column."""
    columns: dict[str, Column] = {}
    for number, column in enumerate(given, 1):
        if not (column.name or column.typed or any(cell.strip() for cell in column.cells)):
            continue
        name = column.name or f"column {number}"
        if name in columns:
            notes.append(
                f"Column {number} repeats the name {quoted(name)}, and has its number added."
            )
            name = f"{name} ({number})"
        columns[name] = dataclasses.replace(column, name=name, named=bool(column.name))
    return list(columns.values())
