"""`jaxclust breaks`."""

import argparse
import functools
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from jaxclust.cli.commands.batches import panels, solve_each
from jaxclust.cli.commands.points import read_weights
from jaxclust.cli.report import Report, describe_input, figure, figures, tabulate
from jaxclust.core.status import MEANINGS, Status, is_fatal
from jaxclust.tables.reading.roles import select
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted, quoted


def run(args: argparse.Namespace, table: Table) -> Report:
    """Divide each column into classes."""
    weighing, weights = read_weights(table, args.weights)
    chosen = select(table, args.columns, weighing)
    columns = [
        pd.Series(x, name=name) for name, x in zip(chosen.names, chosen.values.T, strict=True)
    ]
    options = {"k": args.k, "cost": args.cost, "max_k": args.max_k, "weights": weights}
    divide = functools.partial(jaxclust.natural_breaks, missing="skip", **options)
    (fits,) = solve_each(chosen.names, list(chosen.values.T), divide)
    lines, fields = describe_input(table, chosen)
    fields["series"], added = [], {}
    for column, fit in zip(columns, fits, strict=True):
        if is_fatal(fit.status):
            cause = MEANINGS[Status(fit.status)]
            raise ValueError(f"Column {quoted(column.name)} cannot be divided: {cause}.")
        if len(gaps := np.flatnonzero(column.isna())):
            table.notes.append(
                f"Column {quoted(column.name)} has {counted(len(gaps), 'missing value')}, in no "
                f"class: {table.places(gaps)}."
            )
        k = int(fit.k)
        found = {"name": column.name, "k": k, "edges": fit.edges[: k + 1], "loss": fit.loss}
        found |= {"centers": fit.centers[:k], "sizes": fit.sizes[:k], "labels": fit.labels}
        fields["series"].append(found)
        lines += _describe(found, column, args.cost)
        added["class" if len(columns) == 1 else f"{column.name}_class"] = fit.labels

    def draw(canvas: Any) -> None:
        for ax, column, fit in zip(
            panels(canvas, len(fits), table.notes), columns, fits, strict=False
        ):
            jaxclust.plot.classes(fit, column, ax=ax)

    return Report(lines, fields, added, draw)


def _describe(found: dict[str, Any], column: pd.Series, cost: str) -> list[str]:
    k, edges = found["k"], found["edges"]
    lowest = column.groupby(found["labels"]).min().reindex(range(k))
    bounds = figures([*lowest, *edges[1:]], spread=np.diff(edges) / 10)
    columns = [
        ("class", range(k)),
        ("from", bounds[:k]),
        ("to", bounds[k:]),
        ("size", figures(found["sizes"])),
        ("mean" if cost == "l2" else "median", figures(found["centers"], spread=np.diff(edges))),
    ]
    title = (
        f"{found['name']}: {counted(k, 'class', 'classes')}, loss {figure(float(found['loss']))}"
    )
    return ["", title, "", *tabulate(columns)]
