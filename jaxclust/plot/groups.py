"""Rows in groups: clusters as a scatter, and the balance of anticlusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxclust.core import frames
from jaxclust.core.arrays import as_numbers
from jaxclust.core.results import Result
from jaxclust.plot.common import GREY, axes, colours, data, legend, lone


class _Labelled(Result):
    """Bare labels, such as those of `cut_tree`, as a result."""

    labels: Any
    status: Any


def _grouped(result: Any, x: Any, problem: int | None) -> Any:
    if not isinstance(result, Result):
        if x is None:
            raise TypeError("Bare labels do not remember their rows. Pass those as x.")
        labels = as_numbers("labels", result)
        if labels.ndim not in (1, 2) or (labels % 1).any():
            raise ValueError("labels must hold a whole number for each row.")
        result = _Labelled(labels.astype(int), np.zeros(labels.shape[:-1], int))
    return lone(result, "labels", x, problem)


def clusters(
    result: Any,
    x: Any = None,
    *,
    columns: Sequence[Any] | None = None,
    problem: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows as points coloured by cluster, and mark each centre or medoid.

    More than two columns are projected on their first two principal components, and a precomputed
    matrix on its principal coordinates. One column is drawn against the cluster's number.

    Args:
        result: Any result with `labels`, or the labels themselves.
        x: The rows, if the result does not remember them.
        columns: Two columns to draw, by name or position, in place of the projection.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> fit = jaxclust.kmeans(jaxclust.datasets.combat_deaths(), 3, key=0)
        >>> jaxclust.plot.clusters(fit, columns=["us", "svn"]).get_ylabel()
        'svn'
    """
    result = _grouped(result, x, problem)
    values, weights, names = data(result)
    labels = result.labels[: len(values)]
    kept = (labels >= 0) & np.isfinite(values).all(axis=1)
    if frames.data_of(result).square:
        points, names = _principal_coordinates(values), ["coordinate 1", "coordinate 2"]
    elif columns is not None:
        pair = _positions(result, columns, values.shape[1])
        points, names = values[:, pair], [names[j] for j in pair]
    elif values.shape[1] > 2:
        points, names = _principal_components(values, kept)
    else:
        points = values
    ax = axes(ax, (6, 4.5))
    if points.shape[1] == 1:
        points, names = np.column_stack([points, labels]), [names[0], "cluster"]
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))

    found, codes = np.unique(labels[kept], return_inverse=True)
    palette = colours(len(found))
    size = float(np.clip(4000 / len(points), 1, 24))
    for code, colour in enumerate(palette):
        across, up = points[kept][codes == code].T
        ax.scatter(across, up, s=size, color=colour, alpha=0.75, linewidths=0, rasterized=size == 1)
    handles: list[Any] = [
        Line2D([], [], marker="o", linestyle="", color=colour) for colour in palette
    ]
    entries = [f"{label} ({size:,})" for label, size in zip(found, np.bincount(codes), strict=True)]
    if getattr(result, "medoids", None) is not None:
        across, up = points[result.medoids].T
        handles.append(ax.scatter(across, up, s=110, facecolors="none", edgecolors="black"))
        entries.append("medoid")
    elif hasattr(result, "centers"):
        w = weights[kept]
        across, up = (np.bincount(codes, w * c) / np.bincount(codes, w) for c in points[kept].T)
        handles.append(ax.scatter(across, up, s=70, marker="x", color="black"))
        entries.append("centre")
    ax.set(xlabel=names[0], ylabel=names[1])
    legend(ax, handles, entries, "cluster (rows)")
    return ax


def _positions(result: Any, columns: Sequence[Any], d: int) -> list[int]:
    names = frames.column_names(result, d)
    known = dict(enumerate(range(d))) | {name: j for j, name in enumerate(names)}
    if isinstance(columns, str) or len(columns) != 2 or any(c not in known for c in columns):
        raise ValueError(f"columns={columns!r} must be two of {names}.")
    return [known[column] for column in columns]


def _principal_components(values: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, list[str]]:
    centred = values - values[kept].mean(axis=0)
    _, spreads, directions = np.linalg.svd(centred[kept], full_matrices=kept.sum() < 2)
    shares = np.append((spreads / (spreads[0] or 1)) ** 2, 0)
    shares /= shares.sum() or 1
    names = [f"component {i + 1} ({shares[i]:.0%} of the variance)" for i in range(2)]
    return centred @ directions[:2].T, names


def _principal_coordinates(distances: np.ndarray) -> np.ndarray:
    """Classical scaling: points in the plane whose distances are near the given ones."""
    from scipy.linalg import eigh

    n, squares = len(distances), distances**2
    inner = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares.mean() - squares) / 2
    roots, vectors = eigh(inner, subset_by_index=(max(n - 2, 0), n - 1))
    return np.pad((vectors * np.sqrt(roots.clip(0)))[:, ::-1], [(0, 0), (0, 2 - len(roots))])


def balance(
    result: Any, x: Any = None, *, problem: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each group's mean and standard deviation in every column, in standard units.

    The groups are alike if their dots lie on the middle line and their bars end on the outer ones.

    Args:
        result: What `anticluster` returned, or the labels themselves.
        x: The rows, if the result does not remember them.
        problem: Which problem of a batch to draw.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> fit = jaxclust.anticluster(jaxclust.datasets.combat_deaths(), 3, key=0)
        >>> [label.get_text() for label in jaxclust.plot.balance(fit).get_yticklabels()]
        ['us', 'svn', 'third', 'enemy']
    """
    result = _grouped(result, x, problem)
    if frames.data_of(result).square:
        raise ValueError("A precomputed matrix has no columns to balance. Pass the rows as x.")
    values, _, names = data(result)
    labels = result.labels[: len(values)]
    table = pd.DataFrame(values[labels >= 0])
    groups = ((table - table.mean()) / table.std(ddof=0).replace(0, 1)).groupby(labels[labels >= 0])
    means, sds = groups.mean(), groups.std(ddof=0)
    k, d = means.shape

    ax, bars = axes(ax, (6, min(1.5 + d * min(0.2 + 0.1 * k, 1), 12))), []
    for place, style in ((-1, ":"), (0, "-"), (1, ":")):
        ax.axvline(place, color=GREY, linewidth=0.7, linestyle=style)
    for i, colour in enumerate(colours(k)):
        heights = np.arange(d) + 0.7 * ((i + 0.5) / k - 0.5)
        bars.append(
            ax.errorbar(
                means.iloc[i], heights, xerr=sds.iloc[i], fmt="o", color=colour, markersize=4
            )
        )
    ax.set_yticks(range(d), names)
    ax.set_ylim(d - 0.5, -0.5)
    ax.set_xlabel("mean ± SD, in SDs of all rows")
    legend(
        ax, bars, [f"{label} ({size:,})" for label, size in groups.size().items()], "group (rows)"
    )
    return ax
