"""`--certify`, for `jaxclust kmeans` and `jaxclust medoids`."""

import argparse
from typing import Any

import jaxclust
from jaxclust.cli.commands.points import Points
from jaxclust.cli.report import figure


def check(args: argparse.Namespace) -> None:
    """Refuse flags that do not go together, before any work is done."""
    if args.seconds is not None and not args.certify:
        raise ValueError("--seconds is the time limit of --certify. Add --certify.")
    if args.certify and args.weights is not None:
        raise ValueError("--certify has no bound for weighted rows. Drop one of it and --weights.")


def certify(
    points: Points, fit: Any, **options: Any
) -> tuple["jaxclust.Certificate | None", list[str], dict[str, Any]]:
    """The certificate if its partition is better than `fit`, a summary's lines, and JSON fields."""
    args = points.args
    if not args.certify:
        return None, [], {}
    if args.seconds is not None:
        options["seconds"] = args.seconds
    proof = jaxclust.certify(points.x, len(fit.sizes), labels=fit.labels, key=args.seed, **options)
    bound = f"the lower bound is {figure(float(proof.lower_bound))}"
    if proof.proved:
        lines = [f"Proved optimal to within 0.01%: {bound}."]
    else:
        lines = [f"Not proved optimal: {bound}, a gap of {proof.gap:.2%}. Raise --seconds."]
    better = proof.loss < fit.loss * (1 - 1e-12)
    if better:
        lines.append(f"The proof improved on the search, whose loss was {figure(float(fit.loss))}.")
    fields = {"lower_bound": proof.lower_bound, "gap": proof.gap, "proved": proof.proved}
    return proof if better else None, lines, fields
