"""The flags that settle how a file is read."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """None leaves a choice to the evidence in the file.

    Attributes:
        header: The line of the column names, or 0 if there is none.
        skip_lines: Lines to leave out. Once given, no other line below the header is left out.
        na: More spellings of a missing value.
    """

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: int | None = None
    skip_lines: tuple[range, ...] | None = None
    na: tuple[str, ...] = ()
    sheet: str | None = None
