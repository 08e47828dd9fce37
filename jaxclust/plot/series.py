"""A series with its segments, and the losses and ratios that choose their number."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxclust.core import frames
from jaxclust.core.checks import check_fraction
from jaxclust.plot.common import GREY, axes, colours, data, legend, lone, row_places

_MOST_DOTS = 150


def segments(
    result: Any,
    x: Any = None,
    *,
    intervals: Any = None,
    problem: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a series, the mean of each segment, the cuts, and their intervals.

    The horizontal axis has the index of a pandas series, and else the row numbers.

    Args:
        result: What `segment` or `significance` returned.
        x: The series, if the result does not remember it.
        intervals: What `cut_intervals` returned. Each interval is shaded.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> times = jaxclust.datasets.olympic_100m()
        >>> jaxclust.plot.segments(jaxclust.segment(times, 3)).get_xlabel()
        'year'
    """
    result = lone(getattr(result, "segmentation", result), "ends k", x, problem)
    table, (values, _, names) = result.to_frame(), data(result)
    ends = result.ends[: result.k]
    spans = None if intervals is None else lone(intervals, "cuts low high", None, problem)
    if spans is not None and spans.high.max(initial=0) >= len(values):
        raise ValueError("intervals belongs to a longer series than this one.")

    ax = axes(ax, (8, 3.2))
    places = row_places(ax, frames.row_labels(result, len(values)))
    gaps = np.diff(places) if len(places) > 1 else np.ones(1)
    borders = np.append(
        places[0] - gaps[0] / 2, places + np.append(gaps, gaps[-1])[: len(places)] / 2
    )
    edges = borders[np.append(0, ends)]
    means = table.to_numpy()[:, 3::2].astype(float)
    several, marker, lines = len(names) > 1, "o" * (len(values) <= _MOST_DOTS), []
    for column, mean, colour in zip(values.T, means.T, colours(len(names)), strict=True):
        style: dict[str, Any] = {"color": colour, "alpha": 0.5} if several else {"color": GREY}
        ax.plot(places, column, linewidth=0.8, marker=marker, markersize=2.5, **style)
        lines.append(ax.hlines(mean, edges[:-1], edges[1:], colors=colour, linewidth=2.5, zorder=3))
    for edge in edges[1:-1]:
        ax.axvline(edge, color=GREY, linewidth=0.7, linestyle=":")
    if spans is not None:
        for low, high in zip(spans.low, spans.high, strict=True):
            # A cut at row i lies between rows i - 1 and i.
            ax.axvspan(places[low - 1], places[high], color="C1", alpha=0.2, linewidth=0)
    ax.set_xlim(borders[0], borders[-1])
    if several:
        legend(ax, lines, names)
    else:
        ax.set_ylabel(names[0])
    return ax


def losses(
    path: Any,
    null: Any = None,
    *,
    alpha: float = 0.05,
    problem: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the loss for each k and, on a second scale, the root ratios against their null band.

    For each k the band holds all but a share `alpha` of the null's ratios. The dashed line is the
    critical value of the largest ratio: a ratio above it is significant.

    Args:
        path: What `segment_path` returned, or None for the band alone. The result of `kmeans_path`
            gives the losses alone.
        null: What `null_distribution` returned for the series' length and cost.
        alpha: The level of the band and of the critical value.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> path = jaxclust.segment_path(jaxclust.datasets.olympic_100m(), 5)
        >>> jaxclust.plot.losses(path, jaxclust.null_distribution(16, 5, key=0)).get_ylabel()
        'loss'
    """
    alpha = check_fraction("alpha", alpha)
    if path is None and null is None:
        raise TypeError("losses needs a path, a null distribution or both.")
    path = None if path is None else lone(path, "losses", None, problem)
    draws = None if null is None else lone(null, "root_ratios", None, None).root_ratios
    ratios = getattr(path, "msq_ratios", None)
    if draws is not None and draws.ndim != 2:
        raise TypeError("null must be what null_distribution returned.")
    if draws is not None and path is not None and (ratios is None or len(ratios) != draws.shape[1]):
        raise ValueError("null needs the result of segment_path, with the same max_k as its own.")

    ax = second = axes(ax)
    ax.set_xlabel("k")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawn: dict[str, Any] = {}
    if path is not None:
        ks = np.arange(1, len(path.losses) + 1)
        drawn["loss"] = ax.plot(ks, _finite(path.losses), "o-", color=GREY, markersize=4)[0]
        ax.set_ylabel("loss")
        if (path.losses >= 0).all():  # a log likelihood has no natural zero
            ax.set_ylim(bottom=0)
        if ratios is None or not len(ratios):
            return ax
        second = ax.twinx()
        second.spines[["top", "left"]].set_visible(False)
        roots = np.sqrt(ratios)
        drawn["root ratio"] = second.plot(ks[1:], _finite(roots), "s", color="C0", zorder=3)[0]
        for k in ks[1:][np.isinf(roots)]:  # a perfect fit lies off the scale
            second.plot(
                k, 1, "^", color="C0", clip_on=False, transform=second.get_xaxis_transform()
            )
    if draws is not None:
        drawn |= _band(second, draws, alpha)
    second.set_ylabel("root ratio")
    second.set_ylim(0, 1.3 * second.get_ylim()[1])
    second.legend(drawn.values(), drawn.keys(), loc="upper right", frameon=False, fontsize="small")
    return ax


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _band(ax: Axes, draws: np.ndarray, alpha: float) -> dict[str, Any]:
    low, high = _finite(
        np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
    )
    ks = np.arange(2, draws.shape[1] + 2)
    band = ax.bar(ks, high - low, 1, low, color="C0", alpha=0.2, linewidth=0)
    critical = np.quantile(draws.max(axis=1), 1 - alpha, method="inverted_cdf")
    line = ax.plot([1.5, ks[-1] + 0.5], [critical] * 2, color="C3", linestyle="--", linewidth=1)[0]
    return {f"{100 - 100 * alpha:g}% of noise": band, f"significant at {100 * alpha:g}%": line}
