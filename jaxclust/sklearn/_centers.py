"""Estimators whose clusters have a centre, so that new rows can be assigned."""

from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_array, gen_batches
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

import jaxclust
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime.ragged import padding_lone_problems
from jaxclust.sklearn._adapt import (
    FLOATS,
    cluster_count,
    key_from,
    standard_table,
    standard_weights,
    weights_for,
)

# SciPy's distances to a few centres are as exact as ours, and compile nothing.
_SCIPY_NAMES = {
    "euclidean": "euclidean",
    "sqeuclidean": "sqeuclidean",
    "manhattan": "cityblock",
    "chebyshev": "chebyshev",
}
_BATCH_ROWS = 2**14


class _Centered(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """`predict`, `transform` and `score` from the distances to the centres."""

    _loss_power = 1

    def _distances(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=FLOATS, reset=False)

    def _reduced(self, x: np.ndarray, reduce: Any) -> np.ndarray:
        batches = gen_batches(len(x), _BATCH_ROWS)
        return np.concatenate([reduce(self._distances(x[rows]), axis=1) for rows in batches])

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each centre."""
        x = self._checked(X)
        return self._distances(x).astype(x.dtype)

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row's nearest centre."""
        return self._reduced(self._checked(X), np.argmin).astype(np.int32)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the loss of these rows about the fitted centres."""
        x = self._checked(X)
        losses, weights = (
            self._reduced(x, np.min) ** self._loss_power,
            weights_for(x, sample_weight),
        )
        return -float(losses.sum() if weights is None else losses @ weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _by_position(centers: Any) -> np.ndarray:
    """The order of the centres by their coordinates, so that labels do not depend on luck."""
    return np.lexsort(centers.T[::-1])


class KMeans(_Centered):
    """k-means by `jaxclust.kmeans`.

    Args:
        n_clusters: The number of clusters.
        init: A named start of `kmeans`, or centres `(n_clusters, n_features)`.
        random_state: An integer, which is the key itself; a `RandomState`; or None.
        method: The local search, as in `kmeans`.
        restarts: The starts to try, as in `kmeans`.
        swaps: The relocations of a centre to try, as in `kmeans`.
        max_iter: The most passes of one search.

    Attributes:
        cluster_centers_: The means: in the order of `init`, or else sorted by their coordinates.
        labels_: The cluster of each training row.
        inertia_: The weighted sum of squared distances to the centres.
        n_iter_: The passes of the search that won.

    Examples:
        >>> from jaxclust.sklearn import KMeans
        >>> KMeans(2, random_state=0).fit([[9], [0], [1], [8]]).predict([[2], [7]]).tolist()
        [0, 1]
    """

    _loss_power = 2

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        method: str = "hartigan-wong",
        init: Any = "k-means++",
        restarts: int | None = None,
        swaps: int | None = None,
        max_iter: int = 300,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.method = method
        self.init = init
        self.restarts = restarts
        self.swaps = swaps
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        x = validate_data(self, X, dtype=FLOATS)
        (n, d), k = x.shape, cluster_count(self.n_clusters, x)
        first = self.init[0] if isinstance(self.init, tuple | list) and self.init else self.init
        named = isinstance(first, str)
        init = self.init if named else check_array(self.init, input_name="init")
        with padding_lone_problems():
            fit = jaxclust.kmeans(
                standard_table(x) if named else x,
                k,
                key=key_from(self.random_state),
                method=self.method,
                init=init,
                restarts=self.restarts,
                swaps=self.swaps,
                max_iter=self.max_iter,
                weights=standard_weights(x, sample_weight),
            )
        order = _by_position(fit.centers) if named else np.arange(k)
        self.cluster_centers_ = fit.centers[order, :d].astype(x.dtype)
        self.labels_ = np.argsort(order).astype(np.int32)[fit.labels[:n]]
        self.inertia_, self.n_iter_, self._n_features_out = float(fit.loss), int(fit.n_iter), k
        return self

    def _distances(self, x: np.ndarray) -> np.ndarray:
        return cdist(x, self.cluster_centers_)


class KMedoids(_Centered):
    """k-medoids by `jaxclust.kmedoids`.

    Args:
        n_clusters: The number of clusters.
        metric: As in `kmedoids`, but not "mahalanobis" or "oblique". With "precomputed", `fit`
            takes a square matrix, and the other methods the distances to all training rows.
        random_state: For "fasterpam": an integer, which is the key itself; a `RandomState`; or
            None.
        method: The local search, as in `kmedoids`.
        restarts: The starts to try, as in `kmedoids`.
        swaps: How often to move some medoids and search again, as in `kmedoids`.

    Attributes:
        medoid_indices_: The training rows that are medoids, sorted by their coordinates or, for a
            precomputed matrix, by their number.
        cluster_centers_: Those rows; None for a precomputed matrix.
        labels_: The cluster of each training row.
        inertia_: The weighted sum of distances to the medoids.

    Examples:
        >>> from jaxclust.sklearn import KMedoids
        >>> KMedoids(2).fit([[0], [1], [2], [8], [9], [20]]).medoid_indices_.tolist()
        [1, 4]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: Any = "euclidean",
        method: str = "pam",
        restarts: int | None = None,
        swaps: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.method = method
        self.restarts = restarts
        self.swaps = swaps
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        metric = resolve_metric(self.metric)
        if metric.name in ("mahalanobis", "oblique"):
            raise ValueError(
                f"metric={self.metric!r} depends on the covariance of the rows at hand, so new "
                "rows would be measured differently. Put PCA(whiten=True) or a scaler before "
                "KMedoids, or pass metric='precomputed'."
            )
        x = self._distances_checked(validate_data(self, X, dtype=FLOATS))
        k = cluster_count(self.n_clusters, x)
        with padding_lone_problems():
            fit = jaxclust.kmedoids(
                standard_table(x, metric),
                k,
                key=None if self.method == "pam" else key_from(self.random_state),
                metric=self.metric,
                method=self.method,
                restarts=self.restarts,
                swaps=self.swaps,
                weights=standard_weights(x, sample_weight),
            )
        order = np.arange(k) if metric.precomputed else _by_position(x[fit.medoids])
        self.medoid_indices_ = fit.medoids[order]
        self.cluster_centers_ = None if metric.precomputed else x[self.medoid_indices_]
        # A row midway between two medoids goes where `predict` will send it.
        self.labels_ = self._reduced(x, np.argmin).astype(np.int32)
        self.labels_[self.medoid_indices_] = np.arange(k)
        self.inertia_, self._n_features_out = float(fit.loss), k
        return self

    def _distances_checked(self, x: np.ndarray) -> np.ndarray:
        if resolve_metric(self.metric).precomputed:
            check_non_negative(x, "KMedoids with a precomputed matrix")
        return x

    def _distances(self, x: np.ndarray) -> np.ndarray:
        name = resolve_metric(self.metric).name
        if name == "precomputed":
            return self._distances_checked(x)[:, self.medoid_indices_]
        if name in _SCIPY_NAMES:
            return cdist(x, self.cluster_centers_, _SCIPY_NAMES[name])
        return jaxclust.distances(x, self.cluster_centers_, metric=self.metric)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        return tags
