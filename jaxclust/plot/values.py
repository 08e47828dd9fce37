"""The values of one variable: its classes and its density."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from jaxclust.core.results import source_of
from jaxclust.plot.common import GREY, axes, data, legend, lone

_MOST_TICKS = 2000  # in a rug


def classes(
    result: Any,
    x: Any = None,
    *,
    bins: Any = None,
    problem: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram coloured by class, with a line at each break.

    Args:
        result: What `natural_breaks` returned.
        x: The values, if the result does not remember them.
        bins: Anything that `numpy.histogram` takes. By default from 20 to 80 bins.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> deaths = jaxclust.datasets.combat_deaths()["us"]
        >>> jaxclust.plot.classes(jaxclust.natural_breaks(deaths, 3)).get_xlabel()
        'us'
    """
    result = lone(result, "labels edges k", x, problem)
    values, weights, names = data(result)
    labels, k = result.labels[: len(values)], int(result.k)
    counted = (labels >= 0) & (weights > 0)
    values, weights, labels = values[counted, 0], weights[counted], labels[counted]
    if bins is None:
        bins = int(np.clip(3 * np.sqrt(len(values)), 20, 80))
    edges = np.histogram_bin_edges(values, bins)

    ax, below, bars, spans = axes(ax), np.zeros(len(edges) - 1), [], []
    for label, colour in enumerate(mpl.colormaps["viridis"](np.linspace(0.1, 0.9, k))):
        own = values[labels == label]
        heights = np.histogram(own, edges, weights=weights[labels == label])[0]
        bars.append(ax.stairs(below + heights, edges, baseline=below, fill=True, color=colour))
        below = below + heights
        spans.append(f"{own.min():.6g} to {own.max():.6g}")
        if label:
            ax.axvline(
                (result.edges[label] + own.min()) / 2, color=GREY, linewidth=0.7, linestyle=":"
            )
    ax.set(xlabel=names[0], ylabel="count" if (weights == 1).all() else "weight")
    ax.set_ylim(0, 1.05 * max(below.max(), np.finfo(float).tiny))
    legend(ax, bars, spans)
    return ax


def density(
    result: Any, x: Any = None, *, problem: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a modal density, above a tick for each value.

    Its peaks stand on the narrowest gaps and can be very tall. The scale is then logarithmic.

    Args:
        result: What `modal_density` returned.
        x: The values, if the result does not remember them. Without any there are no ticks.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> fit = jaxclust.modal_density([0, 1, 1.5, 2.5, 7, 8, 8.5, 10], 2)
        >>> jaxclust.plot.density(fit).get_ylabel()
        'density'
    """
    result = lone(result, "edges heights", x, problem)
    real = np.diff(result.edges) > 0  # the rest is padding
    heights, edges = result.heights[real], np.append(result.edges[0], result.edges[1:][real])
    ax = axes(ax)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.25)
    ax.stairs(heights, edges, color="C0")
    order = np.argsort(heights)
    mass = np.cumsum((heights * np.diff(edges))[order])
    if heights.max() > 10 * heights[order][np.searchsorted(mass, mass[-1] / 2)]:
        ax.set_yscale("log")
    if source_of(result) is not None:
        values, _, names = data(result)
        ticks = np.sort(values[:, 0])[:: -(-len(values) // _MOST_TICKS)]
        ax.vlines(ticks, 0, 0.03, colors=GREY, linewidth=0.6, transform=ax.get_xaxis_transform())
        ax.set_xlabel(names[0])
    ax.set_ylabel("density")
    return ax
