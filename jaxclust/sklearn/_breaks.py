"""Natural breaks as a transformer."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxclust
from jaxclust.core.checks import check_count
from jaxclust.runtime.ragged import padding_lone_problems
from jaxclust.sklearn._adapt import FLOATS, standard_weights


class NaturalBreaks(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each value by its class among the optimal classes of its column.

    Classes are numbered from 0. A value belongs to the first class whose maximum is not below
    it, or else to the last. NaN is left out of the fit, and stays NaN.

    Args:
        n_bins: The classes of each column, or None to choose their number. A column with fewer
            distinct values gets one for each, with a warning.
        cost: "l2" or "l1", as in `jaxclust.natural_breaks`.
        max_bins: The most classes to choose among.

    Attributes:
        bin_edges_: For each column its minimum, then each class's maximum.
        bin_centers_: For each column its classes' means, or under "l1" their medians.
        n_bins_: The number of classes in each column.

    Examples:
        >>> from jaxclust.sklearn import NaturalBreaks
        >>> NaturalBreaks(2).fit_transform([[1], [2], [9], [3], [11]]).ravel().tolist()
        [0.0, 0.0, 1.0, 0.0, 1.0]
    """

    def __init__(
        self, n_bins: int | None = 5, *, cost: str = "l2", max_bins: int | None = None
    ) -> None:
        self.n_bins = n_bins
        self.cost = cost
        self.max_bins = max_bins

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the classes of each column of `X`. `y` is ignored."""
        x = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        k = None if self.n_bins is None else check_count("n_bins", self.n_bins)
        if k is not None and self.max_bins is not None:
            raise ValueError("max_bins bounds the choice of a number, so it needs n_bins=None.")
        if k is not None and k > len(x):
            raise ValueError(f"n_samples={len(x)} should be >= n_bins={k}.")
        if (empty := np.isnan(x).all(axis=0)).any():
            raise ValueError(f"Column {np.argmax(empty)} of X is all NaN. Drop it or fill it.")
        options: dict[str, Any] = {"cost": self.cost, "max_k": self.max_bins, "missing": "skip"}
        weights = standard_weights(x, sample_weight)
        with padding_lone_problems():
            fits = [
                jaxclust.natural_breaks(column, k, weights=weights, **options) for column in x.T
            ]
        self.n_bins_ = np.array([fit.k for fit in fits])
        self.bin_edges_ = [fit.edges[: fit.k + 1] for fit in fits]
        self.bin_centers_ = [fit.centers[: fit.k] for fit in fits]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The class of each value, as a float."""
        check_is_fitted(self)
        x = validate_data(self, X, dtype=FLOATS, ensure_all_finite="allow-nan", reset=False)
        classes = [
            np.searchsorted(edges[1:-1], column)
            for edges, column in zip(self.bin_edges_, x.T, strict=True)
        ]
        return np.where(np.isnan(x), x, np.stack(classes, axis=1).astype(x.dtype))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The centre of each class."""
        check_is_fitted(self)
        x = check_array(X, dtype=FLOATS, ensure_all_finite="allow-nan")
        if x.shape[1] != len(self.n_bins_):
            raise ValueError(f"X has {x.shape[1]} columns, but the fit had {len(self.n_bins_)}.")
        classes = np.where(np.isnan(x), 0, x)
        if (bad := (classes % 1 != 0) | (classes < 0) | (classes >= self.n_bins_)).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"X has {x[row, column]:g} in row {row}, column {column}: not a class."
            )
        centers = [own[c] for own, c in zip(self.bin_centers_, classes.T.astype(int), strict=True)]
        return np.where(np.isnan(x), x, np.stack(centers, axis=1).astype(x.dtype))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
