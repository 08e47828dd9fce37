"""`jaxclust medoids`."""

import argparse

import numpy as np

import jaxclust
from jaxclust.cli.commands.points import read_points
from jaxclust.cli.report import Report, figure
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted


def run(args: argparse.Namespace, table: Table) -> Report:
    """Cluster the rows around k of them."""
    points = read_points(table, args)
    fit = jaxclust.kmedoids(
        points.x,
        args.k,
        key=args.seed,
        metric=args.metric,
        method=args.method,
        restarts=args.restarts,
        weights=points.weights,
    )
    labels, medoids, every_name = np.asarray(fit.labels), np.asarray(fit.medoids), points.names()
    names = [every_name[i] for i in medoids]
    lines, fields = points.describe()
    lines += [
        "",
        f"{counted(args.k, 'cluster')}: total {args.metric} distance {figure(float(fit.loss))}",
        "",
        *points.by_group("cluster", labels, [("medoid", names)], points.values[medoids]),
    ]
    fields |= {"k": args.k, "loss": fit.loss, "sizes": fit.sizes, "medoids": points.rows[medoids]}
    fields |= {"medoid_names": names, "labels": points.spread_out(labels)}
    return Report(
        lines,
        fields,
        {"cluster": fields["labels"]},
        lambda canvas: jaxclust.plot.clusters(fit, ax=canvas.subplots()),
    )
