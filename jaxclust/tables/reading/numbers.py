"""A column of cells as numbers, with its decimal mark found from the evidence."""

import collections
import functools
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxclust.tables.reading.cells import WITH_COMMA, WITH_POINT, tidy, undress
from jaxclust.tables.wording import quoted


def _lines_unlike(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^(?!(?:{pattern}|nan)$).*$", re.MULTILINE)


# A column is searched as one text with a cell to a line, which is far quicker than cell by cell.
_IRREGULAR = _lines_unlike(f"{WITH_POINT}|{WITH_COMMA}")
_UNFIT = {".": _lines_unlike(f"{WITH_POINT}|inf"), ",": _lines_unlike(f"{WITH_COMMA}|inf")}
_EITHER = re.compile(r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$", re.MULTILINE)
_WHOLE = re.compile(r"^[-+]?[1-9][0-9]{0,2}$", re.MULTILINE)
_LAST_ZERO = re.compile(r"[.,][0-9][0-9]0$", re.MULTILINE)
_OTHER = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}


class Numerals:
    """The digits of a column, before it is known which of point and comma is the decimal mark.

    Attributes:
        strays: The rows whose cells are neither numbers nor missing.
        place: Names a row's cell, for messages.
    """

    def __init__(self, cells: np.ndarray, na: frozenset[str], place: Callable[[int], str]) -> None:
        self.cells, self.place = cells, place
        self.strays: list[int] = []
        self._units: dict[int, str] = {}
        digits = cells.tolist()
        self._text = "\n".join(digits)
        if self._text.count("\n") >= len(digits):
            self._text = "\n".join(cell.replace("\n", " ") for cell in digits)
        for row in self._rows(_IRREGULAR):
            text = tidy(digits[row])
            if text.lower() in na:
                digits[row] = "nan"
            elif found := undress(text):
                digits[row] = "inf" if "inf" in found[0].lower() else found[0]
                self._units[row] = found[1]
            else:
                digits[row] = "nan"
                self.strays.append(row)
        self._text = "\n".join(digits)

    def _rows(self, pattern: re.Pattern[str]) -> Iterator[int]:
        """The rows whose digits match."""
        row = position = 0
        for match in pattern.finditer(self._text):
            row += self._text.count("\n", position, match.start())
            position = match.start()
            yield row

    def _first(self, pattern: re.Pattern[str]) -> int | None:
        return next(self._rows(pattern), None)

    @functools.cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves, by being no number under the other."""
        if "," not in self._text and "." not in self._text:
            return set()
        if "," not in self._text and not re.search(r"\.[0-9]{3}\.", self._text):
            return {"."} if _UNFIT[","].search(self._text) else set()
        return {_OTHER[mark] for mark, unfit in _UNFIT.items() if unfit.search(self._text)}

    @property
    def looks_grouped(self) -> bool:
        """Whether it has cells like 282 and 1,350: no format of decimals prints both."""
        return bool(_WHOLE.search(self._text) and _LAST_ZERO.search(self._text))

    def find_mark(self, others: Iterable["Numerals"], sep: str | None) -> str:
        """The decimal mark, by the column's own cells, else the other columns, else the separator.

        Raises:
            ValueError: If a cell such as 1,234 can be read both ways.
        """
        if len(self.marks) == 2:  # `values` will name a cell of the minority
            return min(".,", key=lambda mark: len(_UNFIT[mark].findall(self._text)))
        if self.marks:
            return min(self.marks)
        if (row := self._first(_EITHER)) is None:
            return "."
        columns = list(others)
        if len(marks := set().union(*(column.marks for column in columns))) == 1:
            return marks.pop()
        if "," not in self._text:
            if sep == "," or (sep != ";" and not self.looks_grouped):
                return "."
        elif sep == "," and not marks and any(column.looks_grouped for column in columns):
            return "."
        raise ValueError(
            f"{self.place(row)} has {quoted(self.cells[row])}, where the mark may set off "
            "thousands or decimals. Say which is the decimal mark: --decimal point or "
            "--decimal comma."
        )

    def values(self, mark: str) -> np.ndarray:
        """The numbers, with NaN for the missing ones.

        Raises:
            ValueError: Naming the first cell that is not a number like the others.
        """
        if self.strays:
            cell, more = quoted(self.cells[self.strays[0]]), len(self.strays) - 1
            raise ValueError(
                f"{self.place(self.strays[0])} has {cell}, which is not a number"
                f"{f' (nor are {more:,} more)' if more else ''}. Correct it, pass --na {cell} "
                "if it means missing, or choose other --columns."
            )
        if _OTHER[mark] in self.marks:
            row = self._first(_UNFIT[mark]) or 0
            raise ValueError(
                f"{self.place(row)} has {quoted(self.cells[row])}, but the column is read with a "
                f"decimal {_MARK_NAME[mark]}. Correct the cell, or see --decimal."
            )
        plain = self._text.replace(_OTHER[mark], "").replace(",", ".")
        values = np.array(plain.split("\n"), float)
        self._check_units(values)
        return values

    def _check_units(self, values: np.ndarray) -> None:
        """Refuse 12% beside 0.12, or kg beside g. A zero needs no unit."""
        if not any(self._units.values()):
            return
        rows = np.flatnonzero(np.abs(values) > 0).tolist()
        units = {row: self._units.get(row, "") for row in rows}
        tally = collections.Counter(units.values())
        if len(tally) > 1:
            usual = tally.most_common(1)[0][0]
            row = next(row for row, unit in units.items() if unit != usual)
            raise ValueError(
                f"{self.place(row)} has {quoted(self.cells[row])}, but the other cells have "
                f"{f'the unit {usual}' if usual else 'no unit'}. Give them all the same."
            )
