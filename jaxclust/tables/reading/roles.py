"""Which columns are data, and which only label the rows: dates, years, IDs and text."""

import dataclasses
import re

import numpy as np

from jaxclust.tables.reading.cells import Kind
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.wording import listed, quoted

# The parts of a date from the largest down, each with its usual column names.
CALENDAR = {
    "year": {"year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "rok"}
    | {"год", "年", "年份"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "monat", "mois", "mes", "mese", "maand", "месяц", "月", "月份"},
    "week": {"week", "woche", "semaine", "semana"},
    "day": {"day", "jour", "día", "dia", "giorno", "日"},
    "hour": {"hour", "stunde"},
    "minute": {"minute"},
}
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha", "дата", "日期", "日付"}
_CLOCK_WORDS = {"time", "t", "ts", "period", "step", "epoch", "zeit", "temps", "tiempo"}
_CLOCK_WORDS |= {"timestep", "timepoint", "tick"}
_ID_NAMES = {"#", "no", "nr", "idx", "key", "row", "rownames", "zip", "postcode", "unnamed 0"}
_ID_ENDINGS = {"id", "uuid", "code"}

DATE, TIME, ID, ROW_NUMBER = "date", "time", "ID", "row number"
NOT_PICKED = "not picked"
_FEWEST_EVEN = 6  # values: fewer are evenly spaced by chance


@dataclasses.dataclass
class Selection:
    """The columns that hold data, their numbers `(n, d)`, and why each other one is not used."""

    columns: list[Column]
    values: np.ndarray
    unused: dict[str, str]

    @property
    def names(self) -> list[str]:
        """The names of the data columns."""
        return [column.name for column in self.columns]


def select(table: Table, picked: list[str] | None, taken: list[Column]) -> Selection:
    """The columns that --columns names, or else all that hold measurements.

    Args:
        taken: Columns that the command uses in another way.
    """
    others = [column for column in table.columns if column not in taken]
    if picked:
        columns = table.find("--columns", picked)
        unused = {column.name: NOT_PICKED for column in others if column not in columns}
    else:
        roles = {column: role_of(table, column) for column in others}
        columns = [column for column, role in roles.items() if role is None]
        unused = {column.name: role for column, role in roles.items() if role}
    if not columns:
        found = listed([f"{quoted(name)} ({role})" for name, role in unused.items()])
        only = f", only {found}" if found else ""
        raise ValueError(
            f"{table.name} has no column of numbers to work on{only}. "
            "Name one with --columns, or see --sep and --header."
        )
    values = np.stack([table.numbers(column) for column in columns], axis=1)
    for column, empty in zip(columns, np.isnan(values).all(axis=0), strict=True):
        if empty:
            raise ValueError(f"Column {quoted(column.name)} has no values.")
    _look_for_totals(table, values)
    return Selection(columns, values, unused)


def role_of(table: Table, column: Column) -> str | None:
    """What a column is if it is not data: a key of `CALENDAR`, a role above, "text" or "empty"."""
    kind = table.kind(column)
    if kind is Kind.MISSING:
        return kind.value
    if kind is Kind.DATE:
        return DATE
    if column.named and (role := role_by_name(column.name)):
        return role
    return kind.value if kind is Kind.WORD else _role_by_values(table, column)


def role_by_name(name: str) -> str | None:
    """The role that a column's name settles, if any."""
    words = _words(name)
    for part, names in CALENDAR.items():
        if " ".join(words) in names:
            return part
    if _DATE_WORDS & set(words):
        return DATE
    if words and (" ".join(words) in _ID_NAMES or words[-1] in _ID_ENDINGS or words[0] == "id"):
        return ID
    return None


def _words(name: str) -> list[str]:
    """The words of a name in lower case, without a unit in brackets."""
    name = re.sub(r"\(.*\)|\[.*\]", "", name)
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _role_by_values(table: Table, column: Column) -> str | None:
    """The role of a column of numbers whose name does not settle it."""
    first, words = column is table.columns[0], _words(column.name) if column.named else []
    yearly = bool(CALENDAR["year"] & set(words)) and "per" not in words
    timely = bool(words) and words[0] in _CLOCK_WORDS
    if not (first or yearly or timely or words == ["index"]) or len(table) < 3:
        return None
    if not any(c is not column and table.kind(c) is Kind.NUMBER for c in table.columns):
        return None  # the only numbers are the data
    if first and not column.typed and _are_codes(column.cells):
        return ID
    try:
        values = table.numbers(column)
    except ValueError:  # it is raised again if the column is used
        return None
    steps = np.diff(values)
    years = ((values >= 1500) & (values <= 2100) & (values % 1 == 0)).all()
    if years and (yearly or (first and ((steps > 0).all() or (steps == -1).all()))):
        return "year"
    if timely and steps.any():
        step = _even_step(values)
        if any(_is_dated(table, other) for other in table.columns if other is not column):
            # Beside a date, a time that is no counter is a measurement: the length of a commute.
            return TIME if step == 1 or np.nanmin(values) > 3e8 else None
        runs = np.mean(steps >= 0) >= 0.8 or np.all(steps == steps[0])
        if runs or step or re.match(r"t\b", column.name) or np.nanmin(values) > 3e8:
            return TIME
    shuffled = words in ([], ["index"]) and len(values) >= _FEWEST_EVEN
    ordered = np.sort(values) if shuffled else values
    counts = ordered[0] in (0, 1) and (np.diff(ordered) == 1).all()
    return ROW_NUMBER if counts and not yearly else None


def _even_step(values: np.ndarray) -> float:
    """The step of a clock that shows these values, in any order and with a few gaps. Else 0.

    In a long table each time comes about equally often, whereas measurements crowd in the middle.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < _FEWEST_EVEN or np.mean(counts >= 0.75 * counts.max()) < 0.75:
        return 0
    gaps = np.diff(distinct)
    return float(gaps.min()) if np.mean(gaps < 1.01 * gaps.min()) >= 0.75 else 0


def is_shuffled_time(table: Table, column: Column) -> bool:
    """Whether a column that could be a measurement is the time of series that have no other.

    It must come first, be named as a time and no more, and hardly repeat.
    """
    words = _words(column.name)
    if column is not table.columns[0] or len(words) != 1 or words[0] not in _CLOCK_WORDS:
        return False
    others = any(table.kind(other) is Kind.NUMBER for other in table.columns[1:])
    return others and len(set(column.cells)) >= max(0.95 * len(table), _FEWEST_EVEN)


def _is_dated(table: Table, column: Column) -> bool:
    named = set(_words(column.name)) & (_DATE_WORDS | CALENDAR["year"])
    return bool(named) or table.kind(column) is Kind.DATE


def _are_codes(cells: np.ndarray) -> bool:
    """Whether the cells are digits padded with zeros, such as 00417."""
    width = len(cells[0])
    digits = width > 2 and all(len(cell) == width and cell.isdecimal() for cell in cells)
    return digits and any(cell[0] == "0" for cell in cells)


def _look_for_totals(table: Table, values: np.ndarray) -> None:
    above = values[:-1]
    if (np.nan_to_num(above) != 0).sum(axis=0).min(initial=len(values)) < 4:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.nansum(above, axis=0)
        largest = (values[-1] > np.nanmax(above, axis=0)).all()
        if largest and np.allclose(values[-1], sums, rtol=1e-6, atol=0):
            line = table.lines[-1]
            table.notes.append(
                f"{table.unit.capitalize()} {line} is the sum of the rows above it. If it is a "
                f"total, pass --skip-lines {line}."
            )
