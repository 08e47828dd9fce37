"""`jaxclust medoids`."""

import argparse
from typing import Any

import numpy as np

import jaxclust
from jaxclust.cli.commands import proof
from jaxclust.cli.commands.points import read_points
from jaxclust.cli.report import Report, figure
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted


def run(args: argparse.Namespace, table: Table) -> Report:
    """Cluster the rows around k of them."""
    proof.check(args)
    points = read_points(table, args)
    fit: Any = jaxclust.kmedoids(
        points.x,
        args.k,
        key=args.seed,
        metric=args.metric,
        method=args.method,
        restarts=args.restarts,
        weights=points.weights,
    )
    better, verdict, bound = proof.certify(points, fit, objective="medoids", metric=args.metric)
    fit = fit if better is None else better
    labels, medoids, every_name = np.asarray(fit.labels), np.asarray(fit.medoids), points.names()
    names = [every_name[i] for i in medoids]
    lines, fields = points.describe()
    lines += [
        "",
        f"{counted(args.k, 'cluster')}: total {args.metric} distance {figure(float(fit.loss))}",
        *verdict,
        "",
        *points.by_group("cluster", labels, [("medoid", names)], points.values[medoids]),
    ]
    fields |= {"k": args.k, "loss": fit.loss, "sizes": np.bincount(labels)} | bound
    fields |= {"medoids": points.rows[medoids], "medoid_names": names}
    fields |= {"labels": points.spread_out(labels)}
    return Report(
        lines,
        fields,
        {"cluster": fields["labels"]},
        lambda canvas: jaxclust.plot.clusters(fit, ax=canvas.subplots()),
    )
