"""`jaxclust tree`."""

import argparse

import numpy as np

import jaxclust
from jaxclust.cli.commands.points import read_points
from jaxclust.cli.report import Report, figures, tabulate
from jaxclust.tables.reading.table import Table
from jaxclust.tables.wording import counted

_SHOWN_MERGES = 10


def run(args: argparse.Namespace, table: Table) -> Report:
    """Build the tree, and cut it if -k or --height says where."""
    cut = args.k is not None or args.height is not None
    if args.out and not cut:
        raise ValueError("--out writes each row's cluster, so it needs -k or --height.")
    points = read_points(table, args)
    if len(points.rows) < 2:
        raise ValueError("A tree needs at least 2 complete rows, and there is 1.")
    z = jaxclust.linkage(
        points.x, args.method, metric=args.metric, beta=args.beta, weights=points.weights
    )
    names = points.names()
    lines, fields = points.describe()
    fields |= {"method": args.method, "leaves": points.rows, "linkage": z}
    added = {}
    if cut:
        labels = np.asarray(jaxclust.cut_tree(z, args.k, height=args.height))
        sizes, centers = np.bincount(labels), points.means(labels)
        lines += [
            "",
            counted(len(sizes), "cluster") + ("" if points.is_matrix else " and their means"),
        ]
        lines += ["", *points.by_group("cluster", labels, [], centers)]
        added["cluster"] = points.spread_out(labels)
        fields |= {"k": len(sizes), "sizes": sizes, "labels": added["cluster"]}
        fields |= {} if points.is_matrix else {"centers": centers}
    lines += ["", f"The last merges ({args.method} linkage, {args.metric} distance)", ""]
    return Report(
        lines + _last_merges(z, names),
        fields,
        added,
        lambda canvas: jaxclust.plot.dendrogram(
            z, args.k, height=args.height, labels=names, ax=canvas.subplots()
        ),
    )


def _last_merges(z: np.ndarray, names: list[str]) -> list[str]:
    def side(node: float) -> str:
        leaf = int(node) < len(names)
        return names[int(node)] if leaf else counted(int(z[int(node) - len(names), 3]), "row")

    last = z[::-1][:_SHOWN_MERGES]
    return tabulate(
        [
            ("clusters left", range(1, len(last) + 1)),
            ("height", figures(last[:, 2])),
            ("joins", [side(node) for node in last[:, 0]]),
            ("with", [side(node) for node in last[:, 1]]),
        ]
    )
