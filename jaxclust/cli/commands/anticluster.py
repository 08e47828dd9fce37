"""`jaxclust anticluster`."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from jaxclust.cli.commands.points import Points, read_points
from jaxclust.cli.report import Report, figure, tabulate
from jaxclust.tables.reading.table import Column, Table
from jaxclust.tables.wording import counted

_SHOWN_CATEGORIES = 12


def run(args: argparse.Namespace, table: Table) -> Report:
    """Split the rows into k groups that resemble one another."""
    categories = table.find("--categories", args.categories or [])
    links = [table.find_one("--must-link", args.must_link)] if args.must_link else []
    apart = [table.find_one("--cannot-link", args.cannot_link)] if args.cannot_link else []
    points = read_points(table, args, [*categories, *links, *apart])
    if args.plot and points.is_matrix:
        raise ValueError("--plot shows the balance of columns, and a precomputed matrix has none.")
    words = {column.name: table.labels(column)[points.rows] for column in categories}
    fit = jaxclust.anticluster(
        points.x,
        args.k,
        key=args.seed,
        objective=args.objective,
        sizes=args.sizes,
        categories=pd.DataFrame(words) if words else None,
        must_link=_link_ids(points, links[0]) if links else None,
        cannot_link=_link_ids(points, apart[0]) if apart else None,
        metric=args.metric,
        restarts=args.restarts,
    )
    labels = np.asarray(fit.labels)
    lines, fields = points.describe()
    lines += [f"Shared out evenly: {', '.join(words)}"] if words else []
    lines += [f"Kept together: {column.name}" for column in links]
    lines += [f"Kept apart: {column.name}" for column in apart]
    lines += ["", f"{counted(args.k, 'group')}: {args.objective} {figure(float(fit.objective))}"]
    fields |= {"k": args.k, "objective": fit.objective, "sizes": fit.sizes}
    means = points.means(labels)
    if points.is_matrix:
        lines += ["", *points.by_group("group", labels, [], means)]
    else:
        sds = pd.DataFrame(points.values).groupby(labels).std().to_numpy()
        lines += ["", "Means", *points.by_group("group", labels, [], means)]
        lines += ["", "Standard deviations", *points.by_group("group", labels, [], sds)]
        fields |= {"means": means, "sds": sds}
    counts = {name: pd.crosstab(labels, column) for name, column in words.items()}
    for name, count in counts.items():
        if count.shape[1] <= _SHOWN_CATEGORIES:
            columns: list[Any] = [(word or "(empty)", count[word].tolist()) for word in count]
            lines += ["", f"Rows by {name}", *tabulate([("group", range(args.k)), *columns])]
    fields["categories"] = {name: count.to_dict("list") for name, count in counts.items()}
    fields["labels"] = points.spread_out(labels)
    return Report(
        lines,
        fields,
        {"group": fields["labels"]},
        lambda canvas: jaxclust.plot.balance(fit, ax=canvas.subplots()),
    )


def _link_ids(points: Points, column: Column) -> np.ndarray:
    """A number for each value of the column. An empty or missing cell links nothing."""
    words = points.table.labels(column)[points.rows]
    alone = np.array([word.lower() in points.table.na for word in words])
    return np.where(alone, -1, pd.factorize(words)[0])
