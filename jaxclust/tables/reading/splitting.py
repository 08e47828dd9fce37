"""Rows of cells from text, with the separator found from the text itself."""

import csv
import dataclasses
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

from jaxclust.tables.reading.cells import is_value
from jaxclust.tables.reading.options import ReadOptions

ONE_COLUMN = "\x1f"  # a separator that no text contains
_SEPARATORS = ("\t", ";", "|", ",", " ", ONE_COLUMN)  # the first wins a tie
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 50_000


@dataclasses.dataclass
class Grid:
    """The rows of a file that are not empty, the line where each starts, and the separator."""

    rows: list[list[str]]
    lines: list[int]
    empty_lines: list[int]
    sep: str | None = None


def split(text: str, options: ReadOptions) -> Grid:
    """The cells of delimited text."""
    lines = text.removesuffix("\n").split("\n")
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z][^>]*>\s*<)', text[:200]):
        raise ValueError("The file looks like JSON, XML or HTML. Save its table as CSV.")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)  # a hint for Excel
    if declared:
        lines[0] = ""
    for span in options.skip_lines or ():
        for line in range(span.start, min(span.stop, len(lines) + 1)):
            lines[line - 1] = ""
    sep = options.sep or (declared[1] if declared else _find_separator(lines, options.decimal))

    grid, start = Grid([], [], [], sep), 1
    reader = _reader(lines, sep)
    try:
        for row in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > start:
                _check_quotes(lines[start - 1 : end], start, grid, end == len(lines))
            # A lone pair of quotes is how a missing value is saved in a file of one column.
            if "".join(row).strip() or lines[start - 1] == '""':
                grid.rows.append(row)
                grid.lines.append(start)
            else:
                grid.empty_lines.append(start)
            start = end + 1
    except csv.Error:
        raise _open_quote(start) from None
    return grid


def _reader(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True)


def _open_quote(line: int) -> ValueError:
    return ValueError(
        f"Line {line} opens a quote that runs over the rows below it. Close or remove the quote."
    )


def _check_quotes(lines: list[str], start: int, grid: Grid, at_end: bool) -> None:
    """Refuse a cell of several lines that is really a stray quote, swallowing whole rows."""
    width = len(grid.rows[-1]) if grid.rows else 0
    each_a_row = width > 1 and all(line.count(grid.sep or "") >= width - 1 for line in lines)
    if each_a_row or (at_end and "".join(lines).count('"') % 2):
        raise _open_quote(start)


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that leaves the most digits in cells that read as numbers or dates."""
    sample, size = [], 0
    for line in itertools.islice((line for line in lines if line.strip()), _SAMPLE_LINES):
        if not re.match(r"# |#$|```", line):
            sample.append(line)
            size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) > 10:
            break
    present = [sep for sep in _SEPARATORS[:-1] if any(sep in line for line in sample)]
    order = [ONE_COLUMN, *present] if decimal == "," else [*present, ONE_COLUMN]
    return max(order, key=lambda sep: _merit(sample, sep)) if present else ONE_COLUMN


def _merit(sample: list[str], sep: str) -> tuple[int, bool]:
    """The digits that `sep` makes readable, and whether it gives all rows the same width."""
    try:
        rows = list(_reader(sample, sep))
    except csv.Error:
        return -1, False
    digits = [
        sum(len(re.findall(r"\d", cell)) for cell in row[:50] if is_value(cell)) for row in rows
    ]
    first = next((i for i, count in enumerate(digits) if count), 0)
    widths = [len(row) for row in rows[max(first - 1, 0) :]]
    even = len(set(widths)) == 1
    if sep == ONE_COLUMN:  # "1,5" is one number only if the header is one name
        named_twice = first > 0 and re.search(r"[,;\t|]", sample[first - 1])
        return (0 if named_twice else sum(digits)), not named_twice
    width = max(statistics.multimode(widths[len(widths) // 2 :]))
    if sep == " ":  # spaces occur in text and in numbers too, so they must cut most rows alike
        cuts = width > 1 and widths[0] > 1 and widths.count(width) >= 0.9 * len(widths)
    else:
        cuts = width > 1 or (widths[0] > 1 and widths[0] in widths[1:])
    return (sum(digits), even) if cuts else (-1, False)
