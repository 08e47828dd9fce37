"""Small pieces of English for messages."""

from collections.abc import Sequence
from typing import Any


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Sequence[Any], most: int = 8) -> str:
    """The items with commas between them, cut short after `most`."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(cell: Any) -> str:
    """A cell in quotes, on one line and of bounded length."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
