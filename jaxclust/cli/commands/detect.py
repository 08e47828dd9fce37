"""`jaxclust detect`."""

import argparse
import contextlib
import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from jaxclust.cli.commands.batches import panels
from jaxclust.cli.commands.series import Layout, read_layout, unpivot
from jaxclust.cli.report import Report, sketch
from jaxclust.core.results import remember, replace, source_of
from jaxclust.detection.results import Changes
from jaxclust.tables import changes
from jaxclust.tables.long import LongTable, RepeatedTime, naming_series
from jaxclust.tables.reading.roles import CALENDAR, role_by_name
from jaxclust.tables.reading.table import Table
from jaxclust.tables.times import as_time, combine
from jaxclust.tables.wording import counted, listed, quoted

_ALL_SHOWN = 4  # series, up to which those that did not change are described too
_MOST_SHOWN = 20


def run(args: argparse.Namespace, table: Table) -> Report:
    """Find the changes in every series of the table."""
    if args.per != "row" and not args.out:
        raise ValueError(f"--per {args.per} says what --out writes. Add --out and a file's name.")
    unpivot(table, args)
    layout = read_layout(table, args)
    layout.note_gaps(layout.chosen.values, args.joint)
    titles, long = layout.titles(args.joint), _stack(layout, args)
    if isinstance(args.period, datetime.timedelta) and not _is_dated(long):
        raise ValueError(
            "--period is a duration, but the rows have no dates. Give it as a number of "
            f"{'rows' if long.times is None else f'units of {layout.timeline.name}'}."
        )
    options = {name: vars(args)[name] for name in ("model", "period", "alpha", "min_size", "max_k")}
    with naming_series(lambda i: quoted(titles[i])):
        found = changes.find_changes(long, **options)
    fdr = args.fdr or args.alpha
    changed = found.discoveries(fdr)
    ranked = np.lexsort((-changes.relative_sizes(found).sum(axis=1), found.p_value, ~changed))
    ranked = ranked[found.status[ranked] == 0]

    def one(i: int) -> Changes:
        """Series i alone, with its rows labelled as the file has them."""
        own, timeline = found[i], layout.timeline
        rows = long.rows(long.starts[i] + np.arange(long.lengths[i])) % len(table)
        index = timeline.labels[rows].rename(timeline.name)
        names = long.names if args.joint else [layout.chosen.names[i % len(layout.chosen.names)]]
        return remember(own, dataclasses.replace(source_of(own), index=index, columns=names))

    lines, fields = layout.describe(len(titles))
    fields |= {"alpha": args.alpha, "fdr": fdr}
    if args.json:
        fields["series"] = _fields(layout, long, found, titles, fdr)
    else:
        few = len(titles) <= _ALL_SHOWN
        if len(titles) > 1:
            count = f"{changed.sum():,} of {len(titles):,} series changed"
            lines += ["", f"{count}, at a false discovery rate of {100 * fdr:g}%."]
        for i in ranked if few else ranked[changed[ranked]][:_MOST_SHOWN]:
            lines += ["", *_describe(titles[i], one(i))]
        lines += _others(found, titles, ranked[:0] if few else ranked, changed)

    def draw(canvas: Any) -> None:
        shown = [(i, j) for i in ranked for j in range(len(long.names))]
        if not shown:
            raise ValueError(f"--plot has nothing to draw, since {found.reason[0]}.")
        for ax, (i, j) in zip(panels(canvas, len(shown), table.notes), shown, strict=False):
            jaxclust.plot.changes(one(i), column=j, legend=False, ax=ax)
            title = titles[i].replace("$", r"\$")
            ax.set_title(f"{title}: {ax.get_title('left')}", loc="left", fontsize=10)
            if long.times is not None and not _is_dated(long):
                ax.set_xlabel(layout.timeline.name.replace("$", r"\$"))
        drawn = [zip(*ax.get_legend_handles_labels(), strict=True) for ax in canvas.axes]
        parts = {label: handle for pairs in drawn[::-1] for handle, label in pairs}
        style = {"ncols": len(parts), "frameon": False, "fontsize": "small"}
        canvas.legend(parts.values(), parts.keys(), loc="outside lower center", **style)

    if args.out and args.per != "row":
        tabulate = changes.change_table if args.per == "change" else changes.series_table
        return Report(lines, fields, dict(tabulate(long, found, fdr).items()), draw, adds=False)
    return Report(lines, fields, _row_columns(layout, long, found) if args.out else {}, draw)


def _stack(layout: Layout, args: argparse.Namespace) -> LongTable:
    """The series as one long table: unless --joint, a copy of the rows for each data column."""
    table, chosen, timeline = layout.table, layout.chosen, layout.timeline
    copies = len(layout.column_sets(args.joint))
    # Column names hold no tabs, so these cannot clash with them.
    group, time, value = "\tgroup", "\ttime", "\tvalue"
    columns: dict[str, Any] = {group: np.empty(len(table), int)}
    for number, rows in enumerate(layout.groups.values()):
        columns[group][rows] = number
    if timeline.ranks is not None:
        columns[time] = _time(layout)
    frame = pd.concat([pd.DataFrame(columns)] * copies, ignore_index=True)
    frame[group] = frame[group] * copies + np.repeat(np.arange(copies), len(table))
    values = chosen.names if args.joint else [value]
    frame[values] = chosen.values if args.joint else chosen.values.T.reshape(-1, 1)
    try:
        long = LongTable(frame, values, time in frame and time, group, args.repeats or "raise")
    except RepeatedTime as error:
        raise ValueError(
            _repeated(layout, error.rows % len(table), error.count // copies)
        ) from None
    every = np.tile(np.arange(len(table)), copies)
    long.labels = pd.Series(timeline.labels[every])
    long.key_columns = {
        c.name: words[every] for c, words in zip(layout.by, layout.keys, strict=True)
    }
    if copies > 1:
        name = "column" + "_2" * ("column" in long.key_columns)
        long.key_columns[name] = np.repeat(np.array(chosen.names, object), len(table))
    return long


def _is_dated(long: LongTable) -> bool:
    return long.times is not None and long.times.dtype.kind in "Mm"


def _time(layout: Layout) -> Any:
    """The rows' dates or times, or their ranks where the columns make no date."""
    timeline = layout.timeline
    names = [column.name for column in timeline.columns]
    with contextlib.suppress(ValueError):
        parts = zip(names, timeline.parts, strict=True)
        return combine({name: as_time(name, pd.Series(part)) for name, part in parts})
    layout.table.notes.append(f"{listed(names)} make no date, so their values are counted from 0.")
    return timeline.ranks


def _repeated(layout: Layout, rows: np.ndarray, count: int) -> str:
    """The error for a time that comes twice, with the column that would tell the rows apart."""
    table, timeline = layout.table, layout.timeline
    group = next(name for name, own in layout.groups.items() if rows[0] in own)
    apart = (
        column.name
        for column in table.columns
        if column.name in layout.chosen.unused
        and len(set(words := table.words(column))) <= len(table) / 3
        and not pd.MultiIndex.from_arrays([timeline.ranks, *layout.keys, words]).has_duplicates
    )
    name = next(apart, "")
    names = [*(column.name for column in layout.by), name]
    by = " ".join(own if own.isidentifier() else f'"{own}"' for own in names) if name else ""
    return (
        f"{table.place(timeline.columns[0], rows[1])} repeats {quoted(timeline.label(rows[1]))} "
        f"of {table.unit} {table.lines[rows[0]]}{f' in {quoted(group)}' * bool(group)} "
        f"({counted(count, 'repeat')} in all). If the file holds several series, pass --by "
        f"{by or 'and the column that names them'}. To merge such rows, pass --repeats sum or "
        "--repeats mean."
    )


def _describe(title: str, one: Changes) -> list[str]:
    source = source_of(one)
    labels, unit = source.index.astype(str), role_by_name(source.index.name)
    if source.index.dtype.kind in "iuf" and unit != "year":  # "week 8" and "row 78", but "1936"
        labels = f"{source.index.name} " + labels
    text = str(remember(replace(one), dataclasses.replace(source, index=labels)))
    if unit in CALENDAR:
        text = text.replace("units of time", f"{unit}s").replace("unit of time", unit)
    first, *rest = text.replace(".to_frame()", "--json").splitlines()
    values = np.where(one.outliers[:, None], np.nan, one.values)
    picture = sketch(values[:, 0], np.asarray(one.ends)) if values.shape[1] == 1 else []
    return [f"{title}: {first}", *picture, *(f"  {line.strip()}" for line in rest)]


def _others(
    found: Changes, titles: list[str], ranked: np.ndarray, changed: np.ndarray
) -> list[str]:
    """A line for each kind of series that was not described."""
    kinds = {
        "Also changed (see --json or --out)": ranked[changed[ranked]][_MOST_SHOWN:],
        "Changes that noise could explain": ranked[~changed[ranked] & (found.k[ranked] > 1)],
        "No change": np.sort(ranked[found.k[ranked] == 1]),
    }
    reasons = found.reason
    for reason in dict.fromkeys(reasons[found.status != 0]):
        kinds[f"No answer ({reason})"] = np.flatnonzero(reasons == reason)
    lines = [
        f"{kind}: {listed([titles[i] for i in own])}" for kind, own in kinds.items() if len(own)
    ]
    return ["", *lines] if lines else []


def _fields(
    layout: Layout, long: LongTable, found: Changes, titles: list[str], fdr: float
) -> list[dict[str, Any]]:
    """The series as JSON."""
    per_change = changes.change_table(long, found, fdr).iloc[:, len(long.key_columns) :]
    per_change.columns = [
        name.removesuffix("_2" * (name[:-2] in long.key_columns)) for name in per_change
    ]
    records = per_change.drop(columns=["model", "period", "p_value", "changed"]).to_dict("records")
    for record in records:
        record |= {name: layout.timeline.plain(record[name]) for name in ("time", "low", "high")}
    ends = np.cumsum(np.maximum(found.k - 1, 0))
    series, changed, reasons = [], found.discoveries(fdr), found.reason
    for i, title in enumerate(titles):
        k, status = int(found.k[i]), jaxclust.Status(int(found.status[i]))
        own = {"k": k, "ends": found.ends[i, :k], "p_value": found.p_value[i]}
        own |= {"model": status or jaxclust.Model(int(found.model[i])).name.lower()}
        own |= {"period": found.period[i], "outliers": np.flatnonzero(found.outliers[i])}
        own["changes"] = records[ends[i] - k + 1 : ends[i]]
        series.append(
            {
                "name": title,
                "n": long.lengths[i],
                "status": status.name,
                "reason": reasons[i] or None,
            }
            | {"changed": changed[i]}
            | (dict.fromkeys(own) if status else own)
        )
    return series


def _row_columns(layout: Layout, long: LongTable, found: Changes) -> dict[str, Any]:
    """What --out adds to the rows: one set of columns, or one for each column of data."""
    n = len(layout.table)
    added = long.frame.build({}, changes.row_columns(long, found))
    prefixes = [f"{name}_" for name in layout.chosen.names] if len(added) > n else [""]
    return {
        prefix + name: column.iloc[j * n : (j + 1) * n].reset_index(drop=True)
        for j, prefix in enumerate(prefixes)
        for name, column in added.items()
    }
