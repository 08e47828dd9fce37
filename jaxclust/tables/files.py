"""`tables.read`: the command line's reader, with a pandas table as its result."""

import contextlib
import os
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxclust.tables.reading.cells import Kind
from jaxclust.tables.reading.dates import read_dates
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.roles import DATE, ID, role_of
from jaxclust.tables.reading.sources import read_bytes, read_file
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.reading.timeline import numbers_as_dates

# The reader's messages name flags. In order, what a caller of `read` must pass instead.
_KEYWORDS = {
    r",? or pass --time none[^.]*": "",
    "--decimal point": "decimal='.'",
    "--decimal comma": "decimal=','",
    "--skip-lines none": "skip_lines=[]",
    r"--skip-lines (\d+)": r"skip_lines=[\1]",
    r"--header (\d+)": r"header=\1",
    r"--date-order (dmy|mdy)": r"date_order='\1'",
    r"--na[ =]'?(.*?)'? if": r"na=['\1'] if",
    "--date-order": "date_order=",
    r"--(encoding|sep|decimal|header|sheet|columns)\b": r"\1=",
    "=:": ":",
}


def read(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | None = None,
    skip_lines: Iterable[int] | None = None,
    na: Iterable[Any] = (),
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table as people save it: delimited text, xlsx, Parquet or `.npy`, gzipped or not.

    The encoding, separator, header, decimal mark and form of the dates are found from the file.
    Every line that is left out, such as a title or a row of totals, and every guess gets a
    warning. A real doubt is an error that names the argument which settles it.

    Args:
        path: The file's name, or an open file.
        columns: The columns to read, by name in any letter case. By default all.
        encoding: Such as `"utf-8"` or `"cp1252"`.
        sep: The character between the cells.
        decimal: `"."` or `","`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        header: The line of the column names, counted from 1, or 0 if there is none.
        skip_lines: The lines to leave out, counted from 1. No others below the header then are.
        na: More spellings of a missing value.
        sheet: The sheet of an xlsx file.

    Returns:
        A pandas table in the file's order, with columns of numbers, dates or text. Months and
        quarters are periods, and times of day are durations. Codes such as `007` stay text.

    Raises:
        ValueError: Naming the line, the cell and the remedy.

    Examples:
        >>> import io, jaxclust
        >>> jaxclust.tables.read(io.StringIO("Day;Sales\\n31.01.2024;1.200,50 €\\n01.02.2024;n/a"))
                 Day   Sales
        0 2024-01-31  1200.5
        1 2024-02-01     NaN
    """
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep={sep!r} must be one character.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} must be '.' or ','.")
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError(f"date_order={date_order!r} must be 'dmy', 'mdy' or 'ymd'.")
    lines = None if skip_lines is None else _listed(skip_lines)
    if any(line < 1 for line in lines or ()):
        raise ValueError(f"skip_lines={skip_lines!r} must count the lines from 1.")
    spans = None if lines is None else tuple(range(line, line + 1) for line in lines)
    words = tuple(map(str, _listed(na)))
    options = ReadOptions(encoding, sep, decimal, date_order, header, spans, words, sheet)
    notes: list[str] = []
    try:
        if isinstance(path, str | os.PathLike):
            table = read_file(os.path.expanduser(path), options, notes)
        else:
            data = path.read()
            table = read_bytes(
                "the file", data.encode() if isinstance(data, str) else data, options, notes
            )
        picked = None if columns is None else table.find("--columns", [*map(str, _listed(columns))])
        frame = pd.DataFrame({c.name: _typed(table, c) for c in picked or table.columns})
    except ValueError as error:
        raise ValueError(_in_keywords(str(error))) from None
    for note in dict.fromkeys(notes):
        from jaxclust.core.status import warn  # a clean file is read without importing JAX

        warn(_in_keywords(note))
    return frame


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _in_keywords(message: str) -> str:
    for flag, keyword in _KEYWORDS.items():
        message = re.sub(flag, keyword, message)
    return message


def _typed(table: Table, column: Column) -> Any:
    """A column as numbers, dates or text."""
    if column.stored is not None and not (column.typed and table.options.na):
        return column.stored
    kind, role = table.kind(column), role_of(table, column)
    if kind is Kind.MISSING:
        return np.full(len(table), np.nan)
    if kind is Kind.NUMBER and (numbers := _numbers(table, column, role)) is not None:
        return numbers
    words = table.words(column)
    if kind is Kind.DATE:
        known = np.flatnonzero(~table.missing(column))
        place = lambda row: table.place(column, int(known[row]))  # noqa: E731
        dates = read_dates(column.cells[known], table.options.date_order, place, table.notes)
        if dates is not None:
            return pd.Series(dates, known).reindex(range(len(table)))
    if {word.lower() for word in set(words)} <= {"true", "false"}:
        return table.numbers(column) == 1
    # Among words, "NA" and "None" may be names, so only the user's spellings count as missing.
    absent = {"", *table.options.na}
    return pd.Series(words.tolist()).mask(lambda text: text.isin(absent))


def _numbers(table: Table, column: Column, role: str | None) -> Any:
    """The numbers, whole if all are, or the dates that they stand for. None if they are codes."""
    text = "" if column.typed else "\n".join(column.cells)
    padded = role != DATE and re.search(r"^0\d\d+$", text, re.MULTILINE)
    if padded and (role == ID or len({len(cell) for cell in column.cells if cell}) == 1):
        return None
    if re.search(r"^-?\d{16,}$", text, re.MULTILINE):  # more digits than a float holds
        with contextlib.suppress(ValueError, OverflowError):
            return column.cells.astype(np.int64)
        if role == ID:
            return None
    try:
        values = table.numbers(column)
    except ValueError:
        if role == ID:
            return None
        raise
    known = np.flatnonzero(~np.isnan(values))
    if len(known) and (dates := numbers_as_dates(table, column, values[known])) is not None:
        return pd.Series(dates, known).reindex(range(len(table)))
    whole = len(known) == len(values) and (values % 1 == 0).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values
