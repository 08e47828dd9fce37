"""The values of flags, from the words that were typed."""

import datetime
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable

_PENALTIES = ("bic", "mbic", "aic", "hq")
_DAYS = {"min": 1 / 1440, "h": 1 / 24, "hour": 1 / 24, "d": 1, "day": 1, "w": 7, "week": 7}
_DAYS |= {"month": 365.25 / 12, "y": 365.25, "year": 365.25}


def whole(least: int) -> Callable[[str], int]:
    """Reads a whole number of at least `least`."""

    def read(word: str) -> int:
        if not word.isdecimal() or int(word) < least:
            raise ArgumentTypeError(f"{word!r} is not a whole number of at least {least}")
        return int(word)

    return read


def _float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def number(word: str) -> float:
    """A finite number."""
    if not math.isfinite(value := _float(word)):
        raise ArgumentTypeError(f"{word!r} is not a number")
    return value


def fraction(word: str) -> float:
    """A number between 0 and 1."""
    if not 0 < (value := _float(word)) < 1:
        raise ArgumentTypeError(f"{word!r} is not a number between 0 and 1")
    return value


def penalty(word: str) -> float | str:
    """The price of a cut, or the name of a rule for it."""
    if word.lower() in _PENALTIES:
        return word.lower()
    if not 0 <= (value := _float(word)) < math.inf:
        raise ArgumentTypeError(f"{word!r} is not a number >= 0 or one of {', '.join(_PENALTIES)}")
    return value


def period(word: str) -> float | str | datetime.timedelta | None:
    """`auto`, `none`, a number, or a duration such as `24h`, `7d` or `year`."""
    if word.lower() in ("auto", "none"):
        return "auto" if word.lower() == "auto" else None
    match = re.fullmatch(r"([\d.]*) ?([a-z]+?)s?", word.lower())
    value = _float(match[1] or "1") if match else _float(word)
    if not 0 <= value < 1e9 or (match and match[2] not in _DAYS):
        raise ArgumentTypeError(f"{word!r} is not auto, none, a number or a duration such as 7d")
    return datetime.timedelta(value * _DAYS[match[2]]) if match else value


def sizes(word: str) -> list[int] | str:
    """`equal`, `free`, or a list such as `10,10,20`."""
    return word if word in ("equal", "free") else [whole(1)(part) for part in word.split(",")]


def separator(word: str) -> str:
    """One character, or its name."""
    names = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    if len(sep := names.get(word.lower(), word)) != 1 or sep in '"\r\n':
        raise ArgumentTypeError(f"{word!r} is not one character, tab or space")
    return sep


def decimal_mark(word: str) -> str:
    """A point or a comma, or its name."""
    if (mark := {"point": ".", "comma": ","}.get(word.lower(), word)) not in (".", ","):
        raise ArgumentTypeError(f"{word!r} is neither point nor comma")
    return mark


def header_line(word: str) -> int:
    """A line number, or 0 for `none`."""
    return 0 if word.lower() == "none" else whole(0)(word)


def line_spans(word: str) -> tuple[range, ...]:
    """`none`, or lines and ranges such as `2,40-42`."""
    if word.lower() == "none":
        return ()
    spans = []
    for part in word.split(","):
        match = re.fullmatch(r"\s*([1-9]\d*)(?:-(\d+))?\s*", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ArgumentTypeError(f"{word!r} is not a list of lines such as 2,40-42")
        spans.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(spans)
