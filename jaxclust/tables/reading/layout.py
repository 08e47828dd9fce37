"""Finding the table in a grid of cells: its header, and the lines that are not data."""

import collections
import re
import statistics

import numpy as np

from jaxclust.tables.reading.cells import (
    MISSING_WORDS,
    UNIT,
    Kind,
    as_name,
    is_value,
    kind_of,
    tidy,
)
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.splitting import Grid
from jaxclust.tables.wording import counted, listed, quoted

_TOTAL = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|sum|summe|suma|somme|gesamt|average|mean|median"
    r"|итого|合计|合計)( \(?\w+\)?)?:?",
    re.IGNORECASE,
)
_UNIT_CELL = re.compile(rf"[-:=_ ]*|\(.*\)|\[.*\]|{UNIT}(/\w+)?|(?i:units?|count|[ymd/-]{{4,}})")
_COMMENT = re.compile(r"#( |#|$)|```")
_TOP = 100  # the header lies within this many rows of the top


def find_table(
    grid: Grid, options: ReadOptions, notes: list[str], unit: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The column names ("" where there is none), the cells `(n, d)`, and each row's line.

    Every line that is left out is reported in `notes`. `unit` is the file's word for a line.
    """
    if not grid.rows:
        raise ValueError("The file is empty.")
    top = _Top(grid, MISSING_WORDS | {word.lower() for word in options.na})
    header = top.find_header(unit) if options.header is None else _given_header(grid, options, unit)
    if header is not None:
        start = header + 1
    else:
        start = top.first_full_row() if options.header is None else 0
    if options.header is None and header is None and start < len(grid.rows):
        line = grid.lines[start]
        notes.append(
            f"No header was found, so the columns are numbered. If {unit} {line} names them, "
            f"pass --header {line}."
        )
    aside = dict.fromkeys(range(start if header is None else header), "above the table")
    if options.skip_lines is None:
        aside |= _other_rows(grid, top, start, header is not None)
    kept = [i for i in range(start, len(grid.rows)) if i not in aside]
    if not kept:
        raise ValueError("The file has no rows of data.")
    _report(grid, aside, kept, options, notes, unit)
    names = None if header is None else top.names(header)
    rows, lines = [grid.rows[i] for i in kept], np.array(grid.lines)[kept]
    width = top.width if names is None else len(names)
    cells = _rectangle(rows, lines, width, notes, unit)
    return names or [""] * width, cells, lines


def _given_header(grid: Grid, options: ReadOptions, unit: str) -> int | None:
    if not options.header:
        return None
    if options.header not in grid.lines:
        raise ValueError(f"--header {options.header}: that {unit} is empty or absent.")
    return grid.lines.index(options.header)


def _filled(row: list[str]) -> list[str]:
    return [text for cell in row if (text := tidy(cell))]


class _Top:
    """The first rows of a grid, judged against what each column holds further down."""

    def __init__(self, grid: Grid, na: frozenset[str]) -> None:
        self.grid, self.na = grid, na
        lower = grid.rows[len(grid.rows) // 2 :]
        lower = lower[:: max(len(lower) // 20, 1)]
        self.width = max(statistics.multimode(len(row) for row in lower))
        self.kinds: dict[int, Kind] = {}  # of the columns that hold numbers or dates
        for j in range(min(self.width, 200)):
            tally = collections.Counter(kind_of(row[j], na) for row in lower if j < len(row))
            kind = max((Kind.NUMBER, Kind.DATE, Kind.WORD), key=tally.__getitem__)
            if tally[kind] and kind is not Kind.WORD:
                self.kinds[j] = kind

    def tally(self, i: int) -> tuple[int, int]:
        """How many of row i's cells suit their columns of values, and how many do not."""
        row = self.grid.rows[i]
        pairs = [(kind_of(row[j], self.na), kind) for j, kind in self.kinds.items() if j < len(row)]
        suit = sum(found is kind for found, kind in pairs)
        return suit, sum(found is not Kind.MISSING for found, _ in pairs) - suit

    def is_comment(self, i: int) -> bool:
        """Whether row i is a comment or a code fence."""
        return bool(_COMMENT.match(self.grid.rows[i][0]))

    def names(self, i: int) -> list[str]:
        """Row i as column names, without the mark that comments a header out."""
        row = self.grid.rows[i]
        row = row[1:] if row[0] == "#" and len(row) > self.width else row
        return [as_name(cell.removeprefix("# ")) for cell in row]

    def first_full_row(self) -> int:
        """The first row that is neither a comment nor a title of one cell."""
        for i, row in enumerate(self.grid.rows[:_TOP]):
            title = self.width > 1 and len(_filled(row)) == 1 and not self.tally(i)[0]
            if not title and not self.is_comment(i):
                return i
        return 0

    def find_header(self, unit: str) -> int | None:
        """The row that names the columns, if there is one."""
        rows, lines = self.grid.rows, self.grid.lines
        start = next((i for i in range(len(rows)) if self._is_clean_data(i)), None)
        if start is None:
            return self.first_full_row()
        wordy = [i for i in range(start) if self._is_wordy(i)]
        wordy = [i for i in wordy if not self.is_comment(i)] or wordy[-1:]
        if not wordy:
            first = self.first_full_row()
            return first if self._names_by_numbers(first) else None
        fullest = max(len(_filled(rows[i])) for i in wordy)
        header, *rivals = [i for i in wordy if len(_filled(rows[i])) == fullest]
        for rival in rivals:
            if lines[rival] - lines[header] > rival - header:  # an empty line ends a title
                header = rival
            elif not _is_units(rows[rival]):
                raise ValueError(
                    f"{unit.capitalize()}s {lines[header]} and {lines[rival]} both look like the "
                    f"header: the second has {quoted(_filled(rows[rival])[-1])}. Correct it, or "
                    f"pass --header {lines[rival]} or --skip-lines {lines[rival]}."
                )
        return header

    def _is_clean_data(self, i: int) -> bool:
        if not self.kinds:
            return False
        suit, misfit = self.tally(i)
        return suit > 0 and not misfit and 2 * len(self.grid.rows[i]) > self.width

    def _is_wordy(self, i: int) -> bool:
        suit, misfit = self.tally(i)
        row = self.names(i)
        if self.is_comment(i):
            return len(row) == self.width and not row[0].startswith("```")
        filled = len(_filled(row))
        wide = filled > 1 or (self.width <= 2 and len(row) == self.width and bool(row[-1]))
        # Among names a few may be numbers, but a row of data with a stray word has a date or more.
        return wide and misfit > 2 * suit

    def _names_by_numbers(self, i: int) -> bool:
        """Whether row i is a header such as `country,2019,2020` or `,0,1,2`."""
        if i + 1 == len(self.grid.rows):
            return False
        run, below = _rising_run(self.grid.rows[i]), _rising_run(self.grid.rows[i + 1])
        corner = kind_of(self.grid.rows[i][0]) in (Kind.WORD, Kind.MISSING)
        if corner and 0 in self.kinds and run:  # a name or nothing above the row labels
            return len(run) > 1 or run == [0]
        if len(run) < 2 or (below and below[-1] - below[0] == run[-1] - run[0]):
            return False
        years = run[0] >= 1800 and run[-1] <= 2100 and corner
        return years or (len(run) > 2 and run == list(range(len(run))))


def _rising_run(row: list[str]) -> list[int]:
    """The row's whole numbers if they rise and only words come before them, else nothing."""
    cells = [tidy(cell) for cell in row]
    first = next((j for j, cell in enumerate(cells) if is_value(cell)), len(cells))
    if not all(cell.isdecimal() for cell in cells[first:]):
        return []
    run = [int(cell) for cell in cells[first:]]
    return run if run == sorted(set(run)) else []


def _is_units(row: list[str]) -> bool:
    cells = _filled(row)
    units = sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in cells)
    return not any(is_value(cell) for cell in cells) and 2 * units > len(cells) > 0


def _other_rows(grid: Grid, top: _Top, start: int, has_header: bool) -> dict[int, str]:
    """The rows below the header that are not data, each with the reason."""
    rows, aside = grid.rows, {}
    for i in range(start, len(rows)):
        if rows[i][0].startswith(("#", "`")) and top.is_comment(i) and not top.tally(i)[0]:
            aside[i] = "a comment"
    if has_header and start + 1 < len(rows) and _is_units(rows[start]):
        all_missing = all(kind_of(cell) is Kind.MISSING for cell in rows[start])
        if top.width > 1 or not all_missing:
            aside[start] = "units"
    for i in range(len(rows) - 1, start, -1):
        if i in aside:
            continue
        words = [cell for cell in _filled(rows[i]) if kind_of(cell) is Kind.WORD]
        apart = grid.lines[i] > grid.lines[i - 1] + 1 or len(rows[i]) < top.width
        if words and _TOTAL.fullmatch(words[0]) and not _is_a_name(rows, i, start, words[0]):
            aside[i] = "totals"
        elif len(words) == len(_filled(rows[i])) == 1 and (
            apart or (top.width > 1 and 0 in top.kinds and tidy(rows[i][0]))
        ):
            aside[i] = "a footnote"
        else:
            break
    return aside


def _is_a_name(rows: list[list[str]], i: int, start: int, word: str) -> bool:
    """Whether "Total" in row i is an entry like any other, since earlier rows have it too."""
    j = [tidy(cell) for cell in rows[i]].index(word)
    return any(row[j : j + 1] == [rows[i][j]] for row in rows[start:i])


def _report(
    grid: Grid,
    aside: dict[int, str],
    kept: list[int],
    options: ReadOptions,
    notes: list[str],
    unit: str,
) -> None:
    for reason in dict.fromkeys(aside.values()):
        found = sorted(i for i in aside if aside[i] == reason)
        places = f"{unit}{'s' * (len(found) > 1)} {listed([grid.lines[i] for i in found], 5)}"
        sample = quoted(" ".join(_filled(grid.rows[found[0]])))
        flag = (
            "--header changes that" if reason == "above the table" else "--skip-lines none keeps it"
        )
        notes.append(f"Left out {places} ({reason}): {sample}. {flag}.")
    first, last = grid.lines[kept[0]], grid.lines[kept[-1]]
    empty = [
        line
        for line in grid.empty_lines
        if first < line < last and not any(line in span for span in options.skip_lines or ())
    ]
    if empty:
        notes.append(f"Passed over {counted(len(empty), f'empty {unit}')}: {listed(empty, 5)}.")


def _rectangle(
    rows: list[list[str]], lines: np.ndarray, width: int, notes: list[str], unit: str
) -> np.ndarray:
    """The rows as an array of `width` columns. Short ones are filled with missing cells."""
    short = []
    for i in [i for i, row in enumerate(rows) if len(row) != width]:
        if _filled(rows[i][width:]):
            raise ValueError(
                f"{unit.capitalize()} {lines[i]} has {len(rows[i])} cells, but the table has "
                f"{counted(width, 'column')}. Put quotes around a cell that holds the separator, "
                "or pass --sep or --header."
            )
        if len(rows[i]) < width:
            short.append(lines[i])
        rows[i] = (rows[i] + [""] * width)[:width]
    if short and len(short) < len(rows):
        notes.append(
            f"Fewer than {width} cells in {unit}{'s' * (len(short) > 1)} {listed(short, 5)}. "
            "The last ones count as missing."
        )
    return np.array(rows, object)
