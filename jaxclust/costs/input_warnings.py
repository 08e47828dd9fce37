"""Warnings about series that can be segmented, but hardly as their owner meant."""

from typing import Any

import numpy as np

from jaxclust.core.inputs import Problems
from jaxclust.core.status import warn
from jaxclust.costs.base import Adapted, BaseCost, is_likelihood

_TIMES = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
_SAMPLED_SERIES, _SAMPLED_ROWS = 8, 1000
_DOMINANCE = 100  # of one column's noise variance over that of all others together


def warn_of_time_order(problems: Problems) -> None:
    """Warn if a pandas index holds dates that are out of order."""
    indices = problems.index if isinstance(problems.index, list) else [problems.index]
    for i, index in enumerate(indices):
        if index is not None and not _in_time_order(index):
            name = f"x[{i}]" if isinstance(problems.index, list) else "x"
            return warn(
                f"The dates of {name} are out of order, and its values are taken as they stand. "
                "Sort it with sort_index, or use jaxclust.detect, which sorts by time."
            )


def _in_time_order(index: Any) -> bool:
    if index.is_monotonic_increasing:
        return True
    known = index if index.nlevels > 1 else index.dropna()
    return known.inferred_type not in _TIMES or known.is_monotonic_increasing


def warn_of_one_column(problems: Problems, cost: BaseCost) -> None:
    """Warn if the cost adds up columns in their own units, and one's noise drowns the others.

    Noise is judged from differences of neighbours, in a sample. The loudest column is measured by
    their median and the others by their mean, so that a large step is no cause.
    """
    pooled = not (is_likelihood(cost) or isinstance(cost, Adapted))
    if problems.d == 1 or not pooled or problems.traced or problems.on_device:
        return
    chosen = range(0, problems.count, -(-problems.count // _SAMPLED_SERIES))
    with np.errstate(all="ignore"):
        parts = [np.diff(problems.x[i][:_SAMPLED_ROWS].astype(float), axis=0) for i in chosen]
        steps = np.abs(np.concatenate(parts))
        if not len(steps := steps[np.isfinite(steps).all(axis=1)]):
            return
        typical = np.median(steps, axis=0)
        column = int(typical.argmax())
        others = (np.delete(steps.mean(axis=0) / typical[column], column) ** 2).sum()
    if 0 < others < 1 / _DOMINANCE:
        name = problems.columns[column] if problems.columns else column
        warn(
            f"Column {name!r} of x carries the loss: its noise is {others**-0.5:,.0f} times that "
            "of the other columns, whose changes may go unseen. Put them on one scale with "
            "jaxclust.scale, or use jaxclust.detect."
        )
