"""`jaxclust segment`."""

import argparse
import dataclasses
import math
import shutil
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from jaxclust.cli.commands.batches import panels
from jaxclust.cli.commands.inference import Series, analyse
from jaxclust.cli.commands.points import check_cells, check_scalable, note_dominance
from jaxclust.cli.report import Report, beside, describe_input, figures, sketch, tabulate
from jaxclust.costs.named import resolve_cost
from jaxclust.costs.rates import Rate
from jaxclust.tables.reading.roles import Selection, select
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.reading.timeline import Timeline, find_timeline
from jaxclust.tables.wording import counted, listed, quoted

_SHOWN_COLUMNS = 6


def run(args: argparse.Namespace, table: Table) -> Report:
    """Segment every series of the table."""
    by = table.find("--by", args.by or [])
    timeline = find_timeline(table, args.time, [*by, *table.find("--columns", args.columns or [])])
    chosen = select(table, args.columns, [*by, *timeline.columns])
    groups = _groups(table, by)
    if by and not timeline.columns:
        timeline = _numbered_within(groups, len(table))
    advice = "If the file holds several series, pass --by and the column that names them"
    groups = dict(zip(groups, timeline.in_order(table, [*groups.values()], advice), strict=True))
    series = _series(table, chosen, groups, args)
    analyse(series, args, table.notes)
    failed = [
        f"{quoted(one.name)} cannot be segmented: {one.error}." for one in series if one.error
    ]
    if len(failed) == len(series):
        raise ValueError(failed[0])
    for message in failed:
        warnings.warn(message, jaxclust.JaxclustWarning, stacklevel=1)

    lines, fields = _header(table, chosen, timeline, by, series, args)
    fields["series"] = [_fields(one, timeline) for one in series]
    if not args.json:
        for one, found in zip(series, fields["series"], strict=True):
            lines += ["", *_describe(one, found, args)]
    solved = [one for one in series if one.error is None]

    def draw(canvas: Any) -> None:
        for ax, one in zip(panels(canvas, len(solved), table.notes), solved, strict=False):
            index = timeline.labels[one.rows].rename(timeline.name)
            data = pd.DataFrame(one.x if args.joint else one.values, index, one.columns)
            jaxclust.plot.segments(one.fit, data, intervals=one.intervals, ax=ax)
            ax.set_title(_verdict(one, args).replace("$", r"\$"), loc="left", fontsize=10)

    return Report(lines, fields, _labels(solved, chosen, len(table), args.joint), draw)


def _groups(table: Table, by: list[Column]) -> dict[str, np.ndarray]:
    """The rows of each series of a long table, in order of first appearance."""
    if not by:
        return {"": np.arange(len(table))}
    parts = [table.labels(column) for column in by]
    for column, words in zip(by, parts, strict=True):
        if (words == "").any():
            place = table.place(column, int(np.argmax(words == "")))
            raise ValueError(f"{place} is empty, so the row belongs to no series.")
    codes, names = pd.factorize(
        np.array([", ".join(row) for row in zip(*parts, strict=True)], object)
    )
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(names, rows, strict=True))


def _numbered_within(groups: dict[str, np.ndarray], n: int) -> Timeline:
    numbers = np.empty(n, int)
    for rows in groups.values():
        numbers[rows] = np.arange(1, len(rows) + 1)
    return Timeline([], pd.Index(numbers), None)


def _series(
    table: Table, chosen: Selection, groups: dict[str, np.ndarray], args: argparse.Namespace
) -> list[Series]:
    x, names = chosen.values, chosen.names
    if args.scale:
        check_scalable(table, chosen, args.scale)
        x = _scaled_within(x, groups, args.scale)
    elif args.joint and args.cost in ("l2", "l1", "linear", "rbf"):
        parts = [x[rows[~np.isnan(x[rows]).any(axis=1)]] for rows in groups.values()]
        if centred := [part - part.mean(axis=0) for part in parts if len(part)]:
            note_dominance(table, names, np.vstack(centred))
    if isinstance(cost := resolve_cost(args.cost), Rate):
        rule = f"--cost {args.cost} needs {cost.domain}{' after --scale' * bool(args.scale)}"
        check_cells(table, chosen, np.asarray(cost.accepts(x)), rule)  # type: ignore[arg-type]
    if (gaps := np.isnan(x)).any():
        holed = [name for name, any_gap in zip(names, gaps.any(axis=0), strict=True) if any_gap]
        table.notes.append(
            f"Skipped {counted(int(gaps.sum()), 'missing value')} in {listed(holed, 5)}: "
            f"{table.places(np.flatnonzero(gaps.any(axis=1)))}. The rows keep their places"
            f"{', but count in no column' * args.joint}."
        )
    sets = [list(range(len(names)))] if args.joint else [[j] for j in range(len(names))]
    series = []
    for group, rows in groups.items():
        for js in sets:
            own = [names[j] for j in js]
            title = (
                group if group and len(sets) == 1 else f"{group}{': ' * bool(group)}{'+'.join(own)}"
            )
            cells = rows[:, None], js
            series.append(Series(title, rows, own, chosen.values[cells], x[cells]))
    return series


def _scaled_within(x: np.ndarray, groups: dict[str, np.ndarray], method: str) -> np.ndarray:
    """Each column of each series scaled by its own values, so that no series affects another."""
    cells = [(rows[~np.isnan(x[rows, j])], j) for rows in groups.values() for j in range(len(x.T))]
    cells = [(rows, j) for rows, j in cells if len(rows)]
    parts = jaxclust.scale([x[rows, j] for rows, j in cells], method, batched=True)
    scaled = np.full(x.shape, np.nan)
    for (rows, j), part in zip(cells, parts, strict=True):
        scaled[rows, j] = part[: len(rows)]
    return scaled


def _header(
    table: Table,
    chosen: Selection,
    timeline: Timeline,
    by: list[Column],
    series: list[Series],
    args: argparse.Namespace,
) -> tuple[list[str], dict[str, Any]]:
    more = f", {counted(len(series), 'series', 'series')} by {listed([c.name for c in by])}" * bool(
        by
    )
    if timeline.columns:
        ranks = np.arange(len(table)) if timeline.ranks is None else timeline.ranks
        first, last = timeline.label(int(ranks.argmin())), timeline.label(int(ranks.argmax()))
        more += f", {timeline.name} {first} to {last}"
    lines, fields = describe_input(table, chosen, more)
    method = f"Cost {args.cost}" + f", scaled: {args.scale}" * bool(args.scale)
    null = None
    if draws := sorted({one.draws for one in series if one.test}):
        rate = isinstance(resolve_cost(args.cost), Rate)
        null = "fitted" if rate and args.null in (None, "normal") else args.null or "normal"
        counts = " or ".join(f"{count:,}" for count in draws)
        method += f"; p-values from {counts} draws of the {null} null (* is p <= {args.alpha:g})"
    fields |= {"time": [c.name for c in timeline.columns], "by": [c.name for c in by]}
    return [*lines, method], fields | {"cost": args.cost, "null": null, "seed": args.seed}


def _fields(one: Series, timeline: Timeline) -> dict[str, Any]:
    """A series as JSON, from which its summary is printed too."""
    fields: dict[str, Any] = {"name": one.name, "n": len(one.rows), "error": one.error}
    fields |= dict.fromkeys(["k", "ends", "loss", "p_value", "chosen_by", "segments"])
    fields |= dict.fromkeys(["draws", "losses", "root_ratios", "p_values", "intervals"])
    if one.error:
        return fields

    def label(position: int) -> Any:
        return timeline.label(one.rows[position])

    fit = dataclasses.replace(one.fit, labels=one.fit.labels[: len(one.rows)])
    rows = fit.to_frame(one.values).to_numpy(float)  # start, end, size, then each mean and SD
    pick = slice(None) if len(one.columns) > 1 else 0
    fields |= {"k": len(one.ends), "ends": one.ends, "loss": fit.loss, "chosen_by": one.chosen_by}
    fields["segments"] = [
        {"from": label(int(row[0])), "to": label(int(row[1])), "size": int(row[2])}
        | {"mean": row[3::2][pick], "sd": row[4::2][pick]}
        for row in rows
    ]
    if one.test:
        fields |= {"p_value": one.test.p_value, "draws": one.draws, "losses": one.path.losses}
        fields |= {"root_ratios": one.test.root_ratios, "p_values": one.test.p_values}
    if found := one.intervals:
        fields["intervals"] = [
            {"cut": cut, "low": low, "high": high, "from": label(low), "to": label(high)}
            for cut, low, high in zip(found.cuts, found.low, found.high, strict=True)
        ]
    return fields


def _p(value: float, draws: int) -> str:
    return f"{value:.{math.ceil(math.log10(draws + 1))}f}"


def _verdict(one: Series, args: argparse.Namespace) -> str:
    k = len(one.ends)
    found = (
        "no significant change"
        if k == 1 and one.chosen_by == "significance"
        else counted(k, "segment")
    )
    if one.chosen_by == "penalty":
        found += f" at penalty {str(args.penalty).removesuffix('.0')}"
    return f"{one.name}: {found}" + (f", p = {_p(one.test.p_value, one.draws)}" if one.test else "")


def _describe(one: Series, found: dict[str, Any], args: argparse.Namespace) -> list[str]:
    if one.error:
        return [f"{one.name}: not segmented, since {one.error}"]
    segments = found["segments"]
    columns: list[Any] = [(name, [s[name] for s in segments]) for name in ("from", "to")]
    columns.append(("size", figures([s["size"] for s in segments])))
    means, sds = (np.reshape([s[n] for s in segments], (len(segments), -1)) for n in ("mean", "sd"))
    for name, mean, sd in zip(one.columns[:_SHOWN_COLUMNS], means.T, sds.T, strict=False):
        texts = figures(np.append(mean, sd), spread=sd, like=mean)
        title = f"{name} mean" if len(one.columns) > 1 else "mean"
        columns += [(title, texts[: len(mean)]), ("SD", texts[len(mean) :])]
    if found["intervals"]:
        spans = [
            " to ".join(dict.fromkeys([str(i["from"]), str(i["to"])])) for i in found["intervals"]
        ]
        columns.append((f"start, {100 * args.level:g}% interval", ["", *spans]))
    table = tabulate(columns, left=2)
    if (hidden := len(one.columns) - _SHOWN_COLUMNS) > 0:
        table.append(f"  ({counted(hidden, 'more column')} in --json)")
    picture = sketch(one.values[:, 0], one.ends) if len(one.columns) == 1 else []
    room = shutil.get_terminal_size().columns
    return [_verdict(one, args), *picture, "", *beside(table, _tests(one, args.alpha), room)]


def _tests(one: Series, alpha: float) -> list[str]:
    """The table of losses, ratios and p-values."""
    if not one.test:
        return []
    p_values = [
        f"{_p(p, one.draws)}{'*' if p <= alpha * (1 + 1e-12) else ' '}" for p in one.test.p_values
    ]
    return tabulate(
        [
            ("k", range(1, len(one.path.losses) + 1)),
            ("loss", figures(one.path.losses)),
            ("ratio", ["", *(f"{ratio:.2f}" for ratio in one.test.root_ratios)]),
            ("p ", ["", *p_values]),
        ]
    )


def _labels(series: list[Series], chosen: Selection, n: int, joint: bool) -> dict[str, np.ndarray]:
    """Each row's segment: one column, or one for each column of data."""
    alone = joint or len(chosen.columns) == 1
    names = {name: "segment" if alone else f"{name}_segment" for name in chosen.names}
    labels = {name: np.full(n, -1) for name in names.values()}
    for one in series:
        labels[names[one.columns[0]]][one.rows] = one.fit.labels[: len(one.rows)]
    return labels
