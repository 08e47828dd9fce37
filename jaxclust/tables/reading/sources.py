"""Opening a file of any kind as a `Table`. The kind is told from its bytes, not from its name."""

import contextlib
import datetime
import gc
import gzip
import io
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.tables.extras import need
from jaxclust.tables.reading.cells import as_name, is_value
from jaxclust.tables.reading.decoding import decode
from jaxclust.tables.reading.layout import find_table
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.splitting import Grid, split
from jaxclust.tables.reading.table import Column, Table, name_columns
from jaxclust.tables.wording import listed, quoted


def read_file(path: str, options: ReadOptions, notes: list[str]) -> Table:
    """The table in a file, or in standard input if `path` is "-"."""
    if path == "-":
        return read_bytes("standard input", sys.stdin.buffer.read(), options, notes)
    return read_bytes(Path(path).name, Path(path).read_bytes(), options, notes)


def read_bytes(name: str, data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """The table in a file's bytes. Whatever was left out or guessed is added to `notes`."""
    if data.startswith(b"\x1f\x8b"):
        with _damaged("gzip"):
            data = gzip.decompress(data)
    if data.startswith(b"PK\x03\x04"):
        return _from_grid(name, _read_sheet(data, options, notes), options, notes)
    if options.sheet is not None:
        raise ValueError(f"--sheet is for xlsx files, and {name} is not one.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"\x93NUMPY"):
        return from_frame(name, _read_npy(data), options, notes)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\x00" in data[:100]):
        return from_frame(name, _read_parquet(data), options, notes)
    text = decode(data, options.encoding, notes)
    with _without_collecting():
        return _from_grid(name, split(text, options), options, notes)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A list for each row makes Python look for cycles again and again, and there are none."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each library has exceptions of its own for a broken file
        raise ValueError(f"The file cannot be read as {kind}: {error}") from None


def _from_grid(name: str, grid: Grid, options: ReadOptions, notes: list[str]) -> Table:
    unit = "row" if grid.sep is None else "line"
    names, cells, lines = find_table(grid, options, notes, unit)
    columns = name_columns(list(map(Column, names, cells.T)), notes)
    return Table(name, columns, lines, options, notes, unit, grid.sep)


def from_frame(name: str, frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> Table:
    """The table of columns that have types."""
    lines = np.arange(1, len(frame) + 1)
    for span in options.skip_lines or ():
        lines = lines[(lines < span.start) | (lines >= span.stop)]
    if not (len(lines) and len(frame.columns)):
        raise ValueError("The file has no rows of data.")
    stored = [column for _, column in frame.iloc[lines - 1].reset_index(drop=True).items()]
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    names = ["" if unnamed else as_name(str(label)) for label in frame.columns]
    given = zip(names, stored, strict=True)
    columns = name_columns([Column(name, _cells(own), stored=own) for name, own in given], notes)
    return Table(name, columns, lines, options, notes)


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    return np.where(column.isna(), "", column.astype(str).to_numpy(object))


def _read_npy(data: bytes) -> pd.DataFrame:
    with _damaged(".npy"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufV":
        raise ValueError(
            f"The array has shape {array.shape} and dtype {array.dtype}, "
            "but must hold real numbers in rows, or in rows and columns."
        )
    return pd.DataFrame(array.astype(int if array.dtype == bool else array.dtype.newbyteorder("=")))


def _read_parquet(data: bytes) -> pd.DataFrame:
    need("pyarrow", "parquet", "Reading Parquet")
    with _damaged("Parquet"):
        frame = pd.read_parquet(io.BytesIO(data), engine="pyarrow")
    numbered = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return frame.reset_index(drop=numbered, allow_duplicates=True)


def _read_sheet(data: bytes, options: ReadOptions, notes: list[str]) -> Grid:
    """The sheet that --sheet names, or else the first visible one that holds a table."""
    if b"xl/workbook" not in data:
        raise ValueError("The file is a zip archive, but not xlsx. Unpack it, or save it as CSV.")
    openpyxl = need("openpyxl", "xlsx", "Reading xlsx")
    with _damaged("xlsx"), warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            wanted = options.sheet.strip().casefold()
            sheets = [
                sheet for sheet in book.worksheets if sheet.title.strip().casefold() == wanted
            ]
        grids = {sheet.title: _sheet_grid(sheet, options) for sheet in sheets}
    if not grids:
        raise ValueError(f"--sheet: name one of {listed([quoted(title) for title in titles])}.")
    tables = [
        title
        for title, grid in grids.items()
        if sum(any(map(is_value, row)) for row in grid.rows[:200]) > 1
    ]
    chosen = (tables or list(grids))[0]
    if options.sheet is None and len(titles) > 1:
        others = listed([quoted(title) for title in titles if title != chosen])
        notes.append(f"Read the sheet {quoted(chosen)}. For {others}, pass --sheet.")
    return grids[chosen]


def _sheet_grid(sheet: Any, options: ReadOptions) -> Grid:
    sheet.reset_dimensions()  # some programs record too small a size
    grid = Grid([], [], [])
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = [_as_text(value) for value in values]
        if "".join(row).strip() and not any(line in span for span in options.skip_lines or ()):
            grid.rows.append(row)
            grid.lines.append(line)
        else:
            grid.empty_lines.append(line)
    width = max(map(len, grid.rows), default=0)
    for row in grid.rows:
        row += [""] * (width - len(row))
    return grid


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)
