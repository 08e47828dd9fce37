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
from jaxclust.cli.commands.series import Layout, read_layout
from jaxclust.cli.report import Report, beside, figures, sketch, tabulate
from jaxclust.costs.named import resolve_cost
from jaxclust.costs.rates import Rate
from jaxclust.tables.reading.roles import Selection
from jaxclust.tables.reading.table import Table
from jaxclust.tables.reading.timeline import Timeline
from jaxclust.tables.wording import counted, quoted

_SHOWN_COLUMNS = 6


def run(args: argparse.Namespace, table: Table) -> Report:
    """Segment every series of the table."""
    layout = read_layout(table, args)
    chosen, timeline = layout.chosen, layout.timeline
    advice = "If the file holds several series, pass --by and the column that names them"
    series = _series(layout, timeline.in_order(table, [*layout.groups.values()], advice), args)
    analyse(series, args, table.notes)
    failed = [
        f"{quoted(one.name)} cannot be segmented: {one.error}." for one in series if one.error
    ]
    if len(failed) == len(series):
        raise ValueError(failed[0])
    for message in failed:
        warnings.warn(message, jaxclust.JaxclustWarning, stacklevel=1)

    lines, fields = _header(layout, series, args)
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


def _series(layout: Layout, groups: list[np.ndarray], args: argparse.Namespace) -> list[Series]:
    table, chosen = layout.table, layout.chosen
    x, names = chosen.values, chosen.names
    if args.scale:
        check_scalable(table, chosen, args.scale)
        x = _scaled_within(x, groups, args.scale)
    elif args.joint and args.cost in ("l2", "l1", "huber", "linear", "rbf"):
        parts = [x[rows[~np.isnan(x[rows]).any(axis=1)]] for rows in groups]
        if centred := [part - part.mean(axis=0) for part in parts if len(part)]:
            note_dominance(table, names, np.vstack(centred))
    if isinstance(cost := resolve_cost(args.cost), Rate):
        rule = f"--cost {args.cost} needs {cost.domain}{' after --scale' * bool(args.scale)}"
        check_cells(table, chosen, np.asarray(cost.accepts(x)), rule)  # type: ignore[arg-type]
    layout.note_gaps(x, args.joint)
    cells = [(rows, js) for rows in groups for js in layout.column_sets(args.joint)]
    return [
        Series(
            title,
            rows,
            [names[j] for j in js],
            chosen.values[rows[:, None], js],
            x[rows[:, None], js],
        )
        for title, (rows, js) in zip(layout.titles(args.joint), cells, strict=True)
    ]


def _scaled_within(x: np.ndarray, groups: list[np.ndarray], method: str) -> np.ndarray:
    """Each column of each series scaled by its own values, so that no series affects another."""
    cells = [(rows[~np.isnan(x[rows, j])], j) for rows in groups for j in range(len(x.T))]
    cells = [(rows, j) for rows, j in cells if len(rows)]
    parts = jaxclust.scale([x[rows, j] for rows, j in cells], method, batched=True)
    scaled = np.full(x.shape, np.nan)
    for (rows, j), part in zip(cells, parts, strict=True):
        scaled[rows, j] = part[: len(rows)]
    return scaled


def _header(
    layout: Layout, series: list[Series], args: argparse.Namespace
) -> tuple[list[str], dict[str, Any]]:
    lines, fields = layout.describe(len(series))
    method = f"Cost {args.cost}" + f", scaled: {args.scale}" * bool(args.scale)
    null = None
    if draws := sorted({one.draws for one in series if one.test}):
        rate = isinstance(resolve_cost(args.cost), Rate)
        null = "fitted" if rate and args.null in (None, "normal") else args.null or "normal"
        counts = " or ".join(f"{count:,}" for count in draws)
        method += f"; p-values from {counts} draws of the {null} null (* is p <= {args.alpha:g})"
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
