"""The time of a table's rows as numbers or dates, from one column or from the parts of a date."""

import contextlib
import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxclust.core.status import warn
from jaxclust.tables.frames import Frame
from jaxclust.tables.reading.cells import MISSING_WORDS, Kind, kind_of
from jaxclust.tables.reading.dates import dates_from_numbers, month_numbers, read_dates
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.roles import role_by_name
from jaxclust.tables.reading.sources import from_frame
from jaxclust.tables.reading.timeline import time_columns
from jaxclust.tables.wording import listed

_SAMPLE = 1000  # rows, to tell which columns hold the time


def find_time(frame: Frame, values: list[Hashable], by: list[Hashable]) -> list[Hashable]:
    """The columns that the command line would take for the time."""
    names = [name for name in frame.columns if name not in by][:200]
    sample = {j: frame.series(name, _SAMPLE).array for j, name in enumerate(names)}
    table = from_frame("", pd.DataFrame(sample).set_axis(names, axis=1), ReadOptions(), [])
    named = {str(name): name for name in names}
    taken = [column for column in table.columns if named.get(column.name) in values]
    found = time_columns(table, taken)
    dates = [column for column in table.columns if table.kind(column) is Kind.DATE]
    if others := [repr(column.name) for column in dates if column not in found]:
        warn(f"The time is taken from {found[0].name!r}, not {listed(others)}. Name it in time=.")
    return [name for c in found for name in names if " ".join(str(name).split()) == c.name]


def as_time(name: Hashable, column: pd.Series, alone: bool = True) -> pd.Index:
    """A column as numbers, dates or durations. Periods become their first moments."""
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        codes, periods = pd.factorize(column, use_na_sentinel=False)
        return periods.to_timestamp()[codes]
    if dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if dtype.kind == "m":
        return pd.TimedeltaIndex(column)
    if dtype.kind in "iuf" and (dates := _written_dates(name, column)) is not None:
        return dates
    if dtype.kind in "iuf":
        return pd.Index(column, copy=False)
    codes, distinct = pd.factorize(column)
    try:
        times = _parse(name, np.asarray(distinct, object), alone)
    except ValueError:
        if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
            raise
        return pd.Index(column.cat.codes.where(column.notna()))
    return times.take(codes) if codes.min() >= 0 else pd.Index(pd.Series(times).reindex(codes))


def _written_dates(name: Hashable, column: pd.Series) -> pd.Index | None:
    """Numbers such as 20240131 as dates, since they do not step evenly from month to month."""
    first = column.head(_SAMPLE).dropna().to_numpy(float)
    if not (len(first) and 15e4 <= first.min() <= first.max() < 22e6 and dates_from_numbers(first)):
        return None
    codes, distinct = pd.factorize(column)
    if (found := dates_from_numbers(distinct.to_numpy(float))) is None:
        return None
    return pd.Index(pd.Series(as_time(name, pd.Series(found[0]))).reindex(codes))


def _parse(name: Hashable, cells: np.ndarray, alone: bool) -> pd.Index:
    """Distinct objects or words as times."""
    if not len(cells):
        return pd.Index([], float)
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(cells[0], datetime.date):
            return pd.to_datetime(cells, utc=getattr(cells[0], "tzinfo", None) is not None)
        return pd.Index(pd.to_numeric(cells))
    words = np.array([str(cell).strip() for cell in cells], object)
    if not alone and (months := month_numbers(words)) is not None:
        return months
    known = np.array([word.lower() not in MISSING_WORDS for word in words])
    remedy = "Convert the column to dates or numbers, or pass time=False to keep the rows' order."
    cause, notes = f"Column {name!r} has {words[known.argmax()]!r}, which is no date", []  # type: ignore[var-annotated]
    try:
        if known.any() and kind_of(words[known][0]) is Kind.DATE:
            dates = read_dates(words[known], None, lambda _: f"Column {name!r}", notes)
            for note in notes:
                warn(f"{note.partition(' If it is wrong')[0]} If it is wrong, convert it to dates.")
            if dates is not None:
                dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
                return pd.Index(pd.Series(dates, np.flatnonzero(known)).reindex(range(len(known))))
    except ValueError as error:
        cause = re.split(r"\. (?:Correct|Pass) ", str(error))[0]
    raise ValueError(f"{cause}. {remedy}")


def combine(parts: dict[Hashable, pd.Index]) -> pd.Index:
    """One time from a date and a time of day, or from parts such as the year and the month."""
    first, *rest = parts.values()
    if not rest:
        return first
    roles = {role_by_name(str(name)): part for name, part in parts.items()}
    clock = sum(
        (pd.to_timedelta(roles.pop(unit), unit) for unit in ("hour", "minute") if unit in roles),
        pd.Timedelta(0),
    )
    dates = [part for part in parts.values() if isinstance(part, pd.DatetimeIndex)]
    spans = [part for part in parts.values() if isinstance(part, pd.TimedeltaIndex)]
    timed = sum(role_by_name(str(name)) in ("hour", "minute") for name in parts)
    if len(dates) == 1 and len(spans) + timed == len(rest):
        return sum(spans, dates[0] + clock)
    if "year" in roles and len(roles) + timed == len(parts):
        if roles.keys() == {"year", "week"}:
            fourth = _dates(roles["year"], 1, 4)  # week 1 is the one with 4 January
            return (
                fourth + pd.to_timedelta(7 * (roles["week"] - 1) - fourth.day_of_week, "D") + clock
            )
        if roles.keys() <= {"year", "quarter", "month", "day"}:
            if "month" not in roles and "day" in roles:
                return _dates(roles["year"], 1, 1) + pd.to_timedelta(roles["day"] - 1, "D") + clock
            month = roles["month"] if "month" in roles else 3 * roles.get("quarter", 1) - 2
            return _dates(roles["year"], month, roles.get("day", 1)) + clock
    raise ValueError(
        f"The columns {listed([repr(name) for name in parts])} do not make one time. Name one, or "
        "a date and a time of day, or a year with its quarter, month, week or day."
    )


def _dates(year: pd.Index, month: pd.Index | int, day: pd.Index | int) -> pd.DatetimeIndex:
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).astype(float)
    known = parts.dropna()
    dates = pd.to_datetime(known, errors="coerce")
    if dates.hasnans:
        bad = known[dates.isna()].iloc[0]
        raise ValueError("Year {:g}, month {:g}, day {:g} is no date. Correct it.".format(*bad))
    return pd.DatetimeIndex(dates.reindex(parts.index))
