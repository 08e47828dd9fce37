"""What `jaxclust segment` asks of the library: the tests, the segments and the intervals."""

import argparse
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxclust
from jaxclust.cli.commands.batches import solve_each
from jaxclust.core.status import MEANINGS, Status, is_fatal
from jaxclust.costs.named import resolve_cost
from jaxclust.tables.wording import counted, listed

_MAX_K = 10
# The draws that a series gets by default, and the longest series that gets them under cost l2.
_DRAWS = ((9999, 400), (999, 2000))
# How many times shorter a series must be, for another cost to take about as long.
_SLOWER = {"l2": 1, "poisson": 2, "exponential": 2, "bernoulli": 2}
_SLOWEST = 3


@dataclasses.dataclass(eq=False)
class Series:
    """One series of a table, and what has been found about it so far.

    Attributes:
        rows: Its rows of the table, in time order.
        columns: The names of its columns.
        values: Its numbers `(n, d)`, and `x` the same after --scale.
        chosen_by: What set k: "k", "penalty", "significance" or "criterion".
        error: Why it could not be segmented.
    """

    name: str
    rows: np.ndarray
    columns: list[str]
    values: np.ndarray
    x: np.ndarray
    path: Any = None
    test: Any = None
    draws: int = 0
    fit: Any = None
    chosen_by: str | None = None
    intervals: Any = None
    error: str | None = None

    @property
    def observed(self) -> int:
        """The rows without a missing value."""
        return int((~np.isnan(self.x).any(axis=1)).sum())

    @property
    def ends(self) -> np.ndarray:
        """The exclusive ends of its segments."""
        return self.fit.ends[: self.fit.k]


def default_max_k(n: int) -> int:
    """Ratios for k near n vary so wildly that testing them would hide real changes."""
    return min(max(n // 3, 2), _MAX_K)


def least_size(args: argparse.Namespace, d: int) -> int:
    """The fewest rows in a segment."""
    return args.min_size or resolve_cost(args.cost).min_size(d)


def analyse(series: list[Series], args: argparse.Namespace, notes: list[str]) -> None:
    """Fill in every series, or its `error`."""
    least = least_size(args, series[0].x.shape[1])
    for one in series:
        if (needed := (args.k or 1) * least) > one.observed:
            one.error = (
                f"it has {counted(one.observed, 'value')}, and {counted(args.k or 1, 'segment')} "
                f"of at least {counted(least, 'row')} would need {needed}"
            )
    for (max_k, draws), group in _grouped(series, lambda one: _plan(one, args, least)):
        if max_k > 1:
            test = {"key": args.seed, "draws": draws, "alpha": args.alpha}
            _solve(
                group,
                args,
                test=partial(
                    jaxclust.significance, max_k=max_k, null=args.null or "normal", **test
                ),
                path=partial(jaxclust.segment_path, max_k=max_k),
            )
            for one in group:
                one.draws = draws
    _choose(series, args)
    _report_limits(series, args, least, notes)
    if args.intervals:
        for k, group in _grouped(series, lambda one: int(one.fit.k)):
            if k > 1:
                call = partial(jaxclust.cut_intervals, k=k, key=args.seed, level=args.level)
                _solve(group, args, intervals=call)


def _grouped(series: Iterable[Series], key: Callable[[Series], Hashable]) -> Iterator[Any]:
    """The series without an error, grouped by their key."""
    groups: dict[Hashable, list[Series]] = {}
    for one in series:
        if one.error is None:
            groups.setdefault(key(one), []).append(one)
    return iter(groups.items())


def _solve(group: list[Series], args: argparse.Namespace, **calls: Callable[..., Any]) -> None:
    """Make each call on the group as one batch, and keep its results in the field of its name."""
    names, xs = [one.name for one in group], [one.x if args.joint else one.x[:, 0] for one in group]
    options = {"cost": args.cost, "min_size": args.min_size, "missing": "skip"}
    answers = solve_each(names, xs, *(partial(call, **options) for call in calls.values()))
    for field, results in zip(calls, answers, strict=True):
        for one, result in zip(group, results, strict=True):
            setattr(one, field, result)
            if is_fatal(result.status):
                one.error = MEANINGS[Status(result.status)]


def _plan(one: Series, args: argparse.Namespace, least: int) -> tuple[int, int]:
    """The most segments to test and the number of draws. With 1 segment there is no test."""
    wanted = args.max_k or max(default_max_k(one.observed), min(args.k or 0, 2 * _MAX_K))
    max_k = min(wanted, one.observed // least, one.observed - 1)
    draws = args.draws
    if draws is None:
        length = len(one.x) * _SLOWER.get(args.cost, _SLOWEST) * one.x.shape[1] ** 0.25
        draws = next((n for n, longest in _DRAWS if length <= longest), 999 if args.null else 0)
        draws = draws and max(draws, math.ceil(10 / args.alpha) - 1)
    return (max_k, draws) if draws else (1, 0)


def _choose(series: list[Series], args: argparse.Namespace) -> None:
    """Give each series its segments."""
    rest = []
    for one in series:
        if one.error is not None:
            continue
        if args.k:
            one.chosen_by = "k"
        elif args.penalty is not None:
            one.chosen_by = "penalty"
        else:
            one.chosen_by = "significance" if one.test else "criterion"
        if one.chosen_by == "significance":
            one.fit = one.test.segmentation
        elif args.k and one.path and args.k <= len(one.path.losses):
            one.fit = one.path.at(args.k)
        else:
            rest.append(one)
    if rest:
        options = {"k": args.k} if args.k else {"penalty": args.penalty, "max_k": args.max_k}
        _solve(rest, args, fit=partial(jaxclust.segment, **options))


def _report_limits(
    series: list[Series], args: argparse.Namespace, least: int, notes: list[str]
) -> None:
    solved = [one for one in series if one.error is None]
    untested = [one for one in solved if not one.test and args.draws != 0 and args.max_k != 1]
    rule = " k comes from a criterion that allows for autocorrelation." * (
        args.k is None and args.penalty is None
    )
    if long := [one.name for one in untested if one.observed > max(2 * least - 1, 2)]:
        notes.append(
            f"No p-values for {listed(long, 5)}: too long to simulate quickly.{rule} "
            "--draws 999 runs the test all the same."
        )
    if short := [one.name for one in untested if one.name not in long]:
        notes.append(f"No p-values for {listed(short, 5)}: too short to test.")
    tested = [one for one in solved if one.chosen_by == "significance"]
    if full := [one.name for one in tested if one.fit.k == len(one.path.losses)]:
        notes.append(
            f"The most segments that were tested are significant in {listed(full, 5)}. "
            "A higher --max-k may find more."
        )
