"""A column of cells as dates and times, with the order of day and month found from the evidence."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxclust.tables.reading.cells import CLOCK, MONTH, MONTHS, WEEKDAY, tidy
from jaxclust.tables.wording import quoted

Place = Callable[[int], str]

# Formats of a date whose separators have become spaces, with the order that each stands for.
_FORMATS = {
    "%Y %m %d": None,
    "%d %m %Y": "dmy",
    "%m %d %Y": "mdy",
    "%d %m %y": "dmy",
    "%m %d %y": "mdy",
    "%y %m %d": "ymd",
    "%d %b %Y": None,
    "%b %d %Y": None,
    "%Y %b %d": None,
    "%d %b %y": None,
    "%Y %m": None,
    "%m %Y": None,
    "%b %Y": None,
    "%Y %b": None,
    "%b %y": None,
    "%G w %V %u": None,
}
_STAMP = re.compile(rf"(?P<date>.*?)(?:(?:^|t|,? ){CLOCK})?", re.IGNORECASE)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", re.IGNORECASE)


def read_dates(
    cells: np.ndarray, order: str | None, place: Place, notes: list[str]
) -> pd.Index | None:
    """Timestamps; periods for months or quarters; or offsets from midnight for times of day.

    Dates without a year give None. Times with different offsets from UTC become UTC.

    Raises:
        ValueError: Naming a cell that is not a date like the others, or that reads two ways.
    """
    codes, distinct = pd.factorize(cells)
    if _ISO_DAY.match(cells[0]) and (stamps := _read_iso(distinct)) is not None:
        return stamps[codes]

    def refuse(code: int) -> ValueError:
        row = int(np.argmax(codes == code))
        return ValueError(
            f"{place(row)} has {quoted(cells[row])}, which is not a date like the others. "
            "Correct it, or pass --time none to keep the rows as they stand."
        )

    parts = [part for cell in distinct if (part := _STAMP.fullmatch(tidy(cell)))]  # all match
    days = [part["date"] for part in parts]
    seconds = np.array([_seconds(part) for part in parts])
    if np.isnan(seconds).any():
        raise refuse(int(np.argmax(np.isnan(seconds))))
    clock = pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")
    if not any(days):
        return clock[codes]
    if _QUARTER.fullmatch(days[0]):
        if misfits := [code for code, day in enumerate(days) if not _QUARTER.fullmatch(day)]:
            raise refuse(misfits[0])
        return pd.PeriodIndex([_QUARTER.sub(r"\1\4Q\2\3", day) for day in days], freq="Q")[codes]

    readings = _readings(days, order)
    if not readings:
        return None
    fewest = min(_misfits(dates) for dates in readings.values())
    readings = {form: dates for form, dates in readings.items() if _misfits(dates) == fewest}
    form = next(iter(readings))
    if fewest:
        raise refuse(int(np.argmax(readings[form].isna())))
    if any(not dates.equals(readings[form]) for dates in readings.values()):
        form = _settle(readings, cells, codes, place, notes)
    if "%d" not in form and "%u" not in form:
        return readings[form].to_period("M")[codes]
    stamps = readings[form] + clock
    if any(part["zone"] for part in parts):
        stamps = _in_zones(stamps, [part["zone"] or "z" for part in parts])
    return stamps[codes]


def dates_from_numbers(values: np.ndarray) -> tuple[pd.Index, str] | None:
    """The dates that a column of numbers stands for, and how they were written. Else None."""
    low, high = values.min(), values.max()
    if (values % 1 == 0).all():
        for form, least, most in (("%Y%m%d", 15e6, 22e6), ("%Y%m", 15e4, 22e4)):
            if least <= low and high < most:
                dates = pd.to_datetime(values.astype(int).astype(str), format=form, errors="coerce")
                if not dates.hasnans:
                    return (dates if "%d" in form else dates.to_period("M")), ""
    if low >= 10_000 and high < 80_000:
        days = pd.to_timedelta(np.round(values * 86400).astype(np.int64), unit="s")
        return pd.Timestamp("1899-12-30") + days, "a spreadsheet's day numbers"
    for scale, name in ((1, "seconds"), (1e3, "milliseconds")):
        if low >= 3e8 * scale and high < 4.2e9 * scale:
            micros = np.round(values * (1e6 / scale)).astype(np.int64)
            return pd.to_datetime(micros, unit="us", utc=True), f"{name} since 1970"
    return None


def month_numbers(cells: np.ndarray) -> pd.Index | None:
    """The numbers of the months or quarters, if the cells are their names."""
    words = [word.lower().rstrip(".") for word in cells]
    if all(re.fullmatch(MONTH, word) for word in set(words)):
        return pd.Index([MONTHS.index(word[:3]) + 1 for word in words])
    if all(re.fullmatch("q[1-4]", word) for word in set(words)):
        return pd.Index([int(word[1]) for word in words])
    return None


def _read_iso(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """The quick way for ISO 8601 in one time zone."""
    zones = {cell[-6:] for cell in cells if cell[-6:-5] in "+-" and len(cell) > 16}
    if len(zones) > 1:
        return None
    try:
        stamps = pd.to_datetime(cells, format="ISO8601", cache=False)
    except ValueError:
        return None
    return stamps if isinstance(stamps, pd.DatetimeIndex) and not stamps.hasnans else None


def _seconds(stamp: re.Match[str]) -> float:
    """The time of day, or NaN if there is no such time."""
    if not stamp["hour"]:
        return 0.0
    hour, minute = int(stamp["hour"]), int(stamp["minute"])
    second = float((stamp["second"] or "0").replace(",", "."))
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].lower() == "pm")
    valid = (hour <= 24 or not stamp["date"]) and minute < 60 and second < 61
    return 3600 * hour + 60 * minute + second if valid else np.nan


def _in_zones(stamps: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    """Local times in the zone that they share, or else in UTC."""
    offsets = {
        zone: pd.Timestamp(f"2000-01-01 00:00{zone.upper()}").utcoffset() for zone in {*zones}
    }
    if len({*offsets.values()}) == 1:
        return stamps.tz_localize(datetime.timezone(offsets[zones[0]]))
    return (stamps - pd.to_timedelta([offsets[zone] for zone in zones])).tz_localize("UTC")


def _words(day: str) -> str:
    """The parts of a date with single spaces between them, and months cut to three letters."""
    text = re.sub(rf"^{WEEKDAY}|(?<=\d)(st|nd|rd|th)\b", "", day.lower())
    text = re.sub(MONTH, lambda month: month[0][:3], re.sub(r"(?<=\d{4})m(?=\d)", " ", text))
    parts = re.findall(r"[0-9]+|[a-z]+", text)
    return " ".join([*parts, "1"] if "w" in parts else parts)  # a week stands for its Monday


def _misfits(dates: pd.DatetimeIndex) -> int:
    return int(np.count_nonzero(dates.isna()))


def _readings(days: list[str], order: str | None) -> dict[str, pd.DatetimeIndex]:
    """The dates under each format that fits at least half of them, with NaT where it does not."""
    codes, distinct = pd.factorize(np.array(days, object))
    words = [_words(day) for day in distinct]
    if order is None and re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+\.?", days[0]):
        order = "dmy"  # nobody puts the month first between points
    allowed = {None, order} if order else {None, "dmy", "mdy"}
    readings = {}
    for form in (form for form, its_order in _FORMATS.items() if its_order in allowed):
        dates = pd.to_datetime(words, format=form, errors="coerce")
        if 2 * _misfits(dates) > len(dates) and not (_FORMATS[form] and dates.notna().any()):
            continue
        if form == "%b %y" and np.mean(np.diff(dates.month, prepend=0) == 0) > 0.4:
            continue  # "Jan 05", "Jan 06" are days of an unknown year
        if "%y" in form:  # a year of two digits lies at most a decade ahead
            future = dates.year > datetime.date.today().year + 10
            dates = dates.where(~future, dates - pd.DateOffset(years=100))
        readings[form] = dates[codes]
    return readings


def _settle(
    readings: dict[str, pd.DatetimeIndex],
    cells: np.ndarray,
    codes: np.ndarray,
    place: Place,
    notes: list[str],
) -> str:
    """Day first or month first: the only one that spaces the dates evenly, or else an error."""

    def is_even(dates: pd.DatetimeIndex) -> bool:
        gaps = np.diff(np.unique(dates.to_numpy()))
        return len(gaps) > 1 and gaps.max() / gaps.min() < 1.2

    one, other = list(readings.values())[:2]
    row = int(np.argmax((one != other)[codes]))
    even = [form for form, dates in readings.items() if is_even(dates)]
    if len(even) != 1:
        raise ValueError(
            f"{place(row)} has {quoted(cells[row])}, and no date shows whether the day or the "
            "month comes first. Pass --date-order dmy or --date-order mdy."
        )
    notes.append(
        f"{place(row)} has {quoted(cells[row])}, read as {readings[even[0]][codes[row]]:%d %B %Y} "
        "because that spaces the dates evenly. If it is wrong, pass --date-order."
    )
    return even[0]
