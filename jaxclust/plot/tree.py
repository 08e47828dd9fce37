"""A linkage matrix as a dendrogram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

import jaxclust
from jaxclust.core.arrays import as_numbers
from jaxclust.core.checks import check_count
from jaxclust.plot.common import GREY, axes, colours, literal

_MOST_LABELS = 100


def dendrogram(
    z: Any,
    k: int | None = None,
    *,
    height: float | None = None,
    labels: Sequence[Any] | None = None,
    max_leaves: int = 50,
    ax: Axes | None = None,
) -> Axes:
    """Draw a tree, coloured by the clusters that `cut_tree` gives for `k` or `height`.

    Args:
        z: One matrix of `linkage`, or of SciPy.
        k: Cut the tree into this many clusters.
        height: Or cut it at this height. By default it is not cut.
        labels: A name for each row, such as a table's index. By default the row numbers.
        max_leaves: A larger tree shows only its last merges. A leaf that stands for several rows
            has their count in brackets.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust
        >>> z = jaxclust.linkage([1, 2, 6, 8], "single")
        >>> ax = jaxclust.plot.dendrogram(z, 2, labels=["a", "b", "c", "d"])
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['a', 'b', 'c', 'd']
    """
    z = _one_tree(z)
    n, children = len(z) + 1, z[:, :2].astype(int)
    names = list(range(n) if labels is None else labels)
    if len(names) != n:
        raise ValueError(f"labels has {len(names)} entries, but the tree has {n} leaves.")
    first = max(n - check_count("max_leaves", max_leaves, 2), 0)  # the first merge that is drawn

    cluster = np.full(2 * n - 1, -1)  # of each node; -1 above the cut
    if k is not None or height is not None:
        cluster[:n] = jaxclust.cut_tree(z, k, height=height)
        for node, (left, right) in enumerate(children, n):
            cluster[node] = cluster[left] if cluster[left] == cluster[right] else -1
    palette = [*colours(cluster.max() + 1), GREY if cluster.max() >= 0 else "C0"]

    leaves, pending = [], [2 * n - 2]
    while pending:
        if (node := pending.pop()) < n + first:
            leaves.append(node)
        else:
            pending += children[node - n, ::-1].tolist()
    places = {node: (float(i), 0.0) for i, node in enumerate(leaves)}
    lines, tints = [], []
    for node in range(n + first, 2 * n - 1):
        pair, top = children[node - n], z[node - n, 2]
        places[node] = (places[pair[0]][0] + places[pair[1]][0]) / 2, top
        for child in pair:
            corner = places[child][0], top
            lines += [[places[child], corner], [corner, places[node]]]
            tints += [palette[cluster[child]], palette[cluster[node]]]

    ax = axes(ax, (8, 4))
    ax.add_collection(LineCollection(lines, colors=tints, linewidths=1.2))
    ax.set(xlim=(-1, len(leaves)), ylim=(0, 1.05 * (z[:, 2].max() or 1)), ylabel="height")
    if height is not None:
        ax.axhline(height, color=GREY, linewidth=0.7, linestyle="--")
    texts = [literal(names[node]) if node < n else f"({z[node - n, 3]:,.0f})" for node in leaves]
    texts = texts if len(texts) <= _MOST_LABELS else []
    room = 72 * ax.bbox.width / ax.figure.dpi / (len(leaves) + 1)  # points for each leaf
    size = float(np.clip(0.9 * room, 4, 9))
    crowded = 0.65 * size * max(map(len, texts), default=0) > room
    ax.set_xticks(range(len(texts)), texts, rotation=90 * crowded, fontsize=size)
    ax.tick_params(axis="x", length=0)
    ax.spines["bottom"].set_visible(False)
    return ax


def _one_tree(z: Any) -> np.ndarray:
    """The matrix without the rows that pad it in a batch."""
    z = np.asarray(as_numbers("z", z), float)
    if z.ndim != 2 or z.shape[1] != 4:
        raise ValueError(
            f"z has shape {z.shape}, but one tree has (n - 1, 4). Of a batch pass z[i]."
        )
    z = z[~np.isnan(z).all(axis=1)]
    n, nodes = len(z) + 1, z[:, :2]
    each_once = np.array_equal(np.sort(nodes, axis=None), np.arange(2 * n - 2))
    if not (len(z) and each_once and (nodes.max(axis=1) < np.arange(n, 2 * n - 1)).all()):
        raise ValueError("z is not a linkage matrix with at least one merge.")
    return z
