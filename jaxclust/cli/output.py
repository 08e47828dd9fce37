"""Writing JSON, labelled rows and pictures: whole or not at all, and never over the input."""

import argparse
import contextlib
import csv
import io
import json
import math
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxclust.cli.report import Report
from jaxclust.tables.extras import need
from jaxclust.tables.reading.cells import Kind, kind_of
from jaxclust.tables.reading.splitting import ONE_COLUMN
from jaxclust.tables.reading.table import Column, Table

_FORMATS = {
    "--out": (".csv", ".tsv", ".txt", ".parquet", ".xlsx"),
    "--plot": (".png", ".svg", ".pdf", ".jpg", ".jpeg"),
}
_PACKAGES = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "xlsx")}
_FORMULA = re.compile(r"\s*[-+=@\uff0b\uff0d\uff1d\uff20]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def as_json(fields: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(fields), allow_nan=False)


def check_targets(args: argparse.Namespace) -> None:
    """Refuse an --out or a --plot that cannot be written, before any work is done."""
    for flag, name in (("--out", args.out), ("--plot", args.plot)):
        if name is None:
            continue
        path, suffix = Path(name).resolve(), Path(name).suffix.lower()
        if path.exists() and _is_input(path, args):
            raise ValueError(f"{flag} {name} is the input file. Choose another name.")
        if suffix not in _FORMATS[flag]:
            raise ValueError(f"{flag} {name}: the name must end in {', '.join(_FORMATS[flag])}.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"{flag} {name} exists, and is not a file that can be written.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(f"{flag} {name}: {path.parent} is not a folder that can be written.")
        if flag == "--plot":
            need("matplotlib", "plot", "--plot")
        elif suffix in _PACKAGES:
            need(*_PACKAGES[suffix], f"Writing {suffix}")


def _is_input(path: Path, args: argparse.Namespace) -> bool:
    if "file" not in args or args.example:
        return False
    try:
        source = os.fstat(sys.stdin.fileno()) if args.file in (None, "-") else os.stat(args.file)
    except (OSError, AttributeError):  # reading it will say what is wrong
        return False
    return os.path.samestat(source, path.stat())


@contextlib.contextmanager
def _atomically(name: str) -> Iterator[IO[bytes]]:
    """A file that takes the place of `name` only once it is complete."""
    path = Path(name).resolve()
    draft = path.with_name(f".jaxclust-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), name) from None
    finally:
        draft.unlink(missing_ok=True)


def write_files(report: Report, args: argparse.Namespace, table: Table | None) -> None:
    """Write what --out and --plot ask for."""
    if args.out:
        suffix = Path(args.out).suffix.lower()
        given = table.columns if table and report.adds else []
        added = _added_columns(report, given)
        with _atomically(args.out) as file:
            if suffix in _PACKAGES:
                typed = {c.name: _typed(table, c) for c in given} if table else {}
                frame = pd.DataFrame(typed | added)
                frame.to_parquet(file, index=False) if suffix == ".parquet" else _write_xlsx(
                    file, frame
                )
            else:
                _write_text(file, table, given, added, suffix)
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 4.5), dpi=130, layout="constrained")
        report.draw(figure)
        with _atomically(args.plot) as file:
            figure.savefig(file, format=Path(args.plot).suffix[1:].lower())


def _added_columns(report: Report, given: list[Column]) -> dict[str, pd.Series]:
    """The report's columns, under names that the input does not have."""
    taken = {column.name.casefold() for column in given}
    added = {}
    for wanted, values in report.columns.items():
        names = (wanted if i == 1 else f"{wanted}_{i}" for i in range(1, len(taken) + 2))
        name = next(name for name in names if name.casefold() not in taken)
        taken.add(name.casefold())
        column = pd.Series(values)
        labels = isinstance(values, np.ndarray) and values.dtype.kind == "i"
        added[name] = column.astype("Int64").mask(values < 0) if labels else column
    return added


def _as_text(values: pd.Series) -> list[str]:
    return [str(value) for value in values.astype(object).where(values.notna(), "").tolist()]


def _as_cells(values: pd.Series, table: Table | None) -> list[str]:
    """A column of results in the style of the input, whose decimal mark it takes."""
    if values.dtype.kind == "M":
        return values.astype(str).mask(values.isna(), "").tolist()  # whole days get no time
    cells = _as_text(values)
    if values.dtype.kind == "f" and table and table.decimal == ",":
        return [cell.replace(".", ",") for cell in cells]
    return list(map(_defused, cells)) if values.dtype.kind == "O" else cells


def _defused(cell: str) -> str:
    """The cell, behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + cell if _FORMULA.match(cell) and kind_of(cell) is Kind.WORD else cell


def _write_text(
    file: IO[bytes],
    table: Table | None,
    given: list[Column],
    added: dict[str, pd.Series],
    suffix: str,
) -> None:
    """The input's cells as they were saved, so its separator is kept for its decimal commas."""
    own = table.sep if table and table.sep not in (None, " ", "|", ONE_COLUMN) else ","
    sep = "\t" if suffix == ".tsv" else "," if (suffix, own) == (".csv", "\t") else own or ","
    names = [_defused(name) for name in [*(column.name for column in given), *added]]
    columns = [
        _as_text(pd.Series(column.cells)) if column.typed else map(_defused, column.cells)
        for column in given
    ]
    columns += [_as_cells(column, table) for column in added.values()]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=sep, lineterminator="\n")
    writer.writerow(names)
    writer.writerows(zip(*columns, strict=True))
    content = text.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 as a Windows code page.
    file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))


def _typed(table: Table, column: Column) -> Any:
    """A column as numbers if all its cells are plain numbers, and else as it was stored."""
    if column.stored is not None:
        return column.stored
    padded = any(re.match(r"0\d|\d{16}", cell) for cell in column.cells)  # codes, not amounts
    if table.kind(column) is Kind.NUMBER and not padded:
        with contextlib.suppress(ValueError):
            return pd.Series(table.numbers(column)).convert_dtypes()
    return pd.Series(column.cells, dtype="string").replace("", pd.NA)


def _write_xlsx(file: IO[bytes], frame: pd.DataFrame) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValueError(f"A table of shape {frame.shape} does not fit in a sheet. Write a .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("jaxclust")

    def cell(value: Any) -> Any:
        if isinstance(value, int | float) or (isinstance(value, pd.Timestamp) and not value.tz):
            return value
        if value is None:
            return None
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        text.data_type = "s"  # never a formula
        return text

    for row in [frame.columns, *frame.astype(object).where(frame.notna(), None).to_numpy()]:
        sheet.append([cell(value) for value in row])
    book.save(file)
