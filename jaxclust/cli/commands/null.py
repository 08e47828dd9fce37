"""`jaxclust null`."""

import argparse

import numpy as np

import jaxclust
from jaxclust.cli.commands.inference import default_max_k, least_size
from jaxclust.cli.report import Report, tabulate
from jaxclust.tables.wording import counted

_LEVELS = (0.5, 0.9, 0.95, 0.99)


def run(args: argparse.Namespace) -> Report:
    """Simulate the root ratios of noise, and tabulate them."""
    max_k = args.max_k or max(min(default_max_k(args.n), args.n // least_size(args, args.d)), 2)
    null = jaxclust.null_distribution(
        args.n,
        max_k,
        key=args.seed,
        draws=args.draws,
        d=args.d,
        cost=args.cost,
        min_size=args.min_size,
    )
    ratios = np.asarray(null.root_ratios, float)
    every = np.column_stack([ratios, np.fmax.reduce(ratios, axis=1)])
    with np.errstate(invalid="ignore"):  # a perfect fit has an infinite ratio
        statistics = {
            "mean": every.mean(axis=0),
            "sd": every.std(axis=0, ddof=min(args.draws - 1, 1)),
        }
    points = np.quantile(every, _LEVELS, axis=0, method="inverted_cdf")
    statistics |= {f"{level:.0%}": row for level, row in zip(_LEVELS, points, strict=True)}
    ks = list(range(2, max_k + 1))
    columns = [
        ("SD" if name == "sd" else name, [f"{value:.2f}" for value in row])
        for name, row in statistics.items()
    ]
    lines = [
        f"Root ratios of {counted(args.draws, 'series', 'series')} of noise: {args.n:,} rows, "
        f"{counted(args.d, 'column')}, cost {args.cost}",
        "",
        *tabulate([("k", [*ks, "largest"]), *columns]),
        "",
        f"A change is significant at 5% if any ratio exceeds {statistics['95%'][-1]:.2f}.",
    ]
    fields = {"n": args.n, "d": args.d, "cost": args.cost, "draws": args.draws, "k": ks}
    fields |= {name: row[:-1] for name, row in statistics.items()}
    fields["largest"] = {name: row[-1] for name, row in statistics.items()}
    return Report(
        lines,
        fields,
        {f"k{k}": column for k, column in zip(ks, ratios.T, strict=True)},
        lambda canvas: jaxclust.plot.losses(None, null, ax=canvas.subplots()),
    )
