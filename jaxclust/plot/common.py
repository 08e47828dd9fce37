"""What all plots share: the one problem to draw, its data, the axes and the colours."""

from typing import Any

import matplotlib as mpl
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxclust.core import frames
from jaxclust.core.checks import check_count
from jaxclust.core.results import Result, source_of
from jaxclust.core.status import Status, is_fatal

GREY = "0.45"
MOST_NAMED = 12  # entries in a legend


def lone(result: Any, fields: str, x: Any, problem: int | None) -> Any:
    """One problem's result in NumPy, remembering its data. It must have the named `fields`."""
    if not isinstance(result, Result) or not all(hasattr(result, f) for f in fields.split()):
        raise TypeError(
            f"This plot needs a result with {', '.join(fields.split())}, "
            f"not a {type(result).__name__}."
        )
    result = frames.with_data(result, x)
    if frames.is_batch(result):
        if result.status.ndim > 1:
            raise ValueError("This result has several batch axes. Index it with jax.tree.map.")
        count = len(result.status)
        if problem is None or check_count("problem", problem, 0) >= count:
            raise ValueError(
                f"This result holds {count} problems. Pass problem=, from 0 to {count - 1}."
            )
        result = frames.problem_of(result, problem)
    elif problem is not None:
        raise ValueError(f"problem={problem} is given, but this result is not a batch.")
    if is_fatal(result.status):
        raise ValueError(
            f"The status is {Status(result.status).name}, so there is nothing to draw."
        )
    return result


def data(result: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A lone result's rows `(n, d)`, their weights, and its columns' names ("" for none)."""
    source = frames.data_of(result)
    x = np.asarray(source.x[0], float)
    labels = getattr(result, "labels", None)
    if labels is not None and (len(labels) < len(x) or (labels[len(x) :] >= 0).any()):
        raise ValueError(f"x has {len(x)} rows, but the result labels {len(labels)}.")
    weights = np.ones(len(x)) if source.weights is None else np.asarray(source.weights[0], float)
    names = frames.column_names(result, x.shape[1])
    if names is not getattr(source_of(result), "columns", None):
        return x, weights, [f"column {j}" for j in names] if len(names) > 1 else [""]
    return x, weights, [literal(name) for name in names]


def literal(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    """The user's axes or new ones, without the top and right lines."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colours(count: int) -> list[Any]:
    """Distinct colours: the style's own, or more where it has too few."""
    cycle = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(cycle):
        return cycle[:count]
    return list(mpl.colormaps["turbo"](np.arange(count) * 0.618034 % 1 * 0.9 + 0.05))


def legend(ax: Axes, handles: list[Any], names: list[str], title: str | None = None) -> None:
    """A legend to the right of the axes, unless it would be too long to read."""
    if len(handles) <= MOST_NAMED:
        ax.legend(
            handles,
            names,
            title=title,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            alignment="left",
        )


def row_places(ax: Axes, index: pd.Index, ties: bool = False) -> np.ndarray:
    """Where the rows lie along the axis, which is set up to show their labels."""
    numbered = isinstance(index, pd.RangeIndex)
    ax.set_xlabel(literal(index.name) if index.name is not None else "row" * numbered)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if (ties or index.is_unique) and index.is_monotonic_increasing:
        if isinstance(index, pd.DatetimeIndex):
            ax.xaxis_date(index.tz)
            locator = ax.xaxis.get_major_locator()
            formatter = matplotlib.dates.ConciseDateFormatter(locator, index.tz)
            formatter.offset_formats[2] = "%Y"  # the last tick's month would seem to label all
            ax.xaxis.set_major_formatter(formatter)
            return matplotlib.dates.date2num(index.tz_convert(None) if index.tz else index)
        if index.dtype.kind in "iuf":
            ax.xaxis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=index.dtype.kind != "f")
            )
            return index.to_numpy(float)

    def label(place: float, _: Any) -> str:
        return literal(index[int(place)]) if place % 1 == 0 and 0 <= place < len(index) else ""

    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(label))
    return np.arange(len(index), dtype=float)
