"""`tables.detect`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxclust
from jaxclust.core.checks import check_fraction
from jaxclust.core.results import remember, source_of
from jaxclust.detection.results import Changes, Model
from jaxclust.tables.frames import Columns, Picked, nullable
from jaxclust.tables.long import LongTable, check_per, naming_series, tabulate

_MODELS = np.array([model.name.lower() for model in Model])


def detect(
    frame: Any,
    *,
    value: Any,
    time: Any = None,
    by: Any = None,
    per: str | Sequence[str] = "change",
    repeats: str = "raise",
    fdr: float = 0.05,
    **options: Any,
) -> Any:
    """Find the changes in each series of a long table, and say which series really changed.

    The rows may come in any order, and the series may have any lengths and gaps. Each gets the
    answer of `jaxclust.detect` on its values and times. A series that has none gets a status in
    the table `per="series"`, and does not stop the others.

    Args:
        frame: A pandas, polars or Arrow table.
        value: The column of values, or a list of columns that change at the same times.
        time: The column of dates or numbers, or a list of a date's parts. By default it is found
            as the command line finds it. False counts the rows in the table's order.
        by: The column that names the series, or a list of them. By default the table is one series.
        per: What the result has a row for: `"change"`, `"series"`, or `"row"` for a copy of `frame`
            with the columns `segment`, `fitted` and `outlier`. A tuple gives a tuple of tables.
        repeats: `"sum"` or `"mean"` merges the rows of a series that share a time.
        fdr: The false discovery rate of the column `changed`.
        **options: `model`, `period`, `alpha`, `min_size` and `max_k` of `jaxclust.detect`.

    Returns:
        A table of `frame`'s kind, sorted by the columns `by`, which come first. A change has the
        columns of `Changes.to_frame`, and `changed`: whether its series is among the discoveries.
        A series has `n`, `k`, `p_value`, `changed`, the `time`, `kind` and `size` of its largest
        change, `model`, `period`, the count of `outliers`, `status` and `reason`.

    Examples:
        >>> import jaxclust
        >>> sales = jaxclust.datasets.shop_sales()
        >>> found = jaxclust.tables.detect(sales, value="sales", time="day", by="shop")
        >>> found.loc[found["shop"] == "Market", ["time", "kind", "changed"]].values.tolist()
        [[Timestamp('2024-02-12 00:00:00'), 'level', True]]
    """
    check_per(per, ("change", "series", "row"))
    check_fraction("fdr", fdr)
    long = LongTable(frame, value, time, by, repeats)
    with naming_series(long.name, "; see per='series'"):
        found = find_changes(long, **options)
    tables = {
        "change": lambda: change_table(long, found, fdr),
        "series": lambda: series_table(long, found, fdr),
        "row": lambda: long.frame.extend(row_columns(long, found)),
    }
    return tabulate(per, tables)


def find_changes(long: LongTable, **options: Any) -> Changes:
    """`detect` on the table's series as one batch, whose fields have a column axis."""
    time = None if long.times is None else long.batch(long.times)
    if isinstance(time, np.ndarray) and (time == time[0]).all():
        time = time[0]
    found = jaxclust.detect(long.batch(long.values), time=time, batched=True, **options)
    return remember(
        found, dataclasses.replace(source_of(found), columns=long.names, zone=long.zone)
    )


def change_table(long: LongTable, found: Changes, fdr: float) -> Any:
    """A row for each change."""
    series, j = np.nonzero(np.arange(found.low.shape[1]) < found.k[:, None] - 1)
    table: Columns = {name: column.to_numpy() for name, column in found.to_frame().items()}
    for name, rows in {"time": found.ends, "low": found.low, "high": found.high}.items():
        table[name] = long.when(series, rows[series, j])
    table = {name: table.pop(name) for name in ("time", "low", "high")} | table
    table |= {"row": table.pop("row"), "changed": found.discoveries(fdr)[series]}
    return long.frame.build(long.keys(series), table)


def series_table(long: LongTable, found: Changes, fdr: float) -> Any:
    """A row for each series."""
    series, largest = np.arange(len(found.k)), largest_changes(found)
    sizes = np.pad(found.sizes, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    table: Columns = {"k": nullable(found.k), "p_value": found.p_value}
    table["changed"] = found.discoveries(fdr)
    table["time"] = long.when(series, np.where(found.k > 1, found.ends[series, largest], -1))
    counts = np.maximum(found.k - 1, 0)
    places = np.where(counts > 0, np.cumsum(counts) - counts + largest, -1)
    table["kind"] = Picked(found.to_frame()["kind"].to_numpy(str), places)
    table |= long.per_value("size", sizes[series, largest])
    table["model"] = Picked(_MODELS, np.asarray(found.model))
    table["period"] = found.period
    table["outliers"] = nullable(np.where(found.k > 0, found.outliers.sum(axis=1), -1))
    return long.summary(table, found.status)


def relative_sizes(found: Changes) -> np.ndarray:
    """The size of each change of a batch in units of the noise, in the column that moves most."""
    noise = np.nansum(np.atleast_3d(found.spreads), axis=1) / np.maximum(found.k, 1)[:, None]
    sizes = np.abs(np.atleast_3d(found.sizes)) / np.where(noise > 0, noise, 1)[:, None]
    return np.nan_to_num(sizes, nan=0).max(axis=2)


def largest_changes(found: Changes) -> np.ndarray:
    """For each series the number of its largest change, or 0 if it has none."""
    return np.pad(relative_sizes(found), [(0, 0), (0, 1)]).argmax(axis=1)


def row_columns(long: LongTable, found: Changes) -> Columns:
    """What each row of the table gains."""
    solved = found.k > 0
    fields = {"segment": found.labels, **long.per_value("fitted", found.fitted.swapaxes(1, 2))}
    fields["outlier"] = found.outliers
    return {name: long.by_row(np.asarray(field), solved) for name, field in fields.items()}
