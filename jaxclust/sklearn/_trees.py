"""Agglomerative clustering as an estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import validate_data

import jaxclust
from jaxclust.runtime.ragged import padding_lone_problems
from jaxclust.sklearn._adapt import FLOATS, cluster_count, standard_table


class Agglomerative(ClusterMixin, BaseEstimator):
    """A tree by `jaxclust.linkage`, cut by `jaxclust.cut_tree`.

    Args:
        n_clusters: The number of clusters, or None with `distance_threshold`.
        linkage: The `method` of `jaxclust.linkage`.
        distance_threshold: The height at or above which clusters stay apart.
        metric: As in `jaxclust.linkage`. A precomputed matrix must be square.
        beta: As in `jaxclust.linkage`.

    Attributes:
        labels_: The cluster of each row, numbered in order of first appearance.
        n_clusters_: How many there are.
        linkage_matrix_: The whole tree, for SciPy's `dendrogram` or another cut.
        children_: Its first two columns, and `distances_` its heights.
        n_leaves_: The number of rows.

    Examples:
        >>> from jaxclust.sklearn import Agglomerative
        >>> Agglomerative(2).fit_predict([[9], [0], [1], [8]]).tolist()
        [0, 1, 1, 0]
    """

    def __init__(
        self,
        n_clusters: int | None = 2,
        *,
        linkage: str = "ward",
        metric: Any = "euclidean",
        beta: float | None = None,
        distance_threshold: float | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.linkage = linkage
        self.metric = metric
        self.beta = beta
        self.distance_threshold = distance_threshold

    def fit(self, X: Any, y: Any = None) -> Self:
        """Build the tree of the rows of `X`, and cut it. `y` is ignored."""
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError("Set one of n_clusters and distance_threshold, and the other to None.")
        x = validate_data(self, X, dtype=FLOATS, ensure_min_samples=2)
        n, k = len(x), None if self.n_clusters is None else cluster_count(self.n_clusters, x)
        with padding_lone_problems():
            tree = jaxclust.linkage(
                standard_table(x, self.metric), self.linkage, metric=self.metric, beta=self.beta
            )[: n - 1]
            self.labels_ = jaxclust.cut_tree(tree, k, height=self.distance_threshold)[:n]
        self.linkage_matrix_, self.n_leaves_ = tree, n
        self.children_, self.distances_ = tree[:, :2].astype(np.intp), tree[:, 2]
        self.n_clusters_ = int(self.labels_.max()) + 1
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == "precomputed"
        return tags
