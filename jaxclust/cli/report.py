"""What a command hands back, and the pieces of its printed summary."""

import dataclasses
import itertools
import math
import sys
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxclust.tables.reading.roles import NOT_PICKED, Selection
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted, listed

_BARS = "▁▂▃▄▅▆▇█"
_SKETCH_WIDTH = 78


@dataclasses.dataclass
class Report:
    """A command's answer.

    Attributes:
        lines: The summary.
        fields: The same for `--json`.
        columns: What `--out` adds to the input's rows. A label of -1 is left empty.
        draw: Fills a matplotlib figure for `--plot`.
        adds: False if `columns` are a table of their own, which `--out` writes without the input.
        status: The exit status.
    """

    lines: list[str]
    fields: dict[str, Any]
    columns: dict[str, Any]
    draw: Callable[[Any], Any]
    adds: bool = True
    status: int = 0


def describe_input(
    table: Table, chosen: Selection, more: str = ""
) -> tuple[list[str], dict[str, Any]]:
    """The lines and the JSON fields that say which rows and columns were used."""
    lines = [f"{table.name}: {counted(len(table), 'row')}{more}"]
    lines.append(f"Columns used: {listed(chosen.names, 12)}")
    if chosen.unused:
        unused = [
            name if reason == NOT_PICKED else f"{name} ({reason})"
            for name, reason in chosen.unused.items()
        ]
        lines.append(f"Not used: {listed(unused, 12)}")
    fields = {"file": table.name, "rows": len(table), "columns": chosen.names}
    return lines, fields | {"unused": chosen.unused}


def figures(values: Any, digits: int = 4, spread: Any = None, like: Any = None) -> list[str]:
    """Numbers with the same count of decimals, enough to show `digits` of a typical one.

    Args:
        spread: Amounts, such as standard deviations, that must show as well.
        like: The numbers that count as typical, if not all do.
    """
    values = np.asarray(values, float)
    sizes = np.abs(values if like is None else like)
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    typical = float(np.median(sizes)) if len(sizes) else 10.0**digits
    places = digits - 1 - math.floor(math.log10(typical))
    if spread is not None and len(amounts := [s for s in np.ravel(spread) if 0 < s < np.inf]):
        places = max(places, min(1 - math.floor(math.log10(np.median(amounts))), places + 11))
    if (values[np.isfinite(values)] % 1 == 0).all():
        places = 0
    if typical < 1e-4 or (len(sizes) and sizes.max() >= 1e15):
        form = f".{digits - 1}e"
    else:
        form = f"z,.{max(places, 0)}f"
    return ["-" if np.isnan(value) else format(value, form) for value in values]


def figure(value: float, digits: int = 6) -> str:
    """One number."""
    return figures([value], digits)[0]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.east_asian_width(c) in "WF") + (not unicodedata.combining(c)) for c in text
    )


def tabulate(columns: Sequence[tuple[str, Sequence[Any]]], left: int = 0) -> list[str]:
    """An indented table. The first `left` columns are aligned left, and the rest right."""
    padded = []
    for j, (title, cells) in enumerate(columns):
        texts = [title, *map(str, cells)]
        widest = max(map(_width, texts))
        gaps = [" " * (widest - _width(text)) for text in texts]
        padded.append([t + g if j < left else g + t for t, g in zip(texts, gaps, strict=True)])
    return [("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True)]


def beside(first: list[str], second: list[str], room: int) -> list[str]:
    """Two tables side by side if `room` columns hold them, else one below the other."""
    if not second:
        return first
    widest = max(map(_width, first))
    if widest + 3 + max(map(_width, second)) > room:
        return [*first, "", *second]
    rule = "│" if can_print("│") else "|"
    pairs = itertools.zip_longest(first, second, fillvalue="")
    return [f"{a}{' ' * (widest - _width(a))}  {rule}{b}".rstrip() for a, b in pairs]


def can_print(text: str) -> bool:
    """Whether standard output's encoding has these characters."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return False
    return True


def sketch(x: np.ndarray, ends: np.ndarray) -> list[str]:
    """A series as a line of bars with a gap at each cut, where the terminal can show one."""
    if not can_print(_BARS) or len(ends) > _SKETCH_WIDTH // 3:
        return []
    room, sizes = _SKETCH_WIDTH - (len(ends) - 1), np.diff(ends, prepend=0)
    widths = (
        sizes if len(x) <= room else 1 + (sizes - 1) * (room - len(ends)) // (len(x) - len(ends))
    )
    starts = np.concatenate(
        [
            end - size + np.arange(width) * size // width
            for end, size, width in zip(ends, sizes, widths, strict=True)
        ]
    )
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(np.nan_to_num(x), starts) / np.add.reduceat(~np.isnan(x), starts)
    low, span = np.nanmin(means), np.nanmax(means) - np.nanmin(means)
    levels = np.nan_to_num(np.round((means - low) / (span or 1) * (len(_BARS) - 1)), nan=-1)
    bars = np.array([*_BARS, "·"])[levels.astype(int)]
    return ["  " + "".join(np.insert(bars, np.cumsum(widths)[:-1], " "))]
