"""A series with what `detect` found in it."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclust.core.arrays import as_numbers
from jaxclust.core.checks import check_count
from jaxclust.core.results import remember, source_of
from jaxclust.detection.results import Changes, Model
from jaxclust.detection.timeline import elapsed
from jaxclust.plot.common import GREY, axes, literal, row_places

_MOST_DOTS = 400
_MOST_SEASONS = 60  # more would paint over the data
_MOST_LABELS = 6


def changes(
    result: Changes,
    x: Any = None,
    *,
    problem: int | None = None,
    column: Any = None,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a series, its fit, its outliers, and each change with the interval for its place.

    The horizontal axis has the series' dates or times. Changes that noise could explain are grey.

    Args:
        result: What `detect` returned.
        x: The values in time order, if the result does not remember them.
        problem: Which series of a batch to draw.
        column: Which of several columns to draw, by name or number. By default the one whose fit
            moves most beside its noise.
        legend: Whether to name the parts of the picture below it.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> visits = jaxclust.datasets.web_visits()
        >>> jaxclust.plot.changes(jaxclust.detect(visits)).get_ylabel()
        'visits'
    """
    one = _lone(result, problem)
    values = one.values if x is None else as_numbers("x", x)
    if values is None:
        raise ValueError("This result has lost its data to jit, vmap or tree.map. Pass it as x=.")
    if len(values) != len(one.labels):
        raise ValueError(f"x has {len(values)} rows, but the result labels {len(one.labels)}.")
    j, name = _column(one, column)
    y, fitted = (np.asarray(a, float).reshape(len(values), -1)[:, j] for a in (values, one.fitted))
    ax = axes(ax, (9, 3.8))
    places = row_places(ax, _index(one), ties=one.time is not None)
    ax.set_ylabel(name)

    marker = "o" * (len(y) <= _MOST_DOTS)
    kept = _broken(places, np.where(one.outliers, np.nan, y), one.outliers)
    ax.plot(*kept, color=GREY, alpha=0.7, linewidth=0.6, marker=marker, markersize=2, label="data")
    _draw_fit(ax, one, j, places, fitted)
    _draw_outliers(ax, places[one.outliers], y[one.outliers])
    _draw_changes(ax, one, places)
    ax.margins(x=0.01, y=0.1)
    ax.set_title(verdict(one), loc="left", fontsize="medium")
    if legend:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 6}
        ax.legend(frameon=False, fontsize="small", **below)
    return ax


def verdict(one: Changes) -> str:
    """The count of a lone series' changes, and its p-value."""
    count, p = int(one.k) - 1, float(one.p_value)
    found = f"{count or 'no'} change{'s' * (count > 1)}"
    doubt = " that noise could explain" * bool(count and p > one.alpha)
    return f"{found}{doubt}, {'p < 1e-9' if p < 1e-9 else f'p = {p:.2g}'}"


def _lone(result: Changes, problem: int | None) -> Changes:
    if not isinstance(result, Changes):
        raise TypeError(f"This plot needs the result of detect, not a {type(result).__name__}.")
    one = remember(jax.tree.map(np.asarray, result), source_of(result))
    if one.status.ndim > 1:
        raise ValueError("This result has several batch axes. Index it with jax.tree.map.")
    if one.status.ndim:
        count = len(one.status)
        if problem is None or check_count("problem", problem, 0) >= count:
            raise ValueError(f"This result holds {count} series. Pass problem=, up to {count - 1}.")
        one = one[problem]
    elif problem is not None:
        raise ValueError(f"problem={problem} is given, but this result is not a batch.")
    if one.status:
        raise ValueError(f"There is nothing to draw, since {one.reason}.")
    return one


def _column(one: Changes, column: Any) -> tuple[int, str]:
    """The number and the name of the column to draw."""
    fitted = one.fitted.reshape(len(one.labels), -1)
    d, names = fitted.shape[1], getattr(source_of(one), "columns", None)
    if names is None or None in names or len(names) != d:
        names = [f"column {j}" for j in range(d)] if d > 1 else [""]
    if column is None:
        noise = one.spreads[: one.k].reshape(-1, d).mean(axis=0)
        moves = np.abs(one.sizes[: one.k - 1]).reshape(-1, d).sum(axis=0)
        j = int(np.argmax(moves / np.where(noise > 0, noise, 1)))
    elif column in names:
        j = names.index(column)
    elif column in range(d):
        j = column
    else:
        raise ValueError(f"column={column!r} is none of {names}, nor a number below {d}.")
    return j, literal(names[j])


def _index(one: Changes) -> pd.Index:
    source = source_of(one)
    if one.time is None:
        index = getattr(source, "index", None)
        return pd.RangeIndex(len(one.labels)) if index is None else index
    if one.time.dtype.kind == "m":
        return pd.Index(one.time / np.timedelta64(1, "h"), name="hours")
    if source.zone is not None:
        return pd.DatetimeIndex(one.time, tz="UTC").tz_convert(source.zone)
    return pd.Index(one.time)


def _broken(places: np.ndarray, y: np.ndarray, skipped: Any) -> tuple[Any, Any]:
    """A line's points, which pass over the skipped rows but not over long gaps in time."""
    gaps = np.diff(places)
    long = np.flatnonzero(gaps > 3.5 * np.median(gaps[gaps > 0] if gaps.any() else 1)) + 1
    kept = ~np.insert(skipped, long, False)
    return np.insert(places, long, np.nan)[kept], np.insert(y, long, np.nan)[kept]


def _draw_fit(ax: Axes, one: Changes, j: int, places: np.ndarray, fitted: np.ndarray) -> None:
    """Each segment's level or line, with the season or the spread around it."""
    time = np.arange(len(places)) if one.time is None else elapsed(one.time)
    ends = one.ends[: one.k]
    slopes, spreads, before, after = (
        field.reshape(len(field), one.fitted.size // len(places))[:, j]
        for field in (one.slopes, one.spreads, one.before, one.after)
    )
    seasonal = one.period > 0 and time[-1] <= _MOST_SEASONS * one.period
    name = "trend" if one.model == Model.TREND else "level"
    for i, rows in enumerate(map(slice, [0, *ends[:-1]], ends)):
        hidden = "_" * (i > 0)  # matplotlib keeps such a label out of the legend
        if not one.period > 0:
            line = fitted[rows]
        elif one.k == 1:
            line = slopes[0] * time + np.nanmean(fitted - slopes[0] * time)
        else:
            level, row = (after[i - 1], ends[i - 1]) if i else (before[0], ends[0])
            line = level + slopes[i] * (time[rows] - time[row])
        if seasonal:
            style: dict[str, Any] = {"color": "C0", "alpha": 0.55, "linewidth": 0.9}
            curve = _broken(places[rows], fitted[rows], np.zeros(len(line), bool))
            ax.plot(*curve, label=f"{hidden}fit with season", **style)
        if one.model == Model.SPREAD:
            band = (fitted[rows] - 2 * spreads[i], fitted[rows] + 2 * spreads[i])
            ax.fill_between(
                places[rows], *band, color="C0", alpha=0.15, lw=0, label=f"{hidden}±2 SD"
            )
        ax.plot(places[rows], line, color="C0", linewidth=2.2, zorder=3, label=hidden + name)


def _draw_outliers(ax: Axes, places: np.ndarray, y: np.ndarray) -> None:
    """Rings, or arrows at the edge for those so far out that they would flatten the rest."""
    if not len(y):
        return
    low, high = ax.get_ylim()
    low, high = low - (high - low), high + (high - low)
    near = (low <= y) & (y <= high)
    style: dict[str, Any] = {"color": "C3", "fillstyle": "none", "markersize": 6, "zorder": 4}
    if near.any():
        ax.plot(places[near], y[near], "o", label="outlier", **style)
    style |= {"clip_on": False, "transform": ax.get_xaxis_transform()}
    for far, edge, marker in ((y > high, 1, "^"), (y < low, 0, "v")):
        if far.any():
            ax.plot(places[far], np.full(far.sum(), edge), marker, label="far outlier", **style)


def _draw_changes(ax: Axes, one: Changes, places: np.ndarray) -> None:
    colour = "C1" if one.p_value <= one.alpha else GREY
    count, labels = int(one.k) - 1, getattr(source_of(one), "index", None)
    index = _index(one) if labels is None else labels
    crowded = count > _MOST_LABELS or np.any(np.diff(places[one.ends[:count]]) < np.ptp(places) / 8)
    for i, (row, low, high) in enumerate(zip(one.ends[:count], one.low, one.high, strict=False)):
        label = "_" * (i > 0) + f"change, {100 * (1 - one.alpha):.3g}% interval"
        # A change at row i lies between rows i - 1 and i.
        ax.axvspan(places[low - 1], places[high], color=colour, alpha=0.25, lw=0, label=label)
        ax.axvline(places[row], color=colour, linewidth=1)
        if not crowded:
            late = places[row] > places[0] + 0.88 * np.ptp(places)
            ax.annotate(
                literal(index[row]).removesuffix(" 00:00:00"),
                (places[row], 1),
                (-4 if late else 4, -2),
                ("data", "axes fraction"),
                "offset points",
                ha="right" if late else "left",
                va="top",
                color=colour,
                fontsize="small",
            )
