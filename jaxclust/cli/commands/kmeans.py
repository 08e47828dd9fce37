"""`jaxclust kmeans`."""

import argparse
from typing import Any

import numpy as np

import jaxclust
from jaxclust.cli.commands import proof
from jaxclust.cli.commands.points import read_points
from jaxclust.cli.report import Report, figure, figures, tabulate
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted

_MAX_K = 10


def run(args: argparse.Namespace, table: Table) -> Report:
    """Cluster the rows, choosing k by Hartigan's rule if it is not given."""
    proof.check(args)
    points = read_points(table, args)
    lines, fields = points.describe()
    options: dict[str, Any] = {"key": args.seed, "method": args.method, "restarts": args.restarts}
    if args.k:
        fit, choice = jaxclust.kmeans(points.x, args.k, weights=points.weights, **options), []
    else:
        n = len(points.rows) if points.weights is None else int((points.weights > 0).sum())
        max_k = min(args.max_k or _MAX_K, max(n, 1))
        path = jaxclust.kmeans_path(points.x, max_k, weights=points.weights, **options)
        fit, choice = path.at(int(path.k)), _choice(path)
        fields |= {"losses": path.losses, "hartigan": path.hartigan}
        if 1 < path.k == max_k < n:
            table.notes.append(
                f"Hartigan's rule would add a cluster at every k below {max_k}, as it often does. "
                "Choose -k from the losses, or raise --max-k."
            )
    better, verdict, bound = proof.certify(points, fit)
    if better is not None:
        fit = jaxclust.kmeans(points.x, len(fit.sizes), init=better.labels)
    labels, k = np.asarray(fit.labels), len(fit.sizes)
    centers = points.means(labels)
    x = points.x.to_numpy()
    total = np.average((x - np.average(x, 0, points.weights)) ** 2, 0, points.weights).sum()
    total *= len(x) if points.weights is None else points.weights.sum()
    r_squared = 1 - fit.loss / total if total > 0 else 0.0
    lines += [
        "",
        f"{counted(k, 'cluster')}: sum of squares {figure(float(fit.loss))}, "
        f"{r_squared:z.1%} of the variance explained",
        *verdict,
        "",
        *points.by_group("cluster", labels, [("sum of squares", figures(fit.withinss))], centers),
        *choice,
    ]
    fields |= {"k": k, "loss": fit.loss, "r_squared": r_squared, "sizes": fit.sizes} | bound
    fields |= {"withinss": fit.withinss, "centers": centers, "labels": points.spread_out(labels)}
    return Report(
        lines,
        fields,
        {"cluster": fields["labels"]},
        lambda canvas: jaxclust.plot.clusters(fit, ax=canvas.subplots()),
    )


def _choice(path: "jaxclust.ClusterPath") -> list[str]:
    ks = range(1, len(path.losses) + 1)
    columns = [
        ("k", ks),
        ("loss", figures(path.losses)),
        ("explained", [f"{share:z.1%}" for share in path.r_squared]),
        ("index", [*figures(path.hartigan, 3), ""]),
        ("", ["<" * (k == int(path.k)) for k in ks]),
    ]
    return [
        "",
        "Hartigan's rule adds a cluster while the index exceeds 10:",
        "",
        *tabulate(columns),
    ]
