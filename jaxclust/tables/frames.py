"""pandas, polars and Arrow tables behind one interface: columns in, and a table of their kind out.

Columns are examined as pandas series, but copied into a result by their own library, so that keys
and dates keep their types.
"""

import dataclasses
import difflib
import importlib.util
import itertools
from collections.abc import Collection, Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxclust.tables.wording import listed


@dataclasses.dataclass(frozen=True)
class Picked:
    """A column of a result: the entries of `source` at `rows`, and a null where a row is -1."""

    source: Any
    rows: np.ndarray


Columns = dict[Hashable, Any]  # arrays, or Picked


def nullable(numbers: Any) -> Picked:
    """Whole numbers, with a null for each that is negative."""
    return Picked(numbers, np.where(numbers < 0, -1, np.arange(len(numbers))))


class Frame:
    """The user's table. Levels of a pandas index count as columns if named or dates."""

    def __init__(self, table: Any) -> None:
        self.given = table.to_frame() if isinstance(table, pd.Series) else table
        self.columns: dict[Hashable, Any] = {}
        self.is_pandas = isinstance(self.given, pd.DataFrame)
        if self.is_pandas:
            self._repeated = set(self.given.columns[self.given.columns.duplicated()])
            index = self.given.index
            for level in map(index.get_level_values, range(index.nlevels)):
                if level.name is not None or isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
                    self.columns["index" if level.name is None else level.name] = pd.Series(level)
            self.columns |= dict(self.given.items())
            return
        other = nw.from_native(table, pass_through=True)
        if other is table and hasattr(table, "__arrow_c_stream__"):
            other = nw.from_arrow(table, backend="pyarrow")  # a record batch, or a reader of them
        if not isinstance(other, nw.DataFrame | nw.LazyFrame):
            raise TypeError(
                f"frame is a {type(table).__name__}, but must be a pandas, polars or Arrow table. "
                "jaxclust.tables.read(path) makes one from a file."
            )
        self.given = other.collect() if isinstance(other, nw.LazyFrame) else other
        self.columns, self._repeated = dict(self.given.to_dict()), set()

    def __len__(self) -> int:
        return len(self.given)

    def names(self, argument: str, given: Any) -> list[Hashable]:
        """The columns that an argument names: one, a list of them, or none for None."""
        single = not isinstance(given, list | tuple | pd.Index) or (
            isinstance(given, tuple) and given in self.columns
        )
        names = [] if given is None else [given] if single else list(given)
        for name in names:
            if not isinstance(name, Hashable) or hasattr(name, "to_numpy"):
                raise TypeError(f"{argument} must name columns, not be a {type(name).__name__}.")
            if name in self._repeated:
                raise ValueError(f"{argument}={name!r} fits several columns. Rename one of them.")
            if name not in self.columns:
                close = difflib.get_close_matches(str(name), map(str, self.columns), 1)
                hint = f"Did you mean {close[0]!r}?" if close else ""
                hint = hint or f"It has {listed([repr(own) for own in self.columns], 12)}."
                raise ValueError(f"{argument}={name!r} is no column of the table. {hint}")
        return list(dict.fromkeys(names))

    def series(self, name: Hashable, rows: int | None = None) -> pd.Series:
        """A column in pandas, or its first `rows`."""
        column = self.columns[name] if rows is None else self.columns[name].head(rows)
        if self.is_pandas:
            return column
        if column.dtype == nw.Date:
            column = column.cast(nw.Datetime("ms"))
        if column.dtype.is_integer() and column.null_count():  # floats would merge large keys
            whole = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
            return pd.Series(pd.arrays.IntegerArray(*whole))
        if importlib.util.find_spec("pyarrow"):
            series = column.to_native().to_pandas()
            if column.dtype == nw.Categorical and not series.cat.ordered:
                return series.cat.reorder_categories(series.cat.categories.sort_values())
            return series
        if isinstance(column.dtype, nw.Enum):
            return pd.Series(pd.Categorical(column.to_numpy(), column.dtype.categories, True))
        return pd.Series(column.to_numpy())

    def build(self, keys: Columns, results: Columns) -> Any:
        """A table of the user's kind."""
        columns = keys | _apart(results, keys)
        if self.is_pandas:
            return pd.DataFrame({name: _in_pandas(c) for name, c in columns.items()}, copy=False)
        own = {str(name): self._in_own_kind(column) for name, column in columns.items()}
        return nw.from_dict(own).to_native()

    def extend(self, results: Columns) -> Any:
        """A copy of the user's table with more columns."""
        added = _apart(results, self.columns)
        if self.is_pandas:
            return self.given.assign(**{name: _in_pandas(c).array for name, c in added.items()})
        own = {name: self._in_own_kind(column) for name, column in added.items()}
        return self.given.with_columns(**own).to_native()

    def _in_own_kind(self, column: Any) -> Any:
        source = column.source if isinstance(column, Picked) else column
        backend = self.given.implementation
        if not isinstance(source, nw.Series):
            values = np.asarray(source)
            words = values.dtype.kind in "OU"
            source = nw.new_series(
                "", *((values.tolist(), nw.String()) if words else (values,)), backend=backend
            )
            source = source.fill_nan(None) if values.dtype.kind == "f" else source
        if not isinstance(column, Picked):
            return source
        rows = nw.new_series("rows", column.rows.astype(np.int64), backend=backend).to_frame()
        rows = rows.select(nw.when(nw.col("rows") >= 0).then("rows"))["rows"].to_native()
        native = source.to_native()  # narwhals takes no null among the rows
        if backend.is_polars():
            picked = native.gather(rows)
        elif str(native.type) == "string_view":  # for which Arrow has no `take`
            picked = native.cast("large_string").take(rows).cast(native.type)
        else:
            picked = native.take(rows)
        return nw.from_native(picked, series_only=True)


def _in_pandas(column: Any) -> pd.Series:
    if not isinstance(column, Picked):
        return pd.Series(column, copy=False)
    source = pd.Series(column.source, copy=False)
    if (
        isinstance(source.dtype, np.dtype)
        and source.dtype.kind in "iub"
        and (column.rows < 0).any()
    ):
        source = source.convert_dtypes()
    return pd.Series(
        source.array.take(column.rows, allow_fill=True), dtype=source.dtype, copy=False
    )


def _apart(results: Columns, taken: Collection[Hashable]) -> dict[Any, Any]:
    """The results under names that the user's columns do not have: `size` becomes `size_2`."""
    apart = {}
    for name, column in results.items():
        numbered = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
        free = (own for own in numbered if own not in taken and (own == name or own not in results))
        apart[next(free)] = column
    return apart
